from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util.random import Device, Seed
from cortorch.functional.surrogate import spike
from cortorch.nn._settings import Rules, Setting, each
from cortorch.nn.neuron import Neuron


class Izhikevich(Neuron):
    r"""Izhikevich's (2003) simple model. The defaults give regular spiking.

    .. math:: \dot v = 0.04 v^2 + 5 v + 140 - u + I \qquad \dot u = a (b v - u)

    Above 30 mV a neuron fires, `v` goes to `c`, and `u` gains `d`. As in the author's programs, `v` takes two half
    steps and then `u` a whole one. Every setting may be a tensor with one value for each neuron.

    The port "delta" takes synapses. A weight is the jump of `v` in mV, given as a current that lasts one step. The
    port "current" adds to :math:`I`.

    Args:
        current: a constant part of :math:`I`.

    >>> spikes, state = Izhikevich(2, dt=1.0)(torch.tensor([0.0, 100.0]))
    >>> spikes, state["v"]
    (tensor([0., 1.]), tensor([-67.8050, -65.0000]))
    """

    _SETTINGS: Rules = {"a": each(), "b": each(), "c": each(), "d": each(), "current": each()}

    def __init__(
        self,
        size: int,
        *,
        a: Setting = 0.02,
        b: Setting = 0.2,
        c: Setting = -65.0,
        d: Setting = 8.0,
        current: Setting = 0.0,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(size, ports=("delta", "current"), dt=dt, generator=generator)
        self.a = a
        self.b = b
        self.c = c
        self.d = d
        self.current = current
        self.declare({"v": -65.0, "u": -65.0 * (self.b.detach() if isinstance(self.b, Tensor) else self.b)})
        self.to(device=device, dtype=dtype or torch.get_default_dtype())

    def step(self, s: Any, delta: Tensor, current: Tensor, dt: float) -> Tensor:
        drive = self.current + current + delta * (1 / dt)
        v = s.v
        for _ in range(2):
            v = v + dt / 2 * ((0.04 * v + 5) * v + 140 - s.u + drive)
        u = s.u + dt * self.a * (self.b * v - s.u)
        fired = spike(v - 30)
        s.v = torch.where(fired > 0, self.c, v)
        s.u = torch.where(fired > 0, u + self.d, u)
        return fired
