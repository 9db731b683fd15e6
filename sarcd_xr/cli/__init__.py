"""The ``sarcd`` command. Heavy imports wait inside the commands, so that help is quick."""

import click

from sarcd_xr._version import __version__
from sarcd_xr.cli import compile, demo, detect, evaluate, export, offset, stacks, train, zonal
from sarcd_xr.cli.runtime import Group


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sarcd")
def main() -> None:
    """Change detection for radar (SAR) imagery.

    \b
    Example:
      sarcd demo
      sarcd decompose scenes/ --workers 4 -o changes.zarr
    """


for command in (
    *detect.commands(),
    stacks.info,
    stacks.ingest,
    stacks.check,
    offset.offset,
    train.train,
    export.export,
    export.report,
    zonal.zonal,
    evaluate.evaluate,
    demo.demo,
    compile.compile_,
):
    main.add_command(command)
