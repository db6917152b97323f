"""People 41-102 of the London set, and copies of them under other poses and lights, for fitting and tuning."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cortorch.data import read_image
from cortorch.vision.alignment import face_frame

TESTED = 40  #: so many people come first, and are kept for tests


class Face(NamedTuple):
    image: Tensor  #: (height, width)
    landmarks: Tensor


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def resize(image: Tensor, *sides: int) -> Tensor:
    return functional.interpolate(image[None, None], sides, mode="bilinear", antialias=True)[0, 0]


def read_london(london: Path) -> tuple[list[Face], list[Tensor]]:
    """The neutral views with their published landmarks, and the smiling views, which have none."""
    markup = np.load(london / "landmarks_neutral.npz")
    people = sorted(zip(markup["subject"], markup["landmarks_xy"], strict=True), key=lambda person: person[0])
    neutral, smiling = [], []
    for name, marks in people[TESTED:]:
        points = torch.tensor(marks[[0, 1, 0, 55, 87, 93]]).float()
        points[2] = points[:2].mean(0)
        neutral.append(Face(read_image(london / "neutral" / f"{name}.jpg", grey=True)[0], points))
        smiling.append(read_image(london / "smiling" / f"{name}.jpg", grey=True)[0])
    return neutral, smiling


def mirrored(face: Face) -> Face:
    points = face.landmarks[[1, 0, 2, 3, 5, 4]] * torch.tensor([-1, 1])
    return Face(face.image.flip(1), points + torch.tensor([face.image.shape[1] - 1, 0]))


def unturned(seen: Tensor, yaw: float, pitch: float) -> Tensor:
    """Where each complex point `seen` on a turned head lies on the frontal one, in eye distances from the bridge.

    The head is an ellipsoid with a nose. What is outside it stays in place.
    """
    u, v = seen.real / 1.3, (seen.imag - 0.15) / 1.85
    inside = (1 - u**2 - v**2).clamp(min=0)
    w = inside.sqrt()
    u, w = u * math.cos(yaw) - w * math.sin(yaw), u * math.sin(yaw) + w * math.cos(yaw)
    v = v * math.cos(pitch) - 0.7 * w * math.sin(pitch)
    frontal = torch.complex(1.3 * u, 1.85 * v + 0.15)
    frontal = frontal - 0.3 * (-((frontal - 0.55j).abs() ** 2) / 0.08).exp() * complex(yaw, pitch)
    return torch.where(inside > 0, frontal, seen)


def vary(face: Face, tilt: float = 0.09, turn: float = 0.22, disguise: float = 1.0, size: int = 128) -> Face:
    """The face under another pose, light, sharpness and background.

    Args:
        tilt: the spread of the angle in the picture's plane, in radians.
        turn: the spread of the angle by which the head turns to a side. It nods by half as much.
        disguise: scales the chances of spectacles and of a beard.
    """
    image, points = face
    origin, step = face_frame(points)
    eyes, angle = uniform(30, 40), torch.polar(torch.ones(()), tilt * torch.randn(()).clamp(-2.2, 2.2))
    stretch, (yaw, pitch) = uniform(0.9, 1.1), (turn * torch.randn(2).clamp(-2.2, 2.2)).tolist()
    axis = (torch.arange(size) - size / 2) / eyes
    flat = torch.complex(axis.expand(size, size), axis[:, None].expand(size, size)) * angle
    flat = torch.complex(flat.real, flat.imag / stretch) + 0.4j
    frontal = unturned(flat, yaw, pitch / 2)
    source = origin + step * frontal
    small = resize(image, image.shape[0] // 2, image.shape[1] // 2)
    grid = (torch.view_as_real(source) + 0.5) / torch.tensor(image.shape[::-1]) * 2 - 1
    seen = functional.grid_sample(small[None, None], grid[None], "bicubic", "border", False)[0, 0].clamp(0, 1)

    fine = functional.interpolate(torch.view_as_real(source).permute(2, 0, 1)[None], scale_factor=3, mode="bilinear")[0]
    nearest = torch.cdist(points, fine.flatten(1).T).argmin(1)
    moved = (torch.stack([nearest % (3 * size), nearest // (3 * size)], 1) + 0.5) / 3 - 0.5

    def cloud(cells: int) -> Tensor:
        return resize(torch.rand(cells, cells), size, size)

    if uniform(0, 1) < 0.6 * disguise:
        outside = ((flat.real / 1.3) ** 2 + ((flat.imag - 0.15) / 1.85) ** 2 - 1).mul(8).sigmoid()
        seen = seen.lerp(cloud(int(uniform(2, 20))) * uniform(0.1, 1), outside)
    if uniform(0, 1) < 0.25 * disguise:  # spectacles
        rims = torch.minimum(*((frontal - eye).abs().sub(uniform(0.3, 0.4)).abs() for eye in (-0.5, 0.5)))
        seen = seen * (1 - uniform(0.3, 0.9) * (-((rims / 0.03) ** 2)).exp())
    if uniform(0, 1) < 0.15 * disguise:  # a beard
        seen = seen * (1 - uniform(0.3, 0.7) * (frontal.imag - 0.85).mul(12).sigmoid())
    seen = seen ** uniform(0.6, 1.6) * (1 - uniform(0, 0.7) * cloud(3))
    blur = int(size * uniform(0.4, 1))
    seen = resize(resize(seen, blur, blur), size, size) + uniform(0, 0.015) * torch.randn(size, size)
    return Face((seen / seen.max()).clamp(min=0), moved)
