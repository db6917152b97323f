"""Competitive STDP (Song, Miller and Abbott 2000), with the constants of Brian2's example.

A thousand random inputs compete for one neuron, and their weights drift towards the two bounds.
"""

import json
import time

import torch
from torch.distributions import Uniform

from cortorch import analysis, plot
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.data import poisson_spikes
from cortorch.nn import LIF, DelaySTDPSynapse

INPUTS, INPUT_RATE, W_MAX = 1000, 15.0, 0.01


def build() -> SpikingNetwork:
    neuron = LIF(1, tau=10, tau_excitatory=5, v_rest=-74, v_threshold=-54, v_reset=-60, refractory=0)
    stdp = DelaySTDPSynapse(
        INPUTS, 1, weight=Uniform(0, W_MAX), w_max=W_MAX, a_plus=0.01, a_minus=0.0105, pairing="all", first="arrival"
    )
    return SpikingNetwork({"inputs": INPUTS}, {"neuron": neuron}, [Projection("inputs", "neuron", stdp)])


if __name__ == "__main__":
    torch.manual_seed(0)
    net, seconds = build(), 100
    inputs = poisson_spikes(torch.full((INPUTS,), INPUT_RATE), 1000 * seconds)
    before = net.projections[0].synapse.weight / W_MAX
    net.run(duration=0)  # compiles

    began = time.perf_counter()
    spikes = net.run(inputs, 1000 * seconds).spikes["neuron"]
    elapsed = time.perf_counter() - began

    weight = net.projections[0].synapse.weight / W_MAX
    panels = {"at the start": before, f"after {seconds} s": weight}
    plot.weight_histograms(panels, "STDP drives the weights (over w_max) to their bounds", bins=20).savefig("song.png")
    measures = {
        "rate": analysis.firing_rates(spikes, 1, 80_000, 100_000).item(),
        "cv": analysis.interval_cv(spikes, 1, 80_000, 100_000).item(),
        "mean_weight": weight.mean().item(),
        "share_weak": (weight < 0.1).float().mean().item(),
        "share_strong": (weight > 0.9).float().mean().item(),
        "seconds_per_simulated_second": elapsed / seconds,
    }
    print(json.dumps(measures))
