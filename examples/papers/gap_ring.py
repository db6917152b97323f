"""Twenty interneurons of Wang and Buzsáki (1996) in a ring of gap junctions, which pull their spikes together."""

import json
from typing import Any

import torch
from torch import Tensor

from cortorch import plot
from cortorch.circuits import Network, Projection
from cortorch.nn import GapJunction, Neuron

N = 20


def linear_rate(x: Tensor) -> Tensor:
    """x / (1 - exp(-x)), which is 1 at 0."""
    return torch.where(x == 0, 1.0, x / -torch.expm1(-x))


class WangBuzsaki(Neuron):
    def __init__(self, size: int) -> None:
        number = torch.arange(size, dtype=torch.float64)
        super().__init__(size, state={"v": -70 + number, "h": 1.0, "n": 0.0}, ports=("gap",), dtype=torch.float64)
        self.current = 0.8 + 0.02 * number

    def step(self, s: Any, gap: Tensor, dt: float) -> Tensor:
        v, h, n = s.v, s.h, s.n
        alpha_m, beta_m = linear_rate(0.1 * (v + 35)), 4 * torch.exp(-(v + 60) / 18)
        alpha_h, beta_h = 0.07 * torch.exp(-(v + 58) / 20), torch.sigmoid(0.1 * (v + 28))
        alpha_n, beta_n = 0.1 * linear_rate(0.1 * (v + 34)), 0.125 * torch.exp(-(v + 44) / 80)
        m = alpha_m / (alpha_m + beta_m)
        s.v = v + dt * (self.current + gap - 35 * m**3 * h * (v - 55) - 9 * n**4 * (v + 90) - 0.1 * (v + 65))
        s.h = h + 5 * dt * (alpha_h * (1 - h) - beta_h * h)
        s.n = n + 5 * dt * (alpha_n * (1 - n) - beta_n * n)
        return (s.v > -20) & (v <= -20)


def build(conductance: float = 0.1, dtype: torch.dtype = torch.float64) -> Network:
    neighbours = (torch.eye(N).roll(1, 0) + torch.eye(N).roll(-1, 0)).bool()
    junctions = GapJunction(N, N, weight=conductance, mask=neighbours, dtype=dtype)
    return Network({}, {"cells": WangBuzsaki(N)}, [Projection("cells", "cells", junctions)], dt=0.01, dtype=dtype)


if __name__ == "__main__":
    runs = {g: build(g).run(duration=200, record={"cells": "v"}) for g in (0, 0.1, 1)}
    rasters = {f"g = {g:g}": tuple(run.spikes["cells"][:2]) for g, run in runs.items()}
    plot.raster(rasters, "Gap junctions bring the spikes together").savefig("gap_ring.png")
    v = runs[0.1].variables["cells"]["v"][0]
    late = v[len(v) // 2 :]
    synchrony = (late.mean(1).var() / late.var(0).mean()).sqrt()
    spikes = len(runs[0.1].spikes["cells"].time)
    print(json.dumps({"mean_v": v[-1].mean().item(), "spikes": spikes, "synchrony": synchrony.item()}))
