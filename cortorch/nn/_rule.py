"""How a synapse's handlers are called: what their `s` holds, and how traces move. All back ends come through here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any, Literal, Protocol, get_args

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional.connectivity import Connectivity
from cortorch.functional.keys import IN_DEGREE, STAMPS, WEIGHT, WEIGHT_SUM, Event, Key, Side
from cortorch.functional.spiking import NEVER
from cortorch.functional.synapse_state import SynapseState
from cortorch.functional.time import to_steps
from cortorch.functional.world import Moment, Outcome, TensorWorld, World, look_up
from cortorch.nn import _part
from cortorch.nn._each_synapse import guarding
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
    weight: Tensor

    @property
    def _lender(self) -> Any: ...

    @property
    def learning(self) -> bool: ...

    @property
    def trial_weight(self) -> Tensor: ...

    def _count(self) -> int: ...
    def _shares_weights(self) -> bool: ...
    def _each_weight(self, stored: Tensor) -> Tensor: ...
    def _spread(self, side: Literal["source", "target"], values: Tensor) -> Tensor: ...
    def _sum_by_target(self, values: Tensor) -> Tensor: ...


def defines(synapse: Rule, event: Event) -> bool:
    """Whether the synapse has a handler of its own for `event`."""
    return _part.defines(synapse, f"on_{event}")


def _has_trace_of(synapse: Rule, side: Side) -> bool:
    """It is asked before the declarations are checked."""
    traces = synapse.traces.values() if isinstance(synapse.traces, Mapping) else ()
    return any(getattr(trace, "of", None) == side for trace in traces)


def listens(synapse: Rule) -> bool:
    """Whether spikes arrive at it. One with an on_step hears them only if it has a use for them."""
    if not defines(synapse, "step"):
        return True
    return defines(synapse, "arrival") or _has_trace_of(synapse, "arrival")


def watches_target(synapse: Rule) -> bool:
    """Whether it has a use for its targets' spikes."""
    return defines(synapse, "spike") or _has_trace_of(synapse, "spike")


def has_events(synapse: Rule) -> bool:
    return listens(synapse) or watches_target(synapse) or defines(synapse, "period")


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


class _Neuron:
    """``s.source`` or ``s.target``: the variables of one of a synapse's neurons, which can only be read."""

    _owner: object
    _world: World
    _side: str

    def __init__(self, owner: object, world: World, side: str) -> None:
        vars(self).update(_owner=owner, _world=world, _side=side)

    def __getattr__(self, name: str) -> Tensor:
        return self._world.read(Key("source" if self._side == "source" else "state", name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise check.fail(self._owner, f"s.{self._side}.{name} can only be read. A handler returns what it delivers.")


def variables_of(synapse: Rule) -> dict[str, Key]:
    return {name: Key("synapse", name) for name in ("weight", *synapse.variables)}


def surroundings(synapse: Rule, world: World, totals: bool) -> dict[str, Callable[[], Any]]:
    """What a handler's `s` has of all around the synapse."""
    found: dict[str, Callable[[], Any]] = {"target": partial(_Neuron, synapse, world, "target")}
    found["signal"] = lambda: lambda name: world.read(Key("signal", name))
    if "source" not in synapse.variables:
        found["source"] = partial(_Neuron, synapse, world, "source")
    return found | {key.name: partial(world.read, key) for key in (WEIGHT_SUM, IN_DEGREE) if totals}


def mean_over_sources(synapse: Any, values: Tensor, each_source: bool) -> Tensor:
    """``s.source_mean`` in an on_step, of `values` for each synapse or for `each_source`."""
    if each_source:
        return values.mean(-1, keepdim=True)
    if synapse._layout in ("listed", "windows"):
        raise check.fail(synapse, "s.source_mean in on_step needs a synapse that joins all pairs, with one delay.")
    return synapse._spread("target", synapse._sum_by_target(values)) / synapse.in_features


def require_own(synapse: Rule, changes: Mapping[Key, Tensor]) -> None:
    if synapse._lender is not None and WEIGHT in changes:
        raise check.fail(synapse, "it sets weights that are another synapse's. Put the rule in that one.")


def respond(synapse: Rule, event: Event, world: World) -> Outcome:
    """Call the handler of `event`, on whatever `world` supplies."""
    derived = surroundings(synapse, world, totals=event == "period")
    derived |= {name: partial(_read_trace, world, name, trace, synapse.dt) for name, trace in synapse.traces.items()}
    if event == "step" and "source_mean" not in (*synapse.variables, *synapse.traces):
        derived["source_mean"] = lambda: lambda values: world.source_mean(world.fill(values))
    held = () if synapse.learning or synapse._lender is not None else ("weight",)
    scope = Scope(synapse, world, variables_of(synapse), held, derived)
    scope._draws = get_args(Event).index(event) << 16  # so that the handlers of one step draw different noise
    handler = getattr(synapse, f"on_{event}")
    with guarding(synapse, handler) if event == "step" else nullcontext():
        result = handler(scope)
    if scope._alarms:
        raise check.fail(synapse, "s.warn_if works in a neuron's step, not in a rule.")
    if event == "arrival" and result is None:
        result = 0.0 if defines(synapse, "step") else scope.weight
    elif event not in ("arrival", "step") and result is not None:
        check.warn(synapse, f"what on_{event} returns is not delivered. Only on_arrival and on_step can deliver.")
        result = None
    outcome = scope._outcome(result)
    shares = defines(synapse, "step") or _part.defines(synapse, "on_settled") or synapse._lender is not None
    names = getattr(getattr(handler, "__code__", None), "co_names", ())
    if shares and "data" not in names:  # torch does not count an edit through .data
        outcome = outcome._replace(changes=scope._assigned())  # trials share weights that are only read
    require_own(synapse, outcome.changes)
    if synapse._shares_weights() and WEIGHT in outcome.changes:
        raise check.fail(synapse, "many synapses share each of its weights, so it can learn only in on_settled.")
    outcome.changes.update(count(synapse, "arrival", world) if event == "arrival" else {})
    return outcome


class RuleWorld(TensorWorld):
    """A synapse's tensors, with one value for each synapse or, with `each_target`, for each of its targets."""

    def __init__(self, synapse: Rule, state: SynapseState, each_target: bool = False, begun: bool = True) -> None:
        """The synapse's clock has counted the step once its arrivals have `begun`."""
        self.synapse = synapse
        self.state = state
        self.each_target = each_target
        shape = (self.state.trials or 0, synapse.out_features if each_target else synapse._count())
        moment = Moment(self.state.clock - begun, synapse.dt, self.state.surroundings.seed)
        super().__init__(synapse, synapse.weight, shape, moment)

    def source(self, name: str, before: bool = False) -> Tensor:
        if self.state.surroundings.source is None:
            raise check.fail(self.synapse, f"s.source.{name} does not exist. Only a network's neurons have variables.")
        return self.state.surroundings.source(name, before)

    def read(self, key: Key) -> Tensor:
        synapse = self.synapse
        if key == WEIGHT:
            return synapse._each_weight(synapse.trial_weight).clone()
        if key.kind == "synapse":
            return self.state.arrays[key].clone()
        if key.kind == "source":
            return synapse._spread("source", self.source(key.name))
        if key in (WEIGHT_SUM, IN_DEGREE):
            value = synapse._sum_by_target(synapse.trial_weight if key == WEIGHT_SUM else self.fill(1))
        elif key.kind == "target":
            value = self.state.arrays[key]
        else:
            value = look_up(synapse, key, self.state.surroundings.target, self.state.surroundings.signals)
        if key.kind == "signal":
            return value.expand(self.shape).clone()
        return value.clone() if self.each_target else synapse._spread("target", value)

    def since(self, side: Side) -> Tensor:
        return self._age(side) * self.synapse.dt

    def _age(self, side: Side) -> Tensor:
        return (self.state.clock - self.state.origin - self.read(STAMPS[side])).to(self.like.dtype)

    def decay(self, side: Side, rate: float) -> Tensor:
        return torch.exp(-rate * self._age(side))


class StepWorld(RuleWorld):
    """For on_step, which reads its sources as they were a delay ago.

    With `each_source` it has one value for each source, and weights of 1. The delays are then even.
    """

    def __init__(self, synapse: Rule, state: SynapseState, wiring: Connectivity, each_source: bool) -> None:
        super().__init__(synapse, state, begun=False)
        self.wiring, self.each_source = wiring, each_source
        self.shape = (self.shape[0], wiring.sources) if each_source else self.shape
        self._rings: dict[str, Tensor] = {}

    def read(self, key: Key) -> Tensor:
        if key.kind != "source":
            return self.fill(1) if self.each_source else super().read(key)
        timing, size = self.wiring.timing, self.wiring.sources
        days, now = timing.longest + 1, self.moment.step
        if timing.shortest != timing.longest:
            places = (now - self.wiring.lags().long()) % days * size + self.wiring.pre.each()
            return self._ring(key.name, days)[:, places]
        values = self._ring(key.name, days).unflatten(1, (days, size))[:, (now + 1) % days]
        return values.clone() if self.each_source else self.synapse._spread("source", values)

    def source_mean(self, values: Tensor) -> Tensor:
        return mean_over_sources(self.synapse, values, self.each_source)

    def _ring(self, name: str, days: int) -> Tensor:
        """With this step's values. It is a new tensor, so that a gradient can pass through the old one."""
        if name not in self._rings:
            ring = now = self.source(name)
            if days > 1:
                if self.moment.step == 0:
                    self.state.arrays.pop(Key("past", name), None)
                first = self.moment.step % days * self.wiring.sources
                ring = self.state.past(name, days, self.source(name, before=True))
                ring = self.state.arrays[Key("past", name)] = ring.slice_scatter(now, 1, first, first + now.shape[1])
            self._rings[name] = ring
        return self._rings[name]
