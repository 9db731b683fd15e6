"""Minimise the decomposition's energy exactly on one image or tile.

This is Lobry et al., eq. 18: a cost for each pixel and level (eq. 16) plus total variation
(eq. 17), by Ishikawa's graph cut (their section 3).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sarcd_xr.algorithms.decomposition import change_points, gamma, penalties, rice
from sarcd_xr.algorithms.decomposition.model import (
    Explanation,
    Model,
    Quantizer,
    Terms,
    check_model,
)
from sarcd_xr.algorithms.mincut import minimize_labels
from sarcd_xr.algorithms.series.dispersion import Prior, penalty_factor

#: Below the solver's limit, which leaves room for the borders that certification adds.
_LARGEST_COST = 2**25
_FLATTENING = (1e3, 1e4, 1e5, 1e6)
#: The band of levels reaches this factor (3 dB) over the brightest square of four pixels.
_HEADROOM = 2.0
_BORDERS: tuple[Any, ...] = (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1])


class _Problem:
    """The integer labelling problem of one stack."""

    def __init__(self, stack: np.ndarray, model: Model) -> None:
        self.stack, self.model = stack, model
        self.terms = _terms(model, stack)
        self.lines = (
            change_points.chords(model.looks, len(stack)) if self.terms.max_changes > 1 else None
        )
        self.is_still = not self.terms.max_changes
        self.summary = (
            gamma.summarize_still(stack)
            if self.is_still
            else gamma.summarize(stack, self.terms, self.lines)
        )
        self.seen = self.summary.dates > 0
        self.levels = np.asarray(model.levels, float)
        scale = np.log(self.levels) if model.variation == "log" else np.sqrt(self.levels)
        steps = model.smoothness * np.diff(scale)
        cap = 4 * steps.sum() + 1
        self.quantizer = Quantizer(_LARGEST_COST / cap, cap)
        self.steps = np.rint(steps * self.quantizer.scale).astype(np.int32)

    def useful_levels(self) -> slice:
        """The levels outside which no cost improves, and which so hold the optimum."""
        top = np.searchsorted(self.levels, np.nanmax(self.summary.mean))
        if self.model.likelihood == "rice":
            # Under Rice the means do not bound the useful levels: keep those the data span.
            return slice(0, int(np.searchsorted(self.levels, np.nanmax(self.stack))) + 1)
        bottom = np.searchsorted(self.levels, np.nanmin(self.summary.floor), "right") - 1
        return slice(max(int(bottom), 0), int(top) + 1)

    def band(self, levels: np.ndarray) -> int:
        """How many of the levels the background is likely to need. Scatterers lie far above."""
        mean = self.summary.mean
        if self.model.likelihood == "rice" or min(mean.shape) < 2:
            return len(levels)
        ground = np.fmin(
            np.fmin(mean[1:, 1:], mean[:-1, 1:]), np.fmin(mean[1:, :-1], mean[:-1, :-1])
        )
        top = int(np.searchsorted(levels, np.nanmax(ground) * _HEADROOM)) + 1
        return top if top < 0.9 * len(levels) else len(levels)

    def costs(self, span: slice, kept: int | None = None) -> np.ndarray:
        levels = self.levels[span]
        if self.model.likelihood == "rice":
            bessel = rice.tabulate(self.model.looks)
            return rice.cost_table(self.stack, levels, self.terms, bessel, self.quantizer)
        return gamma.cost_table(
            None if self.is_still else self.stack,
            self.summary,
            levels,
            self.terms,
            self.lines,
            self.quantizer,
            kept or len(levels),
        )

    def background(self, solver: str) -> np.ndarray:
        if not self.seen.any():
            return np.full(self.seen.shape, np.nan)
        span = self.useful_levels()
        levels = self.levels[span]
        # The last level of a band is as cheap as any above it, and nearer. So if no pixel takes
        # it, none would take a higher one, and the band's optimum is that of all levels.
        for kept in (self.band(levels) if solver == "numba" else len(levels), len(levels)):
            costs, steps = self.costs(span, kept), self.steps[span][: kept - 1]
            labels = minimize_labels(costs, steps, self.seen, solver=solver)
            del costs
            if kept == len(levels) or labels.max() < kept - 1:
                break
        return np.where(self.seen, self.levels[span][labels], np.nan)

    def certified(self, cut_sides: Sequence[bool], solver: str) -> np.ndarray:
        """Where the solution is the same with all outside at the lowest and the highest level.

        The energy is submodular, so those two solutions bracket the whole image's.
        """
        if not any(cut_sides):
            return self.seen
        costs = self.costs(slice(None))
        height = np.concatenate([[0], np.cumsum(self.steps)]).astype(np.int32)
        bounds = []
        for pull in (height, height[-1] - height):
            bordered = costs.copy()
            for border, is_cut in zip(_BORDERS, cut_sides, strict=True):
                if is_cut:
                    bordered[border] += pull
            bounds.append(minimize_labels(bordered, self.steps, self.seen, solver=solver))
        return np.asarray(self.seen & (bounds[0] == bounds[1]))

    def explain(self, background: np.ndarray) -> Explanation:
        shape = background.shape
        out = Explanation(
            scatterers=np.zeros(self.stack.shape, np.float32),
            score=np.full(shape, np.nan),
            kind=np.zeros(shape, np.uint8),
            n_changes=np.zeros(shape, np.int16),
            change_index=np.full(shape, -1, np.int32),
        )
        if self.model.likelihood == "rice":
            rice.explain(self.stack, background, self.terms, rice.tabulate(self.model.looks), out)
        elif self.is_still:
            gamma.explain_still(self.summary, background, self.terms, out)
        else:
            gamma.explain(self.stack, self.summary, background, self.terms, self.lines, out)
        out.scatterers[:, ~self.seen] = np.nan
        return out


def _terms(model: Model, stack: np.ndarray) -> Terms:
    one, each, most = penalties.of_model(model, model.pfa, model.looks, len(stack))
    factor = np.ones(stack.shape[1:])
    if model.change_penalty is None and model.dispersion is not None:
        factor = penalty_factor(stack, model.looks, Prior(*model.dispersion), model.pfa, most)
    return Terms(float(model.looks), float(model.target_penalty), one, each, most, factor)


def _background(problem: _Problem, solver: str) -> np.ndarray:
    """A huge smoothness leaves the integer costs no precision. But a solution that is flat under
    a smaller one is optimal under any larger one."""
    for smoothness in _FLATTENING:
        if smoothness < problem.model.smoothness:
            model = replace(problem.model, smoothness=smoothness)
            found = _Problem(problem.stack, model).background(solver)
            if not any((np.abs(np.diff(found, axis=axis)) > 0).any() for axis in (0, 1)):
                return found
    return problem.background(solver)


def decompose(
    stack: np.ndarray,
    model: Model,
    *,
    solver: str = "numba",
    cut_sides: Sequence[bool] | None = None,
) -> dict[str, np.ndarray]:
    """Split an intensity series into background and scatterers.

    Parameters
    ----------
    stack
        (time, y, x), positive, NaN for no data. A pixel with no date has no neighbours.
    cut_sides
        Whether the image goes on past the top, bottom, left and right of ``stack``. If given, the
        result holds ``certified``: the pixels proved equal to the whole image's optimum.

    Returns
    -------
    ``background``, ``valid``, ``change`` and the fields of :class:`Explanation`.
    """
    check_model(model)
    problem = _Problem(np.require(stack, np.float32, ["C", "W"]), model)
    background = _background(problem, solver)
    explanation = problem.explain(background)
    valid = problem.summary.dates > 1
    largest = np.finfo(np.float32).max
    result = {
        **explanation._asdict(),
        "score": np.where(valid, explanation.score.clip(-largest, largest), np.nan),
        "background": background,
        "valid": valid,
        "change": explanation.n_changes > 0,
    }
    if cut_sides is not None:
        result["certified"] = problem.certified(cut_sides, solver)
    return result
