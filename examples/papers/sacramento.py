"""The microcircuit of Sacramento, Ponte Costa, Bengio and Senn (2018), learning to predict its own feedback.

Interneurons learn to copy the output cells, and then to cancel what those send to the apical dendrites.
"""

import json
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import softplus

from cortorch.circuits import Network, Projection
from cortorch.nn import LeakyRate, LinearSynapse, Neuron, Synapse

DT, STEPS = 0.5, 100  # a pattern lasts so many steps
WIDE = {"dtype": torch.float64}


class Cell(Neuron):
    """A soma that is drawn towards a basal dendrite, and more weakly towards an apical one or a teacher.

    It keeps both dendrites' voltages, and the rate that it had when they were summed.
    """

    output = "rate"

    def __init__(self, size: int, apical_conductance: float) -> None:
        super().__init__(size, {"v": 0.0, "basal": 0.0, "apical": 0.0, "before": 0.0}, ("basal", "apical"))
        self.apical_conductance = apical_conductance

    def step(self, s: Any, basal: Tensor, apical: Tensor, dt: float) -> Tensor:
        s.basal, s.apical, s.before = basal, apical, softplus(s.v)
        s.v = s.v + dt * (-0.1 * s.v + (basal - s.v) + self.apical_conductance * (apical - s.v))
        return softplus(s.v)


class ToInterneuron(LinearSynapse):
    """The dendrite learns to predict its soma's rate."""

    def on_period(self, s: Any) -> None:
        s.weight = s.weight + DT * 0.02 * (s.target.before - softplus(s.target.basal / 1.1)) * s.source.before


class ToApical(LinearSynapse):
    """It learns to silence the apical dendrite."""

    def on_period(self, s: Any) -> None:
        s.weight = s.weight - DT * 0.02 * s.target.apical * s.source.before


class Voltage(Synapse):
    def on_step(self, s: Any) -> Tensor:
        return s.weight * s.source.v


def build(random: np.random.RandomState) -> Network:
    def link(kind: type[Synapse], source: str, target: str, port: str) -> Projection:
        shape = cells[target].size, cells[source].size
        weight = torch.from_numpy(random.uniform(-1, 1, shape))
        return Projection(source, target, kind(*shape[::-1], weight=weight, **WIDE), port=port)

    cells = {"x": LeakyRate(10, tau=3), "hidden": Cell(6, 0.8), "out": Cell(3, 0.0), "inter": Cell(3, 0.8)}
    links = [
        link(LinearSynapse, "x", "hidden", "basal"),
        link(LinearSynapse, "hidden", "out", "basal"),
        link(LinearSynapse, "out", "hidden", "apical"),
        link(ToInterneuron, "hidden", "inter", "basal"),
        link(ToApical, "inter", "hidden", "apical"),
        Projection("out", "inter", Voltage(3, 3, weight=torch.eye(3), **WIDE), port="apical"),
    ]
    return Network({}, cells, links, dt=DT, **WIDE)


def distances(net: Network) -> tuple[float, float]:
    """From the self-predicting state: of the weights onto the interneurons, and of those from them."""
    _, forward, feedback, onto, back, _ = (link.synapse.dense() for link in net.projections)
    return ((onto - forward).norm() / forward.norm()).item(), ((back + feedback).norm() / feedback.norm()).item()


if __name__ == "__main__":
    random = np.random.RandomState(0)
    net = build(random)
    patterns = torch.from_numpy(random.uniform(-3, 3, (550, 10))).repeat_interleave(STEPS, 0)
    history = [distances(net)]
    for ten in patterns[: 500 * STEPS].split(10 * STEPS):
        net.run(currents={"x": ten})
        history.append(distances(net))
    test = net.eval().run(currents={"x": patterns[500 * STEPS :]}, record={"hidden": "apical"})
    apical = test.variables["hidden"]["apical"][0, STEPS - 1 :: STEPS]

    onto, back = zip(*history, strict=True)
    axes = Figure(layout="constrained").subplots()
    axes.plot(range(0, 501, 10), history, label=["onto the interneurons", "onto the apical dendrites"])
    axes.set(title="The weights near the self-predicting state", xlabel="patterns", ylabel="relative distance")
    axes.legend().figure.savefig("sacramento.png")
    print(json.dumps({"d_ip": onto[-1], "d_pi": back[-1], "apical": apical.square().mean().sqrt().item()}))
