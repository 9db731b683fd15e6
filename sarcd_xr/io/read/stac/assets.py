"""The backscatter assets of STAC items: what each holds, and reading it through odc-stac."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import unquote

import numpy as np
import odc.stac
import pystac
import rasterio
from odc.geo.geobox import GeoBox
from odc.loader import RioDriver

from sarcd_xr.errors import InputError, ReadError, SarcdError, redact
from sarcd_xr.geo.grid import Grid
from sarcd_xr.io import remote
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.convert import clean
from sarcd_xr.io.clean.units import unit_of_label
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.files import is_url
from sarcd_xr.io.read.products import recognise
from sarcd_xr.io.read.raster import accessing, dtype_of, grid_of, open_raster
from sarcd_xr.io.read.stac.items import item_time

T = TypeVar("T")
Signer = Callable[[str], str] | None

_HEADER_THREADS = 16
_RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".jp2", ".img")
_PROJECTION = "https://stac-extensions.github.io/projection/v1.1.0/schema.json"


@dataclass(frozen=True)
class Asset:
    """One polarisation of one item. ``band.path`` is its address with no token."""

    band: Band
    version: str  # what the item says of its identity
    href: str = field(repr=False)
    mask_href: str | None = field(repr=False)
    sign: Signer = field(repr=False)
    #: The options of `remote.Remote`, as they were where the stack was opened.
    access: dict[str, Any] = field(repr=False)

    def read(self, window: GeoBox) -> np.ndarray:
        """Clean values, or decoded ones while the unit is not settled."""
        band = self.band
        stored = self._load(self.href, window, "complex64" if band.is_complex else "float32")
        if band.unit is None:
            return np.where(stored == band.nodata, np.nan, stored * band.scale + band.offset)
        if band.dtype == np.uint8 and band.unit != "db":  # 0 is a dark pixel, unless it is fill
            stored = np.where(stored == band.nodata, np.nan, np.maximum(stored, 0.5))
        values = clean(
            stored,
            unit=band.unit,
            nodata=band.nodata,
            scale=band.scale,
            offset=band.offset,
            quantised=band.dtype.kind in "iu",
        )
        if self.mask_href is None:
            return values
        valid = self._load(self.mask_href, window, "float32") == band.product.mask_valid
        return np.where(valid, values, np.float32(np.nan))

    def _load(self, href: str, window: GeoBox, dtype: str) -> np.ndarray:
        def load(url: str) -> Any:
            return odc.stac.load(
                [_bare_item(getattr(url, "url", url), self.band.grid)],
                geobox=window,
                dtype=dtype,
                nodata=0 if dtype == "complex64" else np.nan,  # odc cannot match a complex NaN
                resampling="nearest",
                use_overviews=False,  # they are averaged, which changes the number of looks
                fail_on_error=True,
            )

        return _read(href, self.sign, self.access, load)["values"].values[0]


def read_assets(items: list[pystac.Item], sign: Signer) -> list[Asset]:
    """The backscatter of the items. Each file's header is read, since items often omit much."""
    found = [(item, *pair) for item in items for pair in _backscatter(item).items()]
    pool = ThreadPoolExecutor(_HEADER_THREADS)
    try:
        return list(pool.map(partial(_described, sign), *zip(*found, strict=True)))
    finally:
        pool.shutdown(cancel_futures=True)


def _read(href: str, sign: Signer, access: dict[str, Any], use: Callable[[str], T]) -> T:
    """``use`` the URL, signed anew for each attempt. A `ReadError` names the asset but no token."""
    place = remote.Remote(href, access) if is_url(href) else href
    driver = RioDriver()  # it knows what odc.stac.configure_rio was told

    def attempt() -> T:
        try:
            url = href if sign is None else sign(href)
            if not isinstance(url, str):
                raise InputError(f"sign= must return a URL, but gave a {type(url).__name__}.")
            url = remote.Remote(url, access) if is_url(url) else url
            with driver.restore_env(driver.capture_env(), driver.new_load(None)), accessing(url):  # type: ignore[arg-type]
                return use(url)
        except Exception as error:  # a user's hook may raise anything
            if isinstance(error, SarcdError) and not isinstance(error, ReadError):
                raise
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            reason = redact(cause).rstrip(".")
        raise ReadError(
            f"Cannot read the asset {redact(href)}: {reason}. If it needs a token, pass sign=; if "
            "it is missing or damaged, try again later or leave its item out."
        )

    return remote.patiently(place, attempt)


def _bare_item(url: str, grid: Grid) -> pystac.Item:
    """An item that shows odc-stac one file, on the grid of its header."""
    placed = {"proj:wkt2": grid.crs, "proj:shape": grid.shape, "proj:transform": grid.transform[:6]}
    item = pystac.Item("", None, None, datetime(2000, 1, 1, tzinfo=UTC), {})
    item.stac_extensions = [_PROJECTION]
    item.add_asset("values", pystac.Asset(url, None, None, pystac.MediaType.COG, ["data"], placed))
    return item


def _file(href: str) -> PurePosixPath:
    return PurePosixPath(unquote(redact(href)))


def _rasters(item: pystac.Item) -> dict[str, pystac.Asset]:
    return {
        key: asset
        for key, asset in item.assets.items()
        if (
            "tiff" in (asset.media_type or "")
            or _file(asset.href).suffix.lower() in _RASTER_SUFFIXES
        )
        and not {"thumbnail", "overview", "visual"} & set(asset.roles or ())
    }


def _backscatter(item: pystac.Item) -> dict[str, str]:
    """The key of each polarisation's asset."""
    keys: dict[str, list[str]] = {}
    for key, asset in _rasters(item).items():
        polarisation = names.polarisation_in(key) or names.polarisation_in(_file(asset.href).stem)
        if polarisation and not names.is_side_layer(key):
            keys.setdefault(polarisation, []).append(key)
    if not keys:
        raise InputError(
            f"Item {item.id} has no raster asset named for a polarisation (vv, vh, hh or hv), only "
            f"{sorted(item.assets)}. Select a radar collection with collections=."
        )
    return {
        polarisation: _one_of(item, polarisation, found) for polarisation, found in keys.items()
    }


def _one_of(item: pystac.Item, name: str, keys: list[str]) -> str:
    keys = [key for key in keys if key.lower() == name] or keys
    if len({_file(item.assets[key].href).name for key in keys}) > 1:
        raise InputError(
            f"Item {item.id} has several assets for {name}: {keys}. Remove all but one from each "
            "item's assets, and pass the items."
        )
    # One file may be offered both over HTTP and in a bucket, which needs credentials.
    return min(keys, key=lambda key: not item.assets[key].href.startswith("http"))


def _mask_href(item: pystac.Item) -> str | None:
    keys = [key for key in _rasters(item) if names.words(key)[-1:] == ["mask"]]
    return item.assets[_one_of(item, "mask", keys)].href if keys else None


def _raster_fields(item: pystac.Item, asset: pystac.Asset) -> dict[str, Any]:
    """The raster extension's fields, as STAC 1.0 or 1.1 holds them."""
    found: dict[str, Any] = {}
    # What an item says holds for each asset, and that for each band, unless they say otherwise.
    for fields in (item.properties, asset.extra_fields):
        bands = fields.get("raster:bands") or fields.get("bands") or [{}]
        shared = bands[0] if len(bands) == 1 or fields is asset.extra_fields else {}
        found |= {
            k.removeprefix("raster:"): v for k, v in (fields | shared).items() if v is not None
        }
    return found


def _described(sign: Signer, item: pystac.Item, polarisation: str, key: str) -> Asset:
    href, told = item.assets[key].href, _raster_fields(item, item.assets[key])
    path = redact(href)
    product, named_unit, orbit = recognise(path)

    def header(raster: Any) -> Band:
        _check_raster(path, raster)
        dtype = dtype_of(raster)
        tags = {k.lower(): value for k, value in (raster.tags() | raster.tags(1)).items()}
        labels = (told.get("unit"), raster.units[0], tags.get("units"), tags.get("unit"))
        units = (*map(unit_of_label, labels), *map(names.unit_in, (key, _file(href).stem)))
        nodata = told.get("nodata", product.nodata if raster.nodata is None else raster.nodata)
        return Band(
            path,
            grid_of(raster),
            dtype,
            product,
            polarisation=polarisation,
            time=item_time(item),
            orbit=_orbit(item, orbit),
            unit=next(filter(None, units), named_unit),
            nodata=None if nodata is None else float(nodata),
            scale=product.scale(told.get("scale", raster.scales[0]), dtype.kind == "i"),
            offset=told.get("offset", raster.offsets[0]),
        )

    def opened(url: str) -> Band:
        with open_raster(url) as raster:
            return header(raster)

    band = _read(href, sign, {}, opened)
    mask = None if product.mask_valid is None else _mask_href(item)
    return Asset(
        band,
        f"{item.id} {item.properties.get('updated')}",
        href,
        mask,
        sign,
        remote.Remote(href).options,
    )


def _orbit(item: pystac.Item, named: str) -> str:
    direction = str(item.properties.get("sat:orbit_state") or "")[:1].upper()
    track = str(item.properties.get("sat:relative_orbit") or "")
    return (direction or named.rstrip("0123456789")) + (track or named.lstrip("AD"))


def _check_raster(path: str, raster: rasterio.DatasetReader) -> None:
    if raster.transform.is_identity and raster.gcps[0]:
        raise InputError(
            f"{path} is a Level-1 image placed by ground control points, and such images are not "
            "co-registered. Terrain-correct them first (SNAP, HyP3, S1Tiling or sarsen), or use an "
            "RTC product such as OPERA RTC-S1."
        )
    if raster.transform.is_identity or not raster.crs:
        raise InputError(f"{path} is not on a map grid. Download the files and use open_stack.")
    if raster.count > 1:
        raise InputError(
            f"{path} has {raster.count} bands, not one polarisation. Open the files with "
            "open_stack(..., bands=[...])."
        )
