"""Scoring a change map against a reference."""

from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.io.read.vectors import is_vector, rasterised
from sarcd_xr.metrics import roc as _roc
from sarcd_xr.metrics import truth as _truth

_CHUNK = 1024
_FAN_IN = 2


class Evaluation(dict[str, Any]):
    """The figures of `evaluate`, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"There is no figure {name!r}.") from None

    def figures(self) -> dict[str, float]:
        """The counts and rates, without the curve."""
        return {name: value for name, value in self.items() if name != "roc"}

    def __repr__(self) -> str:
        return "\n".join(
            f"{name:<17}{value:>14{'.4f' if isinstance(value, float) else ''}}"
            for name, value in self.figures().items()
        )


class _Counts(NamedTuple):
    confusion: np.ndarray  # tn, fp, fn, tp
    scores: _roc.Tally


def evaluate(
    result: Any,
    truth: Any,
    *,
    changed: _truth.Values = None,
    unchanged: _truth.Values = None,
    unlabelled: _truth.Values = None,
) -> Evaluation:
    """Compare a change map with a reference, over the pixels that are valid and labelled.

    Parameters
    ----------
    result
        A detector's Dataset, a boolean map, or the path of either. A lazy one is computed once.
    truth
        A DataArray, a Dataset with ``change``, an array or a path, on the result's grid. Or
        polygons around what changed, in any form that ``area=`` takes.
    changed, unchanged, unlabelled
        The truth's value, or values, for each class. By default 0 is unchanged, 1 or 255 is
        changed, and the rest is unlabelled, as are NaN and declared no-data.

    Returns
    -------
    Evaluation
        A dict of ``tp``, ``fp``, ``fn``, ``tn``, ``accuracy``, ``overall_error``,
        ``false_alarm_rate``, ``precision``, ``recall``, ``f1``, ``kappa``, ``auc``, ``eer`` and
        ``roc`` (``fpr``, ``tpr``, ``thresholds``). An undefined rate is NaN.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> pair.sarcd.threshold().sarcd.evaluate(truth)["recall"] > 0.9
    True
    """
    change, score, valid = _layers(_truth.opened(result))
    reference, codes = _reference(truth, change, changed, unchanged, unlabelled)
    counts = _count([change.data, score.data, valid.data, reference.data], codes)
    if not counts.confusion.any():
        raise InputError(
            "No pixel is both valid in the result and labelled in the truth. Check that they "
            "overlap, and state the truth's values with changed= and unchanged=."
        )
    roc = _roc.curve(counts.scores)
    auc, eer = _roc.area_and_equal_error(roc)
    return Evaluation(_rates(*counts.confusion.tolist()), auc=auc, eer=eer, roc=roc)


def outcomes(result: Any, truth: Any, **labels: _truth.Values) -> xr.DataArray:
    """Per pixel: 0 rightly unchanged, 1 found, 2 missed, 3 a false alarm, NaN not compared."""
    change, _, valid = _layers(_truth.opened(result))
    reference, codes = _reference(truth, change, **labels)
    reference = change.copy(deep=False, data=reference.data)
    actual, flagged = reference.isin(codes.changed), change > 0
    classes = xr.where(actual, 2 - flagged, 3 * flagged, keep_attrs=False).astype(np.float32)
    return change.copy(data=classes.where(valid & (actual | reference.isin(codes.unchanged))).data)


def _reference(
    truth: Any,
    change: xr.DataArray,
    changed: _truth.Values = None,
    unchanged: _truth.Values = None,
    unlabelled: _truth.Values = None,
) -> tuple[xr.DataArray, _truth.Codes]:
    if is_vector(truth):
        reference = xr.DataArray(rasterised(truth, change, "the truth"), dims=change.dims)
    else:
        reference = _truth.aligned(_truth.as_map(_truth.opened(truth), "truth"), change)
    return reference, _truth.codes_of(reference, changed, unchanged, unlabelled)


def _layers(result: Any) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The decision, the score and the validity. A bare map is its own score."""
    change = _truth.as_map(result, "result")
    given = result.data_vars if isinstance(result, xr.Dataset) else {}
    score = _truth.as_map(given["score"], "score") if "score" in given else change
    if "valid" in given:
        return change, score, _truth.as_map(given["valid"], "validity") > 0
    # A map drawn on a transparent ground declares 0 as no-data, and still means "unchanged".
    missing = [value for value in _truth.nodata_of(change) if value != 0]
    return change, score, score.notnull() & ~change.isin(missing)


def _count(arrays: list[Any], codes: _truth.Codes) -> _Counts:
    chunks = arrays[0].chunks if isinstance(arrays[0], da.Array) else _CHUNK
    # Optimising each layer alone could fuse, and so repeat, the task that they share.
    blocks = [_chunked(array, chunks).to_delayed(optimize_graph=False).flat for array in arrays]
    parts = [dask.delayed(_count_block)(*block, codes) for block in zip(*blocks, strict=True)]
    while len(parts) > 1:
        groups = (parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN))
        parts = [dask.delayed(_add)(*group) for group in groups]
    total: _Counts = parts[0].compute()
    return total


def _chunked(array: Any, chunks: Any) -> Any:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks, name=False)


def _count_block(
    change: np.ndarray, score: np.ndarray, valid: np.ndarray, truth: np.ndarray, codes: _truth.Codes
) -> _Counts:
    actual = np.isin(truth, codes.changed)
    used = valid & ~np.isnan(change) & (actual | np.isin(truth, codes.unchanged))
    actual, change, score = actual[used], change[used], score[used]
    if change.dtype != bool and not np.isin(change, (0, 1, 255)).all():
        raise InputError(
            "The result is not a map of 0 and 1 (or 255). Pass the detector's whole Dataset, or "
            "a decision such as score > 3."
        )
    ranked = ~np.isnan(score)
    confusion = np.bincount(2 * actual + (change != 0), minlength=4)
    return _Counts(confusion, _roc.tally(score[ranked], actual[ranked]))


def _add(*parts: _Counts) -> _Counts:
    confusion = np.sum([part.confusion for part in parts], axis=0)
    return _Counts(confusion, _roc.merge(*(part.scores for part in parts)))


def _rates(tn: int, fp: int, fn: int, tp: int) -> dict[str, float]:
    total = tn + fp + fn + tp
    return {
        "tp": tp,
        "fp": fp,
        "fn": fn,
        "tn": tn,
        "accuracy": (tp + tn) / total,
        "overall_error": (fp + fn) / total,
        "false_alarm_rate": _ratio(fp, fp + tn),
        "precision": _ratio(tp, tp + fp),
        "recall": _ratio(tp, tp + fn),
        "f1": _ratio(2 * tp, 2 * tp + fp + fn),
        "kappa": _ratio(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)),
    }


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else np.nan
