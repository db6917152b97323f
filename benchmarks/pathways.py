"""A million neurons in pathways of 1,000: sampling and read-out, beside NumPy and SciPy."""

from __future__ import annotations

import numpy as np
import torch
from _measure import arguments, peak_gb, race, seconds, show
from scipy import sparse

from cortorch.models import PathwayAssembly

NEURONS, SIZE, TRIALS = 10**6, 1000, 256
options = arguments(__doc__)
torch.set_num_threads(1)


def build(pathways: int) -> PathwayAssembly:
    return PathwayAssembly(NEURONS, pathways, SIZE, layout="random", generator=0, device=options.device).eval()


few, many, rng = build(1000), build(10_000), np.random.default_rng(0)
members, threshold = many.population.members.cpu().numpy(), many.readout.threshold.cpu().numpy()
matrix = sparse.csr_array(
    (np.ones(members.size, np.int16), members.ravel(), np.arange(0, members.size + 1, SIZE)), (10_000, NEURONS)
)
signals = torch.eye(TRIALS, 10_000, dtype=torch.bool, device=options.device)


def peer() -> np.ndarray:
    active = []
    for shown in np.arange(TRIALS).reshape(-1, 64):
        draws = rng.random((NEURONS, 64), np.float32)
        spikes, driven = (draws < 0.4).astype(np.int16), (members[shown], np.arange(64)[:, None])
        spikes[driven] = draws[driven] < 0.5
        active.append(threshold < (matrix @ spikes).T)
    return np.concatenate(active)


print(
    f"hit rates: cortorch {many(signals).diagonal().float().mean():.3f}, NumPy and SciPy {peer().diagonal().mean():.3f}"
)
times = race({"many": lambda: many(signals), "few": lambda: few(signals[:, :1000]), "peer": peer}, 3)
show("10,000 pathways, one trial, one thread", 1000 * times["many"] / TRIALS, "ms")
show("  NumPy and SciPy, over that", times["peer"] / times["many"], "x")
show("  ten times the pathways, running", times["many"] / times["few"], "x")
show("  ten times the pathways, building", seconds(lambda: build(10_000)) / seconds(lambda: build(1000)), "x")
code = (
    "cortorch.models.PathwayAssembly(10**6, 10_000, 1000, layout='random')(torch.eye(2000, 10_000, dtype=torch.bool))"
)
show("  peak memory, building and 2,000 trials", peak_gb(code), "GB")
