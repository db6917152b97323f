"""Predictive coding after Rao and Ballard (1999): causes predict an image, and are corrected by the error.

One matrix carries the prediction down, and its transpose carries the error up.

    python rao_ballard.py FOLDER

The folder has CIFAR-10 as train.npz and test.npz. It defaults to cifar10_subset in CORTORCH_DATA. With neither, it
takes patches of scikit-learn's two sample photos.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from torch import Tensor

from cortorch import plot
from cortorch.circuits import Episode, Network, Projection
from cortorch.nn import LeakyRate, LinearSynapse, Synapse

WIDE = {"dtype": torch.float64}


class Prediction(Synapse):
    def on_step(self, s: Any) -> Tensor:
        return -s.weight * s.source.r

    def on_settled(self, s: Any) -> None:
        s.weight = s.weight + 0.2 * (s.target.r * s.source.r - 0.002 * s.weight)


def build(seed: int = 0) -> Network:
    down = Prediction(32, 256, weight=np.random.RandomState(seed).normal(0, 0.05, (256, 32)), **WIDE)
    # 20 dr/dt = Uᵀe - 0.1 r is the same as 200 dr/dt = -r + 10 Uᵀe.
    cells = {"errors": LeakyRate(256, tau=2), "causes": LeakyRate(32, lambda drive: 10 * drive, tau=200)}
    links = [
        Projection("causes", "errors", down),
        Projection("errors", "causes", LinearSynapse(256, 32, weight=down.T)),
    ]
    return Network({}, cells, links, dt=1.0, episode=Episode(50, "in order", "causes"), **WIDE)


def patches() -> list[Tensor]:
    """5,000 to learn from and 1,000 to test on, grey and less their means."""
    data = os.environ.get("CORTORCH_DATA")
    if folder := sys.argv[1] if sys.argv[1:] else data and Path(data, "cifar10_subset"):
        train, test = (np.load(Path(folder, f"{name}.npz"))["images"][:, 8:24, 8:24] for name in ("train", "test"))
    else:
        photos = [
            extract_patches_2d(x, (16, 16), max_patches=3000, random_state=0) for x in load_sample_images().images
        ]
        train, test = np.split(np.stack(photos, 1).reshape(-1, 16, 16, 3), [5000])
    grey = (torch.from_numpy(part.mean(3) / 255).flatten(1) for part in (train[:5000], test[:1000]))
    return [part - part.mean(1, keepdim=True) for part in grey]


def error(net: Network, x: Tensor) -> float:
    """The share of the patches' energy that the causes do not explain."""
    causes = net.eval()(currents={"errors": x})
    return ((x - causes @ net.projections[0].synapse.dense().T).square().sum() / x.square().sum()).item()


if __name__ == "__main__":
    net, (train, test) = build(), patches()
    before = error(net, test)
    net.train()(currents={"errors": train})
    fields = net.projections[0].synapse.dense().T.reshape(32, 16, 16)
    plot.receptive_fields(fields, "What each cause predicts").savefig("rao_ballard.png")
    print(json.dumps({"error_before": before, "error": error(net, test), "norm": fields.norm().item()}))
