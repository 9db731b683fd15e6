"""``sarcd demo``: the whole path, on a simulated scene."""

import click

import sarcd_xr
from sarcd_xr.cli.runtime import cluster


@click.command()
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(file_okay=False),
    default="sarcd-demo",
    show_default=True,
    help="Folder for the demo's files.",
)
@click.option("--workers", type=click.IntRange(1), default=2, help="Size of the local cluster.")
@click.option("--size", type=click.IntRange(32, 4096), default=512, help="Side of the scene.")
@click.option("--overwrite", is_flag=True, help="Replace the stores of a different earlier run.")
def demo(folder: str, workers: int, size: int, overwrite: bool) -> None:
    """Simulate a series, decompose it on a local cluster, score it and write a report.

    \b
    Example:
      sarcd demo -o my-demo
    """
    import json
    from pathlib import Path

    from sarcd_xr.io.store import guard
    from sarcd_xr.io.store.layout import Store

    output = Path(folder)

    click.echo(f"Simulating 20 dates of {size} x {size} pixels")
    stack, truth = sarcd_xr.simulate.scatterer_series(shape=(size, size))
    stack.sarcd.write(output / "stack.zarr", overwrite=overwrite, progress=False)
    click.echo(f"Decomposing on {workers} workers (the first run also compiles the solver)")
    with cluster(workers, None):
        lazy = sarcd_xr.open_stack(output / "stack.zarr").sarcd.decompose()
        lazy.sarcd.write(output / "result.zarr", overwrite=overwrite)
    result = sarcd_xr.open_result(output / "result.zarr").load()
    changed = truth["change"].values
    scores = {
        "recall": result["change"].values[changed].mean(),
        "false_alarm_rate": result["change"].values[~changed].mean(),
        "right_kind": (result["kind"] == truth["kind"]).values[changed].mean(),
        "right_date": (result["change_time"] == truth["change_time"]).values[changed].mean(),
    }
    target = Store(output / "scores.json")
    with guard.held_file(target, True), guard.replacing(target) as file:
        file.write_text(json.dumps(scores, indent=2) + "\n")
    result.sarcd.plot(output / "result.png")
    result.sarcd.report(output / "report.html", title="sarcd demo: a simulated series")
    for name, value in scores.items():
        click.echo(f"  {name.replace('_', ' '):<18}{value:8.3%}")
    click.echo(f"The stack, the result, its picture and these scores are in {output}")
    click.echo(f"Open {output / 'report.html'} in a browser")
