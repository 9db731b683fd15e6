"""Images as ``data:`` URLs, with as few bytes a pixel as they need."""

import base64
import io
import struct
import zlib
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

_GREY, _RGB, _PALETTE = 0, 2, 3


def _url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _encoded(codes: np.ndarray, colour_type: int, **extra: bytes) -> str:
    # Each row starts with the number of its filter. No filter helps with speckle.
    rows = np.pad(codes.astype(np.uint8).reshape(len(codes), -1), ((0, 0), (1, 0)))
    header = struct.pack(">IIBBBBB", *codes.shape[1::-1], 8, colour_type, 0, 0, 0)
    chunks = {"IHDR": header, **extra, "IDAT": zlib.compress(rows.tobytes()), "IEND": b""}
    png = b"\x89PNG\r\n\x1a\n"
    for name, data in chunks.items():
        named = name.encode() + data
        png += struct.pack(">I", len(data)) + named + struct.pack(">I", zlib.crc32(named))
    return _url(png)


def grey(values: np.ndarray, low: float, high: float) -> str:
    """Black at ``low``, white at ``high``, and transparent where there is no data."""
    levels = np.rint(1 + 254 * np.clip((values - low) / (high - low), 0, 1))
    return _encoded(np.where(np.isfinite(values), levels, 0), _GREY, tRNS=b"\0\0")


def rgb(channels: np.ndarray) -> str:
    return _encoded(channels, _RGB)


def coloured(classes: np.ndarray, colours: Sequence[str]) -> str:
    """Each class in its colour, which may be ``"none"``. No data is transparent."""
    rgba = np.rint(255 * to_rgba_array(["none", *colours])).astype(np.uint8)
    codes = np.nan_to_num(classes + 1.0)
    return _encoded(codes, _PALETTE, PLTE=rgba[:, :3].tobytes(), tRNS=rgba[:, 3].tobytes())


def drawn(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return _url(png.getvalue())
