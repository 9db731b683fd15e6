# The public names. The package and the command line both read this list.

from . import accessor as accessor
from . import authoring as authoring
from . import errors as errors
from . import simulate as simulate
from ._version import __version__ as __version__
from .detectors.baseline import baseline as baseline
from .detectors.breaks import breaks as breaks
from .detectors.cfar import cfar as cfar
from .detectors.decompose import decompose as decompose
from .detectors.despeckle import despeckle as despeckle
from .detectors.flood import flood as flood
from .detectors.manifold import manifold as manifold
from .detectors.monitor import monitor as monitor
from .detectors.offset import offset as offset
from .detectors.threshold import threshold as threshold
from .detectors.train import train as train
from .io.ingest import ingest as ingest
from .io.read.image import open_image as open_image
from .io.read.sites import open_sites as open_sites
from .io.read.stac import open_stac as open_stac
from .io.read.stack import open_stack as open_stack
from .io.store.integrity import check as check
from .io.store.opening import open_result as open_result
from .metrics import evaluate as evaluate
from .view.scores import plot_errors as plot_errors
from .view.scores import plot_roc as plot_roc
