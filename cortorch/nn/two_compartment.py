from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.layer4 import Conductances, Response, two_compartment_step
from cortorch.nn._part import Part, require_forward
from cortorch.nn._settings import POSITIVE, Count, Rules
from cortorch.nn.neuron import Neuron


class TwoCompartmentNeuron(Neuron):
    r"""Rate neurons with a distal compartment that sums input and a proximal one that fires.

    .. math::
        \tau \dot G = -G + \text{input}, \qquad
        V_p = \frac{G_{de} G_L}{(G_{de} + G_{di} + 1)(G_{pi} + G_L + 1) + G_L (G_{pi} + 1)}, \qquad
        F = \frac{V_p^n}{K^n + V_p^n}

    Gong (2008), chapter 2. Inhibition shunts: it divides and never subtracts. One call is one Euler step.
    The module holds no tensors and serves any number of neurons;
    `device` and `dtype` are taken for uniformity.

    It is a rate :class:`Neuron`. Its ports "excitatory" and "inhibitory" end on the distal compartment, and "proximal"
    inhibits the other. Rules can read ``s.target.distal``. To change its equations, override ``step``.

    Args:
        coupling: the longitudinal conductance :math:`G_L`. A large one merges the compartments.
        tau: the time constant of all three conductances, in ms.
        dt: the step, in ms.
        half_activation: the potential :math:`K` that gives half the highest rate.
        exponent: :math:`n`, from 1 to 4.
        size: the number of neurons, which only a Network needs.

    Shape:
        - inputs, state: :class:`~cortorch.functional.Conductances` of one shape, none negative.
          A state of None is rest.
        - output: a :class:`~cortorch.functional.Response` of that shape, and the next state.

    >>> neuron, state = TwoCompartmentNeuron(), None
    >>> inputs = Conductances(torch.ones(1), torch.zeros(1), torch.zeros(1))
    >>> for _ in range(100):
    ...     response, state = neuron(inputs, state)
    >>> response.distal
    tensor([0.3750])
    """

    output = "rate"
    variables, ports = (
        ("g_excitatory", "g_inhibitory", "g_proximal", "distal"),
        ("excitatory", "inhibitory", "proximal"),
    )
    initial_g_excitatory = initial_g_inhibitory = initial_g_proximal = initial_distal = 0.0
    size: Any = None
    _registers_tensors = False
    _SETTINGS: Rules = {"coupling": POSITIVE, "tau": POSITIVE, "half_activation": POSITIVE, "exponent": Count(1, 4)}

    def __init__(
        self,
        coupling: float = 2.0,
        *,
        tau: float = 4.0,
        dt: float = 1.0,
        half_activation: float = 0.01 ** (1 / 3),
        exponent: int = 3,
        device: Device = None,
        dtype: torch.dtype | None = None,
        size: int | None = None,
    ) -> None:
        Part.__init__(self)  # its variables and ports are the class's
        if size is not None:
            self.size = check.count(self, "size", size)
        self.coupling = coupling
        self.tau = tau
        self.dt = check.number(self, "dt", dt, 0, tau, above=True)
        self.half_activation = half_activation
        self.exponent = exponent

    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, proximal: Tensor, dt: float) -> Tensor:
        if dt > self.tau:
            raise check.fail(self, f"dt = {dt:g} ms is too coarse for tau = {self.tau:g} ms.")
        inputs = Conductances(excitatory, inhibitory, proximal)
        response, state = self._advanced(inputs, Conductances(s.g_excitatory, s.g_inhibitory, s.g_proximal), dt)
        s.g_excitatory, s.g_inhibitory, s.g_proximal = state
        s.distal = response.distal
        return response.rate

    def _advanced(self, inputs: Conductances, state: Conductances | None, dt: float) -> tuple[Response, Conductances]:
        return two_compartment_step(inputs, state, dt / self.tau, self.coupling, self.half_activation, self.exponent)

    def forward(  # type: ignore[override]
        self, inputs: Conductances, state: Conductances | None = None
    ) -> tuple[Response, Conductances]:
        require_forward(self)
        inputs = Conductances(*inputs)
        size = ("...",) if state is None else state.excitation.shape
        for name, value in zip(inputs._fields, inputs, strict=True):
            check.shape(self, name, value, size)
            check.values(self, name, value, 0)
            size = value.shape
        return self._advanced(inputs, state, self.dt)

    def extra_repr(self) -> str:
        return f"coupling={self.coupling:g}, tau={self.tau:g}, dt={self.dt:g}, exponent={self.exponent}"
