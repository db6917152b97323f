"""What an aligned face would look like with the head turned, roughly."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from cortorch.vision.alignment import crop_places, crop_points

#: Sideways (real) and up or down (imaginary), in radians. The first few are also taken of the mirror image.
TURNS = (0, 0.2, -0.2, 0.4, -0.4, 0.2j, -0.2j, 0.3 + 0.15j, 0.3 - 0.15j, -0.3 + 0.15j, -0.3 - 0.15j)
_MIRRORED = 3
_OTHER_SIDE = [1, 0, 2, 3, 5, 4]  # each landmark's mirror image


def _depth(points: Tensor) -> Tensor:
    """How far complex `points` stand out before the eyes, on an egg with a nose. All is in eye distances."""
    egg = (1 - (points.real / 1.25) ** 2 - ((points.imag - 0.3) / 2.2) ** 2).clamp(min=0).sqrt()
    return egg - 0.9 + 0.25 * (-(points - 0.55j).abs().square() / 0.08).exp()


def turned_views(face: Tensor, landmarks: Tensor, eye_distance: float) -> tuple[Tensor, Tensor]:
    """Images (views, channels, size, size) and landmarks (views, 6, 2) from `align_face`'s. The first is unchanged."""
    size = face.shape[-1]
    mirrored = landmarks[_OTHER_SIDE].clone()
    mirrored[:, 0] = size - 1 - mirrored[:, 0]
    images = torch.stack([face] * len(TURNS) + [face.flip(2)] * _MIRRORED)
    points = crop_points(torch.stack([landmarks] * len(TURNS) + [mirrored] * _MIRRORED), eye_distance, size)
    turns = torch.tensor(TURNS + TURNS[:_MIRRORED]).to(points)
    axis = torch.arange(size).to(face)
    pixels = crop_points(torch.stack(torch.meshgrid(axis, axis, indexing="xy"), 2), eye_distance, size)
    sources = crop_places(pixels + _depth(pixels) * turns[:, None, None], eye_distance, size)
    turned = functional.grid_sample(images, (2 * sources + 1) / size - 1, "bicubic", "border", align_corners=False)
    return turned, crop_places(points - _depth(points) * turns[:, None], eye_distance, size)
