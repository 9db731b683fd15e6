"""The command that measures how far images lie from each other."""

from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.cli.runtime import open_images, open_sources

_KEYWORDS = vars(sarcd_xr.offset)["keywords"]


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, flags.joined(args, _KEYWORDS))


@click.command(cls=_Command)
@flags.sources
@flags.combine(flags.of(_KEYWORDS), flags.reading)
def offset(sources: tuple[str, ...], **options: Any) -> None:
    """Measure how far each date, or a second image, lies from the first.

    Shifts are in pixels, positive towards larger row and column numbers. With --sensors, the
    sources are two separate images. Without it, they are a radar series.

    \b
    Example:
      sarcd offset scenes/
      sarcd offset optical.tif radar.tif --sensors optical sar
    """
    from sarcd_xr.detectors.common.registration import label

    if options["sensors"] is not None and len(sources) > 1:
        if len(sources) > 2:
            raise click.UsageError("--sensors is for two images. For a series, leave it out.")
        images = open_images(sources, options)
    else:
        images = [open_sources(sources, options)[0]]
    del options["storage_options"]
    found = sarcd_xr.offset(*images, **flags.given(options))
    names = list(map(label, found["time"].values)) if "time" in found.dims else ["image 2"]
    click.echo(f"{'':<12}{'dy':>8}{'dx':>8}{'confidence':>12}")
    columns = (found[name].values.ravel().round(2) + 0.0 for name in ("dy", "dx", "confidence"))
    for name, dy, dx, confidence in zip(names, *columns, strict=True):
        click.echo(f"{name:<12}{dy:>8.2f}{dx:>8.2f}{confidence:>12.2f}")
