from __future__ import annotations

import math
from typing import Any, Literal

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import has_float64
from cortorch._util.random import Device, Seed
from cortorch.functional.surrogate import spike
from cortorch.functional.time import to_steps
from cortorch.nn._part import exp
from cortorch.nn._settings import POSITIVE, Choice, Rules, Setting, each
from cortorch.nn.neuron import Neuron

OVERSHOOT = (
    "dt is too coarse for this much conductance: one Euler step takes v past the potential that it is drawn to. "
    "Use a smaller dt"
)
_SYNAPTIC = {
    "conductance": ("g_excitatory", "g_inhibitory"),
    "current": ("i_excitatory", "i_inhibitory"),
    "delta": (),
}


class LIF(Neuron):
    r"""The textbook's leaky integrate-and-fire neurons.

    .. math:: \tau \dot V = (V_\text{rest} - V) + I + \begin{cases}
        g_E (V_E - V) + g_I (V_I - V) & \text{conductance} \\ I_E - I_I & \text{current} \end{cases}

    Above threshold a neuron fires, and :math:`V` is held at reset for the refractory time. Conductances and
    currents go on decaying and receiving input meanwhile. Potentials and currents are in mV, conductances in
    units of the leak, and times in ms. Every setting may be a tensor with one value for each neuron.

    The ports are "excitatory" and "inhibitory", which act as `input` says; "current", which adds to :math:`I`;
    and "delta", which moves :math:`V` at once. Jumps of :math:`V` are lost during the refractory time.

    Args:
        input: what an arriving weight adds to. "conductance" has the variables `g_excitatory` and `g_inhibitory`,
            "current" has `i_excitatory` and `i_inhibitory`, and "delta" moves `v` up or down.
        current: a constant part of :math:`I`.
        noise: the standard deviation that white noise gives to :math:`V` in the absence of input and spikes.
        method: "euler" steps every variable by forward Euler. "exact" solves the linear equations over a step, and
            with conductances holds them constant over it, which is stable at any `dt`.
        sharpness: of the surrogate gradient, per mV. See :func:`~cortorch.functional.spike`.

    >>> spikes, state = LIF(2, input="delta")(torch.tensor([10.0, 20.0]))
    >>> spikes, state["v"]
    (tensor([0., 1.]), tensor([-55.0500, -65.0000]))
    """

    _SETTINGS: Rules = {
        "input": Choice(_SYNAPTIC),
        "method": Choice(("euler", "exact")),
        "tau": each(0, above=True),
        "tau_excitatory": each(0, above=True),
        "tau_inhibitory": each(0, above=True),
        "v_rest": each(),
        "v_threshold": each(also=(math.inf,)),
        "v_reset": each(),
        "v_excitatory": each(),
        "v_inhibitory": each(),
        "refractory": each(0, 1e5),
        "current": each(),
        "sharpness": POSITIVE,
        "noise": each(0, also=(None,)),
    }

    def __init__(
        self,
        size: int,
        *,
        input: Literal["conductance", "current", "delta"] = "conductance",
        tau: Setting = 20.0,
        tau_excitatory: Setting = 5.0,
        tau_inhibitory: Setting = 10.0,
        v_rest: Setting = -65.0,
        v_threshold: Setting = -50.0,
        v_reset: Setting = -65.0,
        v_excitatory: Setting = 0.0,
        v_inhibitory: Setting = -80.0,
        refractory: Setting = 2.0,
        current: Setting = 0.0,
        noise: Setting | None = None,
        method: Literal["euler", "exact"] = "euler",
        sharpness: float = 1.0,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(size, ports=("excitatory", "inhibitory", "current", "delta"), dt=dt, generator=generator)
        self.input = input
        self.method = method
        self.tau = tau
        self.tau_excitatory = tau_excitatory
        self.tau_inhibitory = tau_inhibitory
        self.v_rest = v_rest
        self.v_threshold = v_threshold
        self.v_reset = v_reset
        self.v_excitatory = v_excitatory
        self.v_inhibitory = v_inhibitory
        self.refractory = refractory
        self.current = current
        self.noise = noise
        self.sharpness = sharpness
        rest = self.v_rest.detach() if isinstance(self.v_rest, Tensor) else self.v_rest
        self.declare({"v": rest, **dict.fromkeys(_SYNAPTIC[input], 0.0), "wait": 0.0})
        self.to(device=device, dtype=dtype or torch.get_default_dtype())

    def threshold(self, s: Any) -> Setting:
        """The potential above which a neuron fires. Override it for a threshold that moves."""
        return self.v_threshold

    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, current: Tensor, delta: Tensor, dt: float) -> Tensor:
        if self.input == "delta":
            delta = delta + excitatory - inhibitory
        v = torch.where(s.wait > 0, s.v, s.v + delta)
        pull = self.v_rest + self.current + current - v
        if self.input == "conductance":
            v = v + self._by_conductances(s, v, pull, excitatory, inhibitory, dt)
        elif self.input == "current":
            v = v + self._by_currents(s, pull, excitatory, inhibitory, dt)
        else:
            v = v + self._share("tau", dt) * pull
        if self.noise is not None:
            v = v + self.noise * (1 - (1 - self._share("tau", dt)) ** 2) ** 0.5 * s.normal()

        wait = (s.wait - 1).clamp(min=0)  # the steps until v moves again
        free = wait == 0
        v = torch.where(free, v, s.v)
        fired = spike(v - self.threshold(s), self.sharpness) * free
        steps = to_steps(self.refractory, dt)
        s.v = torch.where(fired > 0, self.v_reset, v)
        s.wait = torch.where(fired > 0, steps + (steps == 0), wait)  # the reset wipes out this step's jumps too
        return fired

    def _share(self, name: str, dt: float) -> Setting:
        """The share of a variable that decays in one step, under the time constant of this name."""
        tau = getattr(self, name)
        if self.method == "exact":
            return 1 - exp(-dt / tau)
        if not isinstance(tau, Tensor) or check.readable(tau):
            shortest = float(tau.detach().min()) if isinstance(tau, Tensor) else tau
            if shortest < dt:
                advice = "Use a smaller dt, or method='exact'."
                raise check.fail(self, f"dt = {dt:g} ms is too coarse for {name} = {shortest:g} ms. {advice}")
        return dt / tau

    def _by_conductances(
        self, s: Any, v: Tensor, pull: Tensor, excitatory: Tensor, inhibitory: Tensor, dt: float
    ) -> Any:
        g_e = s.g_excitatory + excitatory
        g_i = s.g_inhibitory + inhibitory
        s.g_excitatory = g_e * (1 - self._share("tau_excitatory", dt))
        s.g_inhibitory = g_i * (1 - self._share("tau_inhibitory", dt))
        pull = pull + g_e * (self.v_excitatory - v) + g_i * (self.v_inhibitory - v)
        if self.method == "exact":
            total = 1 + g_e + g_i
            return pull / total * (1 - (-dt / self.tau * total).exp())
        s.warn_if(g_e + g_i > self.tau / dt - 1, f"{OVERSHOOT}, or method='exact'")
        return self._share("tau", dt) * pull

    def _by_currents(self, s: Any, pull: Tensor, excitatory: Tensor, inhibitory: Tensor, dt: float) -> Any:
        i_e = s.i_excitatory + excitatory
        i_i = s.i_inhibitory + inhibitory
        s.i_excitatory = i_e * (1 - self._share("tau_excitatory", dt))
        s.i_inhibitory = i_i * (1 - self._share("tau_inhibitory", dt))
        if self.method == "euler":
            return self._share("tau", dt) * (pull + i_e - i_i)
        synaptic = self._gain(self.tau_excitatory, dt) * i_e - self._gain(self.tau_inhibitory, dt) * i_i
        return self._share("tau", dt) * pull + synaptic

    def _gain(self, tau_synapse: Setting, dt: float) -> Tensor:
        """How far a unit of current, decaying with `tau_synapse`, moves v in one step."""
        gap = dt / self.tau - dt / tau_synapse
        if not isinstance(gap, Tensor) or has_float64(gap.device):
            gap = torch.as_tensor(gap, dtype=torch.float64)
        near = gap.abs() < 1e-7  # equal time constants are the limit, whose series has the right gradient too
        apart, factor = torch.where(near, 1.0, gap), dt / self.tau * exp(-dt / self.tau)
        return torch.where(near, factor * (1 + gap / 2), factor * apart.expm1() / apart)

    def extra_repr(self) -> str:
        return f"{self.size}, input={self.input!r}, method={self.method!r}, dt={self.dt:g}"
