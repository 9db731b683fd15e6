"""Record what a release promises: its interface, and small files that it wrote.

Run this once per release, with that release installed, and commit the archive that it names:

    python tests/released/pin.py

An archive is never written again. The tests beside this file hold the package to all of them.
"""

import hashlib
import inspect
import json
import re
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import click
import dask
import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

import sarcd_xr
from sarcd_xr import simulate
from sarcd_xr.cli import main

CONTRIBUTING = Path(__file__).parents[2] / "CONTRIBUTING.md"
#: The functions that a release's manual or its example of a detector names, by module.
PUBLIC = {
    "algorithms.thresholds.minimum_error": ["minimum_error"],
    "algorithms.thresholds": ["minimum_error"],
    "authoring": [
        "clean_stack", "declare", "intensity", "mapped", "one_series", "period_mean",
        "require_dates", "sample_windows", "select_periods", "tile_grid", "time_lookup",
        "Fit", "Option", "Variable",
    ],
    "detectors.base": ["detector", "earlier_fit", "one_series", "tile_grid"],
    "detectors.breaks": ["breaks"],
    "detectors.cfar": ["cfar"],
    "detectors.decompose": ["decompose"],
    "detectors.despeckle": ["despeckle"],
    "detectors.manifold": ["manifold"],
    "detectors.periods": ["period_mean", "select_periods"],
    "detectors.threshold": ["threshold"],
    "detectors.train": ["train"],
    "io.image": ["open_image"],
    "io.ingest": ["ingest"],
    "io.output": ["write"],
    "io.result": ["label_result"],
    "io.stac": ["open_stac"],
    "io.stack": ["open_stack"],
    "io.store_open": ["open_result"],
    "metrics": ["evaluate"],
    "simulate": ["scatterer_series", "flood_pair", "optical_sar_pair", "complex_pair"],
    "simulate.complex": ["complex_pair"],
    "simulate.pairs": ["flood_pair"],
    "simulate.sensors": ["optical_sar_pair"],
    "simulate.series": ["scatterer_series"],
    "tiling.engine": ["map_tiles"],
    "view.pixel": ["plot_pixel"],
    "view.plot": ["plot"],
    "view.report": ["report"],
    "view.scores": ["plot_roc", "plot_errors"],
}  # fmt: skip
#: The shared options that the author of a detector may use.
OPTIONS = "After Before Device Direction Halo Like Looks Normalize Orbit Pfa Pool Seed Tile Unit"
OPTIONS = [*OPTIONS.split(), "Var", "Weights"]
#: Each stored result: its detector, its input and its options. "@6" is the input's seventh date.
CALLS = {
    "decompose": ("decompose", "stack", {}),
    "decompose_several": ("decompose", "stack", {"max_changes": None, "pfa": 0.01}),
    "decompose_paper": ("decompose", "stack", {"change_penalty": 4.0, "normalize": False}),
    "breaks": ("breaks", "stack", {}),
    "breaks_omnibus": ("breaks", "stack", {"method": "omnibus", "pfa": 0.01}),
    "breaks_at": ("breaks", "stack", {"at": "@6", "direction": "decrease"}),
    "flood": ("flood", "pair", {}),
    "flood_series": ("flood", "stack", {"after": "@6"}),
    "monitor": ("monitor", "stack", {"start": "@6"}),
    "baseline": ("baseline", "pair", {}),
    "baseline_lombardo": ("baseline", "stack", {"method": "lombardo"}),
    "baseline_copula": ("baseline", "sensors", {"method": "copula"}),
    "threshold": ("threshold", "pair", {}),
    "threshold_plain": ("threshold", "pair", {"classes": "plain", "despeckle": "nonlocal"}),
    "cfar": ("cfar", "complex", {}),
    "manifold": ("manifold", "sensors", {}),
    "manifold_em": ("manifold", "sensors", {"method": "em"}),
    "despeckle": ("despeckle", "pair", {}),
    "despeckle_trained": ("despeckle", "complex", {"method": "merlin", "weights": "weights"}),
}


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags(command):
    """Each spelling of each flag, with the words that it takes if they are few."""
    return {
        spelling: list(getattr(option.type, "choices", []))
        for option in command.params
        if isinstance(option, click.Option)
        for spelling in option.opts + option.secondary_opts
    }


def contents(dataset):
    """The dimensions, the type and a digest of every variable and coordinate."""
    found = {}
    for name, variable in dataset.variables.items():
        values = variable.values
        values = values.astype("datetime64[s]") if values.dtype.kind == "M" else values
        digest = hashlib.sha256(repr(values.tolist()).encode()).hexdigest()[:16]
        found[name] = [list(variable.dims), values.dtype.str[1:], digest]
    return found


def opened(folder, source):
    path = folder / f"{source}.zarr"
    return (
        sarcd_xr.open_stack(path)
        if source == "stack"
        else xr.open_zarr(path, consolidated=False).load()
    )


def run(folder, method, source, /, **options):
    images = opened(folder, source)
    if "weights" in options:
        options["weights"] = folder / "weights.safetensors"
    for name, value in options.items():
        if isinstance(value, str) and value.startswith("@"):
            options[name] = images.time.values[int(value[1:])]
    if source == "sensors":
        return getattr(images.optical.sarcd, method)(images.sar, **options)
    return getattr(images.sarcd, method)(**options)


def _interface():
    accessor = sarcd_xr.accessor.SarcdAccessor
    methods = [name for name in dir(accessor) if not name.startswith("_")]
    errors = vars(sarcd_xr.errors)
    return {
        "modules": {
            module: {n: signature(getattr(import_module(f"sarcd_xr.{module}"), n)) for n in names}
            for module, names in PUBLIC.items()
        },
        "package": {
            n: signature(f) for n in sarcd_xr.__all__ if callable(f := getattr(sarcd_xr, n))
        },
        "authoring": [*sarcd_xr.authoring.__all__],
        "options": OPTIONS,
        "accessor": {name: signature(getattr(accessor, name)) for name in methods},
        "errors": {
            name: [parent.__name__ for parent in errors[name].__mro__]
            for name in errors
            if name.endswith(("Error", "Warning"))
        },
        "commands": {name: flags(command) for name, command in main.commands.items()},
    }


def _inputs(folder):
    options = {"shape": (40, 48), "dates": 10, "constant": 0.02, "changing": 0.03}
    stack = simulate.scatterer_series(**options)[0]
    stack["vh"] = stack.vv.copy(data=simulate.scatterer_series(**options, seed=1)[0].vv.values / 5)
    for series in stack.values():
        series[4] *= 1.6  # rain
        series[6:, 20:32, 8:24] *= 0.15  # a clearing
        series[:, :3, :5] = np.nan
    grid = {"y": 5e6 - 10.0 * np.arange(40), "x": 5e5 + 10.0 * np.arange(48)}
    sarcd_xr.ingest(stack.assign_coords(grid).rio.write_crs(32633), folder / "stack.zarr")
    for name, (images, _) in {
        "pair": simulate.flood_pair(shape=(56, 64)),
        "complex": simulate.complex_pair(shape=(64, 64), changes=1, side=16, change_db=10),
        "sensors": simulate.optical_sar_pair(shape=(64, 64), size=12),
    }.items():
        images.to_zarr(folder / f"{name}.zarr", consolidated=False)
    opened(folder, "complex").sarcd.train(folder / "weights.safetensors", steps=2)


def _unfinished(folder):
    """A run of `breaks` whose source failed at the last of its four tiles."""

    def failing(block, block_id=None):
        if block_id[1:] == (1, 1):
            raise OSError("the source failed")
        return block

    stack = opened(folder, "stack").load().chunk({"y": 24, "x": 24})
    data = {n: s.data.map_blocks(failing, meta=s.data._meta) for n, s in stack.items()}
    like = sarcd_xr.open_result(folder / "breaks.result.zarr")
    try:
        with dask.config.set(scheduler="synchronous"):
            result = stack.copy(data=data).sarcd.breaks(like=like, tile=24, halo=0)
            result.sarcd.write(folder / "unfinished.zarr")
    except (ValueError, sarcd_xr.errors.SarcdError):
        return sarcd_xr.open_result(folder / "unfinished.zarr", allow_unfinished=True)
    raise AssertionError("the run ended")


def pin(archive):
    if archive.exists():
        raise SystemExit(f"{archive} exists, and a release is pinned only once.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _inputs(folder)
        stores = {"stack": contents(opened(folder, "stack"))}
        for name, (method, source, options) in CALLS.items():
            run(folder, method, source, **options).sarcd.write(folder / f"{name}.result.zarr")
            stores[name] = contents(sarcd_xr.open_result(folder / f"{name}.result.zarr"))
        # A monitor that has raised its alerts, and has three dates still to come.
        early = opened(folder, "stack").isel(time=slice(7))
        early.sarcd.monitor(start=early.time[6]).sarcd.write(folder / "state.zarr")
        stores["state"] = contents(sarcd_xr.open_result(folder / "state.zarr"))
        example = re.search("```python\n(.*?)```", CONTRIBUTING.read_text(), re.S)[1]
        (folder / "example_detector.py").write_text(example)
        stores["unfinished"] = contents(_unfinished(folder))
        promised = _interface() | {"calls": CALLS, "stores": stores}
        (folder / "promised.json").write_text(json.dumps(promised, indent=1))
        print(shutil.make_archive(str(archive).removesuffix(".zip"), "zip", folder))


if __name__ == "__main__":
    pin(Path(__file__).with_name(f"{sarcd_xr.__version__}.zip"))
