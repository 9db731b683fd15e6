"""The path of release 0.1.0."""

from sarcd_xr.detectors.common.base import OUTPUTS as OUTPUTS
from sarcd_xr.detectors.common.base import detector as detector
from sarcd_xr.detectors.common.base import earlier_fit as earlier_fit
from sarcd_xr.detectors.common.base import one_series as one_series
from sarcd_xr.detectors.common.base import tile_grid as tile_grid
