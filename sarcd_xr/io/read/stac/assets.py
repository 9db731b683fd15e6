"""The backscatter assets of STAC items, as bands like those of any file."""

from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pystac

from sarcd_xr.errors import InputError, ReadError, StalledError, redact
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.clean.orbits import spelt
from sarcd_xr.io.clean.units import unit_of_label
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.files import is_url
from sarcd_xr.io.read.headers import read_header
from sarcd_xr.io.read.joining.series import read_headers
from sarcd_xr.io.read.raster import Asset
from sarcd_xr.io.read.stac.items import item_time

Signer = Callable[[str], str] | None
_RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".jp2", ".img")
_ITEM = "the STAC item"


def read_assets(
    items: list[pystac.Item],
    sign: Signer,
    failed: Callable[[pystac.Item, ReadError], None] | None = None,
) -> list[Band]:
    """The backscatter of the items. Each file's header is read, since items often omit much.

    If ``failed`` is given, it is told of an asset that cannot be read, which is then left out.
    """
    found, errors = [(item, *pair) for item in items for pair in _backscatter(item).items()], []

    def read(asset: tuple[pystac.Item, str, str]) -> list[Band]:
        try:
            return _described(sign, asset)
        except ReadError as error:
            errors.append(error)
            if failed is None or isinstance(error, StalledError) or len(errors) == len(found):
                raise
            failed(asset[0], error)
            return []

    return read_headers(read, found)


def _address(href: str, sign: Signer) -> str:
    if sign is None and not is_url(href):
        return href
    address = Asset(href)
    vars(address)["sign"] = sign
    return address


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
        told = asset.extra_fields.get("sar:polarizations") or []
        polarisation = polarisation or names.polarisation_in(" ".join(map(str, told)))
        is_other = names.is_side_layer(key) or names.foreign_layer(_file(asset.href).stem)
        if polarisation and not is_other:
            keys.setdefault(polarisation, []).append(key)
    told = list(item.properties.get("sar:polarizations") or ())
    images = [key for key in _rasters(item) if not names.is_side_layer(key)]
    if not keys and len(told) == len(images) == 1 and names.polarisation_in(told[0]):
        keys = {told[0].lower(): images}
    if not keys:
        raise InputError(
            f"Item {item.id} has no raster asset named for a polarisation (vv, vh, hh or hv), only "
            f"{sorted(item.assets)}{_kinds(item)}. Select a radar collection with collections=."
        )
    return {
        polarisation: _one_of(item, polarisation, found) for polarisation, found in keys.items()
    }


def _kinds(item: pystac.Item) -> str:
    texts = (f"{key} {_file(asset.href).stem}" for key, asset in item.assets.items())
    kinds = sorted(set(filter(None, map(names.foreign_layer, texts))))
    return f", which hold {' and '.join(kinds)}" if kinds else ""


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


def _described(sign: Signer, asset: tuple[pystac.Item, str, str]) -> list[Band]:
    item, polarisation, key = asset
    told, bands = (
        _raster_fields(item, item.assets[key]),
        read_header(_address(item.assets[key].href, sign)),
    )
    band = next((b for b in bands if b.polarisation == polarisation), bands[0])
    if band.control_points is not None:
        raise InputError(
            f"{band.path} is a Level-1 image placed by ground control points, and such images are "
            "not co-registered. Terrain-correct them first (SNAP, HyP3, S1Tiling or sarsen), or "
            "use an RTC product such as OPERA RTC-S1."
        )
    if band.grid.transform is None or not band.grid.crs:
        raise InputError(f"{band.path} is not on a map grid. Download it and use open_stack.")
    facts = [float(told[k]) if k in told else None for k in ("nodata", "scale", "offset")]
    stated = Hint(_ITEM, unit_of_label(told.get("unit")), facts[0], facts[1], facts[2])
    mask = _mask_href(item) if band.product.mask_valid else None
    band = band.told(
        [stated, band.hints[0], Hint("the asset's key", names.unit_in(key)), *band.hints[1:]],
        polarisation=polarisation, named_by=_ITEM, time=item_time(item), dated_by=_ITEM,
        orbit=_orbit(item, band.orbit), version=f"{item.id} {item.properties.get('updated')}",
        mask_path=mask and _address(mask, sign),
    )  # fmt: skip
    return [band]


def _orbit(item: pystac.Item, named: str) -> str:
    direction = str(item.properties.get("sat:orbit_state") or "")[:1].upper()
    track = str(item.properties.get("sat:relative_orbit") or "")
    return spelt((direction or named.rstrip("0123456789")) + (track or named.lstrip("AD")))
