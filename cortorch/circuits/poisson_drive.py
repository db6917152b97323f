from __future__ import annotations

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._devices import as_float64
from cortorch.functional.noise import POISSON_LIMIT
from cortorch.nn._part import Part, Setting
from cortorch.nn._scope import World


class PoissonDrive(Part):
    """Independent Poisson input to each neuron of a :class:`SpikingNetwork`, drawn inside the kernel.

    It stands for any number of outside sources, and needs no synapses. A step may hold many events.

    Args:
        target: a population's name, perhaps with a slice.
        rate: each neuron's events a second, over all of its sources. A number, or one for each neuron.
        weight: what one event delivers, in the same forms.
        port: the default is the target's first.
    """

    def __init__(self, target: str, rate: Setting, weight: Setting = 1.0, port: str | None = None) -> None:
        super().__init__()
        self.target = target
        self.port = port
        self.rate = self._checked("rate", rate, _length(rate), 0)
        self.weight = self._checked("weight", weight, _length(weight))

    def _check(self, size: int, dt: float) -> None:
        for name in ("rate", "weight"):
            self._checked(name, getattr(self, name), size)
        rate = as_float64(self.rate)
        check.values(self, "rate", rate, 0)
        if check.readable(rate) and float(rate.max()) * dt / 1000 > POISSON_LIMIT:
            most = f"a neuron draws at most {POISSON_LIMIT:,.0f} events a step"
            raise check.fail(self, f"dt = {dt:g} ms is too coarse for a rate of {float(rate.max()):g} Hz: {most}.")

    def _draw(self, world: World, dt: float) -> Tensor:
        return self.weight * world.poisson(world.fill(self.rate * (dt / 1000)), 1)

    def extra_repr(self) -> str:
        return f"-> {self.target}, {self.port}"


def _length(value: Setting) -> int:
    shape = torch.as_tensor(value).shape if not isinstance(value, str | None) else ()
    return shape[-1] if shape else 1
