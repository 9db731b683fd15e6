"""Progress bars that work in a terminal and in a notebook, with or without widgets."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(*args: Any, step: str, shown: bool | None, **options: Any) -> tqdm:
    """A tqdm bar, named for its ``step``. With ``shown=None``, only in a terminal or notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        # A notebook paints stderr red, as if something had failed.
        options["file"], shown = sys.stdout, shown is None or shown
    return tqdm(*args, desc=step, disable=None if shown is None else not shown, **options)
