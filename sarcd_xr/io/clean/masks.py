"""Quality masks that come as a variable beside the backscatter."""

import numpy as np
import xarray as xr

from sarcd_xr.io.clean.layout import as_series
from sarcd_xr.io.clean.sample import sample_values
from sarcd_xr.io.clean.units import declared_nodata


def valid_pixels(layers: dict[str, xr.DataArray], image: xr.DataArray) -> xr.DataArray | None:
    """Where a product's mask among ``layers`` calls ``image`` valid, if there is such a mask."""
    for name, mask in layers.items():
        if name != image.name and name.lower() in ("mask", "datamask", "valid_mask"):
            code = _valid_code(mask, image) if name.lower() == "mask" else 1
            if code is not None:
                return as_series(mask) == code
    return None


def _valid_code(mask: xr.DataArray, image: xr.DataArray) -> int | None:
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().split()
    for meaning, code in zip(meanings, mask.attrs.get("flag_values", ()), strict=False):
        if meaning in ("valid", "valid_data", "good"):
            return int(code)
    # Digital Earth Africa fills with 0 and marks valid pixels 1; OPERA fills with 255 and marks 0.
    fill = mask.encoding.get("_FillValue", declared_nodata(mask))
    if fill in (0, 255):
        return 1 if fill == 0 else 0
    if "time" not in mask.dims:
        return None  # more likely the user's own region or reference map than a product's mask
    has_data = np.isfinite(image.data) & (image.data != 0)
    codes = sample_values((as_series(mask).data.astype(np.float32) + 1) * has_data) - 1
    return int(np.sum(codes == 1) >= np.sum(codes == 0))
