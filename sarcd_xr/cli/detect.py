"""The commands that run a detector."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import cluster, open_sources
from sarcd_xr.errors import redact

_DESPECKLERS = ("auto", "boxcar", "nonlocal", "multitemporal", "merlin", "sar2sar")


def _run(method: str, sources: tuple[str, ...], /, **options: Any) -> None:
    stack = open_sources(sources, options)
    _detect(getattr(stack.sarcd, method), **options)


def _detect(
    detector: Callable[..., Any],
    /,
    *,
    output: str,
    overwrite: bool,
    variables: list[str] | None,
    min_pixels: int,
    plot: str | None,
    workers: int | None,
    scheduler: str | None,
    like: str | None,
    storage_options: dict[str, Any] | None,
    **options: Any,
) -> None:
    from sarcd_xr.io.export.output import check_destination, written
    from sarcd_xr.io.store.layout import Store

    check_destination(Store(output, storage_options), overwrite)
    if like is not None:
        options["like"] = sarcd_xr.open_result(like, storage_options=storage_options)
    with cluster(workers, scheduler):
        result = detector(**flags.given(options))
        export = (variables, min_pixels, storage_options)
        with written(result, output, overwrite, True, *export) as stored:
            if "change" in stored:
                counts = stored[["change", "valid"]].sum().compute()
                changed, valid = int(counts["change"]), int(counts["valid"])
                click.echo(f"{redact(output)}: {changed:,} of {valid:,} valid pixels changed")
            if plot is not None:
                stored.sarcd.plot(plot)


@click.command()
@flags.sources
@flags.output
@flags.looks
@flags.pfa("0.001")
@flags.max_changes("1")
@flags.normalize
@click.option("--smoothness", type=float, help="Weight of the background's total variation.")
@click.option("--target-penalty", type=float, help="Cost of a pixel with a scatterer.")
@click.option("--change-penalty", type=float, help="Cost of a change.")
@click.option(
    "--levels", callback=flags.numbers, help="Background intensities, separated by commas."
)
@flags.choice("--likelihood", ("gamma", "rice"), "Law of a pixel with a scatterer.")
@flags.choice("--variation", ("log", "amplitude"), "Scale of the total variation.")
@flags.choice("--solver", ("numba", "pymaxflow"), "Exact solver.")
@click.option("--certify", is_flag=True, help="Map the pixels proved free of tiling effects.")
@flags.combine(flags.selection, flags.reading, flags.like, flags.tiling, flags.compute)
def decompose(sources: tuple[str, ...], **options: Any) -> None:
    """Find and date bright scatterers that appear or disappear.

    \b
    Example:
      sarcd decompose scenes/ --unit amplitude --workers 2 -o port.zarr
    """
    _run("decompose", sources, **options)


@click.command()
@flags.sources
@flags.output
@flags.periods
@flags.choice("--model", ("lognormal", "gaussian", "nakagami", "weibull"), "Law of a class.")
@flags.choice("--direction", ("both", "increase", "decrease"), "Changes to map.")
@flags.choice("--despeckle", (*_DESPECKLERS, "none"), "Speckle filter.")
@flags.choice("--classes", ("robust", "plain"), "Class model; plain is the paper's.")
@click.option("--regularize/--no-regularize", default=None, help="Smooth the map. [default: yes]")
@flags.networks
@flags.combine(flags.looks, flags.selection, flags.reading, flags.like, flags.tiling, flags.compute)
def threshold(sources: tuple[str, ...], **options: Any) -> None:
    """Map what became brighter or darker between two dates.

    \b
    Example:
      sarcd threshold before.png after.png -o change.zarr
      sarcd threshold scenes/ --before 2024-01/2024-03 --direction decrease -o flood.zarr
    """
    if options["despeckle"] == "none":
        options["despeckle"] = False
    _run("threshold", sources, **options)


@click.command()
@flags.sources
@flags.output
@flags.choice("--method", _DESPECKLERS, "Speckle filter.")
@click.option("--size", type=int, help="Side of the filter's window, in pixels.")
@flags.networks
@flags.combine(flags.looks, flags.selection, flags.reading, flags.like, flags.tiling, flags.compute)
def despeckle(sources: tuple[str, ...], **options: Any) -> None:
    """Remove the speckle of an image or a series.

    \b
    Example:
      sarcd despeckle scenes/ --method multitemporal -o clean.zarr
    """
    _run("despeckle", sources, **options)


@click.command()
@flags.sources
@flags.output
@flags.periods
@flags.pfa("0.01")
@flags.choice("--uncertainty", ("patch", "pixel"), "Scale at which errors are modelled.")
@click.option("--calibrate/--no-calibrate", default=None, help="Fit the threshold. [default: yes]")
@click.option("--trim/--no-trim", default=None, help="Drop the blur around changes. [default: yes]")
@flags.choice("--solver", ("numba", "irls"), "Solver of the localisation; irls is the paper's.")
@flags.combine(
    flags.networks, flags.selection, flags.reading, flags.like, flags.tiling, flags.compute
)
def cfar(sources: tuple[str, ...], **options: Any) -> None:
    """Map weak changes between two complex dates, at a set false-alarm rate.

    \b
    Example:
      sarcd cfar slc_pair.zarr --pfa 0.001 -o change.zarr
    """
    _run("cfar", sources, **options)


@click.command()
@flags.sources
@flags.output
@flags.choice("--method", ("robust", "omnibus"), "Test for a break.")
@flags.pfa("0.001")
@click.option("--min-db", type=float, help="Smallest change, in dB.")
@click.option("--min-duration", type=int, help="Fewest dates that a state lasts.")
@flags.combine(flags.max_changes("none"), flags.normalize, flags.looks)
@flags.combine(flags.selection, flags.reading, flags.like, flags.tiling, flags.compute)
def breaks(sources: tuple[str, ...], **options: Any) -> None:
    """Find and date lasting changes, up or down, in a long series.

    \b
    Example:
      sarcd breaks stack.zarr --min-db 3 --workers 4 -o breaks.zarr
    """
    _run("breaks", sources, **options)


class _SensorWords(click.Command):
    """Lets ``--sensors`` take one word per image, which click's options cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--sensors"] and word.lower() in ("optical", "sar"):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


@click.command(cls=_SensorWords)
@click.argument("images", metavar="A B...", nargs=-1, required=True)
@flags.output
@click.option(
    "--sensors", metavar="KIND...", help="optical or sar, per image. [default: optical sar]"
)
@flags.choice("--method", ("dpm-mrf", "em"), "Estimator of the objects.")
@click.option("--unchanged", metavar="MASK", help="Raster that is not 0 on a training area.")
@click.option("--window", type=int, help="Side of the EM's window, in pixels. [default: 10]")
@flags.seed
@flags.periods
@flags.combine(flags.selection, flags.reading, flags.like, flags.tiling, flags.compute)
def manifold(images: tuple[str, ...], sensors: str | None, **options: Any) -> None:
    """Map change between images of different sensors, or the ends of one series.

    \b
    Example:
      sarcd manifold optical.tif radar.tif --sensors optical sar -o change.zarr
    """
    options["sensors"] = sensors and tuple(sensors.lower().split(","))
    if len(images) == 1:
        _run("manifold", images, **options)
    else:
        for name in set(flags.READING) - {"unit"}:
            if options.pop(name) is not None:
                raise click.UsageError(f"--{name} is for one series, not for separate images.")
        _detect(partial(sarcd_xr.manifold, *map(sarcd_xr.open_image, images)), **options)
