"""A small Siamese adaptive fusion network, which classifies the centre of a 9 x 9 patch.

No convolution pads, so one pass over an image gives what each of its patches would give alone.
"""

from itertools import product

import torch
from torch import nn
from torch.nn import functional

_WIDTH = 12
_STAGES = 3
#: The side of the fused feature map of a patch.
_MAP = 3
_MARGIN = 2.0


def _inner(image: torch.Tensor, border: int) -> torch.Tensor:
    return image[..., border : image.shape[-2] - border, border : image.shape[-1] - border]


class Branch(nn.Module):
    """One date's features at three depths, and the shares in which each channel takes them."""

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(
            nn.Conv2d(_WIDTH if n else 1, _WIDTH, 3) for n in range(_STAGES)
        )
        self.select = nn.Sequential(
            nn.Conv2d(_WIDTH, 4, 1), nn.LeakyReLU(0.1), nn.Conv2d(4, _STAGES * _WIDTH, 1)
        )

    def forward(self, image: torch.Tensor) -> list[torch.Tensor]:
        """The fused features at each place of a patch's map, for every patch."""
        depths = []
        for n, stage in enumerate(self.stages):
            image = functional.leaky_relu(stage(image), 0.1) + (_inner(image, 1) if n else 0)
            depths.append(_inner(image, _STAGES - 1 - n))
        levels = torch.stack(depths, 1)
        summary = functional.avg_pool2d(levels.sum(1), _MAP, 1)
        shares = self.select(summary).unflatten(1, (_STAGES, _WIDTH)).softmax(1)
        rows, cols = summary.shape[-2:]
        return [
            (shares * levels[..., y : y + rows, x : x + cols]).sum(1)
            for y, x in product(range(_MAP), repeat=2)
        ]


class Safnet(nn.Module):
    #: The pixels that an output loses on each side.
    border = _STAGES + _MAP // 2
    #: The side of a training crop, the crops in a batch, and the batches.
    crop, batch, steps = 2 * border + 1, 96, 200
    relabels = False

    def __init__(self) -> None:
        super().__init__()
        self.branches = nn.ModuleList([Branch(), Branch()])
        self.embed = nn.Conv2d(_WIDTH, 2, 1)
        self.classify = nn.Conv2d(_WIDTH, 1, 1)

    def _fused(self, x: torch.Tensor) -> list[list[torch.Tensor]]:
        return [branch(x[:, n : n + 1]) for n, branch in enumerate(self.branches)]

    def _odds(self, before: list[torch.Tensor], after: list[torch.Tensor]) -> torch.Tensor:
        correlation = sum(a * b for a, b in zip(before, after, strict=True)) / _MAP**2
        odds: torch.Tensor = self.classify(correlation)
        return odds[:, 0]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """The log-odds of change."""
        return self._odds(*self._fused(x))

    def loss(self, x: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        """Each pixel's cross-entropy, plus a contrastive loss between the two branches."""
        fused = self._fused(x)
        before, after = (self.embed(torch.stack(places).mean(0)) for places in fused)
        distance = ((after - before).square().sum(1) + 1e-8).sqrt()
        contrast = torch.where(labels > 0, (_MARGIN - distance).relu(), distance).square()
        odds = self._odds(*fused)
        return contrast + functional.binary_cross_entropy_with_logits(
            odds, labels, reduction="none"
        )
