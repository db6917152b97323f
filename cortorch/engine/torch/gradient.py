"""The torch back end with autograd: surrogate gradients through spikes, recurrence and delays.

It gives the results of the definition, in another order. Populations that feed each other form a stage, which
takes all its steps before the next begins. So a projection between stages is one large product for the whole call.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.pace import Pace
from cortorch.engine.backend import Alarm, Request
from cortorch.engine.spec import Link, Spec
from cortorch.engine.torch.spiking import Definition, Fired, Stage
from cortorch.engine.torch.transfer import Transfer
from cortorch.engine.trace.attempt import traced
from cortorch.engine.trace.programs import trace_synapse
from cortorch.functional.equations import NeuronState
from cortorch.functional.keys import WEIGHT


class Delivers(Enum):
    WEIGHT = "its weight"
    FIXED = "a function of its weight and settings, and it changes nothing"
    VARYING = "what depends on its state, its target or noise, or is not known"


def _classify(spec: Spec, link: Link) -> tuple[Delivers, bool]:
    """What a link's synapses deliver, and whether they do nothing else."""
    equations = link.synapses.equations
    if not (equations.untraceable or equations.has_handlers or equations.timed):
        return Delivers.WEIGHT, True
    rule = None
    if not equations.untraceable:
        rule = traced(equations.kind, equations.respond, partial(trace_synapse, spec, link)).result
    if rule is None:
        return Delivers.VARYING, False
    code, sources = rule.arrival.code, rule.arrival.sources
    nodes = [code.nodes[number] for number in code.ancestors(code.result or 0)]
    read = [sources[node.slot] for node in nodes if node.op == "read"]
    stateless = not code.stores and not any(rule[1:])
    if len(nodes) == 1 and read == [WEIGHT]:
        return Delivers.WEIGHT, stateless
    same_always = all(source.ndim == 1 if isinstance(source, Tensor) else source == WEIGHT for source in read)
    is_fixed = stateless and same_always and not code.uses("age", "time", "uniform", "poisson")
    return Delivers.FIXED if is_fixed else Delivers.VARYING, stateless


class _Path:
    """One projection during a call."""

    def __init__(self, spec: Spec, link: Link, offer: Callable[[Link], Tensor]) -> None:
        self.link, synapses = link, link.synapses
        self.delivers, stateless = _classify(spec, link)
        self.static = stateless and self.delivers is not Delivers.VARYING  #: whether its handlers need not be called
        self.transfer: Transfer | None = None
        self.history: list[Tensor] = []  #: its sources' spikes so far
        self.ahead: Sequence[Tensor] | None = None  #: what it delivers in each step, where that is known beforehand
        if synapses.wants_gradient and not stateless:
            need = "Gradients train synapses that change nothing as they run, such as StaticSynapse"
            raise check.fail(synapses.equations.kind, f"it has a Parameter, and also a rule or a hook. {need}.")
        if synapses.connectivity.sources:  # it has none if its wiring is not known
            weight = synapses.weight if self.delivers is Delivers.WEIGHT else spec.like.new_ones(())
            weight = offer(link)[0] if self.delivers is Delivers.FIXED and spec.trials else weight
            self.transfer = Transfer(synapses.connectivity, weight)
            self.sent = synapses.state.history(synapses.equations.kind, synapses.connectivity)
            self.earlier = self.sent[:, : self.transfer.longest].flip(1).to(spec.like.dtype)

    def keep(self, spikes: Tensor, steps: int) -> None:
        """Leave static synapses as if they had been called with `spikes` (trials, steps, sources)."""
        state, length = self.link.synapses.state, self.sent.shape[1]
        state.sent = torch.cat([(spikes.detach()[:, -length:] != 0).flip(1), self.sent], 1)[:, :length]
        state.clock += steps


class Gradient(Definition):
    """No gradient passes through what a rule stores. A weight that it delivers counts as the call's first."""

    differentiates = True

    def run_rasters(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        spec, count = self.spec, len(self.spec.populations)
        self._begin()
        for arrays in (*self.states, *self.arrived):
            arrays.update({name: value.clone() for name, value in arrays.items()})  # the originals change in place
        if spec.clock.steps == 0:
            self._trace_back_to_start()
        self.courses: list[list[NeuronState]] = [[] for _ in range(count)]
        self.rasters: dict[int, Tensor] = {k: x.to(spec.like.dtype) for k, x in enumerate(inputs, count)}
        self.paths, start = [_Path(spec, link, self._offer) for link in spec.links], spec.clock.steps
        stages = _stages(spec, self.paths)
        for populations in stages:
            spec.clock.steps = start
            self._run_stage(self._stage(populations, request), request.steps)
            pace.advance(request.steps // len(stages))
        for path in self.paths:
            if path.static:
                path.keep(self._sources(path.link), request.steps)
        for probe in request.probes:
            course = self.courses[probe.owner] if probe.key.kind == "state" else []
            if course := course[probe.interval - 1 :: probe.interval]:
                places = probe.places.to(spec.like.device)
                probe.out.copy_(torch.stack([state[probe.key.name] for state in course], 1)[..., places])
        with torch.no_grad():
            self._look_back(start)
            self._keep()
        return [self.rasters[number] for number in range(count)], self._raised()

    def _trace_back_to_start(self) -> None:
        """Variables that have their starting values pass their gradients on to those."""
        for group, state in zip(self.spec.populations, self.states, strict=True):
            for name, start in group.equations.start(self.spec.like.new_zeros(self.spec.trials, group.size)).items():
                if start.requires_grad:
                    state[name] = torch.where(state[name] == start, start.to(self.spec.like), state[name])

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
        return Stage(populations, links, drives, currents, probes)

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
            spikes = fired[number].to(self.spec.like.dtype)
            if not self.spec.populations[number].equations.is_binary:  # any value but 0 is one spike, as on a kernel
                size = torch.where(spikes < 0, -spikes, spikes)
                spikes = (spikes != 0) + (size - size.detach())
            fired[number] = spikes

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
            return linear  # type: ignore[return-value]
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
            for step, state in enumerate(course):
                for name, value in state.items():
                    self._raise(number, name, "", ~value.isfinite().all(), start + step)


def _stages(spec: Spec, paths: list[_Path]) -> list[list[int]]:
    """The populations in groups that feed each other, each group after those that feed it."""
    count = len(spec.populations)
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
