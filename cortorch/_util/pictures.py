"""A PIL image's pixels as an array or a tensor."""

from __future__ import annotations

import numpy as np
import torch
from PIL import Image
from torch import Tensor


def values_of(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image, dtype=np.float32)[None]
        return values if image.mode == "F" else values / np.float32(65535)
    grey = image.mode in ("1", "L", "LA")
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image.convert("L" if grey else "RGB"))).transpose(2, 0, 1)


def from_0_to_1(stored: np.ndarray) -> Tensor:
    low, high = (0.0, 255.0) if stored.dtype == np.uint8 else (min(float(stored.min()), 0), max(float(stored.max()), 1))
    return torch.from_numpy(stored).to(torch.get_default_dtype(), copy=True).sub_(low).div_(high - low)


def pixels_of(image: Image.Image) -> Tensor:
    """(channels, height, width) from 0 to 1."""
    return from_0_to_1(np.array(values_of(image), order="C"))
