"""What the name of a file, band or variable says about its content."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from sarcd_xr.errors import InputError, warn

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
    r"|quicklook|coh(erence)?|phase|pha|c(12|13|23)|cc|corr|unw|conncomp|disp|theta|phi|np|noise"
    # SNAP and pyroSAR join their words, and give the noise floor a polarisation.
    r"|ne[bgs]z|layovershadowmask|scatteringarea|(gammasigma|sigmagamma)ratio|slant"
    r"|projectedlocalincidenceangle|incidenceanglefromellipsoid"
)
#: For each kind of layer, the words that always name it, and those that may.
_FOREIGN = {
    "interferometric coherence": (r"coh(erence)?(\d\d)?", "cc|corr?"),
    "an interferometric phase": (
        "unw|unwrapped|(wrapped|diff) pha(se)?|phase ifg|ifg|interferogram|(los|vert) disp",
        "pha|phase|conncomp",
    ),
    "an angle": (
        "lv (theta|phi)|inc map|(projected)?(local)?incidenceangle(fromellipsoid)?|(angle|lia)$",
        "inc|incidence",
    ),
    "a layer of the radar's noise": ("ne[bgs]z|np [vh]{2}$|noise (power|floor|lut)", "noise"),
    "a signed element of a covariance matrix": ("[ct](12|13|23) (re|im)(al|ag)?", "c(12|13|23)"),
}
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
    return any(_SIDE_WORDS.fullmatch(word) for word in words(name)) or bool(foreign_layer(name))


def foreign_layer(name: object, is_pair: bool = False) -> str | None:
    """What this is, if its name leaves no doubt that it is not backscatter.

    A short word, such as ``corr``, tells that only in the name of a pair of dates, or alone.
    """
    text = " ".join(words(name))
    for kind, (sure, short) in _FOREIGN.items():
        ending = rf"\b({short})( geo)?( [vh]{{2}})?$" if is_pair else rf"^({short})$"
        if re.search(rf"\b({sure})\b", text) or (short and re.search(ending, text)):
            return kind
    return None


def check_backscatter(name: object, kind: str | None, insists: bool) -> None:
    """Refuse a layer of that kind, or only warn if the user ``insists`` on it."""
    if kind and insists:
        warn(f"By its name {name} is {kind}, but it is read as backscatter, as you ask.")
    elif kind:
        raise InputError(
            f"By its name {name} is {kind}, and the detectors need backscatter. Give the product's "
            "intensity or amplitude images. If the name misleads, state their unit=."
        )


def export_of(path: str) -> str:
    """The path, less the corner by which Earth Engine names each tile of a large export."""
    return re.sub(r"-?\d{10}-\d{10}(?=\.\w+$)", "", path)
