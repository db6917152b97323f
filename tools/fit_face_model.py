"""Fit cortorch/vision/face_model.safetensors, the templates and regressions of `find_landmarks`.

    python tools/fit_face_model.py LONDON_FOLDER CIFAR_TRAIN_NPZ

Faces are people 41-102 of the Face Research Lab London Set (DeBruine and Jones 2017), which leaves people
1-40 to test on. Their smiling views have no published landmarks: those are model-labelled, by the regressions
fitted here. What is not a face comes from CIFAR-10, scikit-learn's two sample photos, and noise.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from sklearn.datasets import load_sample_images
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn import functional

from cortorch.data import read_image
from cortorch.vision import landmarks as finder
from cortorch.vision.alignment import face_frame, to_complex

Face = tuple[Tensor, Tensor]


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def resize(image: Tensor, *sides: int) -> Tensor:
    return functional.interpolate(image[None, None], sides, mode="bilinear", antialias=True)[0, 0]


def vary(image: Tensor, points: Tensor, size: int = 128) -> Face:
    """The face under another pose, light, sharpness and background."""
    if uniform(0, 1) < 0.5:
        image, points = image.flip(1), points[[1, 0, 2, 3, 5, 4]] * torch.tensor([-1, 1])
        points = points + torch.tensor([image.shape[1] - 1, 0])
    origin, step = face_frame(points)
    eyes, turn = uniform(30, 40), torch.polar(torch.ones(()), 0.09 * torch.randn(()))
    stretch, yaw, pitch = uniform(0.85, 1.1), 0.13 * float(torch.randn(())), 0.08 * float(torch.randn(()))
    axis = (torch.arange(size) - size / 2) / eyes
    flat = torch.complex(axis.expand(size, size), axis[:, None].expand(size, size) / stretch) * turn + 0.4j
    # A rough relief, of a head and a nose, which a turn of the head shifts sideways.
    relief = (-((flat - 0.5j).abs() ** 2) / 1.5).exp() + 0.5 * (-((flat - 0.55j).abs() ** 2) / 0.1).exp()
    source = origin + step * (flat + relief * complex(yaw, pitch))
    small = resize(image, image.shape[0] // 2, image.shape[1] // 2)
    grid = (torch.view_as_real(source) + 0.5) / torch.tensor(image.shape[::-1]) * 2 - 1
    face = functional.grid_sample(small[None, None], grid[None], "bicubic", "border", False)[0, 0].clamp(0, 1)

    fine = functional.interpolate(torch.view_as_real(source).permute(2, 0, 1)[None], scale_factor=3, mode="bilinear")[0]
    nearest = torch.cdist(points, fine.flatten(1).T).argmin(1)
    moved = (torch.stack([nearest % (3 * size), nearest // (3 * size)], 1) + 0.5) / 3 - 0.5

    def cloud(cells: int) -> Tensor:
        return resize(torch.rand(cells, cells), size, size)

    if uniform(0, 1) < 0.6:
        outside = ((flat.real / 1.1) ** 2 + ((flat.imag - 0.4) / 1.5) ** 2 - 1).mul(8).sigmoid()
        face = face.lerp(cloud(int(uniform(2, 20))) * uniform(0.1, 1), outside)
    if uniform(0, 1) < 0.25:  # spectacles
        rims = torch.minimum(*((flat - eye).abs().sub(uniform(0.3, 0.4)).abs() for eye in (-0.5 + 0.05j, 0.5 + 0.05j)))
        face = face * (1 - uniform(0.3, 0.9) * (-((rims / 0.03) ** 2)).exp())
    if uniform(0, 1) < 0.15:  # a beard
        face = face * (1 - uniform(0.3, 0.7) * (flat.imag - 0.85).mul(12).sigmoid())
    face = face ** uniform(0.6, 1.6) * (1 - uniform(0, 0.7) * cloud(3))
    blur = int(size * uniform(0.4, 1))
    face = resize(resize(face, blur, blur), size, size) + uniform(0, 0.015) * torch.randn(size, size)
    return face / face.max(), moved


def fit_regressions(faces: list[Face]) -> Tensor:
    samples = [vary(*face) for face in faces for _ in range(60)]
    guesses = []
    for _, points in samples:
        origin, step = face_frame(points)
        off = 0.09 * torch.randn((), dtype=torch.complex64) * 2**0.5
        guesses.append(finder.typical_landmarks(origin + step.abs() * off, step.abs() * (1 + 0.1 * torch.randn(()))))
    regressions = []
    for _ in range(3):
        pairs = list(zip(samples, guesses, strict=True))
        x = torch.stack([finder.refine_features(image, guess) for (image, _), guess in pairs])
        steps = torch.stack([face_frame(guess)[1] for guess in guesses])[:, None]
        y = torch.view_as_real(torch.stack([to_complex(true - guess) for (_, true), guess in pairs]) / steps).flatten(1)
        regressions.append(torch.linalg.solve(x.T @ x + 15 * torch.eye(x.shape[1]), x.T @ y))
        moves = torch.view_as_real(to_complex((x @ regressions[-1]).view(len(x), -1, 2)) * steps)
        # A little noise, or later steps would meet only the errors of faces that were fitted to.
        guesses = list(torch.stack(guesses) + moves + 0.8 * torch.randn(moves.shape))
    return torch.stack(regressions)


def windows(features: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    views = features.unfold(1, finder.WINDOW, 1).unfold(2, finder.WINDOW, 1)
    return views[:, rows, columns].transpose(0, 1).flatten(1)


def fit_template(faces: list[Face], scenes: list[Tensor]) -> tuple[Tensor, Tensor]:
    positives, levels = [], []  # a level: its features, and which of its windows hold no face
    pictures = [vary(*face) for face in faces for _ in range(10)] + [(scene, None) for scene in scenes]
    for index, (image, points) in enumerate(pictures):
        for features, scale in finder.pyramid(image):
            sides = (torch.arange(side - finder.WINDOW + 1) for side in features.shape[1:])
            rows, columns = torch.meshgrid(*sides, indexing="ij")
            if points is None:
                levels.append((features, rows >= 0))
                continue
            origin, distance = finder.window_frame(rows, columns, scale)
            bridge, step = face_frame(points)
            off, ratio = (origin - bridge).abs() / step.abs(), float((distance / step.abs()).log())
            if abs(ratio) < 0.1:
                positives.append(windows(features, *(off == off.min()).nonzero().T))
            if index % 5 == 0:
                levels.append((features, (off > 0.35) | (abs(ratio) > 0.3)))
            elif ratio < -0.1:
                break
    shape = (1, len(levels[0][0]), finder.WINDOW, finder.WINDOW)
    template, bias, negatives = torch.randn(shape), torch.zeros(1), []
    for _ in range(4):  # each round adds the windows that the last template liked best
        for features, free in levels:
            scores = functional.conv2d(features[None], template, bias)[0, 0].masked_fill(~free, -torch.inf).flatten()
            top = scores.topk(1 + len(scores) // 1000)
            chosen = top.indices[top.values > -5]
            negatives.append(windows(features, chosen // free.shape[1], chosen % free.shape[1]))
        x, count = torch.cat(positives + negatives), sum(map(len, positives))
        model = LogisticRegression(C=0.05, max_iter=300).fit((x - x.mean(0)).numpy(), np.arange(len(x)) < count)
        template = torch.tensor(model.coef_).float().view(shape)
        bias = torch.tensor(model.intercept_).float() - x.mean(0) @ template.flatten()
    return template, bias


def fit_judge(faces: list[Face], scenes: list[Tensor], template: Tensor, regressions: Tensor) -> Tensor:
    def settled(image: Tensor, points: Tensor) -> Tensor:
        for regression in regressions:
            points = finder.refine(image, points, regression)
        return finder.refine_features(image, points)

    varied = [vary(*face) for face in faces for _ in range(10)]
    x = [settled(image, points + 2 * torch.randn(2)) for image, points in varied]
    for image, points in [(scene, None) for scene in scenes] + varied[::6]:
        for features, scale in finder.pyramid(image):
            scores = functional.conv2d(features[None], template)[0, 0]
            for best in scores.flatten().topk(1 + min(scores.numel() // 1500, 2)).indices:
                origin, distance = finder.window_frame(*torch.unravel_index(best, scores.shape), scale)
                if points is None or distance < 0.6 * face_frame(points)[1].abs():
                    x.append(settled(image, finder.typical_landmarks(origin, distance)))
    model = LogisticRegression(C=0.3, max_iter=300).fit(torch.stack(x).numpy(), np.arange(len(x)) < len(varied))
    judge = torch.tensor(model.coef_[0]).float()
    judge[-1] += float(model.intercept_[0])  # the last feature is 1
    return judge


def main(london: Path, cifar: Path) -> None:
    torch.manual_seed(0)
    markup = np.load(london / "landmarks_neutral.npz")
    neutral, smiling = [], []
    for name, marks in sorted(zip(markup["subject"], markup["landmarks_xy"], strict=True), key=lambda p: p[0])[40:]:
        points = torch.tensor(marks[[0, 1, 0, 55, 87, 93]]).float()
        points[2] = points[:2].mean(0)
        neutral.append((read_image(london / "neutral" / f"{name}.jpg", grey=True)[0], points))
        smiling.append(read_image(london / "smiling" / f"{name}.jpg", grey=True)[0])
    regressions = fit_regressions(neutral)
    faces = list(neutral)
    for image, (_, points) in zip(smiling, neutral, strict=True):
        for regression in regressions[[0, 0, 1, 2]]:
            points = finder.refine(image, points, regression)
        faces.append((image, points))

    tiles = torch.tensor(np.load(cifar)["images"]).float().mean(3)[torch.randperm(10000)[:3200]] / 255
    scenes = list(tiles.view(50, 8, 8, 32, 32).permute(0, 1, 3, 2, 4).reshape(50, 256, 256))
    scenes += [torch.tensor(photo).float().mean(2) / 255 for photo in load_sample_images().images]
    scenes += [resize(torch.rand(cells, cells), 200, 200) for cells in (2, 10, 30, 100, 200)]
    template, bias = fit_template(faces, scenes)
    tensors = {"template": template, "bias": bias, "regressions": regressions.half().contiguous()}
    tensors["judge"] = fit_judge(faces, scenes, template, regressions)
    safetensors.torch.save_file(tensors, Path(finder.__file__).with_name("face_model.safetensors"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
