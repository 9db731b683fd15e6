"""How ``decompose`` works on a tile."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import decomposition
from sarcd_xr.algorithms.decomposition import Model, targets
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.gain import Gain
from sarcd_xr.detectors.decompose import DecomposeFit
from sarcd_xr.tiling.grid import Tile


def pixel_steps(result: xr.Dataset, stack: xr.Dataset, row: int, col: int) -> base.Steps:
    fit, box = DecomposeFit.of(result), (slice(row, row + 1), slice(col, col + 1))
    values, pixel = base.intensity(stack[fit.var][:, *box].values), result.isel(y=row, x=col)
    values = Gain(fit.gain).remove(values, box) if fit.gain else values
    levels = (pixel["scatterers"] + pixel["background"]).values
    shown, fitted = ({fit.var: 10 * np.log10(v.ravel())} for v in (values, levels))
    return stack["time"].values, shown, fitted


@dataclass(frozen=True)
class Job:
    """The work on one tile."""

    fit: DecomposeFit
    model: Model
    solver: str
    certify: bool
    #: The overlap of the cuts. Tiles are read with `context` more.
    halo: int
    times: np.ndarray

    @property
    def context(self) -> int:
        return targets.context(self.fit.sizes) if self.fit.sizes else 0

    def __call__(self, tile: Tile, *windows: np.ndarray) -> dict[str, np.ndarray]:
        polarisations = list(self.fit.polarisations.values())
        gains = [self.fit.gain, *(other.gain for other in polarisations[1:])]
        logs = [Gain(gain).log(tile.window) if gain else targets.NO_GAIN for gain in gains]
        stacks = [base.intensity(window) for window in windows]
        cut = tile.narrowed(self.halo)
        box, sides = tile._replace(core=cut.window).inner, cut.cut_sides if self.certify else None
        stack = targets.without_gain(stacks[0], logs[0], box)
        if polarisations:
            looks = [polarisation.looks for polarisation in polarisations]
            typical = [polarisation.typical for polarisation in polarisations]
            found = targets.find_targets(
                stacks, looks, self.fit.sizes, self.model, box, typical, logs
            )
            out = targets.decompose_around(stack, found, self.model, self.solver, sides)
        else:
            out = decomposition.decompose(stack, self.model, solver=self.solver, cut_sides=sides)
        out["before"], out["after"] = out["background"] + out["scatterers"][[0, -1]]
        out |= base.dated(self.times, out["change_index"], stack)
        return {name: values[(..., *cut.inner)] for name, values in out.items()}
