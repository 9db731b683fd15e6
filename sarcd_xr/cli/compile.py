"""``sarcd compile``: fill the cache of kernels, by running each detector on tiny scenes."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import click

import sarcd_xr
from sarcd_xr.detectors.common.declaration import declarations

#: Beside its defaults, the options with which a detector runs other kernels.
_VARIANTS: dict[str, list[dict[str, Any]]] = {
    "baseline": [{"method": name} for name in ("mutual-information", "wilcoxon", "norcama")],
    "breaks": [{"method": "omnibus"}, {"at": "2024-07-01"}, {"pool": 1}],
    "decompose": [
        {"pool": 1, "max_changes": 1},
        {"max_changes": 3},
        {"max_changes": None},
        {"likelihood": "rice"},
        {"certify": True},
    ],
    "despeckle": [{"method": method} for method in ("boxcar", "nonlocal", "multitemporal")],
    "manifold": [{"method": "em"}],
    "monitor": [{"start": "2024-07-01"}],
    "threshold": [{"despeckle": "nonlocal"}],
}
_DATES, _TILE = 24, 32


def _stacks() -> Iterator[Any]:
    """A scene in the forms that a kernel could tell apart. Files and Zarr give the lazy one."""
    import numpy as np
    import xarray as xr

    from sarcd_xr.simulate.complex import complex_speckled

    rng = np.random.default_rng(0)
    ground = np.tile(
        np.kron(10 ** rng.uniform(-1.5, -0.5, (6, 6)), np.ones((8, 8))), (_DATES, 1, 1)
    )
    ground[_DATES * 2 // 3 :, 8:14, 8:14] *= 100
    ground[_DATES * 2 // 3 :, 24:, 20:44] /= 30
    ground[_DATES // 3 : _DATES // 2, 2:5, 30:33] *= 100
    times = np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(_DATES)
    power = (ground * rng.gamma(4.4, 1 / 4.4, ground.shape)).astype(np.float32)
    frozen = power.copy()
    frozen.flags.writeable = False
    for values in (power, frozen, complex_speckled(ground, 0.9, rng)):
        units = "complex" if values.dtype.kind == "c" else "intensity"
        series = xr.Variable(("time", "y", "x"), values, {"units": units})
        yield xr.Dataset({"vv": series}, {"time": times})
        yield xr.Dataset({"vv": series, "vh": series.roll(x=1)}, {"time": times}).chunk()


def _exercise(name: str, options: dict[str, Any]) -> str | None:
    """Run the detector on every form of scene. If none works, say why."""
    import dask

    from sarcd_xr.errors import SarcdError

    ran, refusal = False, None
    for stack in _stacks():
        # One tile is the array itself, and several are views into it.
        for tile in (None,) if stack.chunks else (None, _TILE):
            try:
                with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
                    getattr(sarcd_xr, name)(stack, tile=tile, **options).compute()
                ran = True
            except (SarcdError, ImportError) as error:
                refusal = str(error)
    return None if ran else refusal


def _rarely_needed() -> None:
    from sarcd_xr.algorithms.mincut.relabel import rehearse

    rehearse()


@click.command("compile")
@click.argument("detectors", nargs=-1, type=click.Choice(list(declarations())))
def compile_(detectors: tuple[str, ...]) -> None:
    """Compile the kernels of these detectors, or of all, so that no later call has to.

    \b
    Example:
      sarcd compile
      sarcd compile breaks decompose
    """
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from dask.system import CPU_COUNT

    names, start = list(dict.fromkeys(detectors or declarations())), time.monotonic()
    # The first option of each goes first, since those of one detector share most of their kernels.
    variants = {name: [dict[str, Any](), *_VARIANTS.get(name, [])] for name in names}
    order = sorted(
        ((name, n) for name in names for n in range(len(variants[name]))), key=lambda job: job[1]
    )
    with ProcessPoolExecutor(
        min(CPU_COUNT, len(order) + 1), multiprocessing.get_context("spawn")
    ) as pool:
        jobs = {(name, n): pool.submit(_exercise, name, variants[name][n]) for name, n in order}
        rest = pool.submit(_rarely_needed)
        for name in names:
            refusals = [jobs[name, n].result() for n in range(len(variants[name]))]
            took = f"ready after {time.monotonic() - start:.0f} s"
            click.echo(f"{name}: {f'skipped. {refusals[0]}' if all(refusals) else took}")
        rest.result()
