"""SNAP's DIMAP header, which lies beside its images or in a tag of its GeoTIFF."""

import re
import struct
from contextlib import suppress
from pathlib import PurePath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.clean.units import unit_of_label
from sarcd_xr.io.read import archives
from sarcd_xr.io.read.raster import open_bytes, reading
from sarcd_xr.io.remote import Remote

_TAG, _LONGEST_TEXT = 65000, 2**28


class Dimap(NamedTuple):
    labels: list[str]
    hints: list[Hint]
    time: np.datetime64 | None


def read_dimap(path: str, count: int, is_tiff: bool) -> Dimap | None:
    """What SNAP says of the ``count`` bands of a file. Their labels are empty if it does not."""
    file, header = PurePath(path), None
    in_folder = file.parent.suffix == ".data"
    beside = str((file.parent if in_folder else file).with_suffix(".dim"))
    if not isinstance(path, Remote) and archives.on_disk(beside).is_file():
        with reading(beside):
            header = ElementTree.fromstring(archives.on_disk(beside).read_bytes())
    # The tag costs requests, so on a server it is sought only where nothing else names the bands.
    elif is_tiff and (count > 1 or not isinstance(path, Remote)) and not path.startswith("/vsi"):
        with open_bytes(path) as opened, suppress(struct.error, ElementTree.ParseError):
            header = ElementTree.fromstring(_tag_text(opened))
    if header is None or header.tag != "Dimap_Document":
        return None
    infos = {e.findtext("BAND_NAME"): e for e in header.iter("Spectral_Band_Info")}
    labels = [file.stem] if in_folder else [e.text or "" for e in header.iter("BAND_NAME")]
    if len(labels) != count:
        labels = [n for n, e in infos.items() if n and e.findtext("VIRTUAL_BAND") != "true"]
    labels = labels if len(labels) == count else [""] * count
    # The diagonal of a dual-polarisation covariance matrix: co-polarised, then cross-polarised.
    sent = header.findtext(".//MDATTR[@name='mds1_tx_rx_polar']", "").strip().lower()
    diagonal = ("hh", "hv") if sent.startswith("h") else ("vv", "vh")
    covariance = {"C11": f"intensity_{diagonal[0]}", "C22": f"intensity_{diagonal[1]}"}
    if "C33" in infos:  # that of all four
        covariance = {"C11": "intensity_hh", "C22": "intensity_hv", "C33": "intensity_vv"}
    return Dimap(
        [covariance.get(label, label) for label in labels],
        [_hint(infos.get(label, ElementTree.Element(""))) for label in labels],
        _time(header.findtext(".//PRODUCT_SCENE_RASTER_START_TIME", "")),
    )


def _hint(band: ElementTree.Element) -> Hint:
    # SNAP declares 0 for the halves of a complex image too, where it is an ordinary value.
    unit = band.findtext("PHYSICAL_UNIT")
    has_fill = band.findtext("NO_DATA_VALUE_USED") == "true" and unit not in ("real", "imaginary")
    return Hint(
        "SNAP's header",
        unit_of_label(unit),
        float(band.findtext("NO_DATA_VALUE") or "nan") if has_fill else None,
        float(band.findtext("SCALING_FACTOR") or 1),
        float(band.findtext("SCALING_OFFSET") or 0),
    )


def _time(text: str) -> np.datetime64 | None:
    """A time such as ``03-FEB-2018 05:00:00.123456``, to the second."""
    day = date_in(text.replace("-", ""))
    clock = re.search(r"\d\d:\d\d:\d\d", text)
    return day if day is None or not clock else date_in(f"{str(day)[:10]} {clock[0]}")


def _tag_text(file: Any) -> bytes:
    """The private tag of the first image of a TIFF or BigTIFF, which GDAL does not show."""
    order = "<" if file.read(2) == b"II" else ">"

    def take(form: str) -> tuple[int, ...]:
        return struct.unpack(order + form, file.read(struct.calcsize(order + form)))

    first, count, entry = ("4xQ", "Q", "HHQQ") if take("H") == (43,) else ("I", "H", "HHII")
    file.seek(*take(first))
    for _ in range(min(*take(count), 2**16)):
        tag, _, length, offset = take(entry)
        if tag == _TAG and length < _LONGEST_TEXT:
            file.seek(offset)
            return bytes(file.read(length)).strip(b"\0 \r\n")
    return b""
