"""Draw the pictures of the manual, from simulated scenes: ``python docs/scripts/figures.py``.

Name pictures, as in ``figures.py flood cfar``, to draw only those. A detector's picture is the one
that the first example on its page saves, so the two cannot disagree. The ROC curves of
``comparisons.md`` are measurements, and ``make bench`` draws them.
"""

import contextlib
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
DETECTORS = ("decompose", "breaks", "monitor", "flood", "threshold", "cfar", "manifold", "baseline")
PAGES = {name: f"methods/{name}.md" for name in (*DETECTORS, "despeckle")}
PAGES["registration"] = "registration.md"
WIDTH = 900


def first_example(page):
    """Run it, and return its variables."""
    names = {}
    exec(re.search(r"^```python\n(.*?)^```", (DOCS / page).read_text(), re.S | re.M)[1], names)
    return names


def side_by_side(path, images, **style):
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, interpolation="nearest", **style)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def despeckle(path, example):
    stacks = {"original": "stack", "boxcar": "quick", "multitemporal": "smooth"}
    images = {title: 10 * np.log10(example[name].vv[0]) for title, name in stacks.items()}
    side_by_side(path, images, cmap="gray", vmin=-22, vmax=2)


def registration(path, example):
    edges = np.hypot(*np.gradient(example["pair"].optical.values)) > 0.06
    images = {}
    for title, name in {"as given": "radar", "after the shift is undone": "registered"}.items():
        grey = np.sqrt(np.nan_to_num(example[name].values, nan=1) / 0.4).clip(0, 1)
        images[title] = np.where(edges[..., None], (0.9, 0.6, 0), grey[..., None])[:90, :140]
    side_by_side(path, images)


#: These examples save no picture, so one is drawn from their variables.
DRAWN = {"despeckle": despeckle, "registration": registration}


def draw(name):
    file = f"{name}.png"
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        example = first_example(PAGES[name])
        if name in DRAWN:
            DRAWN[name](file, example)
        with Image.open(file) as saved:
            image = saved.convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    # Speckle hardly compresses, so a palette is what keeps the files small.
    image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(DOCS / "figures" / file, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        draw(name)
