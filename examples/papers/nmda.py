"""The neurons and synapses of Wang (2002): a slow NMDA gate that saturates, and a magnesium block.

After a pulse of current, activity outlasts it for as long as the NMDA conductance can carry it.
"""

import json
from typing import Any

import torch
from torch import Tensor

from cortorch import plot
from cortorch.circuits import Network, Projection
from cortorch.nn import Neuron, Synapse

SIZES = {"e": 40, "i": 10}


class Cell(Neuron):
    """Its own spikes open its gates: `x` and `gate` for NMDA, and `y` for GABA. Units are mV, pF, nS and pA."""

    def __init__(self, size: int, capacitance: float, leak: float, bias: float, refractory_steps: int) -> None:
        k = torch.linspace(0, 1, size, dtype=torch.float64)
        state = {"v": -70 + 10 * k, "wait": 0.0, "x": 0.0, "gate": 0.0, "y": 0.0}
        super().__init__(size, state, ports=("current", "gaba"), dtype=torch.float64)
        self.capacitance, self.leak, self.bias, self.refractory_steps = (
            capacitance,
            leak,
            bias + 80 * k,
            refractory_steps,
        )

    def step(self, s: Any, current: Tensor, gaba: Tensor, dt: float) -> Tensor:
        moved = s.v + dt / self.capacitance * (self.bias + current - (self.leak + gaba) * (s.v + 70))
        v = torch.where(s.wait > 0, s.v, moved)
        fired = v > -50
        s.v = torch.where(fired, -55.0, v)
        s.wait = torch.where(fired, self.refractory_steps - 1, (s.wait - 1).clamp(min=0))
        s.gate = s.gate + dt * (0.5 * s.x * (1 - s.gate) - s.gate / 100)
        s.x = s.x - dt * s.x / 2 + fired
        s.y = s.y - dt * s.y / 5 + fired
        return fired


class Nmda(Synapse):
    def on_step(self, s: Any) -> Tensor:
        v = s.target.v
        return s.weight * s.source.gate * (-v / (1 + torch.exp(-0.062 * v) / 3.57))


class Gaba(Synapse):
    def on_step(self, s: Any) -> Tensor:
        return s.weight * s.source.y


def build(gamma: float = 1.5, dtype: torch.dtype = torch.float64) -> Network:
    def link(kind: type[Synapse], source: str, target: str, strength: float, port: str) -> Projection:
        weight = torch.full((SIZES[target], SIZES[source]), strength, dtype=dtype)
        if source == target:
            weight.fill_diagonal_(0)
        return Projection(source, target, kind(SIZES[source], SIZES[target], weight=weight, dtype=dtype), port=port)

    cells = {"e": Cell(SIZES["e"], 500, 25, 400, 20), "i": Cell(SIZES["i"], 200, 20, 300, 10)}
    links = [
        link(Nmda, "e", "e", gamma, "current"),
        link(Nmda, "e", "i", 0.8 * gamma, "current"),
        link(Gaba, "i", "e", 4, "gaba"),
        link(Gaba, "i", "i", 3, "gaba"),
    ]
    return Network({}, cells, links, dt=0.1, dtype=dtype)


def pulse() -> Tensor:
    """200 pA from 100 to 300 ms, in a second: (steps, 1)."""
    step = torch.arange(10_000)[:, None]
    return 200.0 * ((step >= 1000) & (step < 3000))


if __name__ == "__main__":
    runs = {gamma: build(gamma).run(currents={"e": pulse()}, record={"e": "gate"}) for gamma in (0, 1.5, 2.5)}
    rasters = {f"NMDA × {gamma:g}": tuple(run.spikes["e"][:2]) for gamma, run in runs.items()}
    plot.raster(rasters, "NMDA lets activity outlast a pulse").savefig("nmda.png")
    spikes, variables = runs[1.5]
    steps = (spikes["e"].time / 0.1).round()
    measures = {
        "mean_s_at_200_ms": variables["e"]["gate"][0, 1999].mean().item(),
        "e_spikes_in_pulse": int(((steps >= 1000) & (steps < 3000)).sum()),
        "e_spikes_after": int((steps >= 3000).sum()),
        "i_spikes": len(spikes["i"].time),
    }
    print(json.dumps(measures))
