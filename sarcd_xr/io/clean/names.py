"""What the name of a file, band or variable says about its content."""

import re

POLARISATIONS = ("vv", "vh", "hh", "hv")
UNKNOWN_POLARISATION = "backscatter"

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
    found = {p for p in POLARISATIONS if {p, p + p} & set(words(name))}
    return found.pop() if len(found) == 1 else None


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
