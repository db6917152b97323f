"""How ``on_settled`` is called: what its `s` holds at the end of an episode, and what it learns on tensors."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cortorch._util import checks as check
from cortorch.functional.keys import IN_DEGREE, OUTPUT, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.world import EndingWorld, Moment, TensorWorld
from cortorch.nn import _rule
from cortorch.nn._each_synapse import guarding
from cortorch.nn._factored import Factored, Side, of_side, on_side, repeated, summed_rows, written_out
from cortorch.nn._finite import accept, diverged
from cortorch.nn._scope import Scope
from cortorch.nn.neuron import Neuron

#: Reads a variable of one side, (rows, neurons): at the episode's end, or with True after each of its steps in turn.
Reader = Callable[[str, bool], Tensor]
_DRAWS = 4 << 16  # after those of the other handlers
_OF_SYNAPSES = ("source_mean", "target_max", "target_sum", "sum_by_target")


def _scope(part: Any, world: EndingWorld) -> Scope:
    number = Scope(part, world, {})._number  # through the scope itself, a cycle would keep its tensors alive

    def reduction(name: str) -> Callable[[Any], Tensor]:
        return lambda values: getattr(world, name)(number(f"what s.{name} takes", values))

    def step_sum(function: Callable[[Scope], Any]) -> Tensor:
        if not callable(function):
            raise check.fail(part, "s.step_sum takes a function of a step, as in s.step_sum(lambda s: s.r * s.r).")
        step = _scope(part, world.each_step())
        return world.step_sum(lambda: step._number("what is summed", function(step)))

    def every(updates: int) -> Tensor:
        if "updates" not in part._buffers:
            raise check.fail(part, "s.every needs a count of its updates. Call self.declare() in its constructor.")
        return world.every(check.count(part, "what s.every takes", updates))

    helpers: dict[str, Any] = {"batch_mean": reduction("batch_mean"), "step_sum": step_sum}
    if isinstance(part, Neuron):
        variables = {name: Key("state", name) for name in (*part.variables, *part.learned)}
        held = part._held_variables()
        derived: dict[str, Any] = {} if OUTPUT in variables else {OUTPUT: partial(world.read, Key("state", OUTPUT))}
    else:
        variables = _rule.variables_of(part) | {name: Key("learned", name) for name in part.learned}
        derived, held = _rule.surroundings(part, world, totals=True), ()
        helpers |= {name: reduction(name) for name in _OF_SYNAPSES} | {"every": every}
    derived |= {name: partial(helpers.get, name) for name in helpers if name not in variables}
    scope = Scope(part, world, variables, held, derived)
    scope._draws = _DRAWS
    return scope


def respond_settled(part: Any, world: EndingWorld) -> dict[Key, Tensor]:
    """Call the part's ``on_settled`` on whatever `world` supplies. It gives what that has set."""
    scope, is_neuron = _scope(part, world), isinstance(part, Neuron)
    with nullcontext() if is_neuron else guarding(part, part.on_settled):
        if part.on_settled(scope) is not None:
            check.warn(part, "what on_settled returns is not used. Assign what it learns, as in s.weight = ...")
    changes = scope._assigned()
    if lost := [key.name for key in changes if key != WEIGHT and key.name not in part.learned]:
        advice = "Declare it in learned=" if is_neuron else "Only s.weight lasts, and what self.declare adds"
        raise check.fail(part, f"on_settled sets {lost[0]}, which each episode starts anew. {advice}.")
    if not is_neuron:
        _rule.require_own(part, changes)
    return changes


def too_many_values(synapse: object, name: str) -> check.InputError:
    return check.fail(synapse, f"on_settled gives {name} more values than it was declared with.")


def _once_if_alike(rows: Tensor) -> Tensor:
    return rows[:1] if rows.stride(0) == 0 else rows


class Ending(NamedTuple):
    """What all parts see of an episode."""

    trials: int
    steps: int
    pooled: bool
    signals: Mapping[str, Reader]
    seed: int | None


class _Repeating(TorchFunctionMode):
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
    """It has a row for each trial, and with `course` for each step and trial."""

    owner: Any
    course = False

    def __init__(self, part: Any, like: Tensor, size: int, ending: Ending, readers: Mapping[str, Reader]) -> None:
        super().__init__(part, like, (ending.trials, size), Moment(ending.steps, part.dt, ending.seed))
        self.ending, self.readers = ending, readers

    def each_step(self) -> Self:
        if self.course:
            raise check.fail(self.owner, "one s.step_sum cannot lie within another. Work that one out first.")
        world = copy.copy(self)
        world.course, world.shape = True, (self.ending.trials * self.ending.steps, self.shape[1])
        world.moment = self.moment._replace(step=self.moment.step + 1)  # for its noise
        return world

    def fill(self, value: Tensor | float) -> Tensor:
        """What all rows share stays one row."""
        if not isinstance(value, Tensor):
            return self.like.new_full((1, 1), value)
        value = _Repeating(self.ending).of(value) if self.course else value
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

    def batch_mean(self, values: Tensor) -> Tensor:
        """Rows that are not pooled are each a batch of their own."""
        if self.course:
            raise check.fail(self.owner, "take s.batch_mean of what s.step_sum gives, and not within it.")
        return summed_rows(values, 1) / len(values) if self.ending.pooled and len(values) > 1 else values

    def step_sum(self, function: Callable[[], Tensor]) -> Tensor:
        with _Repeating(self.ending) if self.ending.trials > 1 else nullcontext():
            values = function()
        return self.ending.steps * values if len(values) == 1 else summed_rows(values, self.ending.trials)

    def read(self, key: Key) -> Tensor:
        synapse = self.owner
        if isinstance(self.owner, Neuron):
            return self.readers["target"](key.name, self.course).clone()
        if key.kind in ("source", "state"):
            side: Side = "source" if key.kind == "source" else "target"
            return on_side(synapse, side, self.readers[side](key.name, self.course))
        if key.kind == "learned":
            values = getattr(synapse, key.name).detach()
            return on_side(synapse, "target", values[None]) if values.ndim else values.view(1, 1).clone()
        if key.kind == "signal":
            if key.name not in self.ending.signals:
                raise check.fail(synapse, f"it reads the signal {key.name!r}, and there is no Modulator of that name.")
            return self.ending.signals[key.name]("level", self.course).clone()
        if key in (WEIGHT_SUM, IN_DEGREE):
            return self.sum_by_target(self.read(WEIGHT) if key == WEIGHT_SUM else self.fill(1))
        values = synapse.trial_weight.detach() if key == WEIGHT else synapse._fast_state.arrays[key]
        values = _once_if_alike(values)
        values = synapse._each_weight(values) if key == WEIGHT else values
        return values.repeat(self.ending.steps, 1) if self.course and len(values) > 1 else values.clone()

    def sum_by_target(self, values: Tensor) -> Factored:
        return on_side(self.owner, "target", self.owner._sum_by_target(written_out(values).expand(-1, self.shape[1])))

    def _over(self, side: Side, reduce: Callable[..., Tensor], name: str, values: Tensor) -> Tensor:
        if (own := of_side(values, side)) is None:
            raise check.fail(self.owner, f"s.{name} takes what is worked out from s.{side} and numbers alone.")
        return reduce(own, -1, keepdim=True)

    def source_mean(self, values: Tensor) -> Tensor:
        return self._over("source", torch.mean, "source_mean", values)

    def target_max(self, values: Tensor) -> Tensor:
        return self._over("target", torch.amax, "target_max", values)

    def target_sum(self, values: Tensor) -> Tensor:
        return self._over("target", torch.sum, "target_sum", values)

    def every(self, updates: int) -> Tensor:
        return ((self.owner.updates + 1) % updates == 0).view(1, 1)


def _kept_finite(part: Any, pairs: Mapping[str, tuple[Tensor, Tensor]]) -> dict[str, Tensor]:
    """The new one of each pair of values, and the count of updates. An update that is not finite is not made."""
    news = [new for _, new in pairs.values()]
    if not news:
        return {}
    if "skipped" in part._buffers:
        good = accept(part, *news)
    elif check.readable(good := torch.stack([new.isfinite().all() for new in news]).all()) and not good:
        raise diverged(part)
    kept = {name: new if check.readable(good) else torch.where(good, new, old) for name, (old, new) in pairs.items()}
    return kept | ({"updates": part.updates + good} if "updates" in part._buffers else {})


def neuron_update(neuron: Any, like: Tensor, reader: Reader, ending: Ending) -> dict[str, Tensor]:
    """The new values of its learned variables. Pooled rows make one update, the mean of theirs."""
    world = _World(neuron, like, neuron.size, ending, {"target": reader})
    changes = respond_settled(neuron, world)
    pairs = {key.name: (reader(key.name, False), world.batch_mean(new)) for key, new in changes.items()}
    return {name: new for name, new in _kept_finite(neuron, pairs).items() if name in pairs}


def synapse_update(synapse: Any, source: Reader, target: Reader, ending: Ending) -> dict[str, Tensor]:
    """The new values of its buffers, by name. The weights are one row, or one for each trial."""
    if synapse.learned and not ending.pooled and ending.trials > 1:
        raise check.fail(synapse, f'it has one {synapse.learned[0]} for all rows, so these cannot be "separate".')
    world = _World(synapse, synapse.weight, synapse._count(), ending, {"source": source, "target": target})
    pairs = {}
    for key, assigned in respond_settled(synapse, world).items():
        new = world.batch_mean(assigned)
        if key == WEIGHT:
            stored = _once_if_alike(synapse.trial_weight.detach())
            pairs[key.name] = stored, synapse._as_stored(stored, written_out(new).expand(-1, synapse._count()))
            continue
        old, each = getattr(synapse, key.name), of_side(new, "target")
        if (each is None or not old.ndim) and new.numel() != 1:
            raise too_many_values(synapse, key.name)
        pairs[key.name] = old, (written_out(new) if each is None else each).flatten().squeeze().expand_as(old)
    return _kept_finite(synapse, pairs)
