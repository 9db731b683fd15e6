"""The numbers of the gain, which is the level of unchanged ground.

``docs/rules.md`` shows what each is worth.
"""

from typing import NamedTuple


class Rules(NamedTuple):
    #: The gain is measured on means of squares of this side, whose speckle is well under 1 dB.
    block: int = 4
    #: Classes of ground that lie closer than this are one class.
    apart_db: float = 1.0
    #: Images are usually calibrated, so the peak that is nearest to 0 dB is the unchanged ground,
    #: unless the highest peak is this many times as high.
    rarest: float = 3.0
    #: Open water lies at least this far under land.
    water_db: float = 5.0
    #: Weather never darkens a scene as water does, so dry land may be this much rarer than a flood.
    rarest_dry: float = 30.0
    #: Wind makes water swing this many times more than land, and it must not set the land's gain.
    wind: float = 2.0
    #: Ground that changed for good is left out, so that it cannot draw the gain.
    steady: bool = True
    #: A gain, or a step in it, counts from so many standard errors. Less may be speckle alone.
    sigmas: float = 5.0
    #: A lasting step of this size would be mapped if it were not in the gain, so it is warned of.
    lasting_db: float = 1.5
    #: A wide scene's gain is smoothed over this length, so that a flood is a local minority.
    smoothing_km: float = 10.0


RULES = Rules()
