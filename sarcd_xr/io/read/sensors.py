"""Images from different sensors, as clean arrays on one grid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.align import align, template_of
from sarcd_xr.io.clean import channels, names
from sarcd_xr.io.clean.channels import ALPHA, DATA, MASK, Converter, Part
from sarcd_xr.io.clean.dates import time_labels
from sarcd_xr.io.clean.decoding import Decoding, decide, warn_of_doubts
from sarcd_xr.io.clean.layout import DIMS, as_series, find_layers
from sarcd_xr.io.clean.masks import find_mask
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.io.clean.units import check_unit
from sarcd_xr.io.clean.variables import attribute_hint, radar_decoding
from sarcd_xr.tiling.sources import Array

SENSORS = ("optical", "sar")
_QUALITY_WORDS = {"alpha", "scl", "qa", "qa60", "fmask"}


class ImageSet(NamedTuple):
    """Images on the grid of the first. Each tuple has one entry per image."""

    arrays: tuple[Array, ...]  # float32 (band, y, x); NaN for no data; SAR as intensity
    sensors: tuple[str, ...]
    units: tuple[str | None, ...]  # in which SAR was read; None for optical
    template: xr.DataArray  # (y, x), with the coordinates and CRS
    bands: tuple[tuple[str, ...], ...] = ()  # "data", "copy" or "alpha" for each stored band


class _Image(NamedTuple):
    owner: xr.Dataset | xr.DataArray
    layers: dict[str, xr.DataArray]
    date: int = 0


class _Read(NamedTuple):
    array: Array
    template: xr.DataArray
    decodings: list[Decoding]
    unit: str | None
    roles: tuple[str, ...]


def gather(
    obj: xr.Dataset | xr.DataArray,
    others: tuple[Any, ...],
    *,
    sensors: str | Sequence[str] | None,
    var: str | Sequence[str] | None,
    unit: str | None,
    assumed_units: Sequence[str | None] | None = None,
    assumed_bands: Sequence[Sequence[str]] | None = None,
    two_dates: Callable[[xr.Dataset], xr.Dataset] = lambda stack: stack,
) -> ImageSet:
    """Read two or more images and align them with the first, lazily if they are lazy.

    Parameters
    ----------
    obj, others
        The first image and the rest; or a Dataset and names of its variables; or a series and
        nothing, for its first and last date.
    sensors
        ``"optical"`` or ``"sar"``, for all images or for each.
    var
        The variables or named bands to keep, in the images that have them.
    unit
        The unit of the SAR images.
    assumed_units, assumed_bands
        ``units`` and ``bands`` of an earlier set. With both, nothing is decided from pixels.
    two_dates
        Picks the dates to compare from a clean radar series.
    """
    unit = check_unit(unit)
    others = tuple(i for item in others for i in (item if type(item) in (list, tuple) else [item]))
    images = _listed(obj, others) if others else _ends(obj)
    kinds = _sensor_names("sar" if sensors is None and not others else sensors, len(images))
    assumed = _per_image(assumed_units, len(images))
    wanted = [var] if isinstance(var, str) else list(var or ())
    _check_wanted(wanted, images)
    if not others and set(kinds) == {"sar"} and len(wanted) < 2 and _is_plain_series(images[0]):
        # This joins the slices of a pass, so that the first and last date are whole.
        only = next(iter(wanted), None)
        images = _ends(two_dates(normalize(obj, unit=unit, assumed_unit=assumed[0], var=only)))
        unit, wanted = None, []
    known_roles = _per_image(assumed_bands, len(images))
    read = [
        _read(image, kind, wanted, unit, earlier, roles)
        for image, kind, earlier, roles in zip(images, kinds, assumed, known_roles, strict=True)
    ]
    warn_of_doubts(decoding for image in read for decoding in image.decodings)
    template = read[0].template
    arrays = [align(r.array, r.template, template, f"image {n}") for n, r in enumerate(read[1:], 2)]
    units = tuple(r.unit for r in read)
    return ImageSet((read[0].array, *arrays), kinds, units, template, tuple(r.roles for r in read))


def _listed(obj: xr.Dataset | xr.DataArray, others: tuple[Any, ...]) -> list[_Image]:
    if isinstance(obj, xr.Dataset) and all(isinstance(other, str) for other in others):
        images = [_Image(obj, find_layers(_variable(obj, name))) for name in others]
    else:
        images = [_Image(item, _layers_of(item)) for item in (obj, *others)]
    if len(images) < 2:
        raise InputError("Name at least two variables, as in ds.sarcd.manifold('a', 'b').")
    for number, image in enumerate(images, 1):
        if (dates := max(v.sizes.get("time", 1) for v in image.layers.values())) > 1:
            raise InputError(f"Image {number} has {dates} dates. Select one with .isel(time=0).")
    return images


def _layers_of(item: Any) -> dict[str, xr.DataArray]:
    if not isinstance(item, xr.Dataset | xr.DataArray):
        raise InputError(
            f"An image must be a DataArray or a Dataset, not {type(item).__name__}. Open a file "
            "with sarcd_xr.open_image, or wrap an array as "
            "xarray.DataArray(values, dims=('band', 'y', 'x'))."
        )
    return find_layers(item)


def _variable(ds: xr.Dataset, name: str) -> xr.DataArray:
    available = [str(key) for key in ds.data_vars]
    matches = [name] if name in available else [n for n in available if n.lower() == name.lower()]
    if not matches:
        raise InputError(f"There is no variable {name!r}. Name two or more of {available}.")
    return ds[matches[0]]


def _ends(series: xr.Dataset | xr.DataArray) -> list[_Image]:
    layers = find_layers(series)
    dated = [layer for layer in layers.values() if layer.sizes.get("time", 1) > 1]
    if not dated:
        raise InputError(
            "Two images are needed, and this has one date. Use before.sarcd.manifold(after), "
            "ds.sarcd.manifold('a', 'b') to name variables, or a series with a time dimension."
        )
    order = np.argsort(time_labels(dated[0]["time"]), kind="stable")
    return [_Image(series, layers, int(date)) for date in order[[0, -1]]]


def _band_dims(layer: xr.DataArray) -> list[str]:
    return [str(dim) for dim, size in layer.sizes.items() if dim not in DIMS and size > 1]


def _is_plain_series(image: _Image) -> bool:
    return not any(map(_band_dims, image.layers.values()))


def _sensor_names(sensors: str | Sequence[str] | None, count: int) -> tuple[str, ...]:
    if sensors is None:
        if count != 2:
            raise InputError(
                f"With {count} images, pass sensors=: 'optical' or 'sar' for each, in order."
            )
        return SENSORS
    given = [sensors] if isinstance(sensors, str) or not np.iterable(sensors) else list(sensors)
    kinds = tuple(str(name).lower() for name in given)
    if not set(kinds) <= set(SENSORS):
        raise InputError(f"sensors={sensors!r} is not known: use 'optical' or 'sar'.")
    if len(kinds) not in (1, count):
        raise InputError(
            f"sensors= has {len(kinds)} names for {count} images. Give one each, or one for all."
        )
    return kinds * (count // len(kinds))


def _per_image(earlier: Sequence[Any] | None, count: int) -> Sequence[Any]:
    if earlier is not None and len(earlier) != count:
        raise InputError(
            f"like= was learnt on {len(earlier)} images, not {count}. Pass as many, in that order."
        )
    return [None] * count if earlier is None else earlier


def _matching(wanted: str, layers: dict[str, xr.DataArray]) -> list[str]:
    exact = [name for name in layers if name.lower() == wanted.lower()]
    return exact or [name for name in layers if names.polarisation_in(name) == wanted.lower()]


def _check_wanted(wanted: list[str], images: list[_Image]) -> None:
    for name in wanted:
        if not any(_matching(name, image.layers) for image in images):
            available = list(dict.fromkeys(key for image in images for key in image.layers))
            raise InputError(f"There is no variable {name!r}. Pass var= one of {available}.")


def _measurements(layers: dict[str, xr.DataArray], wanted: list[str]) -> list[xr.DataArray]:
    """The layers asked for, or else all but masks, angles and the like."""
    kept = [name for asked in wanted for name in _matching(asked, layers)]
    if not kept:
        kept = [
            name
            for name, layer in layers.items()
            if layer.dtype != bool
            and not names.is_side_layer(name)
            and not _QUALITY_WORDS & set(names.words(name))
        ] or list(layers)
        kept = [name for name in kept if "time" in layers[name].dims] or kept
    for name in kept:
        layer = layers[name]
        if layer.size == 0:
            raise InputError(f"An image is empty: {dict(layer.sizes)}. Check your selection.")
        if len(extra := _band_dims(layer)) > 1:
            raise InputError(
                f"An image has dimensions {layer.dims}, not (band, y, x). Select one entry with "
                f".isel({{{extra[0]!r}: 0}})."
            )
    return [layers[name] for name in kept]


def _read(
    image: _Image,
    sensor: str,
    wanted: list[str],
    unit: str | None,
    assumed_unit: str | None,
    assumed_roles: Sequence[str] | None,
) -> _Read:
    layers = _measurements(image.layers, wanted)
    parts = [Part.of(layer, image.date if "time" in layer.dims else 0) for layer in layers]
    roles = (DATA,) * sum(part.shape[0] for part in parts)
    if len(parts) == 1:
        known = assumed_roles is not None and len(assumed_roles) == len(roles)
        roles = tuple(assumed_roles or ()) if known else channels.band_roles(parts[0])
    masks = [v for n, v in image.layers.items() if n.lower() == ALPHA and v is not layers[0]]
    keeps: list[Converter] = [np.asarray] * len(masks)
    plain = not _band_dims(layers[0]) and len(image.layers) > 1
    mask, codes = find_mask(image.layers, as_series(layers[0])) if plain else (None, None)
    if mask is not None and codes is not None:
        masks, keeps = [*masks, mask], [*keeps, decide([codes], mask.dtype).keeps]
    if sensor == "sar":
        assumed_unit = None if assumed_unit == "complex" else assumed_unit
        found = [
            radar_decoding(_as_cube(layer, part), unit, assumed_unit, given=layer)
            for layer, part in zip(layers, parts, strict=True)
        ]
        decodings, units = zip(*found, strict=True)
    else:
        decodings, units = tuple(map(_optical_decoding, layers)), (None,)
    array = channels.join_bands(
        parts + [Part.of(m, min(image.date, m.sizes.get("time", 1) - 1)) for m in masks],
        [*(partial(channels.power, decoding) for decoding in decodings), *keeps],
        roles + (MASK,) * len(masks),
    )
    return _Read(array, template_of(image.owner, layers[0]), list(decodings), units[0], roles)


def _optical_decoding(layer: xr.DataArray) -> Decoding:
    if layer.dtype.kind == "c":
        raise InputError(
            "An image given as 'optical' has complex values. Pass sensors= in the order of the "
            "images, with 'sar' for this one."
        )
    return replace(decide([attribute_hint(layer)], layer.dtype), unit=None)


def _as_cube(layer: xr.DataArray, part: Part) -> xr.DataArray:
    """The layer with three dimensions, which is what is sampled."""
    if layer.dims[1:] == ("y", "x"):
        return layer
    cube = xr.DataArray(part.whole(), dims=DIMS, name=layer.name, attrs=layer.attrs)
    cube.encoding = layer.encoding
    return cube
