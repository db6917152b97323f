"""A column network as the engine's spec, by tracing its parts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from cortorch._compat import rate_parts
from cortorch._util import checks as check
from cortorch.circuits import _rate_synapses
from cortorch.circuits._columns.definition import Columns, ports_of, routes_of, sign_of
from cortorch.circuits.projection import Projection
from cortorch.engine.columns.spec import Column, Link, Route, Spec
from cortorch.engine.graph import Program
from cortorch.engine.trace.attempt import NAMES
from cortorch.engine.trace.endings import EndingSymbols
from cortorch.engine.trace.programs import trace_neuron
from cortorch.engine.trace.reach import Reach
from cortorch.engine.trace.store import places_of
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.functional.equations import NeuronEquations
from cortorch.functional.keys import OUTPUT, WEIGHT, Key
from cortorch.nn import GammaColumn, Neuron
from cortorch.nn._part import learns_when_settled
from cortorch.nn._settled import respond_settled
from cortorch.nn.neuron import equations_of, initial_of
from cortorch.nn.synapse import is_a_matrix

T = TypeVar("T")


class Called(NamedTuple):
    """A projection whose synapse is called as a module. What it gives goes into the kernel as a bias."""

    link: Projection
    route: Route
    #: If it is fed by columns: the kernel's weights in its place. The bias is then what it gives for no input.
    matrix: Tensor | None


class Described(NamedTuple):
    spec: Spec
    called: list[Called]
    identity: object  #: equal for specs that have the same programs and tensors


def is_called(synapse: Any) -> bool:
    return not _rate_synapses.takes_on_step(synapse) or rate_parts.takes_learn(synapse)


def _traced(
    net: Columns,
    part: nn.Module,
    what: Hashable,
    conditions: Hashable,
    trace: Callable[[], T],
    learned: Collection[Tensor],
) -> T:
    """A trace is kept for each mode, so that training and testing can take turns."""
    modes = tuple((module.training, getattr(module, "learning", None)) for module in part.modules())
    place, traces = (what, id(part), modes), net.traces()
    found = traces.get(place, part, (conditions, net.dt, net.steps), trace, places_of(learned if net.learning else ()))
    traces.refresh(place)
    return found


def _variables_of(column: Any) -> tuple[str, ...]:
    if rate_parts.takes_forward(column):
        return OUTPUT, "p", *(["theta"] if isinstance(column, Neuron) else [])
    return OUTPUT, *column.variables, *column.learned


def _column(net: Columns, column: Any, fed: tuple[str, ...]) -> Column:
    for module in column.modules():
        if rate_parts.has_hook(module):
            raise UntraceableError(f"its {type(module).__name__} has a hook, which a kernel would not call")
    by_forward = rate_parts.takes_forward(column)
    learned = (
        {"theta": column.threshold.theta} if by_forward else {name: getattr(column, name) for name in column.learned}
    )
    for name, tensor in learned.items():
        check.shape(column, name, tensor, (column.size,))

    def trace() -> Column:
        start = {"p": 0.0} if by_forward else {name: initial_of(column, name) for name in column.variables}
        if by_forward and (not isinstance(column, GammaColumn) or rate_parts.why_called(column, ("forward",))):
            options = {"dt": net.dt, "integrator": net.integrator}
            respond: Any = partial(rate_parts.column_step, column, fed, options, net.steps * net.dt)
            equations = NeuronEquations(type(column).__name__, respond, respond, respond, standing=respond)
        else:
            equations = equations_of(column)
        step = trace_neuron(equations, (1, column.size), net.like, fed, keeps_output=True)
        if step.messages:
            raise UntraceableError("it calls s.warn_if")
        if any(isinstance(value, Tensor) and value.numel() not in (1, column.size) for value in start.values()):
            raise UntraceableError("its starting values differ between trials")
        settled = None
        if net.learning and learns_when_settled(column) and not rate_parts.threshold_learns_apart(column):
            world = EndingSymbols(column.size, 0, net.steps * net.dt, net.like, lambda key: False)
            settled = world.program(respond_settled(column, world))
        return Column(column.size, step, start, {}, settled if settled and settled.code.stores else None)

    conditions = fed, net.integrator, net.learning
    return _traced(net, column, ("column", fed), conditions, trace, learned.values())._replace(learned=learned)


def _settled(net: Columns, link: Projection) -> Program | None:
    synapse = link.synapse
    sources = [_variables_of(net.columns[name]) if name in net.columns else (OUTPUT,) for name in link.source]
    known = {
        "source": tuple(k for k in sources[0] if all(k in each for each in sources)),
        "state": _variables_of(net.columns[link.target]),
    }
    learned = _rate_synapses.learned_by(synapse)

    def is_shared(key: Key) -> bool:
        if key != WEIGHT and key.kind != "learned" and key.name not in (names := known.get(key.kind, ())):
            raise check.fail(synapse, f"its neurons have no variable {key.name} here. {check.suggest(key.name, names)}")
        return key.kind == "learned" and not learned[key.name].ndim

    def trace() -> Program:
        for name, tensor in learned.items():
            check.shape(synapse, name, tensor, (synapse.out_features,) if tensor.ndim else ())
        world = EndingSymbols(synapse.out_features, synapse.in_features, net.steps * net.dt, net.like, is_shared)
        return world.program(respond_settled(synapse, world))

    found = _traced(net, synapse, "on_settled", tuple(known.values()), trace, [synapse.weight, *learned.values()])
    return found if found.code.stores else None


def _link(net: Columns, link: Projection, route: Route, is_recurrent: bool) -> Link:
    synapse, kind = link.synapse, type(link.synapse).__name__
    if not is_a_matrix(synapse):
        raise UntraceableError(f"its {kind} does not join all pairs. Use weights of 0, and have its rule keep them")
    sending = _rate_synapses.sending_of(synapse, net.traces())
    sends = sending.form if is_recurrent else sending.program
    if sends is None:
        raise UntraceableError(f"its {kind} takes input from columns, and is not linear in it")
    described = Link(route, synapse.weight, sends, sign_of(link))
    if net.asleep or not learns_when_settled(synapse):
        return described
    learned, updates = _rate_synapses.learned_by(synapse), dict(synapse.named_buffers(recurse=False)).get("updates")
    return described._replace(settled=_settled(net, link), learned=learned, updates=updates)


def _identity(value: Any) -> Any:
    if isinstance(value, Tensor | Program):
        return id(value), getattr(value, "shape", None)
    if isinstance(value, dict):
        return _identity(list(value.items()))
    return tuple(map(_identity, value)) if isinstance(value, tuple | list) else value


def describe(net: Columns, has_bias: bool) -> Described:
    """It raises an UntraceableError, with the reason, if no kernel can run it."""
    name = f"described {has_bias} {net.learning} {net.asleep}"
    form = (dict(net.inputs), dict(net.columns), list(net.projections), net.dt, net.steps, net.integrator)
    known, watch, described = net.kept.get(name, (None, None, None))
    if known == form and not watch.stale():
        for refresh in watch.refreshers:
            refresh()
        return described
    with net.traces().noting() as watches:
        described = _describe(net, has_bias)
    reach = Reach([*net.columns.values(), *net.projections], (*NAMES, "source", "inhibits", "learned", "ports"))
    for tensor in reach.tensors:
        reach.watch.reading(tensor.size)
    net.kept[name] = form, reach.watch.absorb(watches), described
    return described


def _describe(net: Columns, has_bias: bool) -> Described:
    parts = [*net.columns.values(), *(link.synapse for link in net.projections)]
    tensors = [each for part in parts for each in (*part.buffers(), *part.parameters()) if each.is_floating_point()]
    if len({*parts}) < len(parts) or len({*map(id, tensors)}) < len(tensors):
        raise UntraceableError("a synapse or a threshold is used in two places")
    if any(each.dtype != net.like.dtype or each.device != net.like.device for each in tensors):
        raise UntraceableError("its parts differ in dtype or device")
    links, called, columns, inputs = [], [], list(net.columns.values()), sum(net.inputs.values())
    for number, (link, route) in enumerate(zip(net.projections, routes_of(net), strict=True)):
        is_recurrent = any(span.stop > inputs for span in route.sources)
        if not is_called(link.synapse):
            links.append(_link(net, link, route, is_recurrent))
            continue
        matrix, shape = None, (columns[route.column].size, sum(map(len, route.sources)))
        if is_recurrent:  # only its place in the kernel's memory is ever used
            matrix = net.kept.setdefault(
                ("matrix", number, shape, net.like.dtype, net.like.device), net.like.new_zeros(shape)
            )
            links.append(Link(route, matrix, (1.0, 0.0), sign_of(link), is_rewritten=net.learning))
        called.append(Called(link, route, matrix))
    biased = [(k, ports_of(column)[0]) for k, column in enumerate(columns) if has_bias]
    biased = list(dict.fromkeys([*biased, *(each.route[1:] for each in called)]))
    fed = {*biased, *(link.route[1:] for link in links)}
    described = [
        _column(net, own, tuple(port for port in ports_of(own) if (k, port) in fed)) for k, own in enumerate(columns)
    ]
    spec = Spec(inputs, described, links, biased, net.steps, net.dt, net.learning)
    return Described(spec, called, _identity(spec))
