"""The numbers of ``flood``. ``docs/rules.md`` shows what each is worth."""

from typing import NamedTuple


class Rules(NamedTuple):
    #: The radius in pixels of the mean that leaves about 1 dB of speckle, even at one look.
    blur: int = 2
    #: The dry state is this quantile of the dates before the present wet spell, so ground may be
    #: wet for up to this share of the time.
    dry_quantile: float = 0.7
    #: Open water lies at least this far under land.
    contrast_db: float = 8.0
    #: A flood is outlined at a little under half of that, since wind brightens its water.
    shore_db: float = 3.5
    #: Wind leaves water under this calibrated level in VH, whatever it does to VV.
    wind_vh_db: float = -26.0
    #: A flood drops by this many standard deviations of dry land, and of the pixel's own dates.
    sigmas: float = 1.5
    #: Crops darken too, but slowly and less. So a flood has open water within this many pixels,
    #: and that fell by this much from one date to the next.
    reach: int = 64
    onset_db: float = 5.0
    #: The Potts weight: what a pixel's length of shore costs, in dB of margin.
    potts: float = 1.0
    #: The ground has two classes if under this share of it lies within 1 dB of Otsu's cut.
    valley: float = 0.05
    #: Ground that was much darker than the rest was a lake only under these calibrated levels.
    #: Otherwise it was fields beside a town or a forest.
    lake_db: float = -15.0
    lake_vh_db: float = -23.0
    #: A warning is due if this share of the land darkened, but not to the level of water.
    doubt_share: float = 0.05


RULES = Rules()
