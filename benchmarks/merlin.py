"""MERLIN against the best boxcar, and its speed against a U-Net of deepdespeckling's size."""

from itertools import pairwise

import numpy as np
import torch
from common import header, held_out_reflectivities, part, ratio, row, size, some
from torch import nn
from torch.nn import functional

from sarcd_xr.detectors.common.despeckling.despecklers import despeckler
from sarcd_xr.simulate import complex_pair


class PeerUNet(nn.Module):
    """Five levels at full resolution, 48 channels down and 96 up. Random weights."""

    def __init__(self):
        super().__init__()

        def block(*channels):
            pairs = pairwise(channels)
            layers = [(nn.Conv2d(a, b, 3, padding=1), nn.LeakyReLU(0.1, True)) for a, b in pairs]
            return nn.Sequential(*(layer for pair in layers for layer in pair))

        self.down = nn.ModuleList([block(1, 48, 48), *(block(48, 48) for _ in range(5))])
        ups = [block(96, 96, 96), *(block(144, 96, 96) for _ in range(3)), block(97, 64, 32, 1)]
        self.up = nn.ModuleList(ups)

    def forward(self, x):
        skips = [x]
        for layer in self.down[:-1]:
            skips.append(functional.max_pool2d(layer(skips[-1]), 2))
        x = self.down[-1](skips.pop())
        for layer in self.up:
            x = layer(torch.cat([functional.interpolate(x, scale_factor=2), skips.pop()], 1))
        return x


@part("accuracy", needs=["data", "torch"])
def errors():
    header(
        "Scene",
        "RMS error, dB",
        "Best boxcar, dB",
        "Ratio of the errors",
        "Bias of the mean intensity, dB",
        "Mean error, dB",
    )
    for name, truth in held_out_reflectivities().items():
        bands = some(enumerate(np.linspace(0.6, 0.8, 5)))
        pairs = [complex_pair(reflectivity=truth, changes=0, band=b, seed=n)[0] for n, b in bands]

        def measure(pairs=pairs, truth=truth, **options):
            smooth = np.array([pair.sarcd.despeckle(**options).vv for pair in pairs])
            db = 10 * np.log10(smooth / truth)
            bias = float(10 * np.log10(smooth.mean() / truth.mean()))
            return float(np.sqrt(np.mean(db**2))), bias, float(db.mean())

        error, *biases = measure(method="merlin")
        boxcar = min(measure(method="boxcar", size=side)[0] for side in range(3, 17, 2))
        row(name, error, boxcar, error / boxcar, *biases)


@part("speed", needs=["torch"])
def speed():
    side = size(256, smoke=64)
    torch.set_num_threads(1)
    image = complex_pair(shape=(side, side))[0].vv.values[:1]
    merlin = despeckler("merlin", looks=1, dates=1)
    peer = PeerUNet().eval().to(memory_format=torch.channels_last)
    parts = torch.from_numpy(np.stack([image.real, image.imag]))
    theirs = torch.inference_mode()(lambda: peer(parts))
    _, ours, faster = ratio(theirs, lambda: merlin.apply(image))
    header("Image", "MERLIN, million pixels a second", "Times faster than the U-Net")
    row(f"{side} x {side}", image.size / 1e6 / ours, faster)
