"""A column network's parts as a record, and the definition of its cycles, through the parts' own code."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._compat import rate_parts
from cortorch._util import checks as check
from cortorch.circuits import _rate_synapses
from cortorch.circuits._collapse import unusual_scale
from cortorch.circuits._names import spans
from cortorch.circuits.projection import Projection
from cortorch.engine import work
from cortorch.engine.columns.spec import Activities, Given, Route
from cortorch.engine.trace.store import Traces
from cortorch.functional.columns import gamma_rhythms
from cortorch.functional.keys import OUTPUT, Key
from cortorch.functional.noise import GOLDEN, bell, mix
from cortorch.functional.time import to_steps
from cortorch.functional.world import Moment, TensorWorld
from cortorch.nn import BidirectionalSynapse, GammaColumn, Neuron, Synapse
from cortorch.nn._alone import reader_of
from cortorch.nn._part import learns_when_settled, overrides
from cortorch.nn._settled import Ending, neuron_update
from cortorch.nn.neuron import equations_of

State = dict[str, Tensor]  #: a column's variables and its output


class Columns(NamedTuple):
    """A network as it is for one call."""

    owner: str
    inputs: dict[str, int]
    columns: Mapping[str, Any]  #: Neurons, or modules that are called as a GammaColumn is
    projections: Sequence[Projection]
    period: float
    dt: float
    integrator: str
    backend: str  #: as it was asked for
    learning: bool
    asleep: bool  #: then no synapse learns
    cycles: Tensor  #: counts those that were learned from
    skipped: Tensor
    like: Tensor  #: has its dtype and device
    kept: dict[Any, Any]  #: its traces and the kernel's tables, from call to call

    @property
    def sizes(self) -> dict[str, int]:
        return {name: column.size for name, column in self.columns.items()}

    @property
    def steps(self) -> int:
        return to_steps(self.period, self.dt)

    def traces(self) -> Traces:
        return self.kept.get("traces") or self.kept.setdefault("traces", Traces())


def ports_of(column: Any) -> tuple[str, ...]:
    return column.ports if isinstance(column, Neuron) else GammaColumn.ports


def sign_of(link: Projection) -> int:
    """An inhibition is subtracted, unless its port does that."""
    return -1 if rate_parts.inhibits(link.synapse) and link.role != "inhibitory" else 1


def routes_of(net: Columns) -> list[Route]:
    """The projections, checked."""
    places, routes = spans(net.inputs | net.sizes), []
    for link in net.projections:
        sources = [places[check.choice(net.owner, "source", name, places)] for name in link.source]
        column = list(net.columns).index(check.choice(net.owner, "target column", link.target, net.columns))
        if not (ports := ports_of(net.columns[link.target])):
            raise check.fail(net.owner, f"nothing can feed {link.target!r}, because it has no ports.")
        role = check.choice(net.owner, "role", link.role or ports[0], ports)
        if link.synapse is not None:
            _rate_synapses.require(net.owner, f"the projection onto {link.target!r}", link.synapse)
        expected = (len(places[link.target]), sum(map(len, sources)))
        if isinstance(link.synapse, Synapse) and link.synapse.weight.ndim < 2:
            if (sizes := (link.synapse.in_features, link.synapse.out_features)) != expected[::-1]:
                raise check.fail(
                    net.owner, f"the synapse onto {link.target!r} must have sizes {expected[::-1]}, got {sizes}."
                )
        elif hasattr(link.synapse, "weight"):
            check.shape(net.owner, f"the weight onto {link.target!r}", link.synapse.weight, expected)
        routes.append(Route(sources, column, role))
    return routes


def work_of(columns: Mapping[str, Any], projections: Sequence[Projection]) -> work.Work:
    """Of one learning cycle."""
    pairs = [(source, link.target) for link in projections for source in link.source if source in columns]
    weights = sum(columns[source].size * columns[target].size for source, target in pairs)
    return work.cycle(weights, sum(column.size for column in columns.values()))


def require_finite(net: Columns, x: Tensor, *values: Tensor) -> None:
    """Raise if what the network made of the input `x` is not finite, wherever that costs no wait."""
    if all(not check.readable(value) or math.isfinite(value.sum()) for value in values):
        return
    cause = unusual_scale(x) if x.numel() else None
    cause = cause or "Look for a synapse whose weights or output are huge"
    raise check.fail(
        net.owner, f"its activity overflowed, or ran away to NaN, so these cycles were not learned. {cause}."
    )


class _World(TensorWorld):
    """A column in one step. Its noise goes by each row's key, and by the unit's number in the whole network."""

    def __init__(self, column: Any, values: dict[Key, Tensor], like: Tensor, moment: Moment, keys: Tensor) -> None:
        super().__init__(column, like, tuple(like.shape), moment)
        self.values, self.keys = values, keys

    def read(self, key: Key) -> Tensor:
        return self.values[key].clone() if key in self.values else torch.zeros_like(self.like)

    def _coordinates(self, draw: int) -> tuple[Tensor, Tensor]:
        return self.keys if draw == 1 else mix(self.keys, draw), torch.arange(self.shape[-1], device=self.like.device)


def _start(column: Any, zeros: Tensor) -> State:
    if rate_parts.takes_forward(column):
        return {OUTPUT: zeros, "p": zeros}
    learned = {name: getattr(column, name).expand_as(zeros) for name in column.learned}
    return {OUTPUT: zeros, **equations_of(column).start(zeros), **learned}


def _advance(net: Columns, column: Any, state: State, inputs: State, step: int, keys: Tensor) -> State:
    if rate_parts.takes_forward(column):
        omega, nu = gamma_rhythms(step, net.steps)
        eta = bell(mix(keys, torch.arange(column.size, device=keys.device)), state["p"].dtype)
        drive = inputs.get("driving", 0) - inputs["inhibitory"] if "inhibitory" in inputs else inputs.get("driving")
        p = column(
            state["p"], drive, inputs.get("modulating"), eta, omega=omega, nu=nu, dt=net.dt, integrator=net.integrator
        )
        return {OUTPUT: p, "p": p}
    values = {
        Key(kind, name): value for kind, own in (("state", state), ("port", inputs)) for name, value in own.items()
    }
    world = _World(column, values, state[OUTPUT], Moment(step, net.dt, 0), keys)
    output, changes, alarms = equations_of(column).respond(world)
    for message in (message for condition, message in alarms if check.readable(condition) and condition.any()):
        check.warn(column, f"{message}.")
    return (
        state
        | {key.name: value for key, value in changes.items()}
        | {OUTPUT: world.fill(0 if output is None else output)}
    )


class Teacher(NamedTuple):
    teach: Callable[[State, State], None]  #: takes each side's variables over a cycle, (1, steps, size)
    takes_means: bool = False  #: whether their mean will do as the only step


def teacher_of(net: Columns, synapse: Any) -> Teacher | None:
    if net.asleep or not net.learning:
        return None
    if _rate_synapses.takes_on_settled(synapse):
        return Teacher(partial(_rate_synapses.settle, synapse, dt=net.dt))
    if not (rate_parts.takes_learn(synapse) or isinstance(synapse, BidirectionalSynapse)):
        return None
    if rate_parts.form_of(synapse, "course") == "course":
        return Teacher(lambda pre, post: rate_parts.teach(synapse, pre[OUTPUT], post[OUTPUT], net.dt))
    return Teacher(lambda pre, post: rate_parts.teach(synapse, pre[OUTPUT].mean(1), post[OUTPUT].mean(1)), True)


def _adapt(net: Columns, column: Any, course: State) -> None:
    if rate_parts.threshold_learns_apart(column) or (
        rate_parts.takes_forward(column) and not overrides(column, "on_settled")
    ):
        column.threshold.learn(course[OUTPUT].mean(1), net.period)
        return
    learned = {name: course[name][:, -1] for name in column.learned}
    if learns_when_settled(column):
        learned |= neuron_update(
            column, net.like, partial(reader_of, column, course), Ending(1, net.steps, True, {}, None)
        )
    for name, values in learned.items():
        getattr(column, name).copy_(values[0])


def _learn(net: Columns, x: dict[str, Tensor], courses: dict[str, State]) -> None:
    seen = {name: {OUTPUT: values[:, None].expand(-1, net.steps, -1)} for name, values in x.items()}
    for name, column in net.columns.items():
        learned = column.learned if isinstance(column, Neuron) else ()
        seen[name] = {each: getattr(column, each).expand_as(courses[name][OUTPUT]) for each in learned} | courses[name]
    for link in net.projections:
        if (teacher := teacher_of(net, link.synapse)) is None:
            continue
        shared = [name for name in seen[link.source[0]] if all(name in seen[source] for source in link.source)]
        source = {name: torch.cat([seen[source][name] for source in link.source], -1) for name in shared}
        teacher.teach(source, seen[link.target])
    for name, column in net.columns.items():
        _adapt(net, column, seen[name])


def _cycle(net: Columns, given: Given, record: bool) -> Activities:
    """One cycle for each row, side by side."""
    (x, bias, keys), sizes, steps = given, net.sizes, net.steps

    def split(joined: Tensor, sizes: dict[str, int]) -> dict[str, Tensor]:
        return dict(zip(sizes, joined.split(list(sizes.values()), -1), strict=True)) if sizes else {}

    def project(ports: dict[str, State], constant: bool) -> dict[str, State]:
        ports = {name: dict(own) for name, own in ports.items()}
        for link in net.projections:
            if all(name in net.inputs for name in link.source) == constant:
                pre = torch.cat([inputs[name] if name in inputs else states[name][OUTPUT] for name in link.source], -1)
                own, port = ports[link.target], link.role or ports_of(net.columns[link.target])[0]
                value = senders[link](pre)
                own[port] = own.get(port, 0) + (value if sign_of(link) > 0 else -value)
        return ports

    senders = {link: _rate_synapses.sender(link.synapse, net.traces) for link in net.projections}
    p = x.new_zeros(x.shape[0], sum(sizes.values()))
    inputs, total, history = split(x, net.inputs), torch.zeros_like(p), []
    states = {name: _start(net.columns[name], zeros) for name, zeros in split(p, sizes).items()}
    biases = (
        {name: {ports_of(net.columns[name])[0]: own} for name, own in split(bias, sizes).items()} if len(bias) else {}
    )
    constant = project({name: biases.get(name, {}) for name in sizes}, True)
    for step in range(steps):
        afferent, step_keys = project(constant, False), mix(keys, step)[:, None]
        for (name, column), units in zip(net.columns.items(), spans(sizes).values(), strict=True):
            own_keys = step_keys + units.start * GOLDEN % 2**32
            states[name] = _advance(net, column, states[name], afferent[name], step, own_keys)
        p = torch.cat([state[OUTPUT] for state in states.values()], 1)
        require_finite(net, x, p)
        total += p
        history += [dict(states)] * (record or net.learning)
    if not history:
        return Activities(p, total / steps, p.new_zeros(0, steps, p.shape[1]))
    courses = {
        name: {k: torch.stack([each[name][k] for each in history], 1) for k in own} for name, own in states.items()
    }
    trace = torch.cat([course[OUTPUT] for course in courses.values()], 2)
    if net.learning:
        _learn(net, inputs, courses)
    return Activities(p, total / steps, trace if record else trace[:0].clone())


def join(pieces: Sequence[Activities]) -> Activities:
    return pieces[0] if len(pieces) == 1 else Activities(*map(torch.cat, zip(*pieces, strict=True)))


def run(net: Columns, given: Given, record: bool) -> Activities:
    if not net.learning or not len(given.x):
        return _cycle(net, given, record)
    return join([_cycle(net, given.rows(slice(row, row + 1)), record) for row in range(len(given.x))])
