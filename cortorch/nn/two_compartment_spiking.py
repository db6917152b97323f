from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed
from cortorch.functional.layer4 import Conductances
from cortorch.functional.surrogate import spike
from cortorch.nn._part import overrides
from cortorch.nn._settings import POSITIVE, Rules
from cortorch.nn.neuron import Neuron
from cortorch.nn.two_compartment import TwoCompartmentNeuron


class TwoCompartmentSpiking(Neuron):
    """A spiking population with the equations of a :class:`TwoCompartmentNeuron`.

    The variable `charge` adds up the rate that the proximal compartment gives, and each whole unit of it is a spike.
    An arriving weight adds to a conductance, in units of the leak. The ports "excitatory" and "inhibitory" end on the
    distal compartment, and "proximal" inhibits the proximal one. "current" is a steady distal excitation; together
    with the rest it never goes below 0. Rules can read the distal potential as ``s.target.distal``.

    Args:
        neuron: holds the settings. The default is the thesis's.
        max_rate: in Hz, the rate that an output of 1 stands for.

    >>> TwoCompartmentSpiking(1)(torch.ones(1))[1]["distal"]
    tensor([0.3750])
    """

    _SETTINGS: Rules = {"max_rate": POSITIVE}

    def __init__(
        self,
        size: int,
        neuron: TwoCompartmentNeuron | None = None,
        *,
        max_rate: float = 200.0,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        state = dict.fromkeys(("charge", "g_excitatory", "g_inhibitory", "g_proximal", "distal"), 0.0)
        super().__init__(size, state, ("excitatory", "inhibitory", "proximal", "current"), dt=dt, generator=generator)
        if neuron is not None and not isinstance(neuron, TwoCompartmentNeuron):
            raise check.fail(self, f"neuron must be a TwoCompartmentNeuron, got {type(neuron).__name__}.")
        if neuron is not None and overrides(neuron, "step"):
            raise check.fail(self, "it takes only the settings of its neuron, and this one has a step of its own.")
        self.neuron = neuron or TwoCompartmentNeuron()
        self.max_rate = max_rate

    def step(
        self, s: Any, excitatory: Tensor, inhibitory: Tensor, proximal: Tensor, current: Tensor, dt: float
    ) -> Tensor:
        neuron = self.neuron
        if dt > min(neuron.tau, 1000 / self.max_rate):
            raise check.fail(self, f"dt = {dt:g} ms is too coarse for tau = {neuron.tau:g} ms at {self.max_rate:g} Hz.")
        leak = dt / neuron.tau
        inputs = Conductances(excitatory * (1 / leak) + current, inhibitory * (1 / leak), proximal * (1 / leak))
        before = Conductances(s.g_excitatory, s.g_inhibitory, s.g_proximal)
        inputs = inputs._replace(excitation=torch.maximum(inputs.excitation, before.excitation * (1 - 1 / leak)))
        response, after = neuron._advanced(inputs, before, dt)
        s.g_excitatory, s.g_inhibitory, s.g_proximal = after
        s.distal = response.distal
        charge = s.charge + response.rate * (self.max_rate * dt / 1000)
        fired = spike(charge - 1)
        s.charge = charge - fired.detach()
        return fired
