"""The numbers of ``threshold``'s default. ``docs/rules.md`` shows what each is worth."""

from typing import NamedTuple


class Rules(NamedTuple):
    #: Added to both amplitudes, as a share of their mean. Ratios of values near the sensor's noise
    #: floor, or near the zero of an 8-bit image, mean little.
    floor: float = 0.08
    #: Ground that is saturated in both images says nothing about their calibration.
    saturation: bool = True
    #: The weight of each neighbour in a slight blur. It fills the deep fades of speckle, which the
    #: logarithm would make into outliers.
    blur: float = 0.25
    #: The weight of the total variation, in standard deviations of the ratio's noise.
    variation: float = 0.9
    #: Moisture and crops move unchanged ground by up to a factor of two in intensity.
    least_db: float = 3.0
    #: Denoising leaves plateaus up to this share of the noise from their true level.
    least_noise: float = 0.8
    #: Larger ratios are changes or fill values for sure, and a few of them must not draw the cut.
    most_db: float = 30.0
    #: The cut moves from Otsu's towards that least one only as far as the histogram falls, so that
    #: it never splits a faint class. The histogram is smoothed over so many dB for that.
    valley_db: float = 0.5
    #: The Potts weight, where a pixel that lies at twice the cut gains 1.
    potts: float = 0.2
    #: Weather seldom moves all of a scene by more than this, so it is worth a warning.
    suspect_db: float = 3.5


RULES = Rules()
