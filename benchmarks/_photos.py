"""Ways to spoil a batch of photos with pixels from 0 to 1."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torchvision.transforms.functional import gaussian_blur


def unevenly_lit(images: Tensor) -> Tensor:
    """The light falls to a tenth from one side to the other."""
    return images * torch.logspace(0, -1, images.shape[3])


SPOILT: dict[str, Callable[[Tensor], Tensor]] = {
    "Clean": lambda images: images,
    "Noise": lambda images: (images + 0.08 * torch.randn_like(images)).clamp(0, 1),
    "Blur": lambda images: gaussian_blur(images, 9, 1.5),
    "Low contrast": lambda images: images.lerp(images.mean((1, 2, 3), keepdim=True), 0.8),
    "Uneven light": unevenly_lit,
}
