"""SAILnet (Zylberberg, Murphy and DeWeese 2011) finds the bars of Földiák (1990), with spikes and three local rules."""

import json
from typing import Any

import torch
from torch import Tensor

from cortorch import plot
from cortorch.circuits import Episode, Network, Projection
from cortorch.nn import LinearSynapse, Neuron, Synapse

N, P = 32, 0.125  # each neuron is to fire P spikes a pattern
BARS = torch.cat([torch.eye(8)[:, :, None].expand(8, 8, 8), torch.eye(8)[:, None].expand(8, 8, 8)]).flatten(1)


class Cell(Neuron):
    def __init__(self) -> None:
        super().__init__(N, {"u": 0.0, "count": 0.0}, ("drive", "inhibition"), learned={"theta": 2.0})

    def step(self, s: Any, drive: Tensor, inhibition: Tensor, dt: float) -> Tensor:
        u = s.u + 0.1 * (drive - inhibition - s.u)
        fired = u > s.theta
        s.u = torch.where(fired, 0.0, u)
        s.count = s.count + fired
        return fired

    def on_settled(self, s: Any) -> None:
        s.theta = s.theta + 0.02 * (s.count - P)


class Oja(LinearSynapse):
    def on_settled(self, s: Any) -> None:
        s.weight = s.weight + 0.01 * s.target.count * (s.source.output - s.target.count * s.weight)


class Decorrelating(Synapse):
    """Spikes deliver its weight."""

    def on_settled(self, s: Any) -> None:
        s.weight = (s.weight + 0.1 * (s.source.count * s.target.count - P**2)).clamp(min=0)


def build() -> Network:
    links = [
        Projection("x", "cells", Oja(64, N, weight=0.125 * torch.randn(N, 64)), port="drive"),
        Projection("cells", "cells", Decorrelating(N, N, weight=0.0, mask=torch.eye(N) == 0), port="inhibition"),
    ]
    return Network({"x": 64}, {"cells": Cell()}, links, dt=1.0, episode=Episode(50, "in order"))


def patterns(count: int) -> Tensor:
    pixels = ((torch.rand(count, 16) < 1 / 8).float() @ BARS).clamp(max=1)
    return pixels - pixels.mean(1, keepdim=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    net = build()
    counts = net(patterns(8000))
    fields = net.projections[0].synapse.dense()
    plot.receptive_fields(fields.view(N, 8, 8), "SAILnet's fields are single bars").savefig("sailnet.png")
    matches = torch.corrcoef(torch.cat([BARS, fields]))[:16, 16:].amax(1)
    measures = {
        "bars_found": int((matches > 0.8).sum()),
        "mean_match": matches.mean().item(),
        "worst_match": matches.min().item(),
        "mean_count": counts[-1000:].mean().item(),
        "mean_theta": net.populations["cells"].theta.mean().item(),
    }
    print(json.dumps(measures))
