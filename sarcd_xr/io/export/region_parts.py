"""Parts of regions: finding them in one block, and joining them.

Everything known about a part is a sum, an extreme, a count of votes or a piece of outline, so
joining parts gives what the whole image would have given.

Regions lie on sheets, where none overlaps another. A map of changes is one sheet. Stays have one
for each first date, and on it the pixels that also share their last date belong together. Split by
date, a series has a sheet for each, and on a map the pixels that share their date belong together.
"""

import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sarcd_xr.geo.ground import Ground

_REDUCERS: dict[str, tuple[np.ufunc, float]] = {
    **dict.fromkeys(("pixels", "area", "rows", "columns", "db", "db_pixels"), (np.add, 0.0)),
    **dict.fromkeys(("top", "left", "first"), (np.minimum, np.inf)),
    **dict.fromkeys(("bottom", "right", "start", "stop"), (np.maximum, -np.inf)),
}
#: The scores of a larger region are rounded to 12 bits, which bounds the votes for its median.
_EXACT_SCORES = 2**16
#: A target's size is that of its pixels with this share (10 dB) of its level. The rest are its blur
#: and its sidelobes. That level is at most that of its tenth pixel, so that no glint sets it.
_BODY, _GLINT_PIXELS = 0.1, 10
# rasterio changes the process's warning filters while it traces outlines.
_TRACING = threading.Lock()


class Items(NamedTuple):
    """Any number of weighted values for each part."""

    owner: np.ndarray
    value: np.ndarray
    weight: np.ndarray


class Parts(NamedTuple):
    #: One number per part, for each of the reducers.
    totals: dict[str, np.ndarray]
    #: The votes for ``class``, ``score`` and the dates, the pieces of ``outline``, and for a
    #: target the ``power`` of each pixel, by its index.
    items: dict[str, Items]

    @property
    def size(self) -> int:
        return len(self.totals["pixels"])

    def select(self, keep: np.ndarray) -> "Parts":
        number, items = np.cumsum(keep) - 1, {}
        for name, (owner, value, weight) in self.items.items():
            kept = keep[owner]
            items[name] = Items(number[owner[kept]], value[kept], weight[kept])
        return Parts({name: total[keep] for name, total in self.totals.items()}, items)

    def joined(self, group: np.ndarray, count: int) -> "Parts":
        """One part for each of ``count`` groups."""
        totals = {}
        for name, (reducer, start) in _REDUCERS.items():
            totals[name] = np.full(count, start)
            reducer.at(totals[name], group, self.totals[name].astype(float, copy=False))
        items = {name: it._replace(owner=group[it.owner]) for name, it in self.items.items()}
        if scores := items.get("score"):
            rounded = (scores.value.view(np.uint32) & 0xFFFFF000 | 0x800).view(np.float32)
            is_large = totals["pixels"][scores.owner] > _EXACT_SCORES
            items["score"] = scores._replace(value=np.where(is_large, rounded, scores.value))
        return Parts(
            totals, {n: it if n in ("outline", "power") else _tally(it) for n, it in items.items()}
        )


def concatenated(batches: Sequence[Parts]) -> Parts:
    starts = np.cumsum([0, *(batch.size for batch in batches)])
    totals = {name: np.concatenate([b.totals[name] for b in batches]) for name in _REDUCERS}
    items = {}
    for name in batches[0].items:
        each = [batch.items[name] for batch in batches]
        moved = [it._replace(owner=it.owner + at) for it, at in zip(each, starts, strict=False)]
        items[name] = Items(*map(np.concatenate, zip(*moved, strict=True)))
    return Parts(totals, items)


def _tally(votes: Items) -> Items:
    values, code = np.unique(votes.value, return_inverse=True)
    keys, entry = np.unique(votes.owner.astype(np.int64) * len(values) + code, return_inverse=True)
    owner, code = np.divmod(keys, max(len(values), 1))
    return Items(owner, values[code], np.bincount(entry, votes.weight))


def commonest(votes: Items, count: int, missing: Any) -> np.ndarray:
    """Each part's value with the most votes; the lowest, in a tie."""
    order = np.lexsort((votes.value, -votes.weight, votes.owner))
    winners = order[np.diff(votes.owner[order], prepend=-1) > 0]
    values = np.full(count, missing, votes.value.dtype)
    values[votes.owner[winners]] = votes.value[winners]
    return values


def ranked(votes: Items, count: int, share: float, missing: Any) -> list[np.ndarray]:
    """Each part's values on either side of a quantile. They are the same if it falls on one."""
    order = np.lexsort((votes.value, votes.owner))
    totals, passed = np.bincount(votes.owner, votes.weight, count), votes.weight[order].cumsum()
    known, values = totals > 0, np.full((2, count), missing, votes.value.dtype)
    for own, rounded in zip(values, (np.floor, np.ceil), strict=True):
        ranks = totals.cumsum() - totals + rounded(share * (totals - 1))
        own[known] = votes.value[order[np.searchsorted(passed, ranks[known], "right")]]
    return list(values)


def body_covariances(pixels: Items, count: int, width: int) -> np.ndarray:
    """(part, 2, 2): the spread in (column, row) of each target, without its sidelobes.

    Its level is the median of its pixels, each of which counts by its amplitude.
    """
    order = np.lexsort((pixels.weight, pixels.owner))
    owner, index, power = (values[order] for values in pixels)
    amplitude, sizes = (
        np.sqrt(power.astype(float).clip(0, 1e30)),
        np.bincount(owner, minlength=count),
    )
    passed = (amplitude / np.bincount(owner, amplitude, count)[owner]).cumsum()
    ends, middle = sizes.cumsum(), np.searchsorted(passed, np.arange(count) + 0.5 - 1e-6)
    level = power[np.minimum(middle, ends - np.minimum(sizes, _GLINT_PIXELS))]
    kept = power >= _BODY * level[owner]
    owner, places = owner[kept], np.divmod(index[kept], width)[::-1]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(owner, values, count) / np.bincount(owner, minlength=count))

    offsets = [own - mean(own)[owner] for own in places]
    spread = np.array([[mean(a * b) for a in offsets] for b in offsets])
    return np.asarray(spread.transpose(2, 0, 1) + np.eye(2) / 12)


def whole_outlines(pieces: Items, count: int) -> np.ndarray:
    """Each part's polygon, with no trace of the block edges."""
    import shapely

    outlines = np.empty(count, object)
    outlines[pieces.owner] = pieces.value
    sizes = np.bincount(pieces.owner, minlength=count)
    ordered, ends = pieces.value[np.argsort(pieces.owner, kind="stable")], np.cumsum(sizes)
    for part in np.flatnonzero(sizes > 1):
        union = shapely.union_all(ordered[ends[part] - sizes[part] : ends[part]])
        own = [_corners_only(polygon) for polygon in shapely.get_parts(union)]
        outlines[part] = own[0] if len(own) == 1 else shapely.MultiPolygon(own)
    return outlines


def _corners_only(polygon: Any) -> Any:
    import shapely

    rings = []
    for ring in shapely.get_rings(polygon):
        points = shapely.get_coordinates(ring)
        level = np.diff(points[:, 1]) == 0
        rings.append(points[:-1][level != np.roll(level, 1)])
    return shapely.Polygon(rings[0], rings[1:])


class Job(NamedTuple):
    shape: tuple[int, int]
    ground: Ground
    min_pixels: int
    geometry: bool
    split: bool = False
    #: Whether pixels that share only a corner belong together, as those of a thin hull do.
    corners: bool = False


class Block(NamedTuple):
    #: Regions that lie inside the block.
    whole: Parts
    #: Parts that touch another block.
    cut: Parts
    #: Along the top, bottom, left and right edge, by sheet, each pixel's index in ``cut``, or -1.
    edges: list[np.ndarray]
    #: The flat (sheet, y, x) index of every target's pixels, and their power, if sidelobes matter.
    bright: tuple[np.ndarray, np.ndarray] = (np.empty(0, np.int64), np.empty(0, np.float32))


def _sheets(job: Job, layers: Mapping[str, np.ndarray]) -> Iterator[np.ndarray]:
    """For each sheet, a number that the pixels of a region share, or 0.

    For a stay it is the index of the first date without it.
    """
    change = layers["change"]
    if "there" not in layers:
        sheet = change.astype(np.int16)
        if "key" in layers:
            sheet[change] = np.unique(layers["key"][change], return_inverse=True)[1] + 1
        yield sheet
        return
    if job.split:
        yield from layers["there"] & change
        return
    # After a selection of dates, a target may be there on all that are left.
    there = layers["there"] & ~layers["there"].all(axis=0)
    stops, stop = np.zeros(there.shape, np.int16), np.full(there.shape[1:], len(there), np.int16)
    for t in reversed(range(len(there))):
        stop[~there[t]] = t
        stops[t] = stop * (layers["change"] & there[t] & ~(there[t - 1] & (t > 0)))
    yield from stops


def _labels(sheet: np.ndarray, corners: bool) -> tuple[np.ndarray, int]:
    """The number of each pixel's region of one value, or -1, and how many there are."""
    from scipy import ndimage

    labels, count = np.full(sheet.shape, -1, np.int32), 0
    for value, box in enumerate(ndimage.find_objects(sheet.astype(np.int16)), 1):
        if box is not None:
            found, more = ndimage.label(sheet[box] == value, np.ones((3, 3)) if corners else None)
            np.copyto(labels[box], found + (count - 1), where=found > 0)
            count += more
    return labels, count


def find_parts(job: Job, origin: tuple[int, int], layers: Mapping[str, np.ndarray]) -> Block:
    sheets = [_on_sheet(job, origin, layers, *sheet) for sheet in enumerate(_sheets(job, layers))]
    whole, cut, edges, _ = zip(*sheets, strict=True)
    starts = np.cumsum([0, *(parts.size for parts in cut[:-1])])[:, None]
    sides = [np.array(side) for side in zip(*edges, strict=True)]
    numbered = [np.where(side < 0, -1, side + starts) for side in sides]
    block = Block(concatenated(whole), concatenated(cut), numbered)
    if not job.corners:
        return block
    at = sheet, rows, columns = np.nonzero(layers["there"] & layers["change"])
    index = (sheet * job.shape[0] + rows + origin[0]) * job.shape[1] + columns + origin[1]
    return block._replace(bright=(index, layers["power"][at]))


def without_sidelobes(parts: Parts, job: Job, index: np.ndarray, power: np.ndarray) -> Parts:
    """The whole targets that are no sidelobes of the `Block.bright` pixels, which are sorted."""
    from sarcd_xr.algorithms.sidelobes import REACH, are_sidelobes

    pixels, totals, area = parts.items["power"], parts.totals, job.shape[0] * job.shape[1]
    places, peaks = commonest(pixels, parts.size, 0), np.zeros(parts.size)
    np.maximum.at(peaks, pixels.owner, pixels.weight)
    # Weighted by power, so that a boat's own faint sidelobes do not lower it.
    sums = [np.bincount(pixels.owner, pixels.weight.astype(float) ** n, parts.size) for n in (1, 2)]
    means = sums[1] / sums[0]
    lobes, is_short = np.zeros(parts.size, bool), totals["bottom"] - totals["top"] <= REACH
    for sheet in np.unique(totals["start"]).astype(int):
        own = is_short & (totals["start"] == sheet)
        span = slice(*index.searchsorted([sheet * area, (sheet + 1) * area]))
        pieces = places[own], peaks[own], means[own]
        lobes[own] = are_sidelobes(pieces, index[span] % area, power[span], job.shape[1])
    return parts.select(~lobes)


def _on_sheet(
    job: Job,
    origin: tuple[int, int],
    layers: Mapping[str, np.ndarray],
    start: int,
    sheet: np.ndarray,
) -> Block:
    labels, count = _labels(sheet, job.corners)
    inside = labels >= 0
    pixels = _pixels(
        job, origin, inside, {n: a[start] if a.ndim > 2 else a for n, a in layers.items()}
    )
    # A date must have the same number in every block.
    stop = np.nan_to_num(layers["key"][inside].astype(float)) if "key" in layers else sheet[inside]
    pixels.totals.update(start=np.full(pixels.size, start), stop=stop)
    parts = pixels.joined(labels[inside], count)
    (top, left), (height, width) = origin, labels.shape
    shared = (top > 0, top + height < job.shape[0], left > 0, left + width < job.shape[1])
    sides = (labels[0], labels[-1], labels[:, 0], labels[:, -1])
    edges = [np.where(is_shared, side, -1) for is_shared, side in zip(shared, sides, strict=True)]
    cut = np.isin(np.arange(count), np.concatenate(edges))
    whole = ~cut & (parts.totals["pixels"] >= job.min_pixels)
    if job.geometry:
        parts.items["outline"] = _outlines(labels, origin, parts, cut | whole)
    number = np.append(np.cumsum(cut) - 1, -1)
    return Block(parts.select(whole), parts.select(cut), [number[edge] for edge in edges])


def _pixels(
    job: Job, origin: tuple[int, int], inside: np.ndarray, layers: Mapping[str, np.ndarray]
) -> Parts:
    """Every changed pixel as a part of its own."""
    rows, columns = (at + start for at, start in zip(np.nonzero(inside), origin, strict=True))
    ones = np.ones(len(rows))
    db = layers["db"][inside] if "db" in layers else ones * np.nan
    totals = {
        "pixels": ones, "area": job.ground.pixel_areas(rows, columns),
        "rows": rows, "columns": columns, "first": rows * job.shape[1] + columns,
        "top": rows, "left": columns, "bottom": rows + 1, "right": columns + 1,
        "db": np.where(np.isfinite(db), db, 0), "db_pixels": np.isfinite(db),
    }  # fmt: skip
    items = {}
    for name in layers.keys() & {"class", "score", "date", "last_unchanged", "confirmed"}:
        values = layers[name][inside]
        values = values.astype(np.float32).clip(-3e38, 3e38) if name == "score" else values
        known = np.flatnonzero(~np.isnan(values))
        items[name] = Items(known, values[known], ones[known])
    if "power" in layers:
        items["power"] = Items(np.arange(len(rows)), totals["first"], layers["power"][inside])
    return Parts(totals, items)


def _outlines(
    labels: np.ndarray, origin: tuple[int, int], parts: Parts, wanted: np.ndarray
) -> Items:
    import shapely

    left, top, right, bottom = (parts.totals[n] for n in ("left", "top", "right", "bottom"))
    # Most specks are rectangles, which need no tracing.
    boxes = wanted & (parts.totals["pixels"] == (right - left) * (bottom - top))
    owners = np.flatnonzero(boxes)
    outlines = shapely.box(left[boxes], top[boxes], right[boxes], bottom[boxes])
    if (others := wanted & ~boxes).any():
        more, polygons = _traced(labels, np.append(others, False)[labels], origin)
        owners, outlines = np.r_[owners, more], np.r_[outlines, polygons]
    return Items(owners, outlines, np.ones(len(owners)))


def _traced(labels: np.ndarray, mask: np.ndarray, origin: tuple[int, int]) -> tuple[list[int], Any]:
    import shapely
    from rasterio.features import shapes

    owners, points, ring_ends, polygon_ends = [], [], [0], [0]
    with _TRACING:
        for polygon, label in shapes(labels, mask, connectivity=4):
            owners.append(int(label))
            for ring in polygon["coordinates"]:
                points += ring
                ring_ends.append(len(points))
            polygon_ends.append(len(ring_ends) - 1)
    offsets = np.array(ring_ends), np.array(polygon_ends)
    placed = np.array(points) + origin[::-1]
    return owners, shapely.from_ragged_array(shapely.GeometryType.POLYGON, placed, offsets)
