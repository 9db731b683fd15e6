"""Automatic thresholds, on plain arrays and histograms.

Equation numbers in this package are those of Lauer and Togashi (2020), who restate the methods of
Kittler and Illingworth (1986) and of Moser and Serpico (2006).
"""

from sarcd_xr.algorithms.thresholds.laws import MODELS, Law
from sarcd_xr.algorithms.thresholds.minimum_error import Split, fit_law, minimum_error

__all__ = ["MODELS", "Law", "Split", "fit_law", "minimum_error"]
