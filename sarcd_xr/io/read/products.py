"""What is known about each product. A new product is one entry of the table."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

from sarcd_xr.errors import SarcdWarning


@dataclass(frozen=True)
class Product:
    """How a product's files are named and stored. Their own tags win over what is said here.

    ``pattern`` is searched for in the path, in any case. Its groups ``direction`` and ``track``
    give the orbit, and ``unit`` is a key of ``unit_codes``. Files that differ in ``radiometry``
    or ``filtering`` do not form one series. Sources that arrive as xarray objects
    (odc-stac, stackstac, xee, openEO) have no file names: `normalize` reads their attributes.
    """

    name: str
    pattern: str
    unit: str | None = None
    unit_codes: Mapping[str, str] = field(default_factory=dict)
    nodata: float | None = None
    integer_scale: float = 1.0
    mask_valid: int | None = None  # the valid code of the file with "mask" for the polarisation
    often_empty: bool = False
    reissued: bool = False  # one image may come again, with a later production date in its name

    def scale(self, stated: float, is_integer: bool) -> float:
        """The factor that decodes a band, given the one that its metadata state."""
        # TU Wien's catalogue states the factor that encoded the values: 10, not 0.1.
        usual = stated in (1, 1 / self.integer_scale)
        return self.integer_scale if usual and is_integer else stated


PLAIN = Product("plain files", "")
PRODUCTS = (
    Product(
        "OPERA RTC-S1",
        r"OPERA_L2_RTC-S1_T(?P<track>\d{3})-[^/]*$",
        "intensity",
        mask_valid=0,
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
        integer_scale=0.1,
        often_empty=True,
    ),
    Product(
        "Digital Earth Africa", r"/s1_rtc_\w{6}_[NS]\d+[EW]\d+_[^/]*$", "intensity", mask_valid=1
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
    Product(
        "ALOS mosaic", r"[NS]\d\d[EW]\d{3}_\d+_sl_[HV]{2}(_[^/]*)?\.tiff?$", "amplitude", nodata=0
    ),
    Product("SNAP", r"\.(data|znap)/[^/]*$", "intensity"),
    PLAIN,
)


def _matched(path: str) -> tuple[Product, dict[str, str]]:
    text = "/" + PurePath(path).as_posix()
    product, match = next((p, m) for p in PRODUCTS if (m := re.search(p.pattern, text, re.I)))
    return product, match.groupdict()


def warn_of_mixture(paths: Sequence[str]) -> None:
    """Gamma0 beside sigma0, or a filtered date beside a plain one, would look like change."""
    told = [_matched(path)[1] for path in paths]
    for fact in ("radiometry", "filtering"):
        examples = {t[fact].lower(): path for t, path in zip(told, paths, strict=True) if fact in t}
        if len(examples) > 1:
            first, second = (PurePath(path).name for path in list(examples.values())[:2])
            warnings.warn(
                f"{first} and {second} differ in their {fact}, which will look like change. Open "
                "files that were processed alike.",
                SarcdWarning,
                stacklevel=4,
            )


def recognise(path: str) -> tuple[Product, str | None, str]:
    """The product of a file, and the unit and orbit that its name tells."""
    product, told = _matched(path)
    orbit = (told.get("direction", "") + told.get("track", "")).upper()
    return product, product.unit_codes.get(told.get("unit", "").lower(), product.unit), orbit
