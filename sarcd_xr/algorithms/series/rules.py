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
    #: Rain is patchy, so a brief change needs this many standard deviations of its dates' scene.
    patchy: float = 3.0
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


class Monitor(NamedTuple):
    #: The CUSUM's reference value: the standard deviations that a date must exceed to add to it.
    reference: float = 1.5
    #: The sum at which an alert is raised. No date adds more, so one image can never confirm.
    raised: float = 3.0
    #: The sum at which it is confirmed.
    confirmed: float = 5.0
    #: What one polarisation alone must show beyond the mean of all, since it is a second chance.
    alone: float = 1.0
    #: Levels and spreads are means of at most so many dates, so that they follow the seasons.
    memory: int = 24
    #: After a gap of so many days, the old level counts as no more than ``prior_dates`` dates.
    long_gap: int = 180
    #: The scene's variance counts as so many of a pixel's own dates.
    prior_dates: int = 6
    #: A pixel counts as no more than this for its neighbours, so that a ship has no halo.
    clip_db: float = 5.0
    #: A pixel alone must move this many times as far, as its speckle drifts on still ground.
    lone: float = 3.0
    #: As for `Breaks`: the share of the largest change nearby at which a region is outlined.
    half: float = 0.4
    #: A date's variance is at most this multiple of the usual one, so that a change cannot hide
    #: in it. The usual one counts as so many independent pixels, for a very small scene.
    most_spread: float = 4.0
    prior_pixels: float = 20.0


BREAKS, MONITOR = Breaks(), Monitor()
