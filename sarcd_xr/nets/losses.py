"""What each network minimises. No loss needs a label. NaN pixels take no part."""

import torch
from torch import Tensor

from sarcd_xr.nets.despeckler import Despeckler
from sarcd_xr.nets.uncertainty import NUGGET, Uncertainty, to_patches

#: Past this log-ratio the loss grows linearly, so that one bright pixel cannot wreck a step.
_LARGEST_RATIO = 4.0


def likelihood(estimate: Tensor, intensity: Tensor) -> Tensor:
    """The gamma law's negative log-likelihood, per look. Least where ``estimate`` is log E[I]."""
    valid = intensity.isfinite()
    ratio = intensity.nan_to_num(1.0).clamp_min(1e-30).log() - estimate
    capped = ratio.clamp(max=_LARGEST_RATIO)
    loss = capped.exp() * (1 + ratio - capped) - ratio - 1
    return torch.where(valid, loss, 0).sum() / valid.sum().clamp_min(1)


def merlin(model: Despeckler, image: Tensor) -> Tensor:
    """Each image's real part predicts its imaginary one. A random phase swaps their roles."""
    turned = image * torch.exp(2j * torch.pi * torch.rand(len(image), 1, 1, 1, device=image.device))
    return likelihood(model(turned.real * 2**0.5, 0.5), 2 * turned.imag.square())


def sar2sar(
    model: Despeckler, teacher: Despeckler, first: Tensor, second: Tensor, looks: Tensor
) -> Tensor:
    """One date predicts another, from which ``teacher`` has taken out what changed between them."""
    with torch.no_grad():
        change = teacher(first.sqrt(), looks) - teacher(second.sqrt(), looks)
    return likelihood(model(first.sqrt(), looks), second * change.exp() + 0 * first)


def _difference(real: Tensor, imaginary: Tensor) -> tuple[Tensor, Tensor]:
    difference = real - imaginary + NUGGET * torch.randn_like(real)
    return difference.nan_to_num(0), difference.isfinite()


def start_uncertainty(model: Uncertainty, real: Tensor, imaginary: Tensor) -> None:
    """Set the factor of an average patch from a large batch."""
    patches = to_patches(_difference(real, imaginary)[0]).flatten(0, 2)
    covariance = patches.T @ patches / len(patches)
    covariance = covariance / covariance.diagonal().mean() + 0.01 * torch.eye(len(covariance)).to(
        patches
    )
    model.base.copy_(torch.linalg.inv(torch.linalg.cholesky(covariance)).tril())


def uncertainty(model: Uncertainty, real: Tensor, imaginary: Tensor) -> Tensor:
    """The Gaussian negative log-likelihood of the difference, per pixel, of both variants.

    These are eq. 1 and 2 of Bultingaire et al. Their eq. 2 lacks the factor 1/2 on the square, and
    so would estimate 4 C and not 2 C.
    """
    difference, valid = _difference(real, imaginary)
    features = model(real)
    deviation = model.pixel_deviation(features)
    factor = model.patch_factor(*model.patch_summary(features))
    pixels = deviation.log() + (difference / deviation).square() / 2
    white = (factor @ to_patches(difference)[..., None])[..., 0]
    patches = (white.square() / 2 - factor.diagonal(dim1=-2, dim2=-1).log()).mean(dim=-1)
    whole = to_patches(valid.float()).amin(dim=-1)
    per_pixel = (pixels * valid).sum() / valid.sum().clamp_min(1)
    return per_pixel + (patches * whole).sum() / whole.sum().clamp_min(1)
