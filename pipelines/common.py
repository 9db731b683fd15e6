"""What the scripts share: their first options, and the cluster they compute on."""

import argparse
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import Client, default_client


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="join this Dask cluster")
    return parser


def stac_line(description: str | None) -> argparse.ArgumentParser:
    parser = command_line(description)
    parser.add_argument("catalogue", help="a STAC API or static catalogue")
    parser.add_argument("folder", help="where to write")
    parser.add_argument("--collection", required=True, help="of terrain-corrected images")
    parser.add_argument("--bbox", required=True, nargs=4, type=float, metavar=("W", "S", "E", "N"))
    parser.add_argument("--planetary-computer", action="store_true", help="sign the assets' URLs")
    return parser


def signer(args: argparse.Namespace) -> Callable[[str], str] | None:
    if not args.planetary_computer:
        return None
    import planetary_computer

    sign: Callable[[str], str] = planetary_computer.sign
    return sign


def launcher_line(description: str | None) -> argparse.ArgumentParser:
    parser = command_line(description)
    parser.add_argument("--local", action="store_true", help="try the script on this machine")
    parser.add_argument("script", type=_existing, help="the pipeline to run")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the pipeline's arguments")
    return parser


def _existing(name: str) -> Path:
    if not Path(name).is_file():
        raise argparse.ArgumentTypeError(f"there is no file {name}")
    return Path(name)


@contextmanager
def connect(scheduler: str | None) -> Iterator[Client]:
    """The cluster at that address, else a launcher's, else a new one on this machine."""
    launched = None
    with suppress(ValueError):
        launched = default_client()
    if scheduler:
        with Client(scheduler) as client:
            yield client
    elif launched:
        yield launched
    else:
        with Client(host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
            yield client


def run_script(script: Path, arguments: list[str]) -> None:
    """Run it in this process, because only the open client has the cluster's credentials."""
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    runpy.run_path(str(script), run_name="__main__")
