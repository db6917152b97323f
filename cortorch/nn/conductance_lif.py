from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.equations import NeuronState
from cortorch.functional.spiking import LIFConstants, LIFState, lif_step
from cortorch.functional.time import to_steps
from cortorch.nn._settings import POSITIVE, Number, Rules
from cortorch.nn.lif import OVERSHOOT
from cortorch.nn.neuron import Neuron


class ConductanceLIF(Neuron):
    r"""The ring paper's integrate-and-fire neurons. For the textbook's, see :class:`LIF`.

    .. math:: \tau \dot V = (V_\text{rest} - V) + g_E (V_E - V) + g_I (V_I - V)

    Akimitsu, Okabe and Hirose, section II, with both conductances positive. At threshold a neuron fires,
    :math:`V` resets and both conductances drop to 0. While it is refractory, what arrives is lost and the
    leak goes on. One call is one Euler step. Potentials are in mV and times in ms. Each setting is one
    number. In a network, the port "current" adds to the right side. `device` and `dtype` are taken for uniformity.

    Shape:
        - excitation, inhibition: (..., size), the weights that arrived during the last step
        - state: a :class:`~cortorch.functional.LIFState` of that shape. None is rest.
        - output: boolean spikes of that shape, and the next state

    >>> neuron, state = ConductanceLIF(1), None
    >>> spikes, state = neuron(torch.tensor([20.0]), torch.zeros(1), state)
    >>> spikes, state.v
    (tensor([True]), tensor([-60.]))
    """

    variables = LIFState._fields
    ports = ("excitatory", "inhibitory", "current")
    _registers_tensors = False  # a released subclass keeps the keys of its state_dict
    _SETTINGS: Rules = {
        "tau": POSITIVE,
        "tau_excitatory": POSITIVE,
        "tau_inhibitory": POSITIVE,
        "v_rest": Number(),
        "v_excitatory": Number(),
        "v_inhibitory": Number(),
        "v_threshold": Number(also=(math.inf,)),
        "v_reset": Number(),
        "refractory": Number(0, 1e5),
    }

    def __init__(
        self,
        size: int,
        *,
        tau: float = 5.0,
        tau_excitatory: float = 5.0,
        tau_inhibitory: float = 5.0,
        v_rest: float = -70.0,
        v_excitatory: float = 0.0,
        v_inhibitory: float = -70.0,
        v_threshold: float = -54.0,
        v_reset: float = -60.0,
        refractory: float = 3.0,
        dt: float = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(size, dt=dt)
        self.tau = tau
        self.tau_excitatory = tau_excitatory
        self.tau_inhibitory = tau_inhibitory
        self.v_rest = v_rest
        self.v_excitatory = v_excitatory
        self.v_inhibitory = v_inhibitory
        self.v_threshold = v_threshold
        self.v_reset = v_reset
        self.refractory = refractory
        self._constants()

    def _constants(self) -> LIFConstants:
        dt = check.number(self, "dt", self.dt, 1e-4, self.tau)
        keep = (math.exp(-dt / self.tau_excitatory), math.exp(-dt / self.tau_inhibitory))
        potentials = (self.v_rest, self.v_excitatory, self.v_inhibitory, self.v_threshold, self.v_reset)
        return LIFConstants(dt / self.tau, *keep, *potentials, to_steps(self.refractory, dt))

    def rest(self, like: Tensor) -> LIFState:
        """The state at rest, with the shape, dtype and device of `like`."""
        zeros = (torch.zeros_like(like, dtype=kind) for kind in (like.dtype, like.dtype, torch.int32))
        return LIFState(torch.full_like(like, self.v_rest), *zeros)

    def _start(self, like: Tensor) -> dict[str, Tensor]:
        start = self.rest(like)._asdict()
        start |= {name: getattr(self, f"initial_{name}") for name in self.variables if hasattr(self, f"initial_{name}")}
        return {name: torch.zeros_like(like) + value for name, value in start.items()}

    def step(self, s: Any, excitation: Tensor, inhibition: Tensor, current: Tensor, dt: float) -> Tensor:
        constants = self._constants()
        conductance = (s.g_excitatory + excitation) + (s.g_inhibitory + inhibition)
        s.warn_if((conductance > 1 / constants.leak - 1) & (s.refractory == 0), OVERSHOOT)
        state = LIFState(s.v + constants.leak * current, s.g_excitatory, s.g_inhibitory, s.refractory)
        spikes, (s.v, s.g_excitatory, s.g_inhibitory, s.refractory) = lif_step(excitation, inhibition, state, constants)
        return spikes

    def forward(  # type: ignore[override]
        self, excitation: Tensor, inhibition: Tensor, state: LIFState | None = None
    ) -> tuple[Tensor, LIFState]:
        check.shape(self, "excitation", excitation, ("...", self.size))
        state = state or self.rest(excitation)
        excitation = check.activity(self, "excitation", excitation, state.v.shape, state.v, 0)
        inhibition = check.activity(self, "inhibition", inhibition, state.v.shape, state.v, 0)
        before = NeuronState({name: value.to(excitation.dtype) for name, value in state._asdict().items()})
        outcome, after = self._advance(dict(zip(self.ports, (excitation, inhibition), strict=False)), before, state.v)
        after["refractory"] = after["refractory"].int()
        return outcome.result != 0, LIFState(*(after[name] for name in LIFState._fields))  # type: ignore[return-value]

    def extra_repr(self) -> str:
        return f"{self.size}, tau={self.tau:g}, refractory={self.refractory:g}, dt={self.dt:g}"
