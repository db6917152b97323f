from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util.random import Device, Seed
from cortorch.functional.surrogate import spike
from cortorch.functional.time import to_steps
from cortorch.nn._part import exp
from cortorch.nn._settings import Rules, Setting, each
from cortorch.nn.lif import OVERSHOOT
from cortorch.nn.neuron import Neuron


class AdEx(Neuron):
    r"""Adaptive exponential integrate-and-fire neurons, with the constants of Brette and Gerstner (2005).

    .. math::
        C \dot V &= g_L (V_\text{rest} - V) + g_L \Delta_T e^{(V - V_T)/\Delta_T} - w + I
                    + g_E (V_E - V) + g_I (V_I - V) \\
        \tau_w \dot w &= a (V - V_\text{rest}) - w

    Above `v_peak` a neuron fires, :math:`V` is held at reset for the refractory time, and :math:`w` gains `b`.
    :math:`V` and :math:`w` take Euler steps, and the conductances decay exactly. The units are mV, ms, pF, nS and pA.
    Every setting may be a tensor with one value for each neuron.

    The ports "excitatory" and "inhibitory" add to the conductances, and "current" to :math:`I`.

    Args:
        leak: :math:`g_L`.
        v_threshold: :math:`V_T`, where the upswing begins.
        slope: :math:`\Delta_T`.
        current: a constant part of :math:`I`.

    >>> spikes, state = AdEx(1)(current=torch.tensor([2810.0]))
    >>> state["v"]
    tensor([-69.6000])
    """

    _SETTINGS: Rules = {
        "capacitance": each(0, above=True),
        "leak": each(0),
        "v_rest": each(),
        "v_threshold": each(),
        "slope": each(0, above=True),
        "v_peak": each(),
        "v_reset": each(),
        "tau_adaptation": each(0, above=True),
        "a": each(),
        "b": each(),
        "refractory": each(0, 1e5),
        "tau_excitatory": each(0, above=True),
        "tau_inhibitory": each(0, above=True),
        "v_excitatory": each(),
        "v_inhibitory": each(),
        "current": each(),
    }

    def __init__(
        self,
        size: int,
        *,
        capacitance: Setting = 281.0,
        leak: Setting = 30.0,
        v_rest: Setting = -70.6,
        v_threshold: Setting = -50.4,
        slope: Setting = 2.0,
        v_peak: Setting = -40.4,
        v_reset: Setting = -70.6,
        tau_adaptation: Setting = 144.0,
        a: Setting = 4.0,
        b: Setting = 80.5,
        refractory: Setting = 0.0,
        tau_excitatory: Setting = 5.0,
        tau_inhibitory: Setting = 10.0,
        v_excitatory: Setting = 0.0,
        v_inhibitory: Setting = -80.0,
        current: Setting = 0.0,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(size, ports=("excitatory", "inhibitory", "current"), dt=dt, generator=generator)
        self.capacitance = capacitance
        self.leak = leak
        self.v_rest = v_rest
        self.v_threshold = v_threshold
        self.slope = slope
        self.v_peak = v_peak
        self.v_reset = v_reset
        self.tau_adaptation = tau_adaptation
        self.a = a
        self.b = b
        self.refractory = refractory
        self.tau_excitatory = tau_excitatory
        self.tau_inhibitory = tau_inhibitory
        self.v_excitatory = v_excitatory
        self.v_inhibitory = v_inhibitory
        self.current = current
        rest = self.v_rest.detach() if isinstance(self.v_rest, Tensor) else self.v_rest
        self.declare({"v": rest, "w": 0.0, "g_excitatory": 0.0, "g_inhibitory": 0.0, "wait": 0.0})
        self.to(device=device, dtype=dtype or torch.get_default_dtype())

    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, current: Tensor, dt: float) -> Tensor:
        g_e = s.g_excitatory + excitatory
        g_i = s.g_inhibitory + inhibitory
        s.g_excitatory = g_e * exp(-dt / self.tau_excitatory)
        s.g_inhibitory = g_i * exp(-dt / self.tau_inhibitory)
        s.warn_if(g_e + g_i > self.capacitance / dt - self.leak, OVERSHOOT)

        upswing = self.slope * ((s.v - self.v_threshold) * (1 / self.slope)).clamp(max=50).exp()
        synaptic = g_e * (self.v_excitatory - s.v) + g_i * (self.v_inhibitory - s.v)
        total = self.leak * (self.v_rest - s.v + upswing) - s.w + synaptic + self.current + current
        w = s.w + dt / self.tau_adaptation * (self.a * (s.v - self.v_rest) - s.w)

        wait = (s.wait - 1).clamp(min=0)  # the steps until v moves again
        v = torch.where(wait == 0, s.v + dt / self.capacitance * total, s.v)
        fired = spike(v - self.v_peak) * (wait == 0)
        s.v = torch.where(fired > 0, self.v_reset, v)
        s.w = torch.where(fired > 0, w + self.b, w)
        s.wait = torch.where(fired > 0, to_steps(self.refractory, dt), wait)
        return fired
