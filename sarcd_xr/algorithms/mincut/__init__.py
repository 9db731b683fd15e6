"""Exact minimisation of per-pixel label costs plus total variation on a 4-connected grid."""

from sarcd_xr.algorithms.mincut.labels import SOLVERS, label_energy, minimize_labels

__all__ = ["SOLVERS", "label_energy", "minimize_labels"]
