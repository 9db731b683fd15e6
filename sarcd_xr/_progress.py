"""Progress bars that work in a terminal and in a notebook, with or without widgets."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(*args: Any, shown: bool | None, **options: Any) -> tqdm:
    """A tqdm bar. With ``shown=None`` it appears only in a terminal or notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        # A notebook paints stderr red, as if something had failed.
        options["file"], shown = sys.stdout, shown is None or shown
    return tqdm(*args, disable=None if shown is None else not shown, **options)
