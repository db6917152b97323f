"""Bringing a face to a standard place, size and tilt."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from cortorch._util import checks as check

LANDMARKS = ("left_eye", "right_eye", "bridge", "nose", "left_mouth", "right_mouth")  # left in the picture
#: Where they lie in a typical face, in eye distances from the bridge.
TYPICAL_FACE = ((-0.5, 0.0), (0.5, 0.0), (0.0, 0.0), (0.0, 0.72), (-0.4, 1.1), (0.4, 1.1))
_CENTRE = 0.4j  # of a crop


def to_complex(points: Tensor) -> Tensor:
    return torch.complex(points[..., 0], points[..., 1])


def face_frame(landmarks: Tensor) -> tuple[Tensor, Tensor]:
    """The bridge, and the step from the left eye to the right one, as complex numbers."""
    left, right = to_complex(landmarks)[..., :2].unbind(-1)
    return (left + right) / 2, right - left


def crop_places(points: Tensor, eye_distance: float, size: int) -> Tensor:
    """Pixels in a crop, for complex `points` in eye distances from the bridge."""
    return torch.view_as_real((points - _CENTRE) * eye_distance) + (size - 1) / 2


def crop_points(places: Tensor, eye_distance: float, size: int) -> Tensor:
    """The inverse of `crop_places`."""
    return to_complex(places - (size - 1) / 2) / eye_distance + _CENTRE


def crop(image: Tensor, origin: Tensor, step: Tensor, eye_distance: float, size: int) -> Tensor:
    """A square of `image` (channels, height, width) around the face frame `origin`, `step`."""
    axis = (torch.arange(size, device=image.device, dtype=image.dtype) - (size - 1) / 2) / eye_distance
    square = torch.complex(axis.expand(size, size), axis[:, None].expand(size, size)) + _CENTRE
    places = torch.view_as_real(origin + step * square)
    # Cut the region out first, so that a small face in a large photo is cheap to scale.
    last = places.new_tensor([image.shape[2], image.shape[1]]) - 1
    margin = 2 * float(step.abs()) / eye_distance + 1
    left, top = (places.amin((0, 1)) - margin).clamp(min=0).minimum(last).long().tolist()
    right, bottom = (places.amax((0, 1)) + margin).clamp(min=0).minimum(last).long().tolist()
    region = image[None, :, top : bottom + 1, left : right + 1]
    grid = (places - places.new_tensor([left, top]) + 0.5) / places.new_tensor([region.shape[3], region.shape[2]])
    if (shrink := float(step.abs()) / eye_distance) > 1.1:
        sides = [max(round(side / shrink), 1) for side in region.shape[2:]]
        region = functional.interpolate(region, sides, mode="bilinear", antialias=True)
    return functional.grid_sample(region, 2 * grid[None] - 1, "bicubic", "border", align_corners=False)[0]


def align_face(image: Tensor, landmarks: Tensor, eye_distance: float = 34.0, size: int = 128) -> tuple[Tensor, Tensor]:
    """Crop a face so that its eyes are level and `eye_distance` pixels apart.

    Args:
        image: (channels, height, width)
        landmarks: (points, 2) as x, y in pixels. The first two are the eyes, the picture's left one first.

    Returns:
        The crop (channels, size, size), and the landmarks in it.
    """
    check.shape("align_face", "image", image, ("channels", "height", "width"))
    check.shape("align_face", "landmarks", landmarks, ("points", 2))
    check.bounded("align_face", "landmarks", landmarks)
    landmarks = landmarks.to(image)
    if len(landmarks) < 2 or float((landmarks[0] - landmarks[1]).norm()) < 2:
        raise check.fail("align_face", "the first two landmarks must be the eyes, at least 2 pixels apart.")
    origin, step = face_frame(landmarks)
    places = crop_places((to_complex(landmarks) - origin) / step, eye_distance, size)
    return crop(image, origin, step, eye_distance, size), places
