"""A band is one stored image, with all that its file and its name say about it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import PurePath
from typing import Any

import numpy as np

from sarcd_xr.errors import InputError
from sarcd_xr.geo.grid import Grid
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.decoding import Decoding, Hint, decide
from sarcd_xr.io.read.products import Product, recognise


@dataclass(frozen=True)
class Band:
    """One stored image."""

    path: str
    grid: Grid
    dtype: np.dtype
    product: Product
    hints: tuple[Hint, ...]
    #: Until the series is known, this has no unit.
    decoding: Decoding = Decoding()  # noqa: RUF009
    format: str = "gdal"  # or "npy", "zarr" or "hdf5"
    index: Any = 1  # its number, or its name inside the file
    label: str = ""
    polarisation: str | None = None
    time: Any = None
    #: Where the polarisation and the time were learnt.
    named_by: str = ""
    dated_by: str = ""
    number: int | None = None  # its place among the undated images of one file
    orbit: str = ""
    version: str = ""  # what a catalogue says of its identity
    control_points: int | None = None  # a checksum, where they stand in for a transform
    palette: bytes | None = None
    has_own_mask: bool = False
    emptiness: str = ""  # "stated" by its statistics, or "likely" from its size
    mask_path: str | None = None
    mask_index: Any = 1
    imaginary: "Band | None" = None

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or self.imaginary is not None

    def told(self, hints: Sequence[Hint], **facts: Any) -> "Band":
        """The band with these hints in place of its own."""
        # NaN is no data anyway, and would make equal hints differ.
        plain = tuple(h if h.nodata == h.nodata else h._replace(nodata=None) for h in hints)
        return replace(self, hints=plain, decoding=_scaling(plain, self.dtype), **facts)


@lru_cache(maxsize=64)
def _scaling(hints: tuple[Hint, ...], dtype: np.dtype) -> Decoding:
    return replace(decide(hints, dtype), unit=None)


def named(
    path: str,
    label: str,
    grid: Grid,
    dtype: np.dtype,
    tags: Sequence[Hint] = (),
    tagged_time: np.datetime64 | None = None,
    **stored: Any,
) -> Band:
    """A band described by its tags, its label, its file's name and its product, in that order."""
    known, stem = recognise(path), PurePath(path).stem
    texts = {"the band's name": label, "the file's name": stem}
    said = [Hint(where, names.unit_in(text)) for where, text in texts.items()]
    times = {where: date_in(text) for where, text in texts.items()}
    times |= {"the product's name": known.time, "the file's tags": tagged_time}
    dated_by, time = _first(times)
    named_by, polarisation = _first({k: names.polarisation_in(text) for k, text in texts.items()})
    band = Band(
        path, grid, dtype, known.product, (), label=label or stem, orbit=known.orbit, time=time,
        dated_by=dated_by, polarisation=polarisation, named_by=named_by, **stored,
    )  # fmt: skip
    return band.told([*tags, *said, known.hint(dtype)])


def _first(told: dict[str, Any]) -> tuple[str, Any]:
    return next((item for item in told.items() if item[1] is not None), ("", None))


def join_complex(bands: list[Band]) -> list[Band]:
    """Make one complex band of each ``i`` and ``q`` pair."""
    halves: dict[tuple[str, ...], dict[str, Band]] = defaultdict(dict)
    for band in bands:
        if part := names.complex_part_in(band.label):
            where = (
                band.path if band.label != PurePath(band.path).stem else PurePath(band.path).parent
            )
            halves[(str(where), *names.words(band.label)[1:])][part] = band
    pairs = [replace(h["i"], imaginary=h["q"]) for h in halves.values() if len(h) == 2]
    if not pairs:
        return bands
    for half in (band for h in halves.values() if len(h) == 1 for band in h.values()):
        raise InputError(f"{half.path} holds half of an i and q pair. Add the other half.")
    return pairs
