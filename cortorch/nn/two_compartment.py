from __future__ import annotations

import torch

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.layer4 import Conductances, Response, two_compartment_step
from cortorch.nn._settings import POSITIVE, Count, Rules
from cortorch.nn.base import BaseModule


class TwoCompartmentNeuron(BaseModule):
    r"""Rate neurons with a distal compartment that sums input and a proximal one that fires.

    .. math::
        \tau \dot G = -G + \text{input}, \qquad
        V_p = \frac{G_{de} G_L}{(G_{de} + G_{di} + 1)(G_{pi} + G_L + 1) + G_L (G_{pi} + 1)}, \qquad
        F = \frac{V_p^n}{K^n + V_p^n}

    Gong (2008), chapter 2. Inhibition shunts: it divides and never subtracts. One call is one Euler step.
    The module holds no tensors and serves any number of neurons;
    `device` and `dtype` are taken for uniformity.

    Args:
        coupling: the longitudinal conductance :math:`G_L`. A large one merges the compartments.
        tau: the time constant of all three conductances, in ms.
        dt: the step, in ms.
        half_activation: the potential :math:`K` that gives half the highest rate.
        exponent: :math:`n`, from 1 to 4.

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
    ) -> None:
        super().__init__()
        self.coupling = coupling
        self.tau = tau
        self.dt = check.number(self, "dt", dt, 0, tau, above=True)
        self.half_activation = half_activation
        self.exponent = exponent

    def forward(self, inputs: Conductances, state: Conductances | None = None) -> tuple[Response, Conductances]:
        inputs = Conductances(*inputs)
        size = ("...",) if state is None else state.excitation.shape
        for name, value in zip(inputs._fields, inputs, strict=True):
            check.shape(self, name, value, size)
            check.values(self, name, value, 0)
            size = value.shape
        leak = self.dt / self.tau
        return two_compartment_step(inputs, state, leak, self.coupling, self.half_activation, self.exponent)

    def extra_repr(self) -> str:
        return f"coupling={self.coupling:g}, tau={self.tau:g}, dt={self.dt:g}, exponent={self.exponent}"
