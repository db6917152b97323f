"""Choose the settings of `cortorch train memory`, on altered copies of London people 41-102.

    python tools/tune_memory.py LONDON_FOLDER [SEEDS] [--only NAME...]

Each seed takes 40 of the people. It learns one altered neutral view of each, or five views, and tests on altered
neutral and smiling views with the head turned. Every row but the first undoes or varies one default, in as many cycles.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import torch
from altered_faces import Face, read_london, vary

from cortorch import InputError
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.faces import Faces
from cortorch.experiments.memory.reproduce import DEPARTURES
from cortorch.experiments.memory.train import MemoryExperiment
from cortorch.experiments.report import spread
from cortorch.vision import align_face, find_landmarks

PEOPLE, VIEWS = 40, 12
SETTINGS: dict[str, dict[str, Any]] = {
    "the default": {},
    **DEPARTURES,
    "couplings of 0.1": {"lateral_strength": 0.1, "top_down_strength": 0.1},
    "feed-forward": {"recurrent": False},
    "the fast integrator": {"integrator": "fast"},
    "five views": {"train_views": 5},
    "five views, not merged": {"train_views": 5, "merge_views": False},
    "five views, not merged but primed": {"train_views": 5, "merge_views": False, "priming": 1.0},
    "five views, feed-forward": {"train_views": 5, "recurrent": False},
}


def aligned(face: Face) -> tuple[torch.Tensor, torch.Tensor]:
    try:
        return align_face(face.image[None], find_landmarks(face.image[None]))
    except InputError:
        return align_face(face.image[None], face.landmarks)


def altered_views(london: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """Images and landmarks, (people, views, ...)."""
    torch.manual_seed(1)
    views = []
    for neutral, image in zip(*read_london(london), strict=True):
        both = (neutral, Face(image, find_landmarks(image[None])))
        views.append(aligned(vary(neutral, turn=0.12, disguise=0)))
        views += [aligned(vary(both[view % 2], turn=0.25, disguise=0.15)) for view in range(VIEWS - 1)]
    images, landmarks = (torch.stack(field).unflatten(0, (-1, VIEWS)) for field in zip(*views, strict=True))
    return images, landmarks


def some_people(images: torch.Tensor, landmarks: torch.Tensor, seed: int) -> Faces:
    chosen = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))[:PEOPLE]
    images, landmarks = images[chosen].flatten(0, 1), landmarks[chosen].flatten(0, 1)
    names, person = [str(int(number)) for number in chosen], torch.arange(PEOPLE).repeat_interleave(VIEWS)
    return Faces(names, person, [f"view {i % VIEWS}" for i in range(len(person))], images, landmarks, [], landmarks, {})


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("london", type=Path)
    parser.add_argument("seeds", type=int, nargs="?", default=2)
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=list(SETTINGS), metavar="NAME")
    options = parser.parse_args()
    images, landmarks = altered_views(options.london)
    shown = ("learning_error", "unseen_error", "nearest_neighbour_error")
    print(f"{'errors in %':<36}", *(f"{name.removesuffix('_error'):>18}" for name in shown))
    for name in options.only:
        results = []
        for seed in range(options.seeds):
            config = MemoryConfig(seed=seed, cycles_per_person=128, **SETTINGS[name])
            experiment = MemoryExperiment(config, torch.device("cpu"), some_people(images, landmarks, seed))
            experiment.run()
            results.append(experiment.measure())
        print(f"{name:<36}", *(f"{spread([100 * r[m] for r in results], 1):>18}" for m in shown), flush=True)


if __name__ == "__main__":
    main()
