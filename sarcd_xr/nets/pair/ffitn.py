"""A small network for feature fusion of information transfer, which segments whole images.

Its levels are dilated and not subsampled, so a result does not depend on where a tile starts. An
output sees 8 pixels to each side.
"""

from itertools import product

import torch
from torch import nn
from torch.nn import functional

_WIDTHS = (8, 12, 16)
_FUSED = 8
#: The loss draws unchanged pixels to 0, and pushes changed ones past the margin.
_MARGIN, _THRESHOLD = 1.6, 0.5


def _active(x: torch.Tensor) -> torch.Tensor:
    return functional.leaky_relu(x, 0.1)


class OctaveBlock(nn.Module):
    """A residual block that mixes channels of high and of low spatial frequency."""

    def __init__(self, inputs: int, width: int, dilation: int) -> None:
        super().__init__()
        self.high = nn.Conv2d(inputs, width // 2, 3, padding=dilation, dilation=dilation)
        self.low = nn.Conv2d(inputs, width // 2, 1)
        self.mix, self.skip = nn.Conv2d(width, width, 1), nn.Conv2d(inputs, width, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        octaves = torch.cat([self.high(x), functional.avg_pool2d(self.low(x), 3, 1, 1)], 1)
        return _active(self.mix(_active(octaves)) + self.skip(x))


def _attend(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
    """Each pixel's attention to its 3 x 3 neighbours, between maps of one shape."""
    width, rows, cols = value.shape[1:]
    key, value = (functional.pad(x, (1, 1, 1, 1)) for x in (key, value))
    near = [(..., slice(y, y + rows), slice(x, x + cols)) for y, x in product(range(3), repeat=2)]
    shares = (torch.stack([(query * key[at]).sum(1, True) for at in near]) / width**0.5).softmax(0)
    return torch.stack([share * value[at] for share, at in zip(shares, near, strict=True)]).sum(0)


class Ffitn(nn.Module):
    #: The pixels that an output loses on each side.
    border = 0
    #: The side of a training crop, the crops in a batch, and the batches.
    crop, batch, steps = 24, 6, 160
    relabels = True

    def __init__(self) -> None:
        super().__init__()
        inputs, levels = (3, *_WIDTHS), len(_WIDTHS)
        self.blocks = nn.ModuleList(
            OctaveBlock(inputs[n], width, 2**n) for n, width in enumerate(_WIDTHS)
        )
        self.merges = nn.ModuleList(
            nn.Conv2d(width + (levels - 1 - n) * _FUSED, _FUSED, 1)
            for n, width in enumerate(_WIDTHS)
        )
        self.gates = nn.ModuleList(nn.Conv2d(_FUSED, 1, 1) for _ in range(levels - 1))
        self.fuse = nn.Conv2d(_FUSED, _FUSED, 1)
        self.out = nn.Conv2d(_FUSED, 1, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """A score that is positive for change."""
        features = []
        for block in self.blocks:
            x = block(x)
            features.append(x)
        # Each level takes in all the coarser ones.
        levels: list[torch.Tensor] = []
        for own, merge in zip(features[::-1], list(self.merges)[::-1], strict=True):
            levels.append(_active(merge(torch.cat([own, *levels], 1))))
        # Each level tells the next finer one where to look.
        for n, gate in enumerate(self.gates):
            levels[n + 1] = levels[n + 1] * (1 + gate(levels[n]).sigmoid())
        coarse, middle, fine = levels
        fused = _active(self.fuse(middle + _attend(coarse, fine, middle)))
        score: torch.Tensor = self.out(fine + fused)
        return score[:, 0] - _THRESHOLD

    def loss(self, x: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        """Each pixel's contrastive loss."""
        distance = self.forward(x) + _THRESHOLD
        return torch.where(labels > 0, (_MARGIN - distance).relu(), distance).square()
