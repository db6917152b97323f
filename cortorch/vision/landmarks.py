"""Finding faces and their landmarks.

dlib's detector proposes boxes. Each box starts a few steps of linear regression, from the Gabor jets at the present
landmarks to better landmarks. A linear judge then scores the jets where those end.

`tools/fit_face_model.py` fits the starts, the regressions and the judge in `face_model.safetensors`, to people 41-102
of the Face Research Lab London Set (DeBruine and Jones 2017, CC BY 4.0).
"""

from __future__ import annotations

import functools
import math
from importlib import resources
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.precision import full_precision
from cortorch.vision._detector import Box, detect
from cortorch.vision._images import Picture, as_photo, evened
from cortorch.vision.alignment import LANDMARKS, crop, crop_places, face_frame, to_complex
from cortorch.vision.gabor import GaborJets

PROPOSED = -0.7  #: the least score of a box that is looked at
_REFINE_EYES, _REFINE_SIZE = 24.0, 72
_BOX_WEIGHT = 4.0  # what a point of the detector's score adds to the judge's log odds
_FACE, _FURTHER, _SURE = -3.5, -1.0, 2.0  # the least total score of a face, of a second one, and to end the search
# The detector needs 26 pixels between the eyes. Each search scales the picture to a longer side of so many pixels,
# and by no more than a factor.
_COARSE, _GROUP, _FINE = (640, 1.5), (2600, 2.0), (2600, 2.6)
_SHADE = 12  # pixels of a search's picture, over which light is evened out


class _Face(NamedTuple):
    score: float
    landmarks: Tensor


@functools.cache
def _model() -> dict[str, Tensor]:
    tensors = safetensors.torch.load(resources.files(__package__).joinpath("face_model.safetensors").read_bytes())
    return {name: tensor.float() for name, tensor in tensors.items()}


def first_guess(box: Box, starts: Tensor) -> Tensor:
    """The landmarks of a typical face in `box`. `starts` (poses, 6, 2) has them in sides from the centre."""
    return torch.view_as_real(box.centre + box.side * to_complex(starts[box.pose]))


def refine_features(image: Tensor, landmarks: Tensor) -> Tensor:
    """Amplitude and phase at the landmarks, and amplitude on a grid over the face, as one vector."""
    origin, step = face_frame(landmarks)
    face = crop(image[None], origin, step, _REFINE_EYES, _REFINE_SIZE)
    grid = [complex(x, y) for y in (-0.35, 0.3, 0.8, 1.35) for x in (-0.6, -0.2, 0.2, 0.6)]
    points = torch.cat([(to_complex(landmarks) - origin) / step, torch.tensor(grid, dtype=torch.complex64)])
    places = crop_places(points, _REFINE_EYES, _REFINE_SIZE).clamp(0, _REFINE_SIZE - 1)
    waves = GaborJets(5, 6, sigma=0.7 * math.pi, dtype=torch.float32).responses(face[None], places)[0]
    waves = waves / (waves.abs().norm(dim=1, keepdim=True) + 0.01)
    phases = torch.view_as_real(waves[: len(landmarks)])
    return torch.cat([waves.abs().flatten(), phases.flatten(), image.new_ones(1)])


def refine(image: Tensor, landmarks: Tensor, regression: Tensor) -> Tensor:
    """One step towards the true landmarks. `regression` gives the moves in eye distances."""
    moves = to_complex((refine_features(image, landmarks) @ regression).view(-1, 2))
    return landmarks + torch.view_as_real(moves * face_frame(landmarks)[1])


def _judge(grey: Tensor, box: Box) -> _Face:
    model = _model()
    landmarks = first_guess(box, model["starts"])
    for regression in model["regressions"]:
        landmarks = refine(grey, landmarks, regression)
    return _Face(_BOX_WEIGHT * box.score + float(refine_features(grey, landmarks) @ model["judge"]), landmarks)


def _look(grey: Tensor, search: tuple[int, float], quarter_turns: int, only_one: bool) -> list[_Face]:
    side, most = search
    faces = []
    for box in detect(grey, min(side / max(grey.shape), most), quarter_turns, PROPOSED):
        faces.append(_judge(grey, box))
        if only_one and faces[-1].score > _SURE:
            break
    return [face for face in faces if face.score > _FACE]


def _look_in_shadow(grey: Tensor, search: tuple[int, float], only_one: bool) -> list[_Face]:
    """No face from here outranks one that is sure in the light as it is."""
    faces = _look(evened(grey, _SHADE / min(search[0] / max(grey.shape), search[1])), search, 0, only_one)
    return [face._replace(score=min(face.score, _SURE + 1e-3)) for face in faces]


def _search(image: Tensor, only_one: bool) -> list[Tensor]:
    """The faces' landmarks, the likeliest first. The search goes on, finer and turned, until one face is sure.

    Some of a group may stand in shadow. A lone face is sought there only if none shows in the light as it is.
    """
    with torch.no_grad(), full_precision():
        grey = GaborJets(dtype=torch.float32)._grey(image[None].cpu().float())[0].clamp(min=0)
        grey = grey / grey.amax().clamp(min=1e-6)
        first = _COARSE if only_one else _GROUP
        found = _look(grey, first, 0, only_one)
        if not only_one:
            found += _look_in_shadow(grey, first, only_one)
        for search, quarter_turns in ((_COARSE, 2), (_COARSE, 1), (_COARSE, 3), (_FINE, 0)):
            if any(face.score > _SURE for face in found):
                break
            found += _look(grey, search, quarter_turns, only_one)
        if only_one and not found:
            found += _look_in_shadow(grey, first, only_one)
    kept: list[Tensor] = []
    for face in sorted(found, key=lambda face: -face.score):
        if not kept or (face.score > _FURTHER and not any(_overlap(face.landmarks, other) for other in kept)):
            kept.append(face.landmarks)
    last = torch.tensor([image.shape[2], image.shape[1]]) - 1
    return [landmarks.clamp(min=0).minimum(last) for landmarks in kept]


def _overlap(one: Tensor, other: Tensor) -> bool:
    eyes = max(float(face_frame(landmarks)[1].abs()) for landmarks in (one, other))
    return float((one.mean(0) - other.mean(0)).norm()) < 1.2 * eyes


def find_landmarks(image: Picture) -> Tensor:
    """The eyes, the bridge, the base of the nose and the mouth's corners of the face in `image`.

    The head may be tilted by 30° and turned a little, and the photo may be on its side or upside down. The face may
    be anywhere, with at least 10 pixels between the eyes, and at least 1% of the picture's longer side. Of several
    faces, a large clear one is taken.

    Args:
        image: a path, a PIL image, an array, or a tensor as :func:`cortorch.data.read_image` gives.

    Returns:
        (6, 2), x then y in pixels, in the order of :data:`LANDMARKS`. "Left" is on the left once the face is upright.

    Raises:
        InputError: if there is no face.
    """
    image = as_photo("find_landmarks", image)
    if not (faces := _search(image, only_one=True)):
        raise check.fail("find_landmarks", "no face was found.")
    return faces[0].to(image.device)


def find_faces(image: Picture) -> Tensor:
    """The landmarks (faces, 6, 2) of every face in `image`, from left to right. There may be none.

    It is :func:`find_landmarks` for a group photo. A face needs 13 pixels between the eyes.
    """
    image = as_photo("find_faces", image)
    faces = sorted(_search(image, only_one=False), key=lambda landmarks: float(landmarks[2, 0]))
    return (torch.stack(faces) if faces else torch.zeros(0, len(LANDMARKS), 2, dtype=torch.float32)).to(image.device)


def only_face(owner: str, image: Tensor) -> Tensor:
    """The landmarks of the one face in a photo that is to be learned."""
    if len(faces := find_faces(image)) != 1:
        raise check.fail(owner, f"it shows {len(faces)} faces. Crop it to one." if len(faces) else "no face was found.")
    return faces[0]
