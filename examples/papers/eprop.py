"""E-prop (Bellec et al. 2020): a recurrent spiking network learns to draw a curve, with no backward pass.

Each synapse keeps an eligibility trace, and an error that all neurons are sent turns that into learning. The error must
be known in the step of the spikes that cause it, so the read-out is a sum within the population.
"""

import json
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cortorch.circuits import Network, Projection
from cortorch.nn import Neuron, Synapse

INPUTS, N, STEPS, KEEP = 20, 50, 300, 0.95
TIME = torch.arange(STEPS)
TARGET = sum(torch.sin(2 * torch.pi * k * TIME / STEPS) for k in (1, 2, 3)) / 2


class Cell(Neuron):
    def __init__(self, readout_rate: float) -> None:
        feedback = torch.randn(N) / N**0.5
        state = dict.fromkeys(("v", "z", "slope", "filtered", "y", "teaching"), 0.0)
        super().__init__(N, state, ("drive", "target"), learned={"readout": feedback})
        self.feedback, self.readout_rate = feedback, readout_rate

    def step(self, s: Any, drive: Tensor, target: Tensor, dt: float) -> Tensor:
        s.v = KEEP * s.v + drive - s.z
        s.z = s.v > 1
        s.slope = 0.3 * (1 - (s.v - 1).abs()).relu()  # a smooth stand-in for that of the spike
        s.filtered = KEEP * s.filtered + s.z
        s.y = KEEP * s.y + (s.readout * s.z).sum(-1, keepdim=True)
        s.teaching = self.feedback * (s.y - target)
        s.readout = s.readout - self.readout_rate * (s.y - target) * s.filtered
        return s.z


class Eligible(Synapse):
    variables = {"trace": 0.0, "eligibility": 0.0}

    def on_step(self, s: Any) -> Tensor:
        s.eligibility = KEEP * s.eligibility + s.target.slope * s.trace
        s.weight = s.weight - 1e-3 * s.target.teaching * s.eligibility
        s.trace = KEEP * s.trace + s.source.output
        return s.weight * s.source.output


def build(readout_rate: float) -> Network:
    weight = torch.cat([torch.randn(N, INPUTS) / INPUTS**0.5, 0.5 * torch.randn(N, N) / N**0.5], 1)
    mask = torch.cat([torch.ones(N, INPUTS), 1 - torch.eye(N)], 1).bool()
    link = Projection(("x", "cells"), "cells", Eligible(INPUTS + N, N, weight=weight, mask=mask))
    return Network({"x": INPUTS}, {"cells": Cell(readout_rate)}, [link], dt=1.0, stateful=False)


def drawn(seed: int, readout_rate: float) -> Tensor:
    """The curve that it draws after 100 trials."""
    torch.manual_seed(seed)
    net, x = build(readout_rate), torch.rand(1, STEPS, INPUTS) < 0.05
    target = {"cells.target": TARGET[:, None]}
    for _ in range(100):
        net(x, currents=target)
    return net.eval().run(x, currents=target, record={"cells": "y"}).variables["cells"]["y"][0, :, 0]


if __name__ == "__main__":
    rates = {"w_only": 0.0, "w_and_r": 1e-4}
    curves = {name: torch.stack([drawn(seed, rate) for seed in range(5)]) for name, rate in rates.items()}
    errors = {name: ((y - TARGET).square().sum(1) / TARGET.square().sum()).median(0) for name, y in curves.items()}
    typical = torch.stack([TARGET, *(curves[name][error.indices] for name, error in errors.items())], 1)
    axes = Figure(layout="constrained").subplots()
    axes.plot(typical, label=["the target", "W learns", "W and the read-out learn"])
    axes.set(title="E-prop after 100 trials, with the median seed", xlabel="time (ms)", ylabel="read-out")
    axes.legend().figure.savefig("eprop.png")
    print(json.dumps({f"error_{name}": error.values.item() for name, error in errors.items()}))
