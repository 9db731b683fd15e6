"""Every number of the search for targets that was set by hand. docs/rules.md varies each."""

from typing import NamedTuple


class Rules(NamedTuple):
    #: Moisture, season and wind move a pixel by this much, so only contrast beyond it is evidence.
    drift_db: float = 4.0
    #: A contrast of this much is no drift, and has only speckle to beat. It keeps small targets.
    sure_db: float = 12.0
    #: Plain ground is this much brighter than its surroundings in places, and is still no target.
    texture_db: float = 1.5
    #: However many pixels are pooled, the ground varies from date to date as speckle of such looks.
    most_looks: float = 32.0
    #: The speckle's variance counts as so many dates in a pixel's own, which few dates tell badly.
    prior_dates: float = 8.0
    #: What the ground around gained on the same dates, as from wind, is no contrast of a target.
    swing: bool = True
    #: The ground is measured so many pixels away. A target can be nearly twice as wide.
    distance: int = 40
    #: A patch that leaps this far above both its darkest date and the scene is a wider target.
    wide_db: float = 8.0
    #: The ground is measured over squares that reach so far from their centres.
    patch: int = 4
    #: A target may stand out from the patch that it lies in instead, as a boat in a basin does.
    own_patch: bool = True
    #: Squares get this share of ``pfa``. Single pixels have the least power, and get the rest.
    pooled_share: float = 0.25
    #: A pixel is searched if one run of dates has this share of a change's penalty. It saves time.
    screen: float = 0.4
    #: A pattern and its two levels are fitted by turns, at most so often.
    rounds: int = 2
    #: A pixel may take a pattern that was found so many pixels away, which closes an outline.
    reach: int = 1
    #: A real target has dark gaps, so a pixel's own log-odds against belonging count up to this.
    gap: float = 1.0


#: Read it as ``rules.RULES`` at the time of the call, so that a benchmark can replace it.
RULES = Rules()
