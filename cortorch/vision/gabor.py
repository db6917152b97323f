from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.precision import full_precision
from cortorch._util.random import Device
from cortorch.functional._colour import luminance
from cortorch.functional.gabor import gabor_responses
from cortorch.nn.base import BaseModule

_CHUNK_VALUES = 2**22
_FLAT = 1e-5  # amplitudes below this are rounding, and are not scaled up to unit length


class GaborJets(BaseModule):
    r"""Amplitudes of Gabor wavelets at several scales and orientations: a model of complex cells.

    Scale :math:`v` has the wave number :math:`k = k_\max 2^{-v/2}` and an envelope of width :math:`\sigma/k`
    pixels. The wavelets are free of DC. A jet lists the finest scale first, with the orientation
    varying fastest. The defaults suit faces with about 34 pixels between the eyes. The result is
    differentiable in both the images and the landmarks.

    Args:
        frequency: :math:`k_\max`, in radians a pixel.
        normalize: scale each jet to unit length. A flat region gives zeros.
        stride: the spacing of dense jets, in pixels.

    Shape:
        - images: (batch, channels, height, width), with 1 channel or 3, which are taken as RGB and made grey
        - landmarks: (batch, points, 2) or (points, 2), as x then y in pixels; (0, 0) is the first pixel's centre
        - output: (batch, points, features); or with no landmarks, (batch, features, height, width) over `stride`

    >>> GaborJets()(torch.rand(2, 1, 64, 64), torch.tensor([[20.5, 30.25]])).shape
    torch.Size([2, 1, 40])
    """

    frequencies: Tensor
    angles: Tensor

    def __init__(
        self,
        scales: int = 5,
        orientations: int = 8,
        *,
        sigma: float = 2 * math.pi,
        frequency: float = math.pi / 2,
        normalize: bool = True,
        stride: int = 1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.out_features = check.count(self, "scales", scales, 1, 32) * check.count(
            self, "orientations", orientations, 1, 360
        )
        self.sigma = check.positive(self, "sigma", sigma)
        self.normalize = normalize
        self.stride = check.count(self, "stride", stride)
        check.number(self, "frequency", frequency, 0, math.pi, above=True)
        frequencies = [frequency * 2 ** (-v / 2) for v in range(scales)]
        angles = [math.pi * u / orientations for u in range(orientations)]
        self.register_buffer("frequencies", torch.tensor(frequencies, device=device, dtype=dtype))
        self.register_buffer("angles", torch.tensor(angles, device=device, dtype=dtype))

    def _grey(self, images: Tensor) -> Tensor:
        images = check.activity(self, "images", images, ("batch", "channels", "height", "width"), self.angles)
        if images.shape[1] == 3:
            return luminance(images)
        if images.shape[1] != 1:
            raise check.fail(self, f"images must have 1 or 3 channels on axis 1, got shape {tuple(images.shape)}.")
        return images[:, 0]

    def responses(self, images: Tensor, landmarks: Tensor | None = None) -> Tensor:
        """The complex responses, phase included, in the shape of the output."""
        wide = torch.promote_types(self.angles.dtype, torch.float32)  # half precision has no complex numbers
        grey, frequencies, angles = self._grey(images).to(wide), self.frequencies.to(wide), self.angles.to(wide)
        batch, height, width = grey.shape
        if landmarks is None:
            x, y = (torch.arange(0, n, self.stride, device=grey.device, dtype=grey.dtype) for n in (width, height))
            x, y = x.expand(batch, -1), y.expand(batch, -1)
            check.fits(self, "dense jets", 24 * batch * self.out_features * x.shape[1] * y.shape[1])
        else:
            check.shape(self, "landmarks", landmarks, ("...", "points", 2))
            check.shape(self, "landmarks", landmarks, ("points", 2) if landmarks.ndim == 2 else (batch, "points", 2))
            x, y = landmarks.to(grey).expand(batch, -1, -1).unbind(2)
            check.values(self, "each landmark's x", x, -0.5, width - 0.5)
            check.values(self, "each landmark's y", y, -0.5, height - 0.5)
        rows = max(_CHUNK_VALUES // (self.out_features * max(x.shape[1], y.shape[1], 1) * max(height, width)), 1)
        with full_precision():
            parts = [
                gabor_responses(*chunk, frequencies, angles, self.sigma, landmarks is None).flatten(1, 2)
                for chunk in zip(grey.split(rows), x.split(rows), y.split(rows), strict=True)
            ]
        return torch.cat(parts) if landmarks is None else torch.cat(parts).transpose(1, 2)

    def forward(self, images: Tensor, landmarks: Tensor | None = None) -> Tensor:
        jets = self.responses(images, landmarks).abs()
        if self.normalize:
            jets = nn.functional.normalize(jets, dim=1 if landmarks is None else 2, eps=_FLAT)
        return jets.to(self.angles.dtype)

    def extra_repr(self) -> str:
        return f"{len(self.frequencies)}, {len(self.angles)}, sigma={self.sigma:.3g}, stride={self.stride}"
