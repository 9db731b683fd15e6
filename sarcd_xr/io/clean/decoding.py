"""How stored values become clean ones. Readers collect hints, and `decide` alone settles them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.clean.convert import LOWEST_DB, clean, scaled
from sarcd_xr.io.clean.units import LOWEST_LINEAR, looks_like

#: Where the user's own word is learnt. The values have no veto over it.
GIVEN = "unit="
_ASSUMED, _VALUES = "like=", "the values"
_SETTLE = "Pass unit='intensity', 'amplitude' or 'db' to settle it."
#: A scene's median in hundredths of a dB, where that cannot be tenths or thousandths.
_HUNDREDTHS = (-3500, -400)
#: How many values of each image are looked at as it is read, and how many must differ.
_GLANCE, _VARIED = 400, 50


class Hint(NamedTuple):
    """What one place says. None, a scale of 1 and an offset of 0 say nothing."""

    where: str
    unit: str | None = None
    nodata: float | None = None
    scale: float | None = None
    offset: float | None = None
    #: The codes of the product's mask that mark good pixels.
    valid: Sequence[int] | None = None


@dataclass(frozen=True)
class Decoding:
    """The facts about one stored variable. With no ``unit``, values are only scaled."""

    unit: str | None = None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    valid: Sequence[int] | None = None
    #: They were stored as integers, where 0 dB is an ordinary value.
    quantised: bool = False
    #: They are the grey levels of an 8-bit image, whatever their type, so 0 is black.
    eight_bit: bool = False
    #: Each fact's name, and where it was learnt.
    learnt: tuple[tuple[str, str], ...] = ()
    #: What the user should be told.
    doubt: str = ""

    def __call__(self, stored: np.ndarray, name: str = "the series") -> np.ndarray:
        """Clean values. The last two axes are those of an image."""
        if self.unit is None:
            return self.scaled(stored)
        if self.unit != "complex" and ("unit", GIVEN) not in self.learnt and np.ndim(stored) > 1:
            self._require_unit(stored, name)
        facts = self.nodata, self.scale, self.offset, self.quantised, self.eight_bit
        return clean(stored, self.unit, *facts)

    def scaled(self, stored: np.ndarray) -> np.ndarray:
        return scaled(stored, self.nodata, self.scale, self.offset)

    def keeps(self, mask: Any) -> Any:
        """Where the product's mask marks good pixels."""
        return np.isin(mask, list(self.valid or ()))

    def _require_unit(self, stored: np.ndarray, name: str) -> None:
        """The sample met only a few dates, so every image is glanced at as it is read."""
        if (pixels := math.prod(stored.shape[-2:])) < _GLANCE or not stored.size:
            return
        step = math.isqrt(pixels // _GLANCE)
        few = self.scaled(stored[..., ::step, ::step]).reshape(stored.size // pixels, -1)
        known = (few > LOWEST_DB) & (few != 0)
        odd = known & (few < -1)
        if self.unit == "db":
            odd = known & (few < 1) & ~(known & (few < LOWEST_LINEAR)).any(1, keepdims=True)
        for image in np.flatnonzero(2 * odd.sum(1) > known.sum(1)):
            if np.unique(few[image, odd[image]]).size > _VARIED:
                raise InputError(
                    f"An image of {name} holds {'linear' if self.unit == 'db' else 'dB'} values, "
                    f"which disagree with the unit {self.unit!r} that was learnt from "
                    f"{dict(self.learnt)['unit']}. If the dates mix units, open each kind by "
                    f"itself and join them with xarray.concat. If not: {_SETTLE}"
                )


def decide(
    hints: Sequence[Hint],
    dtype: np.dtype,
    sample: Callable[[Decoding], np.ndarray] | None = None,
    assumed: str | None = None,
    quantised: bool = False,
) -> Decoding:
    """Take each fact from the first hint that has it, and let the values veto the unit.

    ``sample`` gives some values, scaled by the decoding so far; it is called only at need.
    ``assumed`` is the unit of an earlier fit, which serves where no hint has one.
    """
    facts: dict[str, Any] = {}
    learnt: dict[str, str] = {}
    usual = [Hint(_ASSUMED, assumed), Hint("its 8 bits", "amplitude" if dtype == "u1" else None)]
    for hint in reversed([*hints, *usual]):
        told = {k: v for k, v in hint._asdict().items() if v is not None and k != "where"}
        # TU Wien's catalogue states the factor that encoded the values: 10, not 0.1.
        silent = {"scale": (1, 1 / facts.get("scale", 1), 0), "offset": (0,)}
        for fact in (fact for fact in told if told[fact] not in silent.get(fact, ())):
            facts[fact], learnt[fact] = told[fact], hint.where
    if dtype.kind == "c":
        facts["unit"], learnt["unit"] = "complex", "its type"
    quantised = quantised or dtype.kind in "iu"
    stated = Decoding(**facts, quantised=quantised, learnt=tuple(sorted(learnt.items())))
    if learnt.get("unit") == GIVEN:
        is_sure = stated.unit != "db" or stated.scale != 1  # else they may be hundredths
    else:
        is_unsigned = dtype.kind == "u" and not stated.offset
        is_sure = dtype.kind == "c" or (is_unsigned and stated.unit not in ("db", None))
    return stated if is_sure or sample is None else _vetoed(stated, sample(stated), assumed)


def _vetoed(stated: Decoding, values: np.ndarray, assumed: str | None) -> Decoding:
    seen, learnt = looks_like(values), dict(stated.learnt)
    if seen == "scaled db":
        median = float(np.median(values))
        if not _HUNDREDTHS[0] < median < _HUNDREDTHS[1]:
            raise InputError(
                f"Values such as {median:g} are too low for dB. If they are scaled, decode them "
                "first, as in ds.where(ds != -9999) / 10 for tenths of a dB, or declare the factor "
                "in the files, as with gdal_translate -a_scale 0.1."
            )
        return replace(
            stated, unit="db", scale=stated.scale / 100, offset=stated.offset / 100,
            learnt=tuple(sorted((learnt | {"unit": _VALUES, "scale": _VALUES}).items())),
            doubt=f"Values such as {median:g} are too low for dB, and are read as hundredths of a "
            "dB. If they are scaled otherwise, decode them first.",
        )  # fmt: skip
    contradicted = seen is not None and (seen == "db") != (stated.unit == "db")
    if learnt.get("unit") == GIVEN or (stated.unit and not contradicted):
        return stated
    unit = "db" if seen == "db" else "amplitude" if assumed == "amplitude" else "intensity"
    doubt = f"The unit is not known for sure; from the values it is read as {unit}."
    if unit == "intensity" and values.size and np.median(values) > 10 and not (values % 1).any():
        doubt = (
            f"These are whole numbers such as {np.median(values):g}, and are read as intensity for "
            "want of a unit. Products that are packed as integers mostly hold amplitude."
        )
    if stated.unit:
        denied = "dB" if stated.unit == "db" else stated.unit
        doubt += f" They cannot be {denied}, which was learnt from {learnt['unit']}."
    return replace(
        stated, unit=unit, learnt=tuple(sorted((learnt | {"unit": _VALUES}).items())),
        doubt="" if unit == assumed else f"{doubt} {_SETTLE}",
    )  # fmt: skip


def warn_of_doubts(decodings: Iterable[Decoding]) -> None:
    for doubt in sorted({decoding.doubt for decoding in decodings} - {""}):
        warn(doubt)


def provenance(decodings: Iterable[Decoding]) -> list[str]:
    """Each fact and where it was learnt, in words."""
    words = {"nodata": "no-data", "valid": "mask codes"}
    found: dict[tuple[str, str], set[str]] = {}
    for decoding in decodings:
        for fact, where in decoding.learnt:
            value = getattr(decoding, fact)
            text = f"{value:g}" if isinstance(value, float) else str(value)
            found.setdefault((fact, where), set()).add(text)
    return [
        f"{words.get(fact, fact)} {min(values) if len(values) == 1 else 'by image'} from {where}"
        for (fact, where), values in found.items()
    ]
