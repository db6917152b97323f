"""Finding a face and its landmarks by matching Gabor jets.

A linear template over a grid of jets is slid over the image at every size. Each of its best matches starts a
few steps of linear regression from the jets at the present landmarks to better landmarks, and a second
template judges the jets where those end. `face_model.safetensors` holds all three.
 `tools/fit_face_model.py` fits it to people 41-102 of the Face Research Lab London Set
(DeBruine and Jones 2017, CC BY 4.0).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from importlib import resources

import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional

from cortorch import _checks as check
from cortorch.vision.alignment import TYPICAL_FACE, crop, crop_places, face_frame, to_complex
from cortorch.vision.gabor import GaborJets

SEARCH_EYES, STRIDE, WINDOW = 12.0, 2, 13  # pixels between the eyes, pixels between jets, jets a side
BRIDGE = (6, 4)  # its jet in the window
_LARGEST_LEVEL, _LEVEL_STEP, _MARGIN = 1280, 2 ** (1 / 5), 6
_FACE, _SURE = -14.0, 3.0  # the least total score of a face; a template score that ends the search
_CANDIDATES = 4
_REFINE_EYES, _REFINE_SIZE = 24.0, 72


def search_features(image: Tensor) -> Tensor:
    """Jets and shading (features, rows, columns) of a grey (height, width) image, scaled by local contrast."""
    jets = GaborJets(3, 6, sigma=math.pi, normalize=False, stride=STRIDE)(image[None, None])

    def smooth(x: Tensor, size: int, stride: int = 1) -> Tensor:
        return functional.avg_pool2d(x, size, stride, size // 2, count_include_pad=False)

    contrast = smooth(jets.square().sum(1, keepdim=True), 3).sqrt() + 0.004
    shading = smooth(image[None, None], 3, STRIDE) - smooth(image[None, None], 9, STRIDE)
    return torch.cat([(jets / contrast).sqrt(), (shading / contrast).tanh() / 2], 1)[0]


def pyramid(image: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """`search_features` from the smallest copy of `image` to the largest, with the (x, y) scale of each."""
    height, width = image.shape
    scale = 1.6 * SEARCH_EYES / min(height, width)
    while scale <= 1.2 and scale * max(height, width) <= _LARGEST_LEVEL:
        sides = [round(height * scale), round(width * scale)]
        level = functional.interpolate(image[None, None], sides, mode="bilinear", antialias=True)
        padded = functional.pad(level, [_MARGIN] * 4, mode="replicate")[0, 0]
        yield search_features(padded), torch.tensor([sides[1] / width, sides[0] / height])
        scale *= _LEVEL_STEP


def window_frame(row: Tensor, column: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The bridge (complex) and the eye distance, in the image, of a face that fills these windows."""
    place = (torch.stack([column, row], -1) + torch.tensor(BRIDGE)) * STRIDE - _MARGIN
    return to_complex((place + 0.5) / scale - 0.5), SEARCH_EYES / scale.mean()


def refine_features(image: Tensor, landmarks: Tensor) -> Tensor:
    """Amplitude and phase at the landmarks, and amplitude on a grid over the face, as one vector."""
    origin, step = face_frame(landmarks)
    face = crop(image[None], origin, step, _REFINE_EYES, _REFINE_SIZE)
    grid = torch.tensor([complex(x, y) for y in (-0.35, 0.3, 0.8, 1.35) for x in (-0.6, -0.2, 0.2, 0.6)])
    places = crop_places(torch.cat([(to_complex(landmarks) - origin) / step, grid]), _REFINE_EYES, _REFINE_SIZE)
    waves = GaborJets(5, 6, sigma=0.7 * math.pi).responses(face[None], places.clamp(0, _REFINE_SIZE - 1))[0]
    waves = waves / (waves.abs().norm(dim=1, keepdim=True) + 0.01)
    return torch.cat([waves.abs().flatten(), torch.view_as_real(waves[: len(landmarks)]).flatten(), torch.ones(1)])


def refine(image: Tensor, landmarks: Tensor, regression: Tensor) -> Tensor:
    """One step towards the true landmarks. `regression` gives the moves in eye distances."""
    moves = to_complex((refine_features(image, landmarks) @ regression).view(-1, 2))
    return landmarks + torch.view_as_real(moves * face_frame(landmarks)[1])


@functools.cache
def _model() -> dict[str, Tensor]:
    tensors = safetensors.torch.load(resources.files(__package__).joinpath("face_model.safetensors").read_bytes())
    return {name: tensor.float() for name, tensor in tensors.items()}


def typical_landmarks(origin: Tensor, distance: Tensor) -> Tensor:
    """An upright typical face with its bridge at the complex `origin`."""
    return torch.view_as_real(origin + distance * to_complex(torch.tensor(TYPICAL_FACE)))


def _search(image: Tensor) -> tuple[float, Tensor]:
    """The likeliest face: its score, in log odds, and its landmarks."""
    model, candidates, sure = _model(), [], 0
    for features, scale in pyramid(image):
        scores = functional.conv2d(features[None], model["template"], model["bias"])[0, 0]
        row, column = torch.unravel_index(scores.argmax(), scores.shape)
        # The more windows a level has, the better its best one is by chance alone.
        odds = float(scores.max()) - math.log(scores.numel())
        candidates.append((odds, typical_landmarks(*window_frame(row, column, scale))))
        sure += bool(sure or scores.max() > _SURE)
        if sure > 2:
            break
    judged = [(-math.inf, torch.empty(0))]
    for odds, landmarks in sorted(candidates, key=lambda candidate: -candidate[0])[:_CANDIDATES]:
        for regression in model["regressions"]:
            landmarks = refine(image, landmarks, regression)
        judged.append((odds + float(refine_features(image, landmarks) @ model["judge"]), landmarks))
    return max(judged, key=lambda candidate: candidate[0])


@torch.no_grad()
def find_landmarks(image: Tensor) -> Tensor:
    """The eyes, the bridge, the base of the nose and the mouth's corners of the face in `image`.

    The face must be roughly frontal and upright. It may be anywhere, with at least 10 pixels between the
    eyes, and at least 1% of the picture's longer side. Of several faces, a large clear one is taken.

    Args:
        image: (channels, height, width) from 0 to 1, as :func:`cortorch.data.read_image` gives.

    Returns:
        (6, 2), x then y in pixels, in the order of :data:`LANDMARKS`.

    Raises:
        InputError: if there is no face.
    """
    check.shape("find_landmarks", "image", image, ("channels", "height", "width"))
    grey = GaborJets()._grey(image[None].cpu())[0]
    grey = grey / grey.amax().clamp(min=1e-6)
    score, landmarks = _search(grey)
    if score < _FACE:
        raise check.fail("find_landmarks", "no face was found.")
    last = torch.tensor([image.shape[2], image.shape[1]]) - 1
    return landmarks.clamp(min=0).minimum(last).to(image.device)
