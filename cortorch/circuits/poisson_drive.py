from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch.functional.noise import POISSON_LIMIT
from cortorch.functional.world import World
from cortorch.nn._part import Part
from cortorch.nn._settings import Number, Rules, Setting, checked_setting


class PoissonDrive(Part):
    """Independent Poisson input to each neuron of a :class:`SpikingNetwork`, drawn inside the kernel.

    It stands for any number of outside sources, and needs no synapses. A step may hold many events.

    Args:
        target: a population's name, perhaps with a slice.
        rate: each neuron's events a second, over all of its sources. A number, or one for each neuron.
        weight: what one event delivers, in the same forms.
        port: the default is the target's first.
    """

    rate: Setting
    weight: Setting
    _SETTINGS: Rules = {"rate": Number(0), "weight": Number()}

    def __init__(self, target: str, rate: Setting, weight: Setting = 1.0, port: str | None = None) -> None:
        super().__init__()
        self.target = target
        self.port = port
        self.rate = self.weight = 0.0  # a first value would have to be a number
        self.rate = checked_setting(self, "rate", rate, _length(rate))
        self.weight = checked_setting(self, "weight", weight, _length(weight))

    def extra_repr(self) -> str:
        return f"-> {self.target}, {self.port}"


def check_drive(drive: PoissonDrive, size: int, dt: float) -> None:
    for name in ("rate", "weight"):
        if isinstance(value := getattr(drive, name), Tensor) and value.ndim:
            check.shape(drive, name, value, (size,) if value.ndim == 1 else ("trials", size))
    rate = as_float64(drive.rate)
    check.values(drive, "rate", rate, 0)
    if check.readable(rate) and float(rate.max()) * dt / 1000 > POISSON_LIMIT:
        most = f"a neuron draws at most {POISSON_LIMIT:,.0f} events a step"
        raise check.fail(drive, f"dt = {dt:g} ms is too coarse for a rate of {float(rate.max()):g} Hz: {most}.")


def draw(drive: PoissonDrive, dt: float, world: World) -> Tensor:
    """What it delivers in one step."""
    return drive.weight * world.poisson(world.fill(drive.rate * (dt / 1000)), 1)


def _length(value: Setting) -> int:
    shape = torch.as_tensor(value).shape if not isinstance(value, str | None) else ()
    return shape[-1] if shape else 1
