"""The torch back end with autograd: surrogate gradients through spikes, recurrence and delays.

It gives the results of the definition, in another order. Populations that feed each other form a stage, which
takes all its steps before the next begins. So a projection between stages is one large product for the whole call.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch._util.pace import Pace
from cortorch.engine.backend import QUIET, Alarm, Request
from cortorch.engine.graph import Programs
from cortorch.engine.lowering import scales_its_source
from cortorch.engine.replay.gradients import GradientGraphs
from cortorch.engine.spec import Link, Spec
from cortorch.engine.torch.spiking import Definition, Fired, Stage
from cortorch.engine.torch.transfer import Transfer
from cortorch.engine.trace.attempt import traced
from cortorch.engine.trace.programs import trace_synapse
from cortorch.engine.trace.watch import Watch
from cortorch.functional.equations import NeuronState
from cortorch.functional.keys import OUTPUT, WEIGHT

# Of a call that is replayed. Its graphs hold all its memory, and a larger one keeps the GPU busy anyway.
_MOST_STEPS, _MOST_VALUES = 2000, 2**26
_STOPPING = {"detach", "data", "no_grad", "set_grad_enabled"}  # a gradient, which no trace shows
_CHANGING = ("age", "time", "uniform", "poisson")


class Delivers(Enum):
    WEIGHT = "its weight"
    FIXED = "a function of its weight and settings, and it changes nothing"
    VARYING = "what depends on its state, its target or noise, or is not known"


class Kind(NamedTuple):
    delivers: Delivers
    stateless: bool  #: whether its synapses change nothing
    is_even: bool = True  #: whether its on_step, if it has one, is the same function of the state in every step
    scales_its_source: bool = False  #: whether that is a matrix product

    @property
    def is_static(self) -> bool:
        """Whether it needs no clock, and its handlers of events need not be called."""
        return self.stateless and self.is_even and self.delivers is not Delivers.VARYING


def _classify(spec: Spec, link: Link) -> Kind:
    equations, wiring = link.synapses.equations, link.synapses.connectivity
    apart = spec.trials > 1 and wiring.sources and link.synapses.trial_weight().stride(0)
    moving = bool(apart or (equations.borrows and any(other.synapses.learns for other in spec.links)))
    if not (equations.untraceable or equations.has_handlers or equations.timed):
        return Kind(Delivers.VARYING if moving else Delivers.WEIGHT, True)
    if equations.untraceable:
        return Kind(Delivers.VARYING, False)
    outcome = traced(equations.kind, equations.respond, partial(trace_synapse, spec, link))
    if (rule := outcome.result) is None:
        return Kind(Delivers.VARYING, False)
    code, sources, step = rule.arrival.code, rule.arrival.sources, rule.step
    nodes = [code.nodes[number] for number in code.ancestors(code.result or 0)]
    read = [sources[node.slot] for node in nodes if node.op == "read"]
    stateless = not code.stores and not any(rule.events[1:]) and not (step and step.code.stores)
    is_even = not (step and (wiring.timing.longest or step.code.uses(*_CHANGING)))
    scales = bool(step and (wiring.is_matrix or (wiring.is_convolution and not apart)) and scales_its_source(step))
    scales = scales and _STOPPING.isdisjoint(outcome.names)
    if moving and stateless:
        return Kind(Delivers.VARYING, stateless, is_even, scales)
    if len(nodes) == 1 and read == [WEIGHT]:
        return Kind(Delivers.WEIGHT, stateless, is_even, scales)
    same_always = all(source.ndim == 1 if isinstance(source, Tensor) else source == WEIGHT for source in read)
    is_fixed = stateless and is_even and same_always and not code.uses(*_CHANGING)
    return Kind(Delivers.FIXED if is_fixed else Delivers.VARYING, stateless, is_even, scales)


class _Path:
    """One projection during a call."""

    def __init__(self, spec: Spec, link: Link, sent: Tensor, offer: Callable[[Link], Tensor]) -> None:
        """`sent` is its sources' spikes before the call, newest first."""
        self.link, synapses = link, link.synapses
        self.kind = _classify(spec, link)
        self.delivers, self.static = self.kind.delivers, self.kind.is_static
        self.transfer: Transfer | None = None
        self.history: list[Tensor] = []  #: its sources' spikes so far
        self.ahead: Sequence[Tensor] | None = None  #: what it delivers in each step, where that is known beforehand
        if synapses.wants_gradient and not self.kind.stateless:
            need = "Gradients train synapses that change nothing as they run, such as StaticSynapse"
            raise check.fail(synapses.equations.kind, f"it has a Parameter, and also a rule or a hook. {need}.")
        if synapses.connectivity.sources and synapses.equations.listens:  # it has none if its wiring is not known
            weight = synapses.weight if self.delivers is Delivers.WEIGHT else spec.like.new_ones(())
            weight = offer(link)[0] if self.delivers is Delivers.FIXED and spec.trials else weight
            self.transfer = Transfer(synapses.connectivity, weight)
            self.earlier = sent[:, : self.transfer.longest].flip(1).to(spec.like.dtype)


class Flow(NamedTuple):
    """The tensors that go into a call, or come out of it."""

    states: list[dict[str, Tensor]]  #: by population
    arrived: list[dict[str, Tensor]]
    sent: dict[int, Tensor]  #: by link, as `SynapseState.sent`. Only those of static synapses come out.
    spikes: list[Tensor]  #: of the inputs, or of the populations
    currents: list[Tensor]
    rates: dict[int, Tensor]  #: of the inputs, by group
    probes: dict[int, Tensor]  #: of neurons' variables, by number: their places, or their values
    alarms: dict[tuple[int, str | None, str], Tensor | int]  #: the steps into the call


class Gradient(Definition):
    """No gradient passes through what a rule stores. A weight that it delivers counts as the call's first."""

    differentiates = True

    def __init__(
        self, spec: Spec, graphs: GradientGraphs[Flow, Flow], look: Callable[[], tuple[Programs, Watch] | None]
    ) -> None:
        """`look` traces the equations and watches them, for a call that is to be replayed."""
        super().__init__(spec)
        self.graphs, self.look = graphs, look

    def run_rasters(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        spec, start = self.spec, self.spec.clock.steps
        given = self._given(request, inputs)
        found = self._from_graph(request, given) or self._compute(request, start, pace, given)
        spec.clock.steps = start + request.steps
        for number, sent in found.sent.items():
            state = spec.links[number].synapses.state
            state.sent, state.clock = sent, state.clock + request.steps
        for number, values in found.probes.items():
            request.probes[number].out.copy_(values)
        self.states[:], self.arrived = map(NeuronState, found.states), found.arrived
        self.alarms = {key: _shifted(step, start) for key, step in found.alarms.items()}
        with torch.no_grad():
            self._keep()
        return found.spikes, self._raised()

    def _given(self, request: Request, inputs: list[Tensor]) -> Flow:
        spec = self.spec
        self._begin()
        for arrays in (*self.states, *self.arrived):
            arrays.update({name: value.clone() for name, value in arrays.items()})  # the originals change in place
        if spec.clock.steps == 0:
            self._trace_back_to_start()
        known = {k: link.synapses for k, link in enumerate(spec.links) if link.synapses.connectivity.sources}
        probes = {k: probe for k, probe in enumerate(request.probes) if probe.key.kind == "state"}
        return Flow(
            states=list(map(dict, self.states)),
            arrived=self.arrived,
            sent={k: own.state.history(own.equations.kind, own.connectivity) for k, own in known.items()},
            spikes=[x.to(spec.like.dtype) for x in inputs],
            currents=[current.values for current in request.currents],
            rates=dict(request.rates),
            probes={k: send(probe.places, spec.like.device) for k, probe in probes.items()},
            alarms={},
        )

    def _from_graph(self, request: Request, given: Flow) -> Flow | None:
        spec, start = self.spec, self.spec.clock.steps
        values = spec.trials * sum(group.size for group in spec.groups)
        if not 0 < request.steps <= _MOST_STEPS or not 0 < request.steps * values <= _MOST_VALUES:
            return None
        if len(given.probes) < len(request.probes) or not any((*given.states, *given.arrived)):
            return None

        def look() -> Watch | None:
            if (seen := self.look()) is None or not all(_classify(spec, link).is_static for link in spec.links):
                return None
            (steps, _, drives), watch = seen
            frozen = ("poisson", "time", "uniform") if start else ("poisson",)  # the first waits, and the host counts
            return None if any(program.code.uses(*frozen) for program in (*steps, *drives)) else watch

        options = (
            (request.steps, start == 0, spec.dt),
            *((group.name, group.seed) for group in spec.populations),
            *((*link[:-1], link.synapses.connectivity.table("identity", object)) for link in spec.links),
            *(drive[:3] for drive in spec.drives),
            *(current[:2] for current in request.currents),
            *((probe.owner, probe.key, probe.interval) for probe in request.probes),
        )
        work = partial(self._compute, request, start, Pace(0, 0, show=False))
        return self.graphs.replayed(work, given, options, look)

    def _compute(self, request: Request, start: int, pace: Pace, given: Flow) -> Flow:
        """With static synapses alone, it changes nothing outside this object."""
        spec, count, now = self.spec, len(self.spec.populations), self.spec.clock.steps
        self.states, self.arrived, self.alarms = (
            list(map(NeuronState, given.states)),
            list(map(dict, given.arrived)),
            {},
        )
        for group, state in zip(spec.populations, self.states, strict=True):
            state.steps, state.seed = start, group.seed
        self.courses: list[list[NeuronState]] = [[] for _ in range(count)]
        self.rasters = dict(enumerate(given.spikes, count))
        self.paths = [_Path(spec, link, given.sent.get(k, spec.like), self._offer) for k, link in enumerate(spec.links)]
        currents = [own._replace(values=values) for own, values in zip(request.currents, given.currents, strict=True)]
        stages = _stages(spec, self.paths)
        try:
            for populations in stages:
                spec.clock.steps = start
                self._run_stage(
                    self._stage(populations, request._replace(currents=currents, rates=given.rates)), request.steps
                )
                pace.advance(request.steps // len(stages))
        finally:
            spec.clock.steps = now
        recorded = {}
        for number, places in given.probes.items():
            probe = request.probes[number]
            if course := self.courses[probe.owner][probe.interval - 1 :: probe.interval]:
                recorded[number] = torch.stack([state[probe.key.name] for state in course], 1).index_select(2, places)
        self._look_back(start)
        states, arrived = (
            [{name: value.detach() for name, value in arrays.items()} for arrays in own]
            for own in (self.states, self.arrived)
        )
        sent = {k: self._sent_after(path.link, given.sent[k]) for k, path in enumerate(self.paths) if path.static}
        alarms = {key: _shifted(step, -start) for key, step in self.alarms.items()}
        spikes = [self.rasters[number] for number in range(count)]
        del self.courses, self.rasters, self.paths  # they hold every step
        return Flow(states, arrived, sent, spikes, [], {}, recorded, alarms)

    def _sent_after(self, link: Link, before: Tensor) -> Tensor:
        """As static synapses would have it, had they been called."""
        if not link.synapses.equations.listens:
            return before
        length = before.shape[1]
        return torch.cat([(self._sources(link).detach()[:, -length:] != 0).flip(1), before], 1)[:, :length]

    def _trace_back_to_start(self) -> None:
        """Variables that have their starting values pass their gradients on to those."""
        for group, state in zip(self.spec.populations, self.states, strict=True):
            for name, start in group.equations.start(self.spec.like.new_zeros(self.spec.trials, group.size)).items():
                if start.requires_grad:
                    state[name] = torch.where(state[name] == start, start.to(self.spec.like), state[name])
            if group.equations.standing is not None:
                output = group.equations.standing(state, state[OUTPUT])
                state[OUTPUT] = torch.where(state[OUTPUT] == output, output, state[OUTPUT])

    def _offer(self, link: Link) -> Tensor:
        with self._surrounded(link, dict(enumerate(self.states))):
            return link.synapses.equations.offer()

    def _sources(self, link: Link) -> Tensor:
        pieces = [span.of(self.rasters[span.group]) for span in link.sources]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 2)

    def _stage(self, populations: list[int], request: Request) -> Stage:
        """Neurons' variables are recorded at the end, from their whole course, so that they carry a gradient."""
        links = [number for number, link in enumerate(self.spec.links) if link.target.group in populations]
        drives = [drive for drive in self.spec.drives if drive.target.group in populations]
        currents = [(each, each.values.unbind(1)) for each in request.currents if each.target.group in populations]
        probes = [probe for probe in request.probes if probe.key.kind != "state" and probe.owner in links]
        rates = {group: values.unbind(1) for group, values in request.rates.items()}
        return Stage(populations, links, drives, currents, probes, rates)

    def _count_step(self, number: int) -> None:
        self.spec.links[number].synapses.state.clock += not self.paths[number].static

    def _scales_its_source(self, number: int) -> bool:
        return self.paths[number].kind.scales_its_source

    def _run_stage(self, stage: Stage, steps: int) -> None:
        spec, paths = self.spec, [self.paths[number] for number in stage.links]
        for path in paths:
            self._prepare(path)
        stepwise = [path.link for path in paths if path.ahead is None or not path.static]
        known = {span.group for link in stepwise for span in link.sources} - {*stage.populations}
        slices = {group: self.rasters[group].unbind(1) for group in known}
        found = [{group: each[step] for group, each in slices.items()} for step in range(steps)]
        for step, fired in enumerate(found):
            self._step(stage, step, fired)
        for number in stage.populations:
            empty = spec.like.new_zeros(spec.trials, 0, spec.populations[number].size)
            self.rasters[number] = torch.stack([fired[number] for fired in found], 1) if steps else empty

    def _advance_neurons(self, stage: Stage, step: int, fired: Fired) -> None:
        super()._advance_neurons(stage, step, fired)
        for number in stage.populations:
            fired[number] = fired[number].to(self.spec.like.dtype)

    def _look_at(self, number: int, before: NeuronState) -> None:
        self.courses[number].append(self.states[number])

    def _prepare(self, path: _Path) -> None:
        if path.transfer is None:
            return
        if all(span.group in self.rasters for span in path.link.sources):
            spikes = self._sources(path.link)
            if not (path.static or spikes.requires_grad or path.link.synapses.connectivity.delays.requires_grad):
                path.transfer = None
                return
            if path.delivers is not Delivers.VARYING:
                whole = torch.cat([path.earlier, spikes], 1) if path.transfer.longest else spikes
                path.ahead = path.transfer.all_steps(whole)
        path.history = list(path.earlier.unbind(1))

    def _project(self, number: int, step: int, fired: Fired) -> Tensor:
        path, link, linear = self.paths[number], self.spec.links[number], None
        if path.ahead is not None:
            linear = path.ahead[step]
        elif path.transfer is not None:
            pieces = [span.of(fired[span.group]) for span in link.sources]
            path.history.append(pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1))
            linear = None if path.delivers is Delivers.VARYING else path.transfer.step(path.history)
        if path.static:
            return self.spec.like.new_zeros(self.spec.trials, link.target.size) if linear is None else linear
        states = {group: course[step] for group, course in enumerate(self.courses) if len(course) > step}
        offers: list[Tensor] = []
        with torch.set_grad_enabled(path.delivers is Delivers.VARYING):
            delivered = self._transmit(link, fired, states, offers)
        if path.delivers is Delivers.VARYING:
            linear = self._by_offers(path, fired, offers, delivered)
        return delivered if linear is None else delivered + (linear - linear.detach())

    def _by_offers(self, path: _Path, fired: Fired, offers: list[Tensor], delivered: Tensor) -> Tensor | None:
        """What was delivered, as a function of the spikes: each counts for what its synapse offered in this step."""
        equations, linear = path.link.synapses.equations, None
        if path.transfer is not None and len(offers) == 1:
            linear = path.transfer.scaled(path.history, offers[0].detach())
        if equations.untraceable and any(fired[span.group].requires_grad for span in path.link.sources):
            if linear is None:
                check.warn(equations.kind, f"no gradient passes through it to its sources: {equations.untraceable}.")
            elif check.readable(linear) and not torch.allclose(linear, delivered, rtol=1e-3, atol=1e-6):
                check.warn(equations.kind, "its forward or a hook changes what it delivers, and gradients ignore that.")
        return linear

    def _look_back(self, start: int) -> None:
        """If a state is not finite at the end, find the step in which that began."""
        for number, course in enumerate(self.courses):
            if not course or all(check.readable(v) and bool(v.isfinite().all()) for v in course[-1].values()):
                continue
            for name in course[-1]:
                spoilt = ~torch.stack([state[name].detach() for state in course]).isfinite().flatten(1).all(1)
                first = torch.arange(start, start + len(course), device=spoilt.device).where(spoilt, QUIET).amin()
                self.alarms[number, name, ""] = first


def _shifted(step: Tensor | int, by: int) -> Tensor | int:
    """The step of an alarm, unless it was never raised."""
    return step + by * (step != QUIET)


def _stages(spec: Spec, paths: list[_Path]) -> list[list[int]]:
    """The populations in groups that feed each other, each group after those that feed it."""
    count = len(spec.populations)
    if any(path.link.synapses.equations.couple for path in paths):  # it reads its sources within each step
        return [list(range(count))]
    modulators = {number for number, group in enumerate(spec.populations) if group.name in spec.signals}
    before: list[set[int]] = [{number} for number in range(count)]
    for path in paths:
        sources = {span.group for span in path.link.sources if span.group < count}
        before[path.link.target.group] |= sources if path.static else sources | modulators
    for middle in range(count):
        for own in before:
            if middle in own:
                own |= before[middle]
    stages: dict[frozenset[int], list[int]] = {}
    for number in sorted(range(count), key=lambda number: len(before[number])):
        stages.setdefault(frozenset(before[number]), []).append(number)
    return list(stages.values())
