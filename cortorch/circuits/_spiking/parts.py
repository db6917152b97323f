"""A network's parts, and where their names lead."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import nn

from cortorch._compat.rate_parts import why_called
from cortorch._compat.spiking import is_population, is_synapse, ports_of
from cortorch._util import checks as check
from cortorch.circuits.poisson_drive import PoissonDrive, check_drive
from cortorch.circuits.projection import Projection
from cortorch.engine.spec import Span
from cortorch.functional.keys import OUTPUT
from cortorch.nn import GammaColumn, TwoCompartmentNeuron
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._part import defines
from cortorch.nn._rule import has_events, listens, watches_target
from cortorch.nn.neuron import is_rate
from cortorch.nn.synapse import Synapse, excludes_itself, is_continuous, lender_of, sheets_of
from cortorch.wiring import Sheet, Twins

_SLICE = re.compile(r"(.*?)\s*\[\s*(-?\d+)?\s*:\s*(-?\d+)?\s*\]")
_WRAPPERS = {"HomeostaticThreshold": ". Homeostatic(neuron, threshold) puts a threshold on one"}


class Shard(NamedTuple):
    """What one of several ranks has of a network. A checkpoint holds it as the network's `dealt`."""

    rank: int
    ranks: int
    neurons: dict[str, tuple[int, int]]  #: by population, the start and the stop of those that it steps
    whole: list[str]  #: the populations that every rank steps all of


class Parts(NamedTuple):
    owner: str  #: the network's class, for messages
    inputs: Mapping[str, int]
    populations: Mapping[str, Any]  #: Neurons, or modules that are called as a ConductanceLIF is
    projections: Sequence[Projection]
    drives: Sequence[PoissonDrive]
    dt: float
    shard: Shard | None

    @property
    def sizes(self) -> dict[str, int]:
        """Of the groups: the populations, and then the inputs."""
        return {name: population.size for name, population in self.populations.items()} | dict(self.inputs)

    @property
    def modules(self) -> list[nn.Module]:
        return [*self.populations.values(), *(link.synapse for link in self.projections), *self.drives]

    def name(self, span: Span) -> str:
        return [*self.populations, *self.inputs][span.group]

    def population(self, text: str, what: str = "population") -> Span:
        return locate(self.owner, what, text, self.sizes, self.populations)


class Route(NamedTuple):
    """Where a projection or a drive leads."""

    module: Any  #: the synapse or the drive
    sources: tuple[Span, ...]
    target: Span
    port: str


class Routes(NamedTuple):
    projections: list[Route]
    drives: list[Route]


def locate(owner: object, what: str, text: str, sizes: Mapping[str, int], among: Iterable[str] | None = None) -> Span:
    """The units that a name stands for. It may end in a slice."""
    match = None if text in sizes or not isinstance(text, str) else _SLICE.fullmatch(text)
    if match is None and isinstance(text, str) and text not in sizes and text.endswith("]"):
        raise check.fail(owner, f"cannot read the {what} {text!r}. A slice is written as in 'cells[100:200]'.")
    name = check.choice(owner, what, match[1] if match else text, sizes if among is None else among)
    start, stop = 0, sizes[name]
    if match:
        ends = [None if end is None else int(end) for end in match.groups()[1:]]
        start, stop, _ = slice(*ends).indices(sizes[name])
        if start >= stop or any(abs(end or 0) > sizes[name] for end in ends):
            raise check.fail(
                owner, f"the {what} {text!r} is empty or out of range: {name!r} has {sizes[name]:,} units."
            )
    return Span(list(sizes).index(name), start, stop)


def _port(parts: Parts, target: Span, given: str | None, feeder: nn.Module) -> str:
    """A port that is not named is the first, or for a synapse that inhibits "inhibitory"."""
    name = parts.name(target)
    if not (ports := ports_of(parts.populations[name])):
        kind = type(parts.populations[name]).__name__
        raise check.fail(parts.owner, f"nothing can feed {name!r}, because its {kind} has no ports.")
    if given is not None:
        return check.choice(parts.owner, f"port (role) of {name!r}:", given, ports)
    if getattr(feeder, "inhibits", False):
        if "inhibitory" in ports:
            return "inhibitory"
        problem = f"its {type(feeder).__name__} should inhibit, and feeds {ports[0]!r} of {name!r}"
        check.warn(parts.owner, f"{problem}. Give the projection a port= that inhibits. There are: {', '.join(ports)}.")
    return ports[0]


def _projection(parts: Parts, sizes: Mapping[str, int], projection: Projection) -> Route:
    owner, synapse = parts.owner, projection.synapse
    sources = tuple(locate(owner, "source", name, sizes) for name in projection.source)
    target = locate(owner, "target population", projection.target, sizes, parts.populations)
    port = _port(parts, target, projection.role or None, synapse)
    if not is_synapse(synapse):
        need = "a cortorch.nn.Synapse, such as LinearSynapse, StaticSynapse, DelaySTDPSynapse or AntiHebbianSynapse"
        other = "One with learn(pre, post) goes in a ColumnNetwork or a Macrocolumn, which SpikesToRates can feed"
        raise check.fail(owner, f"{projection.extra_repr()} needs {need}; got {type(synapse).__name__}. {other}.")
    expected = (sum(span.size for span in sources), target.size)
    got = (getattr(synapse, "in_features", expected[0]), getattr(synapse, "out_features", expected[1]))
    if got != expected:
        raise check.fail(owner, f"the synapse of {projection.extra_repr()} must have sizes {expected}, got {got}.")
    _require_handlers(owner, synapse)
    route = Route(synapse, sources, target, port)
    _check_signals(parts, projection, route)
    return route


def require_same_sheets(owner: object, sizes: Mapping[str, Any], projections: Iterable[Projection]) -> None:
    """Where one of the groups' `sizes` is a Sheet, the windows of its projections must have that one."""
    for link in projections:
        for name, seen in zip((link.source[0], link.target), sheets_of(link.synapse), strict=False):
            if isinstance(own := sizes.get(name), Sheet) and own == seen and repr(own) != repr(seen):
                raise check.fail(owner, f"{name!r} is a {own!r}, and {link.extra_repr()} has a {seen!r}.")


def _require_handlers(owner: str, part: nn.Module) -> None:
    """The rate circuits' own parts have a `forward` and a `learn` of their own form, which only those circuits call."""
    is_taught = isinstance(part, MatrixSynapse) and not defines(part, "on_settled")  # an episode's end calls its learn
    reason = why_called(part, ("forward",) if is_taught else ("forward", "learn"))
    if reason and isinstance(part, GammaColumn | TwoCompartmentNeuron | MatrixSynapse):
        raise check.fail(owner, f"{reason}, which it would not call. Write step, on_step or on_settled instead.")


def _check_signals(parts: Parts, projection: Projection, route: Route) -> None:
    """Spikes must not be expected of neurons that have none, and shared weights must be the network's own."""
    synapse, where = route.module, f"{projection.extra_repr()} ({type(route.module).__name__})"
    rates = {name for name, population in parts.populations.items() if is_rate(population)}
    hears = not isinstance(synapse, Synapse) or listens(synapse)
    if hears and (name := next((name for name in map(parts.name, route.sources) if name in rates), None)):
        advice = "Give it a synapse with on_step alone, such as LinearSynapse, or write the rule in on_step"
        raise check.fail(parts.owner, f"{where} waits for spikes, and {name!r} gives rates. {advice}.")
    if not isinstance(synapse, Synapse):
        return
    if watches_target(synapse) and parts.name(route.target) in rates:
        advice = "Write the rule in on_step, where s.target.output is the rate"
        raise check.fail(parts.owner, f"{where} learns from its target's spikes, and that gives rates. {advice}.")
    if (lender := lender_of(synapse)) is not None:
        if not any(link.synapse is lender for link in parts.projections):
            raise check.fail(parts.owner, f"{where} shares the weights of a synapse that is in no projection here.")
        if has_events(synapse) and has_events(lender) and lender.plastic:
            need = "Make that one with plastic=False, or give this one on_step alone"
            raise check.fail(parts.owner, f"{where} shares weights that spikes may change as it reads them. {need}.")


def coupled(parts: Parts) -> set[str]:
    """The groups that an on_step reads."""
    names, sizes = set[str](), parts.sizes
    for link in parts.projections:
        if is_continuous(link.synapse):
            names |= {parts.name(locate(parts.owner, "source", text, sizes)) for text in link.source}
    return names


def heard(parts: Parts) -> set[str]:
    """The groups whose spikes some synapse waits for."""
    links, sizes = [k for k in parts.projections if not is_continuous(k.synapse) or listens(k.synapse)], parts.sizes
    return {parts.name(locate(parts.owner, "source", text, sizes)) for link in links for text in link.source}


def twins_of(route: Route) -> Twins | None:
    """Which of a projection's sources are among its targets. None if its target's population is no source."""
    found, first = None, 0
    for span in route.sources:
        start, stop = max(span.start, route.target.start), min(span.stop, route.target.stop)
        if span.group == route.target.group:
            own = Twins(first + start - span.start, first + stop - span.start, span.start - route.target.start - first)
            if found is None or found.first >= found.stop:
                found = own
            elif start < stop and (own.first, own.shift) == (found.stop, found.shift):
                found = found._replace(stop=own.stop)
            elif start < stop and excludes_itself(route.module):
                raise check.fail(
                    route.module, "self_connections=False needs the slices of its target's population in order."
                )
        first += span.size
    return found


def _drive(parts: Parts, drive: PoissonDrive) -> Route:
    if not isinstance(drive, PoissonDrive):
        raise check.fail(parts.owner, f"a drive must be a PoissonDrive, got {type(drive).__name__}.")
    target = parts.population(drive.target, "target population")
    check_drive(drive, target.size, parts.dt)
    return Route(drive, (), target, _port(parts, target, drive.port, drive))


def routes_of(parts: Parts) -> Routes:
    """The projections and the drives, checked."""
    for name, population in parts.populations.items():
        if not is_population(population):
            kind = type(population).__name__
            need = "A population must be a cortorch.nn.Neuron, such as LIF" + _WRAPPERS.get(kind, "")
            raise check.fail(parts.owner, f"{name!r} is a {kind}. {need}.")
        if population.size is None:
            spiking = "TwoCompartmentSpiking is the one that gives spikes"
            raise check.fail(
                parts.owner, f"{name!r} needs a size, as in {type(population).__name__}(size=100). {spiking}."
            )
        _require_handlers(parts.owner, population)
        if is_rate(population) and OUTPUT in (*population.variables, *population.learned):
            raise check.fail(parts.owner, f"{name!r} gives rates, so {OUTPUT!r} cannot name one of its variables.")
    if len({projection.synapse for projection in parts.projections} - {None}) < len(parts.projections):
        raise check.fail(parts.owner, "each projection needs a synapse of its own, such as a StaticSynapse.")
    sizes = parts.sizes
    projections = [_projection(parts, sizes, projection) for projection in parts.projections]
    return Routes(projections, [_drive(parts, drive) for drive in parts.drives])
