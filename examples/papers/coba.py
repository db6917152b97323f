"""COBA, the first benchmark of Brette et al. (2007): conductance-based neurons that keep each other active."""

import json
import time

import torch

from cortorch import analysis, plot
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, StaticSynapse
from cortorch.wiring import Probability

N = 4000  # the first 3,200 excite, and the last 800 inhibit


def build() -> SpikingNetwork:
    cells = LIF(N, tau=20, tau_excitatory=5, tau_inhibitory=10, v_rest=-60, v_threshold=-50, v_reset=-60, refractory=5)
    cells.set_initial(
        v=-65 + 5 * torch.randn(N), g_excitatory=4 + 1.5 * torch.randn(N), g_inhibitory=20 + 12 * torch.randn(N)
    )
    excitation = StaticSynapse(3200, N, weight=0.6, wiring=Probability(0.02))
    inhibition = StaticSynapse(800, N, weight=6.7, wiring=Probability(0.02))
    projections = [
        Projection("cells[:3200]", "cells", excitation, port="excitatory"),
        Projection("cells[3200:]", "cells", inhibition, port="inhibitory"),
    ]
    return SpikingNetwork({}, {"cells": cells}, projections)


if __name__ == "__main__":
    torch.manual_seed(0)
    net, seconds = build(), 5
    net.run(duration=0)  # compiles

    began = time.perf_counter()
    spikes = net.run(duration=1000 * seconds).spikes["cells"]
    elapsed = time.perf_counter() - began

    shown = (spikes.time >= 4500) & (spikes.unit < 300)
    raster = {"300 neurons, in the last half second": (spikes.time[shown], spikes.unit[shown])}
    plot.raster(raster, "COBA: irregular activity sustains itself").savefig("coba.png")
    rates = analysis.firing_rates(spikes, N, 1000, 5000)
    measures = {
        "rate": rates.mean().item(),
        "cv": analysis.interval_cv(spikes, N, 1000, 5000).nanmean().item(),
        "share_silent": (rates == 0).float().mean().item(),
        "seconds_per_simulated_second": elapsed / seconds,
    }
    print(json.dumps(measures))
