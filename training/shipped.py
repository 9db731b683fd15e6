"""Train the shipped weights: SARCD_DATA=... python training/shipped.py WORK_FOLDER.

Finished stages are kept in the work folder and an interrupted one goes on from its checkpoint.
"""

import copy
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from scenes import Scenes

from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.nets import files, losses
from sarcd_xr.nets.despeckler import Despeckler, part_estimates
from sarcd_xr.nets.fitting import fit
from sarcd_xr.nets.uncertainty import Uncertainty

SEED, BATCH = 0, 12


def stage(work, name, model, loss, **about):
    path = work / f"{name}.safetensors"
    if not path.exists():
        about |= {"network": name.split("-")[0], "seed": SEED + sum(name.encode())}
        fit(model, loss, path, about, progress=True)
    model.load_state_dict(files.read(path).tensors())
    return path


def merlin(work, scenes):
    torch.manual_seed(SEED)
    model = Despeckler()

    def expected(rng):
        # MERLIN's loss, averaged over the imaginary part: the same optimum, with far less noise.
        image, truth = scenes.simulated_complex(rng, BATCH)
        return losses.likelihood(model(image.real * 2**0.5, 0.5), truth)

    def self_supervised(rng):
        return losses.merlin(model, scenes.complex(rng, 2 * BATCH))

    stage(work, "merlin-start", model, expected, steps=16000, rate=1.5e-3)
    return stage(work, "merlin", model, self_supervised, steps=1500, rate=5e-5)


def uncertainty(work, scenes):
    despeckler = files.read(work / "merlin.safetensors").build()
    torch.manual_seed(SEED)
    model = Uncertainty()

    @torch.no_grad()
    def estimates(rng, count):
        image = scenes.complex(rng, count)
        return [part + 0 * image.real for part in part_estimates(despeckler, image)]

    def loss(rng):
        return losses.uncertainty(model, *estimates(rng, 8))

    losses.start_uncertainty(model, *estimates(np.random.default_rng(SEED), 256))
    return stage(work, "uncertainty", model, loss, steps=5000, rate=2e-3, despeckle="merlin")


def sar2sar(work, scenes):
    model = files.read(work / "merlin-start.safetensors").build()
    looks = [temporal_looks(series) for series in (*scenes.series, scenes.port)]

    def synthetic(rng):
        image, truth, told = scenes.simulated_intensity(rng, BATCH)
        return losses.likelihood(model(image.sqrt(), told), truth)

    def real(rng):
        # Synthetic batches stay in, because the real series have only two numbers of looks.
        return losses.sar2sar(model, teacher, *scenes.real_pairs(rng, 6, looks)) + synthetic(rng)

    stage(work, "sar2sar-start", model, synthetic, steps=7000, rate=1e-3)
    teacher = copy.deepcopy(model)
    return stage(work, "sar2sar", model, real, steps=800, rate=5e-5)


if __name__ == "__main__":
    torch.set_num_threads(1)
    training_scenes = Scenes(Path(os.environ["SARCD_DATA"]), SEED)
    for network in (merlin, uncertainty, sar2sar):
        shutil.copy(network(Path(sys.argv[1]), training_scenes), files.SHIPPED)
