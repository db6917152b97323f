"""Digit recognition without labels (Diehl and Cook 2015), following the authors' released program.

Neurons compete through inhibition. STDP makes a winner's weights look like the image, and its threshold rises so that
the others get their turn. Labels are used only afterwards, to name the neurons. The images are scikit-learn's 8 × 8
digits, enlarged to 28 × 28.

When a dozen neurons fire at once, their inhibition is too strong for the authors' Euler step of 0.5 ms, and the
network warns of it.
"""

import copy
import json
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.distributions import Uniform

from cortorch import plot
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, PoissonSource, StaticSynapse, Synapse, Trace
from cortorch.wiring import OneToOne, Probability

PIXELS, WEIGHT_SUM = 784, 78.0
SHOW, PAUSE = 350, 150  # ms


class AdaptiveLIF(LIF):
    """Each spike raises the threshold for good, and forbids another for 50 ms."""

    def __init__(self, size: int) -> None:
        super().__init__(size, tau=100, tau_excitatory=1, tau_inhibitory=2, v_inhibitory=-100, refractory=5)
        self.declare({"silence": 0.0}, learned={"theta": 20.0})

    def threshold(self, s: Any) -> Tensor:
        return torch.where(s.silence > 0, torch.inf, -72 + s.theta)

    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, current: Tensor, delta: Tensor, dt: float) -> Tensor:
        s.silence = (s.silence - dt).clamp(min=0)
        fired = super().step(s, excitatory, inhibitory, current, delta, dt)
        s.silence = torch.where(fired > 0, 50.0, s.silence)
        s.theta = s.theta * (1 - dt / 1e7) + 0.05 * fired
        return fired


class NormalisedSTDP(Synapse):
    traces = {
        "x": Trace(20.0, of="arrival", nearest=True),
        "y_fast": Trace(20.0, of="spike", nearest=True),
        "y_slow": Trace(40.0, of="spike", nearest=True),
    }
    period = SHOW + PAUSE

    def on_arrival(self, s: Any) -> Tensor:
        weight = s.weight
        s.weight = (weight - 1e-4 * s.y_fast).clamp(0, 1)
        return weight

    def on_spike(self, s: Any) -> None:
        s.weight = (s.weight + 0.01 * s.x * s.y_slow).clamp(0, 1)

    def on_period(self, s: Any) -> None:
        s.weight = s.weight * WEIGHT_SUM / s.weight_sum


def build(size: int = 100) -> SpikingNetwork:
    constants = {"tau_excitatory": 1, "tau_inhibitory": 2, "v_inhibitory": -85, "refractory": 2}
    inhibitory = LIF(size, tau=10, v_rest=-60, v_threshold=-40, v_reset=-45, **constants)
    fields = NormalisedSTDP(PIXELS, size, Uniform(0, 10), Uniform(0.003, 0.303), wiring=Probability(1.0))
    all_others = Probability(1.0, self_connections=False)
    projections = [
        Projection("pixels", "E", fields),
        Projection("E", "I", StaticSynapse(size, size, weight=10.4, wiring=OneToOne())),
        Projection("I", "E", StaticSynapse(size, size, weight=17.0, wiring=all_others), port="inhibitory"),
    ]
    populations = {"pixels": PoissonSource(PIXELS), "E": AdaptiveLIF(size), "I": inhibitory}
    net = SpikingNetwork({}, populations, projections, dt=0.5, dtype=torch.float64)  # θ decays too slowly for float32
    fields.normalize(WEIGHT_SUM)
    return net


def digits() -> tuple[Tensor, Tensor]:
    data = load_digits()
    images = torch.kron(torch.tensor(data.images) / 16, torch.ones(1, 3, 3))
    return torch.nn.functional.pad(images, (2, 2, 2, 2)).flatten(1), torch.tensor(data.target)


def respond(net: SpikingNetwork, image: Tensor) -> Tensor:
    """Each neuron's spike count. An image that draws fewer than 5 spikes is shown again, brighter."""
    for brightness in range(2, 20):
        spikes = net.run(duration=SHOW, currents={"pixels": 31.875 * brightness * image}).spikes["E"]
        net.run(duration=PAUSE)
        if len(spikes.unit) >= 5:
            break
    return spikes.unit.bincount(minlength=net.populations["E"].size).double()


def accuracy(net: SpikingNetwork, images: Tensor, labels: Tensor) -> float:
    """Name each neuron by its favourite among the first 200 images, and let the names vote on 200 unseen ones."""
    net = copy.deepcopy(net).eval()
    naming, testing = (
        torch.stack([respond(net, image) for image in part]) for part in (images[:200], images[1297:1497])
    )
    names = torch.stack([naming[labels[:200] == digit].mean(0) for digit in range(10)]).argmax(0)
    votes = torch.stack([testing[:, names == digit].mean(1) for digit in range(10)]).nan_to_num(-1)
    return (votes.argmax(0) == labels[1297:1497]).double().mean().item()


if __name__ == "__main__":
    torch.manual_seed(0)
    net, (images, labels) = build(), digits()
    untrained = accuracy(net, images, labels)
    before = net.projections[0].synapse.dense()
    counts = [respond(net, image).sum() for image in images[:600]]

    change = (net.projections[0].synapse.dense() - before).view(-1, 1, 28, 28)
    plot.receptive_fields(change, "What each neuron's weights gained, without labels").savefig("diehl_cook.png")
    measures = {
        "accuracy": accuracy(net, images, labels),
        "accuracy_untrained": untrained,
        "spikes_per_image": torch.stack(counts).mean().item(),
        "mean_theta": net.populations["E"].theta.mean().item(),
    }
    print(json.dumps(measures))
