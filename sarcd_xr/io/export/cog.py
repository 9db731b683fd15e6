"""Export a result as a cloud-optimised GeoTIFF, a window at a time."""

import tempfile
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.geo.georef import placement
from sarcd_xr.io.export.styles import raster_style
from sarcd_xr.results.classes import Legend, class_map, classes_of, legends_of
from sarcd_xr.results.numbers import TIME_UNITS, as_numbers
from sarcd_xr.results.released import described

NO_CLASS = 255
_TILE = 256
_WINDOW_BYTES = 32 * 2**20
_LARGEST_WINDOW = 2048
_CACHE_BYTES = 32 * 2**20


class _Bands(NamedTuple):
    """What a file holds. Each image is (..., y, x), and gives a band per leading index."""

    images: list[xr.DataArray]
    dtype: np.dtype
    #: Class names and colours, by name of image; empty unless the file is a class map.
    legends: dict[Any, Legend]

    @property
    def nodata(self) -> float:
        return NO_CLASS if self.legends else np.nan


def check_variables(result: xr.Dataset, variables: Sequence[str] | None) -> list[Any]:
    """The names of the variables to export, in band order. Computes nothing."""
    images = [
        name
        for name, array in result.data_vars.items()
        if {"y", "x"} <= set(array.dims) and array.dtype.kind in "buifcMm" and array.size
    ]
    if not images:
        raise InputError("Nothing to export: no variable holds numbers with dimensions y and x.")
    if variables is None and "change" in images:
        return [name for name in (class_map(result), "change") if name in images]
    names = [variables] if isinstance(variables, str) else variables
    if names is None or list(names) == ["all"]:
        return images
    unknown = [name for name in names if name not in images]
    if unknown or not len(names):
        cause = f"There is no image {unknown[0]!r}" if len(names) else "variables is empty"
        raise InputError(f"{cause}. Choose from {', '.join(map(str, images))}, or give only 'all'.")
    return list(dict.fromkeys(names))


def write_cog(
    result: xr.Dataset,
    path: Path,
    variables: Sequence[str] | None = None,
    progress: bool | None = None,
) -> Element:
    """Write a stored or in-memory result to a local file, a window at a time. Gives its style."""
    import rasterio
    import rasterio.shutil
    from rasterio.errors import NotGeoreferencedWarning

    if (name := class_map(result)) and "change" in result:
        result = result.assign({name: classes_of(result).values})
    bands = _bands(result, variables)
    with (
        tempfile.TemporaryDirectory(prefix=".sarcd-", dir=Path(path).parent) as folder,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        # The COG driver can only copy, so the windows go into a plain tiled file first.
        plain, finished = Path(folder, "plain.tif"), Path(folder, "cog.tif")
        try:
            with rasterio.open(plain, "w", **_profile(result, bands)) as raster:
                _describe(raster, result, bands)
                _fill(raster, result, bands, progress)
            _require_whole(plain)
            rasterio.shutil.copy(plain, finished, driver="COG", **_cog_options(bands))
            _require_whole(finished)
            with rasterio.open(finished) as raster:
                style = raster_style(raster, result, bands.images[0].name)
        except Exception as error:
            # GDAL's own errors have no public base class.
            if not type(error).__module__.startswith("rasterio"):
                raise
            raise StoreError(
                f"The GeoTIFF could not be written ({error.__cause__ or error}). Check the free "
                f"space in {Path(path).absolute().parent}."
            ) from error
        finished.replace(path)
    return style


def _require_whole(path: Path) -> None:
    """GDAL raises nothing if the disk fills while it flushes a file's last tiles."""
    import rasterio
    from rasterio.errors import RasterioIOError

    size = path.stat().st_size
    with rasterio.open(path) as raster:
        for band, ((i, j), _) in product(raster.indexes, raster.block_windows(1)):
            start, length = (
                int(raster.get_tag_item(f"BLOCK_{item}_{j}_{i}", "TIFF", band) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not (start and length and start + length <= size):
                raise RasterioIOError("it was cut short")


def _bands(result: xr.Dataset, variables: Sequence[str] | None) -> _Bands:
    names = check_variables(result, variables)
    images = [result[name].transpose(..., "y", "x") for name in names]
    if variables is None and "change" in names:
        return _Bands(images, np.dtype("uint8"), legends_of(result))
    exact = all(_fits_float32(image) for image in images if _is_label(image))
    complex_types = [image.dtype for image in images if image.dtype.kind == "c"]
    return _Bands(images, np.result_type("float32" if exact else "float64", *complex_types), {})


def _is_label(image: xr.DataArray) -> bool:
    """Whether rounding or averaging the values would give ones that mean something else."""
    return image.dtype.kind in "buiMm" or "label_type" in described(image)


def _fits_float32(image: xr.DataArray) -> bool:
    if np.can_cast(image.dtype, "float32"):
        return True
    values = as_numbers(image.data).astype("float64")
    return bool(((values.astype("float32") == values) | np.isnan(values)).all())


def _band_names(image: xr.DataArray) -> list[str]:
    labels = [_label_texts(image[dim].values) for dim in image.dims[:-2]]
    return [" ".join((str(image.name), *label)) for label in product(*labels)]


def _label_texts(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind != "M":
        return [str(label) for label in labels]
    days = np.datetime_as_string(labels, "D").tolist()
    return list(days if len(set(days)) == len(days) else np.datetime_as_string(labels, "s"))


def _count(bands: _Bands) -> int:
    return sum(int(np.prod(image.shape[:-2])) for image in bands.images)


def _profile(result: xr.Dataset, bands: _Bands) -> dict[str, Any]:
    (height, width), crs, transform = placement(result, bands.images[0])
    return {
        "driver": "GTiff", "height": height, "width": width, "count": _count(bands),
        "dtype": bands.dtype.name, "nodata": bands.nodata, "crs": crs or None,
        "transform": transform, "tiled": True, "blockxsize": _TILE, "blockysize": _TILE,
        "interleave": "band", "compress": "zstd", "zstd_level": 1, "bigtiff": "if_safer",
        "photometric": "palette" if bands.legends else "minisblack",
    }  # fmt: skip


def _cog_options(bands: _Bands) -> dict[str, Any]:
    smooth = bands.dtype.kind == "f" and not any(map(_is_label, bands.images))
    return {
        "compress": "deflate",
        "bigtiff": "if_safer",
        # A tile holds every band, so many bands need small tiles.
        "blocksize": 512 if _count(bands) <= 8 else _TILE,
        "resampling": "average" if smooth else "nearest",
    }


def _describe(raster: Any, result: xr.Dataset, bands: _Bands) -> None:
    if "sarcd" in result.attrs:
        raster.update_tags(sarcd=result.attrs["sarcd"])
    named = ((image, name) for image in bands.images for name in _band_names(image))
    for band, (image, name) in enumerate(named, 1):
        raster.set_band_description(band, name)
        if units := TIME_UNITS.get(image.dtype.kind, image.attrs.get("units")):
            raster.set_band_unit(band, str(units))
        legend = bands.legends.get(image.name, {})
        raster.update_tags(band, **{f"CLASS_{i}": label for i, label in enumerate(legend)})
    if bands.legends:
        colours = bands.legends[bands.images[0].name].values()
        table = {i: (*bytes.fromhex(colour[1:]), 255) for i, colour in enumerate(colours)}
        raster.write_colormap(1, table | {NO_CLASS: (0, 0, 0, 0)})


def _invalid(valid: xr.DataArray, image: xr.DataArray) -> np.ndarray:
    """Where an image has no data. Each of several maps that were joined has its own validity."""
    known = (valid > 0).any([dim for dim in valid.dims if dim not in image.dims])
    return np.asarray(~known.variable.set_dims(dict(image.sizes)).values)


def _fill(raster: Any, result: xr.Dataset, bands: _Bands, progress: bool | None) -> None:
    fitting = int((_WINDOW_BYTES / raster.count / bands.dtype.itemsize) ** 0.5)
    side = min(max(fitting // _TILE, 1) * _TILE, _LARGEST_WINDOW)
    masks = ["valid"] if "valid" in result and {"y", "x"} <= set(result["valid"].dims) else []
    names = [image.name for image in bands.images]
    source = xr.Dataset({n: result[n].variable.transpose(..., "y", "x") for n in names + masks})
    corners = list(product(range(0, raster.height, side), range(0, raster.width, side)))
    for top, left in progress_bar(
        corners, step="Writing the GeoTIFF", unit="window", shown=progress
    ):
        part = source.isel(y=slice(top, top + side), x=slice(left, left + side)).compute()
        shape = part.sizes["y"], part.sizes["x"]
        layers = [as_numbers(part[name].values).reshape(-1, *shape) for name in names]
        values = np.concatenate(layers, dtype=bands.dtype, casting="unsafe")
        if masks:
            hidden = [_invalid(part["valid"], part[name]).reshape(-1, *shape) for name in names]
            np.copyto(values, bands.nodata, where=np.concatenate(hidden), casting="unsafe")
        raster.write(values, window=((top, top + shape[0]), (left, left + shape[1])))
