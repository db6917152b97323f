"""The stabilised supralinear network of Rubin, Van Hooser and Miller (2015), on a ring of orientations.

Weak stimuli add up to more than their sum, and strong ones to less.
"""

import json

import torch
from matplotlib.figure import Figure

from cortorch.circuits import Network, Projection
from cortorch.nn import LeakyRate, LinearSynapse

ANGLES = torch.arange(1, 181, dtype=torch.float64)  # each has an excitatory and an inhibitory unit
STRENGTHS = {("e", "e"): 0.044, ("i", "e"): -0.023, ("e", "i"): 0.042, ("i", "i"): -0.018}  # by source and target
CONTRASTS = (1.25, 5, 10, 40)


def bump(centres: torch.Tensor | float, width: float) -> torch.Tensor:
    gap = (ANGLES - centres).abs()
    return torch.exp(-torch.minimum(gap, 180 - gap).square() / (2 * width**2))


def supralinear(drive: torch.Tensor) -> torch.Tensor:
    return 0.04 * drive.relu() ** 2


def build(dtype: torch.dtype = torch.float64) -> Network:
    cells = {"e": LeakyRate(180, supralinear, tau=20), "i": LeakyRate(180, supralinear, tau=10)}
    near = bump(ANGLES[:, None], 32)
    links = [
        Projection(source, target, LinearSynapse(180, 180, weight=strength * near, dtype=dtype))
        for (source, target), strength in STRENGTHS.items()
    ]
    return Network({}, cells, links, dt=1.0, dtype=dtype)


def steady_rates(stimulus: torch.Tensor) -> torch.Tensor:
    """The excitatory units' after a second, with a trial for each contrast."""
    net, drive = build(), torch.tensor(CONTRASTS, dtype=torch.float64)[:, None, None] * stimulus
    net.run(duration=1000, currents={"e": drive, "i": drive}, trials=len(CONTRASTS))
    return net.get_state("e")["r"]


if __name__ == "__main__":
    alone, other, both = map(steady_rates, (bump(45, 30), bump(135, 30), bump(45, 30) + bump(135, 30)))
    shares = both / (alone + other)
    axes = Figure(layout="constrained").subplots()
    axes.plot(ANGLES, shares.T, label=[f"contrast {contrast:g}" for contrast in CONTRASTS])
    axes.set(
        title="Two stimuli together, over the sum of each alone", xlabel="orientation (°)", ylabel="ratio of rates"
    )
    axes.legend().figure.savefig("ssn.png")
    print(json.dumps({"contrasts": CONTRASTS, "steady_e": alone[:, 44].tolist(), "two_stimuli": both[:, 44].tolist()}))
