"""Triplet STDP (Pfister and Gerstner 2006): how the effect of 60 spike pairs depends on their frequency.

Both trains are imposed. Pairs alone cannot explain why depression turns into potentiation at high rates; triplets do.
"""

import json
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cortorch.circuits import Projection, SpikingNetwork
from cortorch.functional import Spikes
from cortorch.nn import Neuron, StaticSynapse, TripletSynapse
from cortorch.wiring import OneToOne

FREQUENCIES = [1, 10, 20, 40, 50]  # Hz
FITS = {
    "full": {"a2_plus": 5e-10, "a3_plus": 6.2e-3, "a2_minus": 7e-3, "a3_minus": 2.3e-4, "tau_y": 125},
    "minimal": {"a2_plus": 0, "a3_plus": 6.5e-3, "a2_minus": 7.1e-3, "a3_minus": 0, "tau_y": 114},
}
# Sjöström, Turrigiano and Nelson (2001). Their first column is at 0.1 Hz.
EXPERIMENT = {+10: [-0.04, 0.14, 0.29, 0.53, 0.56], -10: [-0.29, -0.41, -0.34, 0.56, 0.75]}


class Clamped(Neuron):
    """It fires in the step after a command, and ignores its synapses."""

    def __init__(self, size: int) -> None:
        super().__init__(size, ports=("synapses", "command"))

    def step(self, s: Any, synapses: Tensor, command: Tensor, dt: float) -> Tensor:
        return command > 0


def weight_changes(fit: dict[str, float], lag: float) -> list[float]:
    """One synapse for each frequency, whose target fires `lag` ms after each arrival."""
    size = len(FREQUENCIES)
    synapse = TripletSynapse(size, size, weight=0.0, wiring=OneToOne(), w_min=None, **fit)
    command = StaticSynapse(size, size, wiring=OneToOne())
    projections = [Projection("pre", "post", synapse), Projection("command", "post", command, port="command")]
    net = SpikingNetwork({"pre": size, "command": size}, {"post": Clamped(size)}, projections, dtype=torch.float64)
    time = (20 + 1000 * torch.arange(60).double()[:, None] / torch.tensor(FREQUENCIES)).flatten()
    unit = torch.arange(size).repeat(60)
    net.run({"pre": Spikes(time, unit), "command": Spikes(time + lag - net.dt, unit)}, 60_000)
    return synapse.weight.tolist()


if __name__ == "__main__":
    changes = {f"{name}, {lag:+} ms": weight_changes(fit, lag) for name, fit in FITS.items() for lag in EXPERIMENT}

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (lag, measured), colour in zip(EXPERIMENT.items(), ("#0072B2", "#D55E00"), strict=True):
        for name, style in zip(FITS, ("-", "--"), strict=True):
            axes.plot(FREQUENCIES, changes[f"{name}, {lag:+} ms"], style, color=colour, label=f"{name} fit, {lag:+} ms")
        axes.plot(FREQUENCIES, measured, "o", color=colour, label=f"experiment, {lag:+} ms")
    axes.set(title="Triplet STDP", xlabel="pairs a second", ylabel="weight change after 60 pairs")
    axes.legend()
    figure.savefig("triplet.png")
    print(json.dumps(changes))
