"""Gabor wavelets at any point of an image (Wiskott et al. 1997, as used by Jitsev and von der Malsburg)."""

from __future__ import annotations

import torch
from torch import Tensor


def _factors(centres: Tensor, size: int, k: Tensor, along: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """A wavelet's factor along one axis (batch, scales, orientations, points, size), and its envelope."""
    offset = torch.arange(size, device=centres.device, dtype=centres.dtype) - centres[:, None, None, :, None]
    k = k[:, None, None, None]
    envelope = (-0.5 * (k * offset / sigma).square()).clamp(min=-40).exp()
    envelope = envelope / envelope.sum(-1, keepdim=True)
    phase = k * along[:, None, None] * offset
    return torch.complex(envelope * phase.cos(), envelope * phase.sin()), envelope


def gabor_responses(
    images: Tensor, x: Tensor, y: Tensor, frequencies: Tensor, angles: Tensor, sigma: float, grid: bool = False
) -> Tensor:
    r"""Complex responses of grey `images` (batch, height, width) at the points `x`, `y` (batch, points).

    .. math:: R = \langle (I - \langle I \rangle)\, e^{i \vec k \cdot \vec d} \rangle

    The brackets average over the image under a Gaussian of width :math:`\sigma / k` around the point, and
    :math:`\vec d` is the offset from it. So a flat image gives 0, even at its edge, and a matched grating
    of amplitude 1 gives 1/2 at every scale. A wavelet is a product of a factor in x and one in y, which
    makes points between pixels exact.

    Returns:
        (batch, scales, orientations, points); or with `grid`, (batch, scales, orientations, y, x).
    """
    across, across_envelope = _factors(x, images.shape[2], frequencies, angles.cos(), sigma)
    down, down_envelope = _factors(y, images.shape[1], frequencies, angles.sin(), sigma)
    images = images - images.mean((1, 2), keepdim=True)

    def rows(factor: Tensor) -> Tensor:
        return (factor.flatten(1, 3) @ images).unflatten(1, factor.shape[1:4])

    def join(vertical: Tensor, horizontal: Tensor) -> Tensor:
        return vertical @ horizontal.transpose(-1, -2) if grid else (vertical * horizontal).sum(-1)

    wave = join(torch.complex(rows(down.real), rows(down.imag)), across)
    mean = join(rows(down_envelope), across_envelope)
    return wave - mean * join(down.sum(-1, keepdim=True), across.sum(-1, keepdim=True))
