"""How ``on_settled`` is called: what its `s` holds at the end of an episode, and how what it sets is stored.

It runs as torch code on every back end, since an episode has one such call and many steps.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cortorch._util import checks as check
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.world import Moment, TensorWorld
from cortorch.nn import _rule
from cortorch.nn._each_synapse import guarding
from cortorch.nn._factored import Factored, Side, of_side, on_side, repeated, summed_rows, written_out
from cortorch.nn._finite import diverged
from cortorch.nn._scope import Scope

#: Reads a variable of one side, (rows, neurons): at the episode's end, or with True after each of its steps in turn.
Reader = Callable[[str, bool], Tensor]
_DRAWS = 4 << 16  # after those of the other handlers


class Ending(NamedTuple):
    """What all parts see of an episode."""

    trials: int
    steps: int
    pooled: bool
    signals: Mapping[str, Reader]
    seed: int


class _EachStep(TorchFunctionMode):
    """Within ``s.step_sum``, what was worked out outside it holds in every step."""

    def __init__(self, ending: Ending) -> None:
        super().__init__()
        self.ending = ending

    def of(self, value: Any) -> Any:
        from_outside = isinstance(value, Tensor) and value.ndim == 2 and len(value) == self.ending.trials > 1
        return repeated(value, self.ending.steps) if from_outside else value

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        rows = self.ending.trials * self.ending.steps
        if any(isinstance(x, Tensor) and x.ndim == 2 and len(x) == rows for x in args):
            args = tuple(map(self.of, args))
        return function(*args, **(kwargs or {}))


class _World(TensorWorld):
    """With `course`, it has a row for each step and trial."""

    def __init__(self, part: Any, like: Tensor, size: int, ending: Ending, course: bool) -> None:
        self.ending, self.course = ending, course
        rows = ending.trials * (ending.steps if course else 1)
        super().__init__(part, like, (rows, size), Moment(ending.steps, part.dt, ending.seed + course))

    def fill(self, value: Tensor | float) -> Tensor:
        """What all rows share stays one row."""
        if not isinstance(value, Tensor):
            return self.like.new_full((1, 1), value)
        if not check.broadcasts(value.shape, self.shape):
            raise check.fail(self.owner, f"its equations gave shape {tuple(value.shape)}, not {self.shape}.")
        return torch.atleast_2d(value if value.dtype == self.like.dtype else value.to(self.like.dtype))  # type: ignore[no-untyped-call]

    def poisson(self, mean: Tensor, draw: int) -> Tensor:
        return super().poisson(written_out(mean).expand(self.shape), draw)

    def time(self) -> Tensor:
        if not self.course:
            return super().time()
        steps = torch.arange(self.ending.steps, device=self.like.device).repeat_interleave(self.ending.trials)
        return (steps * self.moment.dt).to(self.like.dtype)[:, None]

    def each_step(self, values: Tensor) -> Tensor:
        return values.repeat(self.ending.steps, 1) if self.course and len(values) > 1 else values.clone()

    def batch_mean(self, value: Tensor | float) -> Tensor:
        """Rows that are not pooled are each a batch of their own."""
        value = self.fill(value)
        if self.course:
            raise check.fail(self.owner, "take s.batch_mean of what s.step_sum gives, and not within it.")
        return summed_rows(value, 1) / len(value) if self.ending.pooled and len(value) > 1 else value

    def step_sum(self, scope_of: Callable[[bool], Scope], function: Callable[[Scope], Tensor | float]) -> Tensor:
        if self.course or not callable(function):
            raise check.fail(
                self.owner, "s.step_sum takes a function of a step, as in s.step_sum(lambda s: s.r * s.r)."
            )
        scope = scope_of(True)
        with _EachStep(self.ending) if self.ending.trials > 1 else nullcontext():
            value = function(scope)
        value = scope._number("what is summed", _EachStep(self.ending).of(value))
        return self.ending.steps * value if len(value) == 1 else summed_rows(value, self.ending.trials)


class _NeuronWorld(_World):
    reader: Reader

    def read(self, key: Key) -> Tensor:
        return self.reader(key.name, self.course).clone()


class _SynapseWorld(_World):
    owner: Any
    readers: dict[str, Reader]

    def read(self, key: Key) -> Tensor:
        synapse = self.owner
        if key.kind in ("source", "state"):
            side: Side = "source" if key.kind == "source" else "target"
            return on_side(synapse, side, self.readers[side](key.name, self.course))
        if key.kind == "signal":
            if key.name not in self.ending.signals:
                raise check.fail(synapse, f"it reads the signal {key.name!r}, and there is no Modulator of that name.")
            return self.ending.signals[key.name]("level", self.course).clone()
        if key in (WEIGHT_SUM, IN_DEGREE):
            return self.sum_by_target(self.read(WEIGHT) if key == WEIGHT_SUM else 1.0)
        if key != WEIGHT:
            return self.each_step(synapse._fast_state.arrays[key])
        weights = synapse.trial_weight.detach()
        return self.each_step(weights[:1] if weights.stride(0) == 0 else weights)

    def sum_by_target(self, value: Tensor | float) -> Factored:
        each = written_out(self.fill(value)).expand(-1, self.shape[1])
        return on_side(self.owner, "target", self.owner._sum_by_target(each))

    def over(self, side: Side, reduce: Callable[..., Tensor], name: str, value: Tensor) -> Tensor:
        if (values := of_side(value, side)) is None:
            raise check.fail(self.owner, f"s.{name} takes what is worked out from s.{side} and numbers alone.")
        return reduce(values.to(self.like.dtype), -1, keepdim=True)


def _call(part: Any, scope: Scope) -> dict[Key, Tensor]:
    if part.on_settled(scope) is not None:
        check.warn(part, "what on_settled returns is not used. Assign what it learns, as in s.weight = ...")
    return scope._assigned()


def _checked(part: Any, world: _World, old: Tensor, new: Tensor) -> Tensor:
    """Pooled rows make one update, the mean of theirs. One that is not finite is not made."""
    new = written_out(world.batch_mean(new))
    if not check.readable(new):
        return torch.where(new.isfinite().all(), new, old)
    if not bool(new.isfinite().all()):
        raise diverged(part)
    return new


def neuron_update(neuron: Any, like: Tensor, reader: Reader, ending: Ending) -> dict[str, Tensor]:
    """The new values of its learned variables."""
    variables = {name: Key("state", name) for name in (*neuron.variables, *neuron.learned)}

    def scope_of(course: bool) -> Scope:
        world = _NeuronWorld(neuron, like, neuron.size, ending, course)
        world.reader = reader
        helpers = {"batch_mean": world.batch_mean, "step_sum": partial(world.step_sum, scope_of)}
        return _scope(neuron, world, variables, {}, helpers)

    changes = _call(neuron, scope := scope_of(False))
    if lost := [key.name for key in changes if key.name not in neuron.learned]:
        raise check.fail(neuron, f"on_settled sets {lost[0]}, which each episode starts anew. Declare it in learned=.")
    world: Any = scope._world
    return {key.name: _checked(neuron, world, reader(key.name, False), new) for key, new in changes.items()}


def weight_update(synapse: Any, source: Reader, target: Reader, ending: Ending) -> Tensor | None:
    """The new weights, if it sets them: one row, or one for each trial."""

    def scope_of(course: bool) -> Scope:
        world = _SynapseWorld(synapse, synapse.weight, synapse._count(), ending, course)
        world.readers = {"source": source, "target": target}
        derived = _rule.surroundings(synapse, world, totals=True)
        helpers = {
            "batch_mean": world.batch_mean,
            "step_sum": partial(world.step_sum, scope_of),
            "source_mean": partial(world.over, "source", torch.mean, "source_mean"),
            "target_max": partial(world.over, "target", torch.amax, "target_max"),
            "target_sum": partial(world.over, "target", torch.sum, "target_sum"),
            "sum_by_target": world.sum_by_target,
        }
        return _scope(synapse, world, _rule.variables_of(synapse), derived, helpers)

    with guarding(synapse, synapse.on_settled):
        changes = _call(synapse, scope := scope_of(False))
    if lost := [key.name for key in changes if key != WEIGHT]:
        raise check.fail(synapse, f"on_settled sets {lost[0]}, which each episode starts anew. Only s.weight lasts.")
    _rule.require_own(synapse, changes)
    world: Any = scope._world
    return _checked(synapse, world, world.read(WEIGHT), changes[WEIGHT]) if changes else None


def _scope(
    part: Any, world: _World, variables: dict[str, Key], derived: dict[str, Any], helpers: dict[str, Any]
) -> Scope:
    derived = derived | {
        name: lambda helper=helper: helper for name, helper in helpers.items() if name not in variables
    }
    scope = Scope(part, world, variables, (), derived)
    scope._draws = _DRAWS
    return scope
