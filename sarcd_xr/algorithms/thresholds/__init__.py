"""Automatic thresholds, on plain arrays and histograms."""

from sarcd_xr.algorithms.thresholds.laws import MODELS, Law
from sarcd_xr.algorithms.thresholds.minimum_error import Split, fit_law, minimum_error

__all__ = ["MODELS", "Law", "Split", "fit_law", "minimum_error"]
