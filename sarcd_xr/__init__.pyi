# The public names. The package, the accessor and the command line all read this list.

from sarcd_xr import accessor as accessor
from sarcd_xr import authoring as authoring
from sarcd_xr import errors as errors
from sarcd_xr import simulate as simulate
from sarcd_xr._version import __version__ as __version__
from sarcd_xr.detectors.baseline import baseline as baseline
from sarcd_xr.detectors.breaks import breaks as breaks
from sarcd_xr.detectors.cfar import cfar as cfar
from sarcd_xr.detectors.decompose import decompose as decompose
from sarcd_xr.detectors.despeckle import despeckle as despeckle
from sarcd_xr.detectors.flood import flood as flood
from sarcd_xr.detectors.manifold import manifold as manifold
from sarcd_xr.detectors.monitor import monitor as monitor
from sarcd_xr.detectors.offset import offset as offset
from sarcd_xr.detectors.threshold import threshold as threshold
from sarcd_xr.detectors.train import train as train
from sarcd_xr.io.ingest import ingest as ingest
from sarcd_xr.io.read.image import open_image as open_image
from sarcd_xr.io.read.stac import open_stac as open_stac
from sarcd_xr.io.read.stack import open_stack as open_stack
from sarcd_xr.io.store.opening import open_result as open_result
from sarcd_xr.io.store.whole import check as check
from sarcd_xr.metrics import evaluate as evaluate
from sarcd_xr.view.scores import plot_errors as plot_errors
from sarcd_xr.view.scores import plot_roc as plot_roc
