"""`manifold` on the real pairs and the synthetic scene, and its time as the area grows."""

import numpy as np
import xarray as xr
from common import best_time, data_folder, header, row
from scipy import ndimage

import sarcd_xr
from sarcd_xr.algorithms.mixtures import similarity

#: The sensors of each pair, and its best published kappa.
PAIRS = {
    "gloucester_tsx": (("optical", "sar"), 0.847),
    "shuguang": (("sar", "optical"), 0.843),
    "sardinia": (("optical", "optical"), 0.785),
    "toulouse_pleiades_wv2": (("optical", "optical"), 0.688),
    "california": (("optical", "sar"), 0.553),
    "taizhou": (("optical", "optical"), 0.932),
    "sztaki_tiszadob": (("optical", "optical"), "none"),
}
BASELINES = {
    "correlation": lambda a, b: -similarity.correlation(a, b, 20),
    "mutual information": lambda a, b: -similarity.mutual_information(a, b, 20),
    "dark in the after image": lambda a, b: -ndimage.uniform_filter(b, 7),
}


def training_blocks(truth, side=20):
    """A random tenth of the wholly unchanged blocks."""
    rows, cols = (size // side for size in truth.shape)
    blocks = truth[: rows * side, : cols * side].reshape(rows, side, cols, side)
    usable = (blocks == 0).all(axis=(1, 3))
    if not usable.any():  # a sparsely labelled scene: blocks whose labels are all "unchanged"
        usable = (blocks == 0).any(axis=(1, 3)) & (blocks != 255).all(axis=(1, 3))
    corners = np.argwhere(usable) * side
    mask = np.zeros(truth.shape, bool)
    for i, j in np.random.default_rng(0).permutation(corners)[: max(1, round(len(corners) / 10))]:
        mask[i : i + side, j : j + side] = True
    return mask & (truth == 0)


def measure(before, after, truth, sensors):
    """AUC, EER and kappa of each variant. A baseline has no threshold, and so no kappa."""
    scores, mask = {}, training_blocks(truth)
    for method in ("dpm-mrf", "em"):
        for name, unchanged in (("untrained", None), ("trained", mask)):
            result = before.sarcd.manifold(
                after, sensors=sensors, method=method, unchanged=unchanged
            )
            found = sarcd_xr.evaluate(
                result, truth if unchanged is None else np.where(mask, 128, truth)
            )
            scores[f"{method}, {name}"] = [found[key] for key in ("auc", "eer", "kappa")]
    grey = [image.values.reshape(-1, *truth.shape).mean(axis=0) for image in (before, after)]
    for name, baseline in BASELINES.items():
        score = xr.DataArray(baseline(*grey), dims=("y", "x"))
        result = xr.Dataset({"score": score, "change": score > 0, "valid": score.notnull()})
        found = sarcd_xr.evaluate(result, truth)
        scores[name] = [found["auc"], found["eer"]]
    return scores


def cell(values):
    return " / ".join(f"{value:.3f}" for value in values)


def real_pairs():
    table = []
    for name, (sensors, published) in PAIRS.items():
        files = (
            next((data_folder() / "mixed" / name).glob(f"{part}.*"))
            for part in ("before", "after", "truth")
        )
        before, after, truth = (sarcd_xr.open_image(path).load() for path in files)
        table.append(measure(before, after, truth.values[0], sensors))
        if len(table) == 1:
            header("AUC / EER / kappa", *table[0], "published kappa")
        row(name, *map(cell, table[-1].values()), published)
    row("mean", *(cell(np.mean([scores[key] for scores in table], axis=0)) for key in table[0]), "")


def synthetic():
    table = []
    for seed in range(3):
        pair, truth = sarcd_xr.simulate.optical_sar_pair(shape=(600, 600), seed=seed)
        table.append(measure(pair.optical, pair.sar, truth.change.values * np.uint8(255), None))
    row("synthetic", *(cell(np.mean([s[key] for s in table], axis=0)) for key in table[0]), "")


def as_area_grows():
    header("µs per pixel once fitted, all cores", "768 x 768", "2304 x 2304")
    pairs = [sarcd_xr.simulate.optical_sar_pair(shape=(side, side))[0] for side in (768, 2304)]
    for method in ("dpm-mrf", "em"):
        like = pairs[0].sarcd.manifold("optical", "sar", method=method)
        calls = [
            lambda p=p, like=like: p.sarcd.manifold("optical", "sar", like=like) for p in pairs
        ]
        row(
            method,
            *(1e6 * best_time(call, 1) / p.sar.size for call, p in zip(calls, pairs, strict=True)),
        )


if __name__ == "__main__":
    real_pairs()
    synthetic()
    as_area_grows()
