"""The network that predicts how a despeckler's estimate fluctuates.

It reads the log-reflectivity estimated from one part of a complex image. It predicts the law of
that estimate minus the other part's, which has covariance 2 C in the paper's terms: a deviation
for each pixel, and for each patch a triangular factor L of the precision L'L.
"""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from sarcd_xr.nets.despeckler import local_mean

PATCH = 8
REACH = 32
#: White noise of this deviation is added in training. Without it, most of a patch's dimensions
#: would measure only the network's own ripple, and drown a real change.
NUGGET = 0.1
_PIXELS = PATCH * PATCH


class _NafBlock(nn.Module):
    """A NAFNet block without channel attention, whose global mean would show tile seams."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        wide = 2 * channels
        self.norms = nn.ModuleList(nn.LayerNorm(channels) for _ in range(2))
        spatial = nn.Sequential(
            nn.Conv2d(channels, wide, 1), nn.Conv2d(wide, wide, 3, padding=1, groups=wide)
        )
        self.expand = nn.ModuleList([spatial, nn.Conv2d(channels, wide, 1)])
        self.project = nn.ModuleList(nn.Conv2d(channels, channels, 1) for _ in range(2))
        self.gains = nn.Parameter(torch.full((2, channels, 1, 1), 0.2))

    def forward(self, x: Tensor) -> Tensor:
        for norm, expand, project, gain in zip(
            self.norms, self.expand, self.project, self.gains, strict=True
        ):
            left, right = expand(norm(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)).chunk(2, dim=1)
            x = x + gain * project(left * right)
        return x


def to_patches(image: Tensor) -> Tensor:
    """(batch, 1, y, x) as (batch, y / PATCH, x / PATCH, pixel)."""
    return functional.pixel_unshuffle(image, PATCH).permute(0, 2, 3, 1)


class Uncertainty(nn.Module):
    """``pixel_deviation`` is the per-pixel variant, and ``patch_factor`` builds on it."""

    base: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.trunk = nn.Sequential(
            nn.PixelUnshuffle(4),
            nn.Conv2d(32, 48, 3, padding=1),
            *(_NafBlock(48) for _ in range(3)),
        )
        self.pixel_head = nn.Conv2d(48, 16, 1)
        self.patch_trunk = nn.Sequential(nn.PixelUnshuffle(2), nn.Conv2d(192, 48, 1), _NafBlock(48))
        self.patch_head = nn.Linear(48, _PIXELS * _PIXELS)
        for parameter in (*self.pixel_head.parameters(), *self.patch_head.parameters()):
            nn.init.zeros_(parameter)
        # The factor of an average patch, which the network only has to correct.
        self.register_buffer("base", torch.eye(_PIXELS))

    def forward(self, estimate: Tensor) -> Tensor:
        """The features of a log-reflectivity (batch, 1, y, x), whatever its level."""
        valid = estimate.isfinite().float()
        estimate = estimate.nan_to_num(0, 0, 0)
        features = torch.cat([(estimate - local_mean(estimate, valid)) * valid, valid], dim=1)
        features = self.trunk(features.contiguous(memory_format=torch.channels_last))
        return cast(Tensor, features)

    def pixel_deviation(self, features: Tensor) -> Tensor:
        return (functional.pixel_shuffle(self.pixel_head(features), 4).clamp(-4, 4) - 1).exp()

    def patch_summary(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The features and the pixels' deviations of each patch, (batch, row, column, ...)."""
        summary = self.patch_trunk(features).permute(0, 2, 3, 1)
        return summary, to_patches(self.pixel_deviation(features))

    def patch_factor(self, summary: Tensor, deviation: Tensor) -> Tensor:
        """Lower triangular, (..., pixel, pixel). It is large, so take a few patches at a time."""
        raw = self.patch_head(summary).unflatten(-1, (_PIXELS, _PIXELS))
        diagonal = raw.diagonal(dim1=-2, dim2=-1).clamp(-4, 4).exp()
        factor = (raw.tril(-1) / PATCH + diagonal.diag_embed()) @ self.base
        return cast(Tensor, factor / deviation[..., None, :])
