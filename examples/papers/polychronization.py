"""Polychronization (Izhikevich 2006), following the author's program spnet.

Axons have delays of 1 to 20 ms. The rule, which is defined here, gathers the effect of spike pairs and applies it
once a second. Slow waves give way to a rhythm near 30 Hz, and the weights split.
"""

import json
import math
from typing import Any

import torch

from cortorch import analysis, plot
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.functional import Spikes
from cortorch.nn import Izhikevich, StaticSynapse, Synapse, Trace
from cortorch.wiring import OneToOne, OutDegree

N, N_E = 1000, 800
TAU = -1 / math.log(0.95)  # a trace keeps 95% in each ms


class GatheredSTDP(Synapse):
    traces = {"x": Trace(TAU, of="arrival", nearest=True), "y": Trace(TAU, of="spike", nearest=True)}
    variables = {"change": 0.0}
    first = "spike"
    period = 1000.0

    def on_spike(self, s: Any) -> None:
        s.change = s.change + 0.1 / 0.95 * s.x  # an arrival acts on its neuron one step later

    def on_arrival(self, s: Any) -> None:
        s.change = s.change - 0.12 * s.y

    def on_period(self, s: Any) -> None:
        s.weight = (s.weight + 0.01 + s.change).clamp(0, 10)
        s.change = 0.9 * s.change


def build() -> SpikingNetwork:
    excites = torch.arange(N) < N_E
    cells = Izhikevich(N, a=torch.where(excites, 0.02, 0.1), d=torch.where(excites, 8.0, 2.0))
    # The paper's delay of 1 ms is the step that every arrival takes to act.
    excitation = GatheredSTDP(N_E, N, lambda pre, post: torch.randint(20, pre.shape), 6.0, wiring=OutDegree(100))
    projections = [
        Projection("cells[:800]", "cells", excitation),
        Projection("cells[800:]", "cells[:800]", StaticSynapse(N - N_E, N_E, weight=-5.0, wiring=OutDegree(100))),
        Projection("thalamus", "cells", StaticSynapse(N, N, weight=20.0, wiring=OneToOne())),
    ]
    return SpikingNetwork({"thalamus": N}, {"cells": cells}, projections, dt=1.0)


def thalamus(duration: int) -> Spikes:
    """A pulse to one neuron, picked at random, in each ms."""
    return Spikes(time=torch.arange(duration, dtype=torch.float64), unit=torch.randint(N, (duration,)))


if __name__ == "__main__":
    torch.manual_seed(0)
    net = build()
    spikes = net.run(thalamus(300_000), 300_000).spikes["cells"]

    measures, rasters = {}, {}
    for start, stop in ((1, 5), (90, 100), (290, 300)):
        window = (1000 * start, 1000 * stop)
        rates = analysis.firing_rates(spikes, N, *window)
        frequency, power = analysis.rate_spectrum(spikes, N, *window, segment=1000)
        measures[f"{start}-{stop} s"] = {
            "rate_e": rates[:N_E].mean().item(),
            "rate_i": rates[N_E:].mean().item(),
            "peak": frequency[power.argmax()].item(),
            "peak_above_20_hz": frequency[(power * (frequency > 20)).argmax()].item(),
        }
        shown = (spikes.time >= window[1] - 1000) & (spikes.time < window[1])
        rasters[f"second {stop}"] = spikes.time[shown] - (window[1] - 1000), spikes.unit[shown]
    plot.raster(rasters, "From slow waves to a gamma rhythm", 1).savefig("polychronization.png")

    synapse = net.projections[0].synapse
    onto_e, onto_i = synapse.weight[synapse.post < N_E], synapse.weight[synapse.post >= N_E]
    shares = {"e_to_e_weak": onto_e < 1, "e_to_e_strong": onto_e > 9, "e_to_i_strong": onto_i > 9}
    print(json.dumps(measures | {name: share.float().mean().item() for name, share in shares.items()}))
