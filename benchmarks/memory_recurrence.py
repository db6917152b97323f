"""Where recurrence helps the visual memory: its error beside the feed-forward network's, on spoilt new views.

Both learn the same clean photos. The unseen views are spoilt after alignment, so the landmarks stay right.
The default learns at once. With --parts 20 it learns gradually, and people share the part columns' units.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from _measure import arguments
from torch import Tensor

from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.faces import load_faces
from cortorch.experiments.memory.train import MemoryExperiment
from cortorch.experiments.report import spread
from cortorch.vision import FaceAlbum, FaceMemory

options = arguments(__doc__, data="", layout="by-person", people=40, seeds=5, train_views=1, parts=128)
shared = {"data": options.data, "layout": options.layout, "people": options.people, "train_views": options.train_views}
faces = load_faces(MemoryConfig(**shared))
unseen = ~faces.trained(options.train_views)


def covered(rows: slice, columns: slice) -> Callable[[Tensor], Tensor]:
    def spoil(images: Tensor) -> Tensor:
        images = images.clone()
        images[..., rows, columns] = 0.1
        return images

    return spoil


def jets_of(model: FaceMemory, images: Tensor) -> Tensor:
    if not isinstance(model, FaceAlbum):
        return model.gabor(images, model.places(faces.landmarks[unseen]))
    return torch.stack(
        [model._as_seen(model._imagine(*own)) for own in zip(images, faces.landmarks[unseen], strict=True)]
    )


SPOILT = {
    "as they are": lambda images: images,
    "eyes covered": covered(slice(40, 62), slice(28, 100)),
    "mouth covered": covered(slice(72, 128), slice(0, 128)),
    "left half covered": covered(slice(0, 128), slice(0, 64)),
    "noise of 0.1": lambda images: images + 0.1 * torch.randn_like(images),
    "noise of 0.2": lambda images: images + 0.2 * torch.randn_like(images),
}
images = {name: spoil(faces.images[unseen]) for name, spoil in SPOILT.items()}
jets: dict[str, Tensor] = {}
errors: dict[str, dict[bool, list[float]]] = {name: {True: [], False: []} for name in [*SPOILT, "half the jets hidden"]}
for seed in range(options.seeds):
    for recurrent in (True, False):
        config = MemoryConfig(seed=seed, recurrent=recurrent, parts=options.parts, **shared)
        experiment = MemoryExperiment.for_config(config)(config, torch.device("cpu"), faces)
        experiment.run()
        model = experiment.model
        jets = jets or {name: jets_of(model, own) for name, own in images.items()}
        inputs = {name: model.encode(own) for name, own in jets.items()}
        inputs["half the jets hidden"] = inputs["as they are"] * (torch.arange(model.points) % 2)[:, None]
        for name, own in inputs.items():
            answers = model.persons()[model.memory.recall(own).identity]
            errors[name][recurrent].append(100 * float((answers != faces.person[unseen]).float().mean()))
print(f"{'error in %, over the seeds':<28}{'recurrent':>14}{'feed-forward':>14}")
for name, found in errors.items():
    print(f"{name:<28}{spread(found[True], 1):>14}{spread(found[False], 1):>14}")
