"""How a synapse's handlers are called: what their `s` holds, and how traces move. All back ends come through here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol, get_args

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional.keys import IN_DEGREE, STAMPS, WEIGHT, WEIGHT_SUM, Event, Key, Side
from cortorch.functional.spiking import NEVER
from cortorch.functional.synapse_state import SynapseState
from cortorch.functional.time import to_steps
from cortorch.functional.world import Moment, Outcome, TensorWorld, World, look_up
from cortorch.nn._scope import Scope, check_names
from cortorch.nn.traces import Since, Trace

Surroundings = SimpleNamespace  # Pickles of an earlier release hold one under this name, which is then dropped.
_SIDES = ("arrival", "spike")
_RESERVED = ("weight", "target", "signal", "weight_sum", "in_degree")


class Rule(Protocol):
    """What is read of a synapse here. Its handlers are found by their names."""

    traces: Mapping[str, Trace | Since]
    variables: Mapping[str, float]
    first: Side
    period: float | None
    dt: float
    out_features: int
    post: Tensor
    weight: Tensor

    @property
    def learning(self) -> bool: ...

    @property
    def trial_weight(self) -> Tensor: ...


def defines(synapse: Rule, event: Event) -> bool:
    """Whether the synapse has a handler of its own for `event`."""
    name = f"on_{event}"
    return name in vars(synapse) or sum(name in vars(cls) for cls in type(synapse).__mro__) > 1


def period_steps(synapse: Rule) -> int:
    if synapse.period is None:
        return 1
    if check.positive(synapse, "period", synapse.period) < synapse.dt / 2:
        raise check.fail(synapse, f"dt = {synapse.dt:g} ms is too coarse for a period of {synapse.period:g} ms.")
    return to_steps(synapse.period, synapse.dt)


def check_declarations(synapse: Rule) -> None:
    traces, variables = synapse.traces, synapse.variables
    if not isinstance(traces, Mapping) or not isinstance(variables, Mapping):
        raise check.fail(synapse, "traces and variables must be dicts by name.")
    check_names(synapse, "trace or variable", [*traces, *variables], _RESERVED)
    check.choice(synapse, "first", synapse.first, _SIDES)
    for name, start in variables.items():
        check.number(synapse, f"the starting value of {name}", start)
    for name, trace in traces.items():
        if not isinstance(trace, Trace | Since):
            raise check.fail(synapse, f"the trace {name!r} must be a Trace or a Since, got {type(trace).__name__}.")
        check.choice(synapse, "event", trace.of, _SIDES)
        if isinstance(trace, Trace):
            check.positive(synapse, f"tau of the trace {name!r}", trace.tau)


def _stored(name: str, trace: Trace | Since) -> Key | None:
    """Where a trace's value just after the last event is kept. Only those that add up need one."""
    if isinstance(trace, Since) or trace.nearest:
        return None
    return Key(STAMPS[trace.of].kind, name)


def arrays(synapse: Rule) -> dict[Key, float]:
    """The arrays that the rule keeps, with their starting values."""
    needed = {Key("synapse", name): start for name, start in synapse.variables.items()}
    for name, trace in synapse.traces.items():
        needed[STAMPS[trace.of]] = -NEVER
        if key := _stored(name, trace):
            needed[key] = 0.0
    return needed


def _read_trace(world: World, name: str, trace: Trace | Since, dt: float) -> Tensor:
    if isinstance(trace, Since):
        return world.since(trace.of)
    decay = world.decay(trace.of, dt / trace.tau)
    key = _stored(name, trace)
    return decay if key is None else world.read(key) * decay


def count(synapse: Rule, side: Side, world: World) -> dict[Key, Tensor]:
    """The traces of `side`, just after an event."""
    changes = {}
    for name, trace in synapse.traces.items():
        if trace.of == side and (key := _stored(name, trace)):
            changes[key] = _read_trace(world, name, trace, synapse.dt) + 1
    return changes


class _Target:
    """``s.target``: the variables of a synapse's neuron, which can only be read."""

    _owner: object
    _world: World

    def __init__(self, owner: object, world: World) -> None:
        vars(self).update(_owner=owner, _world=world)

    def __getattr__(self, name: str) -> Tensor:
        return self._world.read(Key("state", name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise check.fail(self._owner, f"s.target.{name} can only be read. on_arrival returns what it delivers.")


def respond(synapse: Rule, event: Event, world: World) -> Outcome:
    """Call the handler of `event`, on whatever `world` supplies."""
    variables = {name: Key("synapse", name) for name in ("weight", *synapse.variables)}
    derived: dict[str, Callable[[], Any]] = {
        name: partial(_read_trace, world, name, trace, synapse.dt) for name, trace in synapse.traces.items()
    }
    derived["target"] = lambda: _Target(synapse, world)
    derived["signal"] = lambda: lambda name: world.read(Key("signal", name))
    if event == "period":
        derived |= {key.name: partial(world.read, key) for key in (WEIGHT_SUM, IN_DEGREE)}
    scope = Scope(synapse, world, variables, () if synapse.learning else ("weight",), derived)
    scope._draws = get_args(Event).index(event) << 16  # so that the handlers of one step draw different noise
    result = getattr(synapse, f"on_{event}")(scope)
    if scope._alarms:
        raise check.fail(synapse, "s.warn_if works in a neuron's step, not in a rule.")
    if event != "arrival":
        if result is not None:
            check.warn(synapse, f"what on_{event} returns is not delivered. Only on_arrival can deliver.")
        return scope._outcome(None)
    outcome = scope._outcome(scope.weight if result is None else result)
    outcome.changes.update(count(synapse, "arrival", world))
    return outcome


class RuleWorld(TensorWorld):
    """A synapse's tensors, with one value for each synapse or, with `each_target`, for each of its targets."""

    def __init__(self, synapse: Rule, state: SynapseState, each_target: bool = False) -> None:
        self.synapse = synapse
        self.state = state
        self.each_target = each_target
        shape = (self.state.trials or 0, synapse.out_features if each_target else len(synapse.post))
        moment = Moment(self.state.clock - 1, synapse.dt, self.state.surroundings.seed)
        super().__init__(synapse, synapse.weight, shape, moment)

    def read(self, key: Key) -> Tensor:
        synapse = self.synapse
        if key == WEIGHT:
            return synapse.trial_weight.clone()
        if key.kind == "synapse":
            return self.state.arrays[key].clone()
        if key in (WEIGHT_SUM, IN_DEGREE):
            each = synapse.trial_weight if key == WEIGHT_SUM else self.fill(1)
            value = each.new_zeros(len(each), synapse.out_features).index_add_(1, synapse.post, each)
        elif key.kind == "target":
            value = self.state.arrays[key]
        else:
            value = look_up(synapse, key, self.state.surroundings.target, self.state.surroundings.signals)
        if key.kind == "signal":
            return value.expand(self.shape).clone()
        return value.clone() if self.each_target else value[:, synapse.post]

    def since(self, side: Side) -> Tensor:
        return self._age(side) * self.synapse.dt

    def _age(self, side: Side) -> Tensor:
        return (self.state.clock - self.state.origin - self.read(STAMPS[side])).to(self.like.dtype)

    def decay(self, side: Side, rate: float) -> Tensor:
        return torch.exp(-rate * self._age(side))
