"""The numbers of ``breaks`` and ``monitor``. ``docs/rules.md`` shows what each is worth."""

from typing import NamedTuple


class Breaks(NamedTuple):
    #: The least change of a neighbourhood. Seasons move fields and forests by about 1 dB.
    pooled_db: float = 1.5
    #: The least change of a pixel alone, whose speckle drifts by several dB on still ground.
    lone_db: float = 4.5
    #: The least change of a neighbourhood that comes back slowly, as with the seasons.
    passing_db: float = 3.0
    #: The fewest dates of a level, so that a passing ship is no change.
    shortest: int = 3
    #: A tropical clearing is darker for a few dates, and then as bright as before.
    shortest_dip: int = 2
    longest_dip: int = 6
    #: Bright dates are clipped at so many standard deviations, so that a ship hides no step.
    clip: float = 2.75
    #: Successive dates are alike, so the null is widened by this power of what the scene shows.
    #: The tail of the best span grows faster than its median, which is what is measured.
    tail: float = 1.4
    #: Several breaks mask each other, but show in the correlation of successive dates.
    drift: bool = True
    #: Once a pixel has a break, further ones need this share of the evidence that it needed.
    keep: float = 0.75
    #: A pixel belongs to a region if it made this share of the largest jump nearby. That jump is
    #: overstated by noise, so this is about half of the true one.
    half: float = 0.42
    #: For a known date: the scene's variance counts as so many of a pixel's own dates, and this
    #: share of the scene, the nearest to no change, is taken to be unchanged.
    prior_dates: float = 12.0
    quiet: float = 0.4


BREAKS = Breaks()
