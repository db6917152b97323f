"""A convolution learns bars by STDP and competition (Kheradpisheh, Ganjtabesh, Thorpe and Masquelier 2018).

A neuron hears of its rivals a step later. So each of the model's 15 moments takes two steps: to add up, and to fire.
"""

import json
from typing import Any

import torch
from torch import Tensor

from cortorch import plot
from cortorch.circuits import Episode, Network, Projection
from cortorch.nn import LinearSynapse, NeighbourhoodMax, Neuron
from cortorch.wiring import Sheet, Window

INPUTS, MAPS = Sheet(16, 16), Sheet(10, 10, maps=8)
NEVER, TEACHER = 99.0, 1e4


class Latency(Neuron):
    """It fires once, at the time that its current says."""

    def __init__(self) -> None:
        super().__init__(INPUTS, {"when": NEVER}, ("current",))

    def step(self, s: Any, current: Tensor, dt: float) -> Tensor:
        s.when = current
        return s.time == current


class Cell(Neuron):
    """Of the maps at a place, the first to reach 10 fires. It teaches, unless a better one near it or in its map does.

    Its `bid` is its potential, or a far larger number once it has fired. An early spike has a high `claim` to teach.
    """

    def __init__(self) -> None:
        variables = {"v": 0.0, "bid": 0.0, "when": 0.0, "claim": 0.0}
        super().__init__(MAPS, variables, ("drive", "rival", "near", "in_map"))

    def step(self, s: Any, drive: Tensor, rival: Tensor, near: Tensor, in_map: Tensor, dt: float) -> Tensor:
        best = torch.maximum(near, in_map)
        settled = torch.where(s.claim >= best, TEACHER, torch.where(best >= TEACHER, 0.0, s.claim))
        fired = (s.v >= 10) & (s.v >= rival)
        s.claim = torch.where(fired, 100 * (40 - s.time) + s.v, torch.where(s.claim > 0, settled, 0.0))
        s.when = torch.where(fired, s.time, s.when)
        s.v = s.v + drive
        s.bid = torch.where(s.when > 0, TEACHER, s.v)
        return fired


class Stdp(LinearSynapse):
    def on_settled(self, s: Any) -> None:
        """A shared weight moves by the mean over its 100 places, of which one at most teaches."""
        rate = torch.where(s.source.when < s.target.when, 0.04, -0.03) * (s.target.claim >= TEACHER)
        s.weight = s.weight + 100 * rate * s.weight * (1 - s.weight)


def build() -> Network:
    start = (0.8 + 0.05 * torch.randn(8, 1, 7, 7)).clamp(0.01, 0.99)
    links = [
        Projection("inputs", "maps", Stdp(INPUTS, MAPS, weight=start, wiring=Window(3, square=True, shared=True))),
        Projection("maps", "maps", NeighbourhoodMax(MAPS, 0, "bid"), port="rival"),
        Projection("maps", "maps", NeighbourhoodMax(MAPS, 3, "claim", square=True), port="near"),
        Projection("maps", "maps", NeighbourhoodMax(MAPS, 9, "claim", square=True, own_map=True), port="in_map"),
    ]
    return Network({}, {"inputs": Latency(), "maps": Cell()}, links, dt=1.0, episode=Episode(40, "in order", "maps"))


def latencies(angles: Tensor) -> dict[str, Tensor]:
    """For noisy bars. The stronger a pixel's contrast, the earlier its input fires."""
    column, row = Sheet(22, 22).positions.T
    across = row * angles.cos()[:, None] - column * angles.sin()[:, None] - 6 * torch.rand(len(angles), 1) + 3
    images = torch.exp(-(across**2) / 2) + 0.05 * torch.randn(across.shape)
    narrow, wide = (torch.softmax(-Sheet(7, 7).positions.square().sum(1) / (2 * sigma**2), 0) for sigma in (1, 2))
    contrast = torch.nn.functional.conv2d(images.view(-1, 1, 22, 22), (narrow - wide).view(1, 1, 7, 7)).flatten(1)
    rank, fires = contrast.argsort(descending=True).argsort(), contrast > 0.1
    return {"inputs": torch.where(fires, 2.0 * (15 * rank // fires.sum(1, keepdim=True).clamp(min=1)), NEVER)}


if __name__ == "__main__":
    torch.manual_seed(0)
    net, angles = build(), torch.arange(4) * torch.pi / 4
    net(currents=latencies(angles[torch.randint(4, (2000,))]))
    counts = net.eval()(currents=latencies(angles.repeat_interleave(50))).view(4, 50, 8, 100).sum((1, 3))
    kernels = net.projections[0].synapse.fields()
    plot.receptive_fields(2 * kernels - 1, "Each map's kernel becomes a bar", columns=4).savefig("conv_stdp.png")
    measures = {
        "convergence": (kernels * (1 - kernels)).mean().item(),
        "purity": (counts.amax(0).sum() / counts.sum()).item(),
        "spikes_per_image": counts.sum().item() / 200,
        "strong_weights": (kernels > 0.5).sum((1, 2, 3)).tolist(),
    }
    print(json.dumps(measures))
