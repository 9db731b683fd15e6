"""Reading headers: each file becomes bands that say what they hold and how to decode it."""

import json
import re
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any
from xml.etree import ElementTree

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from sarcd_xr.errors import InputError
from sarcd_xr.geo.grid import Grid
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.units import unit_of_label
from sarcd_xr.io.read.files import is_url
from sarcd_xr.io.read.products import Product, recognise
from sarcd_xr.io.read.raster import dtype_of, grid_of, open_raster, palette_of, reading, sibling
from sarcd_xr.io.remote import patiently

_TIME_TAGS = ("ZERO_DOPPLER_START_TIME", "ACQUISITION_DATETIME", "ACQUISITION_START_TIME")
_JPEG_GREY_LEVELS = 3


@dataclass(frozen=True)
class Band:
    """One stored image."""

    path: str
    grid: Grid
    dtype: np.dtype
    product: Product
    format: str = "gdal"  # or "npy" or "zarr"
    index: int = 1
    label: str = ""
    polarisation: str | None = None
    time: Any = None
    orbit: str = ""
    unit: str | None = None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    control_points: int | None = None  # a checksum, where they stand in for a transform
    palette: bytes | None = None
    has_own_mask: bool = False
    emptiness: str = ""  # "stated" by its statistics, or "likely" from its size
    mask_path: str | None = None
    imaginary: "Band | None" = None

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or self.imaginary is not None


def read_header(path: str, labels: Sequence[str] | None, listed: Mapping[str, str]) -> list[Band]:
    """The backscatter bands of a file. ``labels`` names its bands, in order.

    A mask is looked for among the ``listed`` files, and then beside the file.
    """
    bands = patiently(path, partial(_bands_of, path, labels))
    return [replace(band, mask_path=_mask_beside(band, listed)) for band in bands]


def _bands_of(path: str, labels: Sequence[str] | None) -> list[Band]:
    suffix = PurePath(path).suffix.lower()
    with reading(path):
        if suffix == ".npy":
            return [_npy_band(path)]
        if suffix == ".znap":
            return _znap_bands(Path(path))
        with open_raster(path) as raster:
            return _raster_bands(path, raster, labels)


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


def _named(path: str, label: str, grid: Grid, dtype: np.dtype, **stored: Any) -> Band:
    """A band described by its label, then by its file's name, then by its product."""
    product, unit, orbit = recognise(path)
    stem = PurePath(path).stem
    time = date_in(label)
    told = {
        "polarisation": names.polarisation_in(label) or names.polarisation_in(stem),
        "time": date_in(stem) if time is None else time,
        "unit": names.unit_in(label) or names.unit_in(stem) or unit,
        "nodata": product.nodata,
        "scale": product.scale(stored.pop("scale", 1.0), dtype.kind == "i"),
    }
    told |= {key: value for key, value in stored.items() if value is not None}
    return Band(path, grid, dtype, product, label=label or stem, orbit=orbit, **told)  # type: ignore[arg-type]


def _npy_band(path: str) -> Band:
    array = np.load(path, mmap_mode="r")
    if array.ndim != 2 or array.dtype.kind not in "iufc":
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}, not one image. Load it with NumPy "
            "and wrap it as xarray.DataArray(values, dims=('time', 'y', 'x'))."
        )
    return _named(path, "", Grid(array.shape), array.dtype, format="npy")


def _znap_place(folder: Path) -> tuple[Any, ...]:
    """The CRS and the transform of a terrain-corrected product; nothing in radar geometry."""
    header = folder / ".zattrs"
    attrs = json.loads(header.read_text("utf-8")) if header.is_file() else {}
    coding = attrs.get("geocoding", {})
    coding = coding.get("CrsGeoCoding", coding) if isinstance(coding, dict) else {}
    if not {"WKT", "i2m"} <= coding.keys():
        return ()
    # Java lists an affine matrix column by column.
    a, d, b, e, c, f = map(float, coding["i2m"])
    return CRS.from_wkt(coding["WKT"]).to_wkt(), Affine(a, b, c, d, e, f)


def _znap_bands(folder: Path) -> list[Band]:
    bands, place = [], _znap_place(folder)
    for header in sorted(folder.glob("*/.zarray")):
        label = header.parent.name
        if names.polarisation_in(label) and not names.is_side_layer(label):
            array = json.loads(header.read_text())
            grid, dtype = Grid(tuple(array["shape"]), *place), np.dtype(array["dtype"])
            bands.append(_named(str(header.parent), label, grid, dtype, format="zarr"))
    return bands


def _raster_bands(path: str, raster: Any, given: Sequence[str] | None) -> list[Band]:
    _check_length(path, raster)
    labels, snap_time = _labels(path, raster, given)
    usual_unit = "intensity" if _dimap_of(path) else None
    grid = grid_of(raster)
    grid = grid._replace(crs=sys.intern(grid.crs))  # one copy in a pickled reader
    points = raster.gcps[0] if grid.transform is None else []
    palette = _grey_palette(path, raster)
    file_tags = raster.tags()
    times = [date_in(file_tags[key]) for key in _TIME_TAGS if key in file_tags]
    bands = []
    for index in _backscatter_indexes(path, raster, labels):
        at = index - 1
        tags = {key.lower(): value for key, value in (file_tags | raster.tags(index)).items()}
        band = _named(
            path,
            labels[at],
            grid,
            dtype_of(raster, index),
            index=index,
            unit=unit_of_label(raster.units[at] or tags.get("units", tags.get("unit"))),
            nodata=raster.nodatavals[at],
            scale=raster.scales[at],
            offset=raster.offsets[at],
            control_points=hash(tuple((p.x, p.y) for p in points)) if points else None,
            palette=palette,
            emptiness=_emptiness(path, raster, tags),
            has_own_mask=any(flag.name == "per_dataset" for flag in raster.mask_flag_enums[at]),
        )
        time = next((t for t in (band.time, *times, snap_time) if t is not None), None)
        bands.append(replace(band, time=time, unit=band.unit or usual_unit))
    return bands


def _emptiness(path: str, raster: Any, tags: dict[str, str]) -> str:
    if re.fullmatch(r"0(\.0*)?", tags.get("statistics_valid_percent", "")):
        return "stated"
    # Speckle hardly compresses, so a file this small holds little or none.
    small = not is_url(path) and Path(path).stat().st_size * 5 < raster.width * raster.height
    return "likely" if small and raster.driver == "GTiff" else ""


def _check_length(path: str, raster: Any) -> None:
    """GDAL reads zeros past the end of an ENVI file, which would pass for no-data."""
    header = raster.tags(ns="ENVI") if raster.driver == "ENVI" and not is_url(path) else None
    if header is None or header.get("file_compression", "0") != "0":
        return
    values = raster.count * raster.height * raster.width
    expected = int(header.get("header_offset", 0)) + values * dtype_of(raster).itemsize
    if (size := Path(path).stat().st_size) < expected:
        raise EOFError(f"it has {size:,} of the {expected:,} bytes that its header describes")


def _dimap_of(path: str) -> Path | None:
    file = Path(path)
    dimap = (file.parent if file.parent.suffix == ".data" else file).with_suffix(".dim")
    return dimap if dimap.is_file() else None


def _labels(path: str, raster: Any, given: Sequence[str] | None) -> tuple[list[str], Any]:
    """Band names, and the date of a SNAP product."""
    if given is not None:
        if len(given) != raster.count:
            raise InputError(f"bands= has {len(given)} names, but {path} has {raster.count} bands.")
        return list(given), None
    labels = [re.sub(r"(?i)^(band.?|b)\d+$", "", text or "") for text in raster.descriptions]
    file = Path(path)
    in_data_folder = file.parent.suffix == ".data"
    if (dimap := _dimap_of(path)) is None:
        return labels, None
    with reading(str(dimap)):
        header = ElementTree.parse(dimap)
    listed = [file.stem] if in_data_folder else [e.text or "" for e in header.iter("BAND_NAME")]
    labels = listed if len(listed) == raster.count else labels
    # The diagonal of a dual-polarisation covariance matrix: co-polarised, then cross-polarised.
    sent = header.findtext(".//MDATTR[@name='mds1_tx_rx_polar']", "").strip().lower()
    diagonal = ("hh", "hv") if sent.startswith("h") else ("vv", "vh")
    covariance = {"C11": f"intensity_{diagonal[0]}", "C22": f"intensity_{diagonal[1]}"}
    start = header.findtext(".//PRODUCT_SCENE_RASTER_START_TIME", "")
    return [covariance.get(label, label) for label in labels], _snap_time(start)


def _snap_time(text: str) -> np.datetime64 | None:
    """A time such as ``03-FEB-2018 05:00:00.123456``, to the second."""
    day = date_in(text.replace("-", ""))
    clock = re.search(r"\d\d:\d\d:\d\d", text)
    return day if day is None or not clock else date_in(f"{str(day)[:10]} {clock[0]}")


def _backscatter_indexes(path: str, raster: Any, labels: list[str]) -> list[int]:
    if raster.count == 1:
        return [1]
    told = [
        index
        for index, label in enumerate(labels, 1)
        if not names.is_side_layer(label)
        and (names.polarisation_in(label) or names.complex_part_in(label) or date_in(label))
    ]
    if told:
        return told
    if _is_grey_picture(raster):
        return [1]
    raise InputError(
        f"{path} has {raster.count} different bands, and their names give no polarisation or date. "
        "Name them in order, as in open_stack(..., bands=['vv', 'vh']), or open a colour image "
        "with open_image."
    )


def _is_grey_picture(raster: Any) -> bool:
    colours = [i for i, kind in enumerate(raster.colorinterp, 1) if kind.name != "alpha"]
    if len(colours) != 3 or raster.dtypes[0] not in ("uint8", "uint16"):
        return len(colours) == 1
    thumbnail = raster.read(colours, out_shape=(3, *np.minimum(raster.shape, 256)))
    return bool(np.ptp(thumbnail, axis=0).mean() <= (raster.driver == "JPEG") * _JPEG_GREY_LEVELS)


def _grey_palette(path: str, raster: Any) -> bytes | None:
    palette = palette_of(raster)
    if palette is None:
        return None
    coloured = np.ptp(palette, axis=1) > 0
    if coloured.any() and coloured[raster.read(1)].any():
        raise InputError(f"{path} is a colour image, not backscatter. Open it with open_image.")
    return palette[:, 0].tobytes()


def _mask_beside(band: Band, listed: Mapping[str, str]) -> str | None:
    if band.product.mask_valid is None:
        return None
    own = PurePath(band.path).name
    for word in ("mask", "MASK"):
        name = re.sub(r"(?i)_[vh]{2}(?=[._])", f"_{word}", own)
        if name != own and (mask := sibling(band.path, name, listed)):
            return mask
    return None
