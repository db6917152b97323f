"""The sparse balanced network of Brunel (2000), model A, in the four regimes of figure 8.

g is the strength of inhibition over that of excitation. η is the outside drive, over what just reaches threshold.
"""

import json
import time

import torch

from cortorch import analysis, plot
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork
from cortorch.nn import LIF, StaticSynapse
from cortorch.wiring import InDegree

J, DELAY = 0.1, 1.5  # mV, ms
REGIMES = {
    "synchronous regular": (3, 2),
    "fast oscillation": (6, 4),
    "asynchronous": (5, 2),
    "slow oscillation": (4.5, 0.9),
}


def build(g: float = 5, eta: float = 2, size: int = 12_500) -> SpikingNetwork:
    cells = LIF(size, input="delta", tau=20, v_rest=0, v_threshold=20, v_reset=10, refractory=2, method="exact")
    split = size * 4 // 5
    excitation = StaticSynapse(split, size, DELAY, J, wiring=InDegree(1000))
    inhibition = StaticSynapse(size - split, size, DELAY, -g * J, wiring=InDegree(250))
    projections = [
        Projection(f"cells[:{split}]", "cells", excitation),
        Projection(f"cells[{split}:]", "cells", inhibition),
    ]
    outside = PoissonDrive("cells", rate=1000 * 10 * eta, weight=J)  # 1,000 sources of 10η Hz for each neuron
    return SpikingNetwork({}, {"cells": cells}, projections, drives=[outside])


if __name__ == "__main__":
    torch.manual_seed(0)
    net, rasters, measures = build(), {}, {}
    size = net.populations["cells"].size
    for name, (g, eta) in REGIMES.items():
        net.projections[1].synapse.weight = -g * J  # changed numbers compile nothing
        net.drives[0].rate = 1000 * 10 * eta
        net.reset()
        net.run(duration=0)
        stop = 500 if g == 3 else 1200

        began = time.perf_counter()
        spikes = net.run(duration=stop).spikes["cells"]
        elapsed = time.perf_counter() - began

        frequency, power = analysis.rate_spectrum(spikes, size, 200, stop, bin_width=0.5, segment=250)
        measures[name] = {
            "rate": analysis.firing_rates(spikes, size, 200, stop).mean().item(),
            "cv": analysis.interval_cv(spikes, size, 200, stop).nanmean().item(),
            "peak": frequency[power.argmax()].item(),
            "seconds_per_simulated_second": elapsed / (stop / 1000),
        }
        shown = (spikes.time >= stop - (50 if g == 3 else 200)) & (spikes.unit < (400 if eta < 1 else 100))
        rasters[f"{name}: g = {g}, η = {eta}"] = spikes.time[shown], spikes.unit[shown]

    plot.raster(rasters, "Brunel's four regimes").savefig("brunel.png")
    print(json.dumps(measures["asynchronous"] | {"regimes": measures}))
