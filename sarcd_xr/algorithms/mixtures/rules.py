"""The numbers of ``manifold`` that were set by hand. docs/rules.md varies each."""

from typing import NamedTuple


class Rules(NamedTuple):
    #: All stays linear if a parabola in the optical leaves under this share of the radar's spread.
    linear: float = 0.04
    #: Added to a band before the logarithm, as a share of its median.
    radar_floor: float = 0.03
    optical_floor: float = 0.3
    #: An object of so many pixels counts half itself and half its setting, as its mean is noisy.
    small: float = 60.0
    #: The standard deviations in pixels of that setting, and of the surroundings that predict it.
    setting: float = 2.5
    surroundings: float = 4.0
    #: Whether the texture of the surroundings helps to predict it.
    texture: bool = True
    #: The knots of the spline in each band.
    knots: int = 5
    #: The first rounds fit a parabola, which a large change cannot bend to itself.
    stiff_rounds: int = 2
    rounds: int = 3
    #: An object that is so many times the usual distance off has half the weight in the next round.
    outlier: float = 1.6
    #: This share of the mean variance of the errors is added to that of each band.
    shrinkage: float = 1.0
    #: A value that is expected to be rare may err by this share of its rarity, past one deviation.
    tolerance: float = 0.5
    #: Distances are averaged over so many pixels.
    context: float = 7.5
    #: An object of so many pixels keeps half of its own distance, as its mean is less noisy.
    large: float = 250.0
    #: For images of one kind, the fit is started again from each of so many parts of the scene.
    parts: int = 4
    #: The best of those may raise a doubt if its usual error is smaller by this share.
    better: float = 0.05
    #: Two starts agree if their suspects overlap by so much (Dice).
    agreed: float = 0.8
    #: What is new is rarer than what it replaced, so the later image counts so many times as much.
    forward: float = 2.7
    #: However thin the manifold, a suspect lies so many of the image's standard deviations off it.
    size: float = 0.15
    #: In radar on the log it is at least so many dB, or a quiet scene's noise would be mapped.
    min_db: float = 2.0
    #: Each direction counts by how far off its worst objects lie, which are this share of all.
    tail: float = 0.03
    #: This share of the distances is held at the largest of the rest, before Otsu's limit is found.
    wildest: float = 0.01
    #: The usual distance leaves out those beyond so many times the median of the known ground.
    far: float = 4.0
    #: Otsu's limit of a suspect is kept between so many times the usual distance.
    least: float = 2.3
    most: float = 6.5
    #: Objects beyond this share of the limit are not learnt as unchanged either.
    doubtful: float = 0.85
    #: Nor is an object learnt as unchanged if it is itself so far off, as a new road is.
    thin: float = 1.1
    #: No manifold is taken for thinner, in standard deviations, as no object's mean is that exact.
    thinnest: float = 0.03
    #: Of the mixtures of unchanged objects and of the whole scene.
    components: int = 20
    #: Their blur is so many times the regression's error, over the fifth root of the object count.
    blur: float = 4.3
    #: The prior odds of a change that pairs the images at random.
    paired: float = 0.25
    #: The log-odds that unanimous neighbours add, and the deviation in pixels of their weights.
    coupling: float = 3.0
    neighbours: float = 12.0
    #: A map is doubted if it flags over this share of the scene, mostly at lower odds than these.
    #: It is also the least share of equally bright ground from which a fit is started.
    few: float = 0.01
    clear: float = 7.0
    #: Or if the regression errs by so many standard deviations, if one image explains under this
    #: share of the other, or if over this share of the scene or the training area is flagged.
    loosest: float = 0.55
    related: float = 0.2
    most_flagged: float = 1 / 3


#: Read it as ``rules.RULES`` at the time of the call, so that a benchmark can replace it.
RULES = Rules()
