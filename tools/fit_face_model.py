"""Fit cortorch/vision/face_model.safetensors: the starts, the regressions and the judge of `find_landmarks`.

    python tools/fit_face_model.py LONDON_FOLDER CIFAR_TRAIN_NPZ

Faces are people 41-102 of the Face Research Lab London Set (DeBruine and Jones 2017), which leaves people
1-40 to test on. Their smiling views have no published landmarks: those are model-labelled, by regressions
fitted here. What is not a face comes from CIFAR-10, scikit-learn's two sample photos, and faces the wrong way up.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from altered_faces import Face, mirrored, read_london, resize, vary
from sklearn.datasets import load_sample_images
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from cortorch.vision import landmarks as finder
from cortorch.vision._detector import POSES, Box, detect
from cortorch.vision.alignment import face_frame, to_complex

Sample = tuple[Face, Box]


def detected_copies(faces: list[Face], copies: int) -> list[Sample]:
    """Altered copies of each face, half of them mirrored and a third strongly tilted, with the detector's box."""
    samples = []
    for face in faces:
        for copy in range(copies):
            varied = vary(mirrored(face) if copy % 2 else face, tilt=0.12 if copy % 3 else 0.35)
            boxes = detect(varied.image, 1.0 + 0.4 * float(torch.rand(())), 0, finder.PROPOSED)
            bridge, step = face_frame(varied.landmarks)
            if boxes and abs(boxes[0].centre - (bridge + 0.4j * step)) < 0.6 * step.abs():
                samples.append((varied, boxes[0]))
    return samples


def fit_starts(samples: list[Sample]) -> Tensor:
    places = torch.stack([(to_complex(face.landmarks) - box.centre) / box.side for face, box in samples])
    poses = torch.tensor([box.pose for _, box in samples])
    return torch.view_as_real(torch.stack([places[poses == pose].mean(0) for pose in range(POSES)]))


def fit_regressions(samples: list[Sample], starts: Tensor, steps: int) -> Tensor:
    truth = torch.stack([face.landmarks for face, _ in samples])
    guesses = torch.stack([finder.first_guess(box, starts) for _, box in samples]) + torch.randn(len(truth), 1, 2)
    regressions = []
    for _ in range(steps):
        pairs = zip(samples, guesses, strict=True)
        x = torch.stack([finder.refine_features(face.image, guess) for (face, _), guess in pairs])
        frames = face_frame(guesses)[1][:, None]
        y = torch.view_as_real(to_complex(truth - guesses) / frames).flatten(1)
        regressions.append(torch.linalg.solve(x.T @ x + 15 * torch.eye(x.shape[1]), x.T @ y))
        moves = torch.view_as_real(to_complex((x @ regressions[-1]).view(len(x), -1, 2)) * frames)
        # A little noise, or later steps would meet only the errors of faces that were fitted to.
        guesses = guesses + moves + 0.8 * torch.randn(moves.shape)
    return torch.stack(regressions)


def fit_judge(samples: list[Sample], others: list[Tensor], starts: Tensor, regressions: Tensor) -> Tensor:
    def settled(image: Tensor, box: Box) -> Tensor:
        points = finder.first_guess(box, starts)
        for regression in regressions:
            points = finder.refine(image, points, regression)
        return finder.refine_features(image, points)

    x = [settled(face.image, box) for face, box in samples]
    x += [settled(image, box) for image in others for box in detect(image, 1.3, 0, -1.2)[:12]]
    model = LogisticRegression(C=0.3, max_iter=300).fit(torch.stack(x).numpy(), np.arange(len(x)) < len(samples))
    judge = torch.tensor(model.coef_[0]).float()
    judge[-1] += float(model.intercept_[0])  # the last feature is 1
    print(f"The judge saw {len(samples)} faces and {len(x) - len(samples)} others.")
    return judge


def main(london: Path, cifar: Path) -> None:
    torch.manual_seed(0)
    neutral, smiling = read_london(london)
    samples = detected_copies(neutral, 48)
    starts = fit_starts(samples)
    regressions = fit_regressions(samples, starts, 3)
    labelled = []
    for image, (_, points) in zip(smiling, neutral, strict=True):
        for regression in regressions[[0, 0, 1, 2]]:
            points = finder.refine(image, points, regression)
        labelled.append(Face(image, points))
    samples += detected_copies(labelled, 18)
    regressions = fit_regressions(samples, starts, 4)

    tiles = torch.tensor(np.load(cifar)["images"]).float().mean(3)[torch.randperm(10000)[:1600]] / 255
    mosaics = tiles.view(100, 4, 4, 32, 32).permute(0, 1, 3, 2, 4).reshape(100, 128, 128)
    others = [resize(mosaic, 320, 320) for mosaic in mosaics]
    others += [torch.tensor(photo).float().mean(2) / 255 for photo in load_sample_images().images]
    others += [face.image.rot90((2, 2, 1, 3)[i % 4]) for i, (face, _) in enumerate(samples[::7])]
    judge = fit_judge(samples[::4], others, starts, regressions)
    tensors = {"starts": starts, "regressions": regressions.half().contiguous(), "judge": judge}
    safetensors.torch.save_file(tensors, Path(finder.__file__).with_name("face_model.safetensors"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
