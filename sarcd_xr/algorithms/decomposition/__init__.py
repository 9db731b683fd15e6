"""A series as a smooth background plus sparse scatterers.

Equation numbers in this package are those of Lobry, Denis and Tupin, "Un modèle de décomposition
pour la détection de changement dans les séries temporelles d'images RSO". The model is their eq. 1.
"""

from sarcd_xr.algorithms.decomposition.model import Model, check_model
from sarcd_xr.algorithms.decomposition.solve import decompose

__all__ = ["Model", "check_model", "decompose"]
