"""Populations that have no membrane: random spike trains, and the level of a neuromodulator."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util.random import Device, Seed
from cortorch.nn._part import exp
from cortorch.nn._settings import POSITIVE, Rules, Setting, each
from cortorch.nn.neuron import Neuron


class PoissonSource(Neuron):
    """Units that fire at random, each at most once a step.

    For many independent sources onto each neuron, :class:`~cortorch.circuits.PoissonDrive` is far cheaper.

    Args:
        rate: in Hz, a number or one for each unit. What comes in at the port "current" is added to it, so a run's
            `currents` give a rate that changes over time.

    >>> PoissonSource(2)(torch.tensor([0.0, 10_000.0]))[0]
    tensor([0., 1.])
    """

    _SETTINGS: Rules = {"rate": each(0)}

    def __init__(
        self,
        size: int,
        rate: Setting = 0.0,
        *,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(size, ports=("current",), dt=dt, generator=generator)
        self.rate = rate
        self.to(device=device, dtype=dtype or torch.get_default_dtype())

    def step(self, s: Any, current: Tensor, dt: float) -> Tensor:
        chance = (self.rate + current) * (dt / 1000)
        s.warn_if(chance > 1.0001, "dt is too coarse for this rate: a unit fires at most once a step. Use a smaller dt")
        return s.uniform() < chance


class Modulator(Neuron):
    r"""The level of a global signal, such as dopamine. Rules read it with ``s.signal(name)``.

    .. math:: \tau \dot \ell = I - \ell

    It is a population of one that never fires. A weight that arrives at the port "delta" is added to the variable
    `level`, so rewards can come from an input or from the network's own neurons. The port "current" is :math:`I`.

    >>> Modulator(tau=1e9)(torch.tensor([0.5]))[1]["level"]
    tensor([0.5000])
    """

    _SETTINGS: Rules = {"tau": POSITIVE}

    def __init__(
        self, tau: float = 200.0, *, dt: float = 0.1, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(1, {"level": 0.0}, ("delta", "current"), dt=dt)
        self.tau = tau

    def step(self, s: Any, delta: Tensor, current: Tensor, dt: float) -> None:
        keep = exp(-dt / self.tau)
        s.level = keep * s.level + (1 - keep) * current + delta
