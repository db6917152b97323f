"""Where the faces in a picture are, roughly, by dlib's HOG detector (King 2009)."""

from __future__ import annotations

import functools
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cortorch._util import checks as check

POSES = 5  #: the detector's filters: frontal, turned either way, and tilted either way
_MARGIN = 24  # pixels added on each side, so that a face that fills the picture has room
_IN_USE = threading.Lock()  # the detector keeps the picture in itself, and two threads in it crash the process


class NoDetectorError(check.InputError, ImportError):
    """dlib has no wheel for some platforms, and is not installed there."""


class Box(NamedTuple):
    """A square around what may be a face."""

    centre: complex  #: x + iy, in the picture's pixels
    side: complex  #: from its left edge to its right, as the face would have them upright
    pose: int
    score: float  #: above 0 is likely a face


@functools.cache
def _detector() -> Any:
    try:
        import dlib
    except ImportError as error:
        advice = "Install it with `pip install dlib`, which needs CMake and a C++ compiler, or give the landmarks"
        raise NoDetectorError(f"finding faces needs dlib, which cannot be imported ({error}). {advice}.") from None
    return dlib.get_frontal_face_detector()


def detect(grey: Tensor, scale: float, quarter_turns: int, least: float) -> list[Box]:
    """The boxes that score above `least` in `grey` (height, width), once that is scaled and turned anticlockwise."""
    height, width = grey.shape
    rows, columns = max(round(height * scale), 1), max(round(width * scale), 1)
    level = grey[None, None]
    if (rows, columns) != (height, width):
        level = functional.interpolate(level, (rows, columns), mode="bilinear", antialias=scale < 1)
    level = functional.pad(level, [_MARGIN] * 4, mode="replicate")[0, 0]
    pixels = np.ascontiguousarray(np.rot90((255 * level).round().to(torch.uint8).numpy(), quarter_turns))
    middle = complex(pixels.shape[1] - 1, pixels.shape[0] - 1) / 2
    back = 1j**quarter_turns  # with y pointing down, this turns clockwise
    boxes = []
    with _IN_USE:
        detected = _detector().run(pixels, 0, least)
    for found, score, pose in zip(*detected, strict=True):
        offset = (complex(found.left() + found.right(), found.top() + found.bottom()) / 2 - middle) * back
        offset = complex(offset.real * width / columns, offset.imag * height / rows)
        centre = offset + complex(width - 1, height - 1) / 2
        boxes.append(Box(centre, back * found.width() / scale, int(pose), score))
    return boxes
