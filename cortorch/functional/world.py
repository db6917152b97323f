"""Where the equations of a neuron or a rule get their values: from tensors, or from symbols while they are traced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import draw_seed
from cortorch.functional import noise
from cortorch.functional.keys import OUTPUT, Key, Side

LAST_FINE_STEP = 2**21  #: after it, the spacing of float32 times is more than an eighth of a step
COARSE_TIME = "s.time has become too coarse in float32 to tell steps well apart. Use float64, or reset() more often."


class World(Protocol):
    """Where a scope's values come from."""

    def read(self, key: Key) -> Tensor:
        """A copy of an array, which the equations may change in place."""

    def fill(self, value: Tensor | float) -> Tensor:
        """`value` as floating-point numbers, one for each neuron or synapse."""

    def time(self) -> Tensor:
        """The start of this step, in ms."""

    def uniform(self, draw: int) -> Tensor:
        """The step's `draw`-th noise."""

    def bell(self, draw: int) -> Tensor: ...

    def poisson(self, mean: Tensor, draw: int) -> Tensor: ...

    def source_mean(self, values: Tensor) -> Tensor:
        """Over a projection's sources."""

    def since(self, side: Side) -> Tensor:
        """The ms since the last arrival or spike."""

    def decay(self, side: Side, rate: float) -> Tensor:
        """exp(-`rate` × the steps since then)."""


class EndingWorld(World, Protocol):
    """Where the values of an ``on_settled`` come from. Its reductions are those of that handler's `s`."""

    def each_step(self) -> EndingWorld:
        """The world within ``s.step_sum``."""

    def step_sum(self, function: Callable[[], Tensor]) -> Tensor:
        """Of what `function` works out in that world."""

    def batch_mean(self, values: Tensor) -> Tensor: ...
    def target_max(self, values: Tensor) -> Tensor: ...
    def target_sum(self, values: Tensor) -> Tensor: ...
    def sum_by_target(self, values: Tensor) -> Tensor: ...
    def every(self, updates: int) -> Tensor: ...


class Alarm(NamedTuple):
    condition: Tensor
    message: str


class Outcome(NamedTuple):
    """What one call of a step or a rule gave."""

    result: Tensor | None  #: spikes, or what a synapse delivers
    changes: dict[Key, Tensor]
    alarms: list[Alarm]


class Moment(NamedTuple):
    """When a part takes its step, and under which noise."""

    step: int  #: the steps taken before this one
    dt: float
    seed: int | None  #: None takes one from torch's global stream, if there is any noise
    apart: bool = False  #: as if the seed had `noise.APART`


class TensorWorld:
    """What the torch back end's neurons, rules and drives have in common: shapes, time and noise."""

    def __init__(self, owner: object, like: Tensor, shape: tuple[int, ...], moment: Moment) -> None:
        self.owner = owner
        self.like = like
        self.shape = shape
        self.moment = moment

    def fill(self, value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            return self.like.new_full(self.shape, value)
        value = value.to(self.like)
        if value.shape == self.shape:
            return value
        if not check.broadcasts(value.shape, self.shape):
            raise check.fail(self.owner, f"its equations gave shape {tuple(value.shape)}, not {self.shape}.")
        return value.expand(self.shape).clone()

    def time(self) -> Tensor:
        if self.moment.step > LAST_FINE_STEP and self.like.dtype == torch.float32:
            check.warn(self.owner, COARSE_TIME)
        return self.fill(self.moment.step * self.moment.dt)

    def _coordinates(self, draw: int) -> tuple[Tensor, Tensor]:
        """Each trial's key for this draw, and each unit's number."""
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise check.fail(self.owner, "it draws noise, which a trace would repeat in every step.")
        if self.moment.seed is None:
            self.moment = self.moment._replace(seed=draw_seed(None))
        device = self.like.device
        trials = torch.arange(torch.Size(self.shape[:-1]).numel(), device=device).view(*self.shape[:-1], 1)
        salt = trials if self.moment.apart else noise.salt(self.moment.seed, trials)  # type: ignore[arg-type]
        key = noise.mix(noise.mix(noise.mix(self.moment.seed, trials), self.moment.step) + salt, draw)
        return key, torch.arange(self.shape[-1], device=device)

    def uniform(self, draw: int) -> Tensor:
        return noise.uniform(noise.mix(*self._coordinates(draw)), self.like.dtype)

    def bell(self, draw: int) -> Tensor:
        return noise.bell(noise.mix(*self._coordinates(draw)), self.like.dtype)

    def poisson(self, mean: Tensor, draw: int) -> Tensor:
        return noise.poisson(mean, *self._coordinates(draw))

    def read(self, key: Key) -> Tensor:
        raise NotImplementedError("a drive has no variables")

    def source_mean(self, values: Tensor) -> Tensor:
        raise NotImplementedError("only a synapse has sources")

    def since(self, side: Side) -> Tensor:
        raise NotImplementedError("only a synapse has traces")

    def decay(self, side: Side, rate: float) -> Tensor:
        raise NotImplementedError("only a synapse has traces")


def look_up(owner: object, key: Key, target: Mapping[str, Tensor], signals: Mapping[str, Tensor]) -> Tensor:
    """A variable of the target or a signal, or the reason why there is none."""
    if key.kind == "state" and key.name not in target:
        hint = check.suggest(key.name, target) if target else "Only a network's neurons have variables to read."
        raise check.fail(owner, f"s.target.{key.name} does not exist. {hint}")
    if key.kind == "signal" and key.name not in signals:
        need = f"the network needs a Modulator among its populations, named {key.name!r}"
        raise check.fail(owner, f"its rule reads the signal {key.name!r}, so {need}.")
    return (target if key.kind == "state" else signals)[key.name]


def require_source(owner: object, name: str, group: str, variables: Iterable[str]) -> None:
    """A synapse reads this variable of a `group` that has those `variables`, and like all groups an output."""
    if name not in (known := list(dict.fromkeys([*variables, OUTPUT]))):
        raise check.fail(owner, f"s.source.{name} does not exist in {group!r}. {check.suggest(name, known)}")
