"""What the name of a file, band or variable says about its content."""

import re
from collections.abc import Sequence
from pathlib import PurePath

POLARISATIONS = ("vv", "vh", "hh", "hv")
UNKNOWN_POLARISATION = "backscatter"

_POLARISATION_WORDS = {*POLARISATIONS, *(2 * p for p in POLARISATIONS)}
_PHASES = [
    re.compile(f"({word})(flood(ing)?|event|fire|(earth)?quake|storm|change|disaster)?")
    for word in ("before|pre|t1", "during|peak", "after|post|t2")
]
_SIDE_WORDS = re.compile(
    r"(data|valid|border|water)?mask|angle|(local)?inc(iden(ce|t))?(angle)?|lia|dem|elevation|area|anf|layover"
    r"|shadow|ls|looks|h2ph|lat(itude)?|lon(gitude)?|truth|valid|browse|thumb(nail)?|preview|rgb"
    r"|quicklook|coh(erence)?|phase|c12"
    # SNAP and pyroSAR join their words, and give the noise floor a polarisation.
    r"|ne[bgs]z|layovershadowmask|scatteringarea|(gammasigma|sigmagamma)ratio|slant"
    r"|projectedlocalincidenceangle|incidenceanglefromellipsoid"
)
_UNIT_WORDS = {
    "db": "db",
    "decibel": "db",
    "decibels": "db",
    "amplitude": "amplitude",
    "amp": "amplitude",
    "intensity": "intensity",
    "power": "intensity",
}


def words(name: object) -> list[str]:
    """The lower-case runs of letters and digits."""
    return re.findall(r"[^\W_]+", str(name).lower())


def polarisation_in(name: object) -> str | None:
    """The polarisation, if exactly one is named."""
    # NISAR names a power by its term of the covariance matrix: HVHV is the power of HV.
    found = [word[:2] for word in words(name) if word in _POLARISATION_WORDS]
    # The Copernicus Browser names the mode, VV+VH, and then the band.
    found = found[2:] if len(found) == 3 and found[0] != found[1] else found
    return found[0] if len(set(found)) == 1 else None


def image_numbers(labels: Sequence[str]) -> list[int | None]:
    """Which image each band is of, where Earth Engine numbers them: ``0_VV``, or ``VV_1``."""
    told = [re.fullmatch(r"(?i)(?:(\d{1,5})_)?([vh]{2})(?:_(\d{1,5}))?", label) for label in labels]
    found = [match[2].lower() for match in told if match]
    repeated = len(set(found)) < len(found)
    return [int(m[1] or m[3] or 0) if m and repeated else None for m in told]


def phase_of(path: str) -> int | None:
    """0, 1 or 2 if a file or its folder is named for before, during or after an event."""
    for part in PurePath(path).parts[:-3:-1]:
        found = {n for n, word in enumerate(_PHASES) if any(map(word.fullmatch, words(part)))}
        if len(found) == 1:
            return found.pop()
    return None


def unit_in(name: object) -> str | None:
    """The unit named; dB wins, as in ``intensity_db``."""
    found = {_UNIT_WORDS[word] for word in words(name) if word in _UNIT_WORDS}
    if "db" in found:
        return "db"
    return found.pop() if len(found) == 1 else None


def complex_part_in(name: object) -> str | None:
    """``"i"`` or ``"q"`` for one half of a complex image."""
    first = next(iter(words(name)), "")
    return {"i": "i", "q": "q", "real": "i", "imag": "q"}.get(first)


def is_side_layer(name: object) -> bool:
    """Whether this is something that products ship beside the backscatter."""
    return any(_SIDE_WORDS.fullmatch(word) for word in words(name))
