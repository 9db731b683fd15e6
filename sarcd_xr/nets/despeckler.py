"""The despeckling network that MERLIN and SAR2SAR share: a small U-Net at half resolution.

It sees values relative to their local mean and adds that mean back on the log, so its output
scales exactly with its input. NaN is no data.
"""

from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

#: Windows must start at multiples of this for their outputs to agree.
ALIGNMENT = 8
#: No output depends on an input further away.
REACH = 64
_MEAN_SIDE = 9


def local_mean(values: Tensor, valid: Tensor) -> Tensor:
    """The mean of the valid values under a triangular window; 0 where there are none."""
    box = torch.ones(2, 1, 1, _MEAN_SIDE, device=values.device)
    pair = torch.cat([values * valid, valid], dim=1)
    for kernel in (box, box.mT, box, box.mT):
        pair = functional.conv2d(pair, kernel, padding="same", groups=2)
    return pair[:, :1] / pair[:, 1:].clamp_min(1e-3)


def _convolutions(*channels: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(channels):
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
        nn.init.kaiming_normal_(convolution.weight, 0.1)
        layers += [convolution, nn.LeakyReLU(0.1, inplace=True)]
    return nn.Sequential(*layers)


class _UNet(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.fine_in = _convolutions(4 * inputs, 32, 32)
        self.middle_in = _convolutions(32, 64, 64)
        self.coarse = _convolutions(64, 96, 96)
        self.to_middle, self.to_fine = nn.Conv2d(96, 64, 1), nn.Conv2d(64, 32, 1)
        self.middle_out = _convolutions(64, 64)
        self.fine_out = _convolutions(32, 32, 32)
        self.head = nn.Conv2d(32, 4, 3, padding=1)
        nn.init.zeros_(self.head.weight)

    def forward(self, features: Tensor) -> Tensor:
        features = functional.pixel_unshuffle(features, 2)
        fine = self.fine_in(features.contiguous(memory_format=torch.channels_last))
        middle = self.middle_in(functional.avg_pool2d(fine, 2))
        coarse = self.coarse(functional.avg_pool2d(middle, 2))
        middle = self.middle_out(
            middle + functional.interpolate(self.to_middle(coarse), scale_factor=2)
        )
        fine = self.fine_out(fine + functional.interpolate(self.to_fine(middle), scale_factor=2))
        return functional.pixel_shuffle(self.head(fine), 2)


class Despeckler(nn.Module):
    """From signed or unsigned amplitudes (batch, 1, y, x) to the log of the reflectivity."""

    def __init__(self) -> None:
        super().__init__()
        self.net = _UNet(4)

    def forward(self, amplitude: Tensor, looks: Tensor | float) -> Tensor:
        """``looks`` is a number or (batch, 1, 1, 1). A complex part has half a look."""
        valid = amplitude.isfinite().float()
        amplitude = amplitude.nan_to_num(0, 0, 0)
        scale = local_mean(amplitude.abs(), valid).clamp_min(1e-18)
        relative = amplitude / scale
        level = (relative.square() + 0.05).log() / 2
        features = torch.cat(
            [level, relative.asinh(), torch.ones_like(valid), valid * looks**-0.5], 1
        )
        return cast(Tensor, 2 * scale.log() + self.net(features * valid))


def part_estimates(model: Despeckler, image: Tensor) -> tuple[Tensor, Tensor]:
    """MERLIN's two independent estimates, from the real and from the imaginary part."""
    real, imaginary = model(torch.cat([image.real, image.imag]) * 2**0.5, 0.5).chunk(2)
    return real, imaginary
