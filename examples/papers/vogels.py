"""Inhibitory plasticity (Vogels et al. 2011), in the reduced form of Brian2's example.

The excitatory neurons start without inhibition and fire wildly. The rule, which is defined here, brings them down.
"""

import json
import time
from typing import Any

import torch
from torch import Tensor

from cortorch import analysis, plot
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, StaticSynapse, Synapse, Trace
from cortorch.wiring import Probability

N_E, N_I = 8000, 2000


class Balancing(Synapse):
    """Inhibition grows while its target fires faster than `alpha` / (2 × 20 ms), which is 3 Hz."""

    traces = {"x": Trace(20.0, of="arrival"), "y": Trace(20.0, of="spike")}
    eta = 0.001
    alpha = 0.12

    def on_arrival(self, s: Any) -> Tensor:
        s.weight = (s.weight + self.eta * (s.y - self.alpha)).clamp(0, 10)
        return s.weight

    def on_spike(self, s: Any) -> None:
        s.weight = (s.weight + self.eta * s.x).clamp(0, 10)


def build() -> SpikingNetwork:
    def cells(size: int) -> LIF:
        neurons = LIF(size, tau=20, v_rest=-60, v_threshold=-50, v_reset=-60, refractory=5, current=20)
        return neurons.set_initial(v=-60 + 10 * torch.rand(size))

    sparse = Probability(0.02)
    projections = [
        Projection("I", "E", Balancing(N_I, N_E, weight=0.0, wiring=sparse), port="inhibitory"),
        Projection("I", "I", StaticSynapse(N_I, N_I, weight=0.3, wiring=sparse), port="inhibitory"),
        Projection("E", "E", StaticSynapse(N_E, N_E, weight=0.03, wiring=sparse)),
        Projection("E", "I", StaticSynapse(N_E, N_I, weight=0.03, wiring=sparse)),
    ]
    return SpikingNetwork({}, {"E": cells(N_E), "I": cells(N_I)}, projections)


if __name__ == "__main__":
    torch.manual_seed(0)
    net, elapsed = build(), 0.0
    plastic = net.projections[0].synapse
    net.run(duration=0)  # compiles

    rates: dict[str, list[Tensor]] = {"E": [], "I": []}
    for second in range(10):
        plastic.eta = 0.001 if second else 0.0
        began = time.perf_counter()
        spikes = net.run(duration=1000).spikes
        elapsed += time.perf_counter() - began
        for name, size in (("E", N_E), ("I", N_I)):
            rates[name].append(analysis.psth(spikes[name], size, 0, 1000, bin_width=50).y)

    courses = {f"{name} rate (Hz)": torch.cat(pieces) for name, pieces in rates.items()}
    plot.traces(courses, 50, "Inhibitory plasticity, switched on at 1 s, restores the balance").savefig("vogels.png")
    measures = {
        "rate": rates["E"][9].mean().item(),
        "cv": analysis.interval_cv(spikes["E"], N_E, 0, 1000).nanmean().item(),
        "rates_e": [piece.mean().item() for piece in rates["E"]],
        "rates_i": [piece.mean().item() for piece in rates["I"]],
        "mean_weight": plastic.weight.mean().item(),
        "weight_deviation": plastic.weight.std().item(),
        "seconds_per_simulated_second": elapsed / 10,
    }
    print(json.dumps(measures))
