"""The layer-4 macrocolumn, put together from a Network and public parts, and trained on the thesis's touches."""

from typing import Any

import torch
from torch import Tensor

from cortorch import analysis, data, nn, plot
from cortorch.circuits import Episode, Network, Projection
from cortorch.functional import hexagonal_lattice, neighbours

INPUTS, N = 127, 61


class Minicolumn(nn.TwoCompartmentNeuron):
    """Its drive rises over 10 ms, through a gain that keeps its mean rate at 0.075."""

    def __init__(self) -> None:
        super().__init__(size=N)
        self.declare(learned={"gain": 1.0})

    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, proximal: Tensor, dt: float) -> Tensor:
        return super().step(s, s.gain * excitatory * ((s.time + dt) / 10).clamp(max=1), inhibitory, proximal, dt)

    def on_settled(self, s: Any) -> None:
        s.gain = s.gain * (0.9 + 0.1 * 0.075 / s.batch_mean(s.output).clamp(min=0.0075))


torch.manual_seed(0)
links = [
    Projection("thalamus", "cells", nn.HebbianSynapse(INPUTS, N, strength=1.5), name="afferents"),
    Projection("cells", "cells", nn.AntiHebbianInhibition(N), port="inhibitory"),
    Projection("cells", "cells", nn.FixedInhibition(neighbours(hexagonal_lattice(N))), port="proximal"),
]
net = Network({"thalamus": INPUTS}, {"cells": Minicolumn()}, links, dt=1.0, episode=Episode(50, "pooled"))
skin = data.Skin()
for _ in range(200):
    net(skin.sample(1000))

stimuli, classes = skin.hidden_functions(1000)
omnipotency = analysis.omnipotency(torch.stack([net.eval()(each) for each in stimuli]), classes)
print(f"omnipotency: {omnipotency:.3f}")
plot.wiring(net, "What the macrocolumn has learned").savefig("layer4_from_parts.png")
