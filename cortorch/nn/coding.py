"""From rates to spikes and back, so that ``nn.Sequential`` can hold rate circuits and spiking networks together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed, seed_tensor
from cortorch._util.transforms import differentiating_transform, refuse_learning
from cortorch.functional.noise import mix, uniform
from cortorch.functional.time import to_steps
from cortorch.nn._settings import POSITIVE, STEP_LENGTH, Choice, Rules
from cortorch.nn.base import BaseModule, PlasticModule


def _pick(owner: object, given: Tensor | Mapping[str, Tensor], name: str | None) -> Tensor:
    """A network returns a dict by name."""
    if not isinstance(given, Mapping):
        return given
    if name is None and len(given) != 1:
        raise check.fail(owner, f"say which to take, with source=. Choose from: {', '.join(given)}.")
    return given[check.choice(owner, "source", name or next(iter(given)), given)]


class RateToSpikes(PlasticModule):
    """Turns values from 0 to 1 into spike trains. Values beyond that range are clipped.

    In training mode each row meets new noise. Otherwise all meet the same, so the output depends on the input alone.
    A gradient passes straight through, as if a step's output were its chance of a spike.

    Args:
        duration: of a train, in ms.
        max_rate: in Hz, the rate of a value of 1.
        code: "poisson" fires at random. "regular" fires evenly. "latency" fires once, the sooner the higher the
            value, and not at all for 0.
        dt: the step of the network that follows, in ms.
        source: which entry to take, if the input is a dict with several.

    Shape:
        - input: (batch, ...)
        - output: (batch, steps, features), 0 or 1, with all other axes flattened into the features

    >>> RateToSpikes(4.0, max_rate=1000, code="regular", dt=1.0)(torch.tensor([[0.5, 1.0]]))[0].T
    tensor([[1., 0., 1., 0.],
            [1., 1., 1., 1.]])
    """

    noise_seed: Tensor
    draws: Tensor  #: the rows that it has coded in training mode
    _SETTINGS: Rules = {"dt": STEP_LENGTH, "code": Choice(("poisson", "regular", "latency"))}

    def __init__(
        self,
        duration: float,
        *,
        max_rate: float = 100.0,
        code: Literal["poisson", "regular", "latency"] = "poisson",
        dt: float = 0.1,
        source: str | None = None,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dt = dt
        self.duration = check.number(self, "duration", duration, dt)
        self.max_rate = check.number(self, "max_rate", max_rate, 0, 1000 / dt)
        self.code = code
        self.source = source
        self.register_buffer("noise_seed", seed_tensor(generator).to(device))
        self.register_buffer("draws", torch.tensor(0, device=device))

    def forward(self, rates: Tensor | Mapping[str, Tensor]) -> Tensor:
        rates = _pick(self, rates, self.source)
        check.shape(self, "input", rates, ("...", "batch", "features"))
        values = check.activity(self, "input", rates, ("...",), rates).flatten(1).clamp(0, 1)[:, None]
        steps = to_steps(self.duration, self.dt)
        check.fits(self, "its spike trains", 16 * steps * values.numel())
        step = torch.arange(steps, device=values.device)[:, None]
        chance = values.to(torch.promote_types(values.dtype, torch.float32)) * (self.max_rate * self.dt / 1000)
        if self.code == "poisson":
            spikes = self._noise(values.shape[0], step, values.shape[2]) < chance
        elif self.code == "regular":
            spikes = (chance * (step + 1) + 0.5).floor() > (chance * step + 0.5).floor()
        else:
            spikes = (step == to_steps((1 - values) * (steps - 1), 1.0)) & (values > 0)
        if chance.requires_grad or differentiating_transform():
            return spikes.to(values.dtype) + (chance - chance.detach()).to(values.dtype)
        return spikes.to(values.dtype)

    def _noise(self, batch: int, step: Tensor, size: int) -> Tensor:
        if self.learning:
            refuse_learning(self)
        rows = self.draws + torch.arange(batch if self.learning else 1, device=step.device)
        if self.learning:
            self.draws.add_(batch)
        keys = mix(mix(self.noise_seed, rows)[:, None, None], step)
        return uniform(mix(keys, torch.arange(size, device=step.device)), torch.float32)

    def extra_repr(self) -> str:
        return f"{self.duration:g}, max_rate={self.max_rate:g}, code={self.code!r}, dt={self.dt:g}"


class SpikesToRates(BaseModule):
    """Each unit's mean rate, as a share of `max_rate`. Gradients pass through.

    Args:
        source: the population to take, if the network before has several.
        max_rate: in Hz, the rate that gives 1.
        dt: the step of the network before, in ms.

    Shape:
        - input: (batch, steps, size), or a dict of such
        - output: (batch, size)

    >>> SpikesToRates(max_rate=1000, dt=1.0)(torch.tensor([[[1, 0], [1, 1]]]).bool())
    tensor([[1.0000, 0.5000]])
    """

    anchor: Tensor  #: holds nothing, and has the dtype that boolean spikes are converted to
    _SETTINGS: Rules = {"max_rate": POSITIVE, "dt": STEP_LENGTH}

    def __init__(
        self,
        source: str | None = None,
        *,
        max_rate: float = 100.0,
        dt: float = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.source = source
        self.max_rate = max_rate
        self.dt = dt
        self.register_buffer("anchor", torch.zeros(0, device=device, dtype=dtype), persistent=False)

    def forward(self, spikes: Tensor | Mapping[str, Tensor]) -> Tensor:
        spikes = _pick(self, spikes, self.source)
        check.shape(self, "input", spikes, ("batch", "steps", "size"))
        check.values(self, "input", spikes if spikes.is_floating_point() else spikes[:0], 0)
        counts = spikes.sum(1, dtype=self.anchor.dtype)
        return counts * (1000 / (max(spikes.shape[1], 1) * self.dt * self.max_rate))

    def extra_repr(self) -> str:
        return f"source={self.source!r}, max_rate={self.max_rate:g}, dt={self.dt:g}"
