"""The command that scores a result against a reference."""

import math

import click

import sarcd_xr


@click.command()
@click.argument("result")
@click.argument("truth")
@click.option("--changed", type=float, multiple=True, help="Value of change. [default: 1 or 255]")
@click.option("--unchanged", type=float, multiple=True, help="Value of no change. [default: 0]")
@click.option("--unlabelled", type=float, multiple=True, help="Value to ignore.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON; an undefined rate is null.")
def evaluate(result: str, truth: str, as_json: bool, **labels: tuple[float, ...]) -> None:
    """Score a result against a reference map.

    TRUTH is a raster, or a file of polygons around what changed. The options that give
    its values can be repeated.

    \b
    Example:
      sarcd evaluate flood.zarr truth.png --json
    """
    import json

    stated = {name: values or None for name, values in labels.items()}
    scores = sarcd_xr.evaluate(result, truth, **stated)
    figures = {name: None if math.isnan(v) else v for name, v in scores.figures().items()}
    click.echo(json.dumps(figures, indent=2) if as_json else scores)
