"""What is known about each product. A new product is one entry of the table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from sarcd_xr.errors import warn
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean.decoding import Hint


@dataclass(frozen=True)
class Product:
    """How a product's files are named and stored. Their own tags win over what is said here.

    ``pattern`` is searched for in the path, in any case. Its groups ``direction`` and ``track``
    give the orbit, ``year`` and ``month`` the date, and ``unit`` is a key of ``unit_codes``.
    Files that differ in ``radiometry`` or ``filtering`` do not form one series. Xarray objects
    (odc-stac, stackstac, xee, openEO) have no file names: `normalize` reads their attributes.
    """

    name: str
    pattern: str
    unit: str | None = None
    unit_codes: Mapping[str, str] = field(default_factory=dict)
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    #: A further factor, by the NumPy type in which the values are stored.
    type_scales: Mapping[str, float] = field(default_factory=dict)
    #: The good codes of the file that has "mask" in place of the polarisation.
    mask_valid: Sequence[int] | None = None
    side_files: str | None = None  # a pattern for those that lie beside the images
    one_band: bool = False  # any further band only repeats or masks the first
    often_empty: bool = False
    reissued: bool = False  # one image may come again, with a later production date in its name
    caution: str = ""


class Recognised(NamedTuple):
    product: Product
    unit: str | None
    orbit: str
    time: np.datetime64 | None

    def hint(self, dtype: np.dtype) -> Hint:
        product = self.product
        scale = product.scale * product.type_scales.get(dtype.name, 1)
        facts = self.unit, product.nodata, scale, product.offset, product.mask_valid
        return Hint(f"the product, {product.name}", *facts)


_BROWSER = r"\d-\d\d[_:]\d\d_Sentinel-1[^/]*"
_FULL_RANGE = {"uint8": 1 / 255, "uint16": 1 / 65535}
_ALOS = r"[NS]\d\d[EW]\d{3}_((?P<year>(20)?\d\d)|\d[\d-]*)_"
PLAIN = Product("plain files", "")
PRODUCTS = (
    Product(
        "OPERA RTC-S1",
        r"OPERA_L2_RTC-S1_T(?P<track>\d{3})-[^/]*$",
        "intensity",
        mask_valid=(0,),
        reissued=True,
    ),
    Product(
        "HyP3 RTC",
        r"S1[A-D]_\w\w_\d{8}T\d{6}_\w{3}_RTC\d\d_\w_(?P<radiometry>[gs])(?P<unit>[pda])"
        r"\w(?P<filtering>\w)\w\w_[^/]*$",
        unit_codes={"p": "intensity", "d": "db", "a": "amplitude"},
    ),
    Product("Planetary Computer", r"/(iw|ew)-[vh]{2}\.rtc\.tiff?$", "intensity", nodata=-32768),
    Product(
        "S1Tiling",
        r"s1[a-d]_\w{5}_[vh]{2}_(?P<direction>[AD])(SC|ES)_(?P<track>\d{3})_\d{8}t[^/]*$",
        "intensity",
    ),
    Product("pyroSAR", r"S1[A-D]_+[A-Z0-9]{2}_+(?P<direction>[AD])_\d{8}T[^/]*$", nodata=-99),
    Product(
        "TU Wien",
        r"SIG0_\d{8}T\d{6}_+[VH]{2}_(?P<direction>[AD])(?P<track>\d{3})_[^/]*$",
        "db",
        nodata=-9999,
        type_scales={"int16": 0.1, "int32": 0.1},
        often_empty=True,
    ),
    Product(
        "Digital Earth Africa", r"/s1_rtc_\w{6}_[NS]\d+[EW]\d+_[^/]*$", "intensity", mask_valid=(1,)
    ),
    Product(
        "Level-1 GRD",
        r"/((iw|ew)-[vh]{2}|s1[a-d]-\w+-grd-[vh]{2}-[-\dta-f]+(cog)?)\.tiff$",
        "amplitude",
    ),
    Product(
        "NISAR GCOV",
        r"NISAR_L2_\w\w_GCOV_\d{3}_(?P<track>\d{3})_(?P<direction>[AD])_[^/]*$",
        "intensity",
    ),
    Product("NISAR GSLC", r"NISAR_L2_\w\w_GSLC_\d{3}_(?P<track>\d{3})_(?P<direction>[AD])_[^/]*$"),
    Product(
        "Sentinel-1 monthly mosaic",
        r"Sentinel-1_\w\w_mosaic_(?P<year>\d{4})_M(?P<month>0\d|1[0-2])_",
        "intensity",
        nodata=-32768,
    ),
    Product("s1ard", r"/s1[a-d]-\w\w-[no]rb-[^/]*-[vh]{2}-[gs]-lin\.\w+$", "intensity"),
    Product("OPERA CSLC-S1", r"OPERA_L2_CSLC-S1_T(?P<track>\d{3})-[^/]*$", reissued=True),
    Product(
        "ALOS mosaic",
        _ALOS + r"sl_[HV]{2}([_.][^/]*)?$",
        "amplitude",
        nodata=0,
        scale=10 ** (-83 / 20),
        mask_valid=(1, 4, 50, 255),  # land and water, from ScanSAR and from strips
        side_files=_ALOS + "(date|linci)",
    ),
    Product("Capella", r"/CAPELLA_\w+_(GEO|GEC|SLC)_[HV]{2}_[^/]*$", "amplitude", nodata=0),
    Product(
        "Copernicus Browser, display layer",
        _BROWSER + "decibel[^/]*$",
        "db",
        scale=20,
        offset=-20,
        type_scales=_FULL_RANGE,
        one_band=True,
        caution="The Browser's decibel layer is a stretch for display, clipped to -20 to 0 dB, so "
        "water and bright targets are lost. Download the raw bands as 32-bit floats instead.",
    ),
    Product(
        "Copernicus Browser", _BROWSER + "$", "intensity", type_scales=_FULL_RANGE, one_band=True
    ),
    Product("SNAP", r"\.(data/[^/]*|znap(\.zip)?)$", "intensity"),
    PLAIN,
)


def is_side_file(path: str) -> bool:
    return any(p.side_files and re.search(p.side_files, PurePath(path).name) for p in PRODUCTS)


@lru_cache(maxsize=4096)
def _matched(path: str) -> tuple[Product, dict[str, str]]:
    text = "/" + PurePath(path).as_posix()
    product, match = next((p, m) for p in PRODUCTS if (m := re.search(p.pattern, text, re.I)))
    return product, match.groupdict()


def warn_of_products(paths: Sequence[str]) -> None:
    """Gamma0 beside sigma0, or a filtered date beside a plain one, would look like change."""
    for caution in {_matched(path)[0].caution for path in paths} - {""}:
        warn(caution)
    told = [_matched(path)[1] for path in paths]
    for fact in ("radiometry", "filtering"):
        examples = {t[fact].lower(): path for t, path in zip(told, paths, strict=True) if fact in t}
        if len(examples) > 1:
            first, second = (PurePath(path).name for path in list(examples.values())[:2])
            warn(
                f"{first} and {second} differ in their {fact}, which will look like change. Open "
                "files that were processed alike."
            )


def recognise(path: str) -> Recognised:
    """The product of a file, and what its name tells."""
    product, told = _matched(path)
    return Recognised(
        product,
        product.unit_codes.get(told.get("unit", "").lower(), product.unit),
        (told.get("direction", "") + told.get("track", "")).upper(),
        date_in(f"20{told['year'][-2:]}-{told.get('month', '01')}-01")
        if told.get("year")
        else None,
    )
