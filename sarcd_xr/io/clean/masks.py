"""Quality masks that come as a variable beside the images."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.clean.layout import as_series
from sarcd_xr.io.clean.units import declared_nodata, sample_values

#: NISAR numbers the subswath of a good pixel, and fills with 255.
SUBSWATHS = range(1, 255)
#: Sentinel-2's scene classes, without fill, defects, clouds, their shadows and cirrus.
_CLEAR_SKY = (2, 4, 5, 6, 7, 11)
_BY_NAME: dict[str, Sequence[int]] = {"datamask": (1,), "valid_mask": (1,), "scl": _CLEAR_SKY}
#: A rule that leaves less of the pixels with data is taken to be inverted.
_LEAST_KEPT = 0.2


def find_mask(
    layers: dict[str, xr.DataArray], image: xr.DataArray
) -> tuple[xr.DataArray | None, Hint]:
    """The product's mask among ``layers``, as (time, y, x), and what its codes mean."""
    for name, mask in layers.items():
        valid = _BY_NAME.get(name.lower().removesuffix("_20m"))
        if name != image.name and name.lower() == "mask":
            valid = _valid_codes(mask, image)
        if name != image.name and valid is not None:
            return as_series(mask), Hint(f"the variable {name!r}", valid=valid)
    return None, Hint("")


def _valid_codes(mask: xr.DataArray, image: xr.DataArray) -> Sequence[int] | None:
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().split()
    for meaning, code in zip(meanings, mask.attrs.get("flag_values", ()), strict=False):
        if meaning in ("valid", "valid_data", "good"):
            return (int(code),)
    if "subswath" in str(mask.attrs).lower() or str(image.name).lower() in ("hhhh", "vvvv"):
        return SUBSWATHS
    # Digital Earth Africa fills with 0 and marks valid pixels 1; OPERA fills with 255 and marks 0.
    fill = mask.encoding.get("_FillValue", declared_nodata(mask))
    if fill == 0:
        return (1,)
    if fill != 255 and "time" not in mask.dims:
        return None  # more likely the user's own region or reference map than a product's mask
    has_data = np.isfinite(image.data) & (image.data != 0)
    codes = sample_values((as_series(mask).data.astype(np.float32) + 1) * has_data) - 1
    zeros = np.sum(codes == 0)
    if fill == 255:
        return SUBSWATHS if zeros < _LEAST_KEPT * np.sum(codes != 255) else (0,)
    return (int(np.sum(codes == 1) >= zeros),)
