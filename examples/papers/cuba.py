"""CUBA, the second benchmark of Brette et al. (2007): current-based neurons that rest just above their threshold."""

import json
import time

import torch

from cortorch import analysis, plot
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, StaticSynapse
from cortorch.wiring import Probability

N = 4000  # the first 3,200 excite, and the last 800 inhibit


def build() -> SpikingNetwork:
    cells = LIF(N, input="current", tau=20, v_rest=-49, v_threshold=-50, v_reset=-60, refractory=5)
    cells.set_initial(v=-60 + 10 * torch.rand(N))
    excitation = StaticSynapse(3200, N, weight=1.62, wiring=Probability(0.02))  # mV, decaying in 5 ms
    inhibition = StaticSynapse(800, N, weight=9.0, wiring=Probability(0.02))  # and in 10 ms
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

    state = net.run(duration=500, record={"cells[:3]": ["v", "i_excitatory", "i_inhibitory"]}).variables["cells[:3]"]
    plot.traces(state, net.dt, "CUBA: three neurons, with potentials and currents in mV").savefig("cuba.png")
    rates = analysis.firing_rates(spikes, N, 1000, 5000)
    measures = {
        "rate": rates.mean().item(),
        "cv": analysis.interval_cv(spikes, N, 1000, 5000).nanmean().item(),
        "share_silent": (rates == 0).float().mean().item(),
        "seconds_per_simulated_second": elapsed / seconds,
    }
    print(json.dumps(measures))
