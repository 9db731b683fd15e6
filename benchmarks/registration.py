"""`offset`, and the detectors' check of registration, on real images moved by known shifts."""

import warnings

import numpy as np
from common import data_folder, header, part, row, size, some
from scipy import ndimage

import sarcd_xr
from sarcd_xr.detectors.common import registration
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.tiling.sample import sample_windows

RADAR = ("sar", "sar")
MIXED = {
    "gloucester_tsx": ("optical", "sar"),
    "shuguang": ("sar", "optical"),
    "california": ("optical", "sar"),
}
SERIES = {
    "jeddah_port": ("series/jeddah_port", "amplitude"),
    "OPERA town": ("series/opera_rtc/T137-292319-IW2", None),
    "OPERA hills": ("series/opera_rtc/T137-292323-IW2", None),
}


def pairs():
    data = data_folder()
    for name, (folder, unit) in SERIES.items():
        stack = sarcd_xr.open_stack(data / folder, unit=unit)
        series = stack["vv" if "vv" in stack else next(iter(stack))].load()
        yield name, series[0], series[-1], RADAR
    for folder in [*sorted(data.glob("pairs/*/")), *sorted(data.glob("mixed/*/"))]:
        images = (sarcd_xr.open_image(next(folder.glob(f"{n}.*"))) for n in ("before", "after"))
        usual = RADAR if folder.parent.name == "pairs" else ("optical", "optical")
        yield folder.name, *(image.load() for image in images), MIXED.get(folder.name, usual)


def moved(image, shift):
    by = (*[0] * (image.ndim - 2), *shift)
    return image.copy(data=ndimage.shift(image.values.astype("f4"), by, order=1, cval=np.nan))


def warns(first, second, sensors):
    images = gather(first, (second,), sensors=sensors, var=None, unit=None)
    windows = sample_windows(images.arrays, size=96, count=64)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if sensors == RADAR:
            registration.check_periods(windows, {"before": [0], "after": [1]})
        else:
            registration.check_images(windows, sensors)
    return bool(caught)


@part("accuracy", needs=["data"])
def imposed():
    warnings.simplefilter("ignore", sarcd_xr.errors.SarcdWarning)
    header(
        "Pair", "Sensors", "As published: dy, dx", "Confidence", "Median error, px",
        "Worst error, px", "Trusted", "Warned",
    )  # fmt: skip
    shifts = np.random.default_rng(0).uniform(-20, 20, (size(8, smoke=1), 2))
    for name, first, second, sensors in some(pairs()):
        own = first.sarcd.offset(second, sensors=sensors)
        errors, trusted, warned = [], 0, 0
        for shift in shifts:
            other = moved(second, shift)
            found = first.sarcd.offset(other, sensors=sensors)
            errors.append(np.hypot(found.dy - own.dy - shift[0], found.dx - own.dx - shift[1]))
            trusted += bool(found.confidence >= 0.5)
            warned += warns(first, other, sensors)
        row(
            name, ", ".join(sensors), f"{own.dy:+.2f}, {own.dx:+.2f}", f"{own.confidence:.2f}",
            f"{np.median(errors):.2f}", f"{np.max(errors):.2f}",
            *(f"{count} of {len(shifts)}" for count in (trusted, warned)),
        )  # fmt: skip
