"""The torch back end with autograd: surrogate gradients through spikes, recurrence and delays.

It gives the results of the definition, in another order. Populations that feed each other form a stage, which
takes all its steps before the next begins. So a projection between stages is one large product for the whole call.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.pace import Pace
from cortorch.engine.backend import Alarm, Request
from cortorch.engine.spec import Link, Spec
from cortorch.engine.torch.spiking import Definition, Fired, Stage
from cortorch.engine.torch.transfer import Transfer
from cortorch.engine.trace.programs import trace_synapse
from cortorch.engine.trace.symbols import UntraceableError
from cortorch.functional.equations import NeuronState
from cortorch.functional.keys import WEIGHT


def _is_static(spec: Spec, link: Link) -> bool:
    """Whether its synapses deliver their weight and do nothing else."""
    equations = link.synapses.equations
    if equations.untraceable:
        return False
    if not (equations.has_handlers or equations.timed):
        return True
    try:
        rule = trace_synapse(spec, link)
    except (UntraceableError, RuntimeError):
        return False
    only_delivers = len(rule.arrival.code.nodes) == 1 and rule.arrival.reads(WEIGHT) and not rule.arrival.code.stores
    return only_delivers and not any(rule[1:])


class _Path:
    """One projection during a call."""

    def __init__(self, spec: Spec, link: Link) -> None:
        self.link, synapses = link, link.synapses
        self.static = _is_static(spec, link)
        self.transfer: Transfer | None = None
        self.history: list[Tensor] = []  #: its sources' spikes so far
        self.ahead: Sequence[Tensor] | None = None  #: what it delivers in each step, where that is known beforehand
        if synapses.wants_gradient and not self.static:
            need = "Gradients train synapses that only deliver their weight, such as StaticSynapse"
            raise check.fail(synapses.equations.kind, f"it has a Parameter, and also a rule or a hook. {need}.")
        if synapses.connectivity.sources:  # it has none if its wiring is not known
            self.transfer = Transfer(synapses.connectivity, synapses.weight)
            self.sent = synapses.state.history(synapses.equations.kind, synapses.connectivity)
            self.earlier = self.sent[:, : self.transfer.longest].flip(1).to(spec.like.dtype)

    def keep(self, spikes: Tensor, steps: int) -> None:
        """Leave static synapses as if they had been called with `spikes` (trials, steps, sources)."""
        state, length = self.link.synapses.state, self.sent.shape[1]
        state.sent = torch.cat([(spikes.detach()[:, -length:] != 0).flip(1), self.sent], 1)[:, :length]
        state.clock += steps


class Gradient(Definition):
    """A projection with a rule passes gradients on as if it delivered the weights that it had at the call's start."""

    differentiates = True

    def run_rasters(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        spec, count = self.spec, len(self.spec.populations)
        self._begin()
        for arrays in (*self.states, *self.arrived):
            arrays.update({name: value.clone() for name, value in arrays.items()})  # the originals change in place
        self.courses: list[list[NeuronState]] = [[] for _ in range(count)]
        self.rasters: dict[int, Tensor] = {k: x.to(spec.like.dtype) for k, x in enumerate(inputs, count)}
        self.paths, start = [_Path(spec, link) for link in spec.links], spec.clock.steps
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
        fired |= {number: fired[number].to(self.spec.like.dtype) for number in stage.populations}

    def _look_at(self, number: int, before: NeuronState) -> None:
        self.courses[number].append(self.states[number])

    def _prepare(self, path: _Path) -> None:
        if path.transfer is None:
            return
        if all(span.group in self.rasters for span in path.link.sources):
            spikes = self._sources(path.link)
            if not path.static and not spikes.requires_grad:
                path.transfer = None
                return
            path.ahead = path.transfer.all_steps(
                torch.cat([path.earlier, spikes], 1) if path.transfer.longest else spikes
            )
        path.history = list(path.earlier.unbind(1))

    def _project(self, number: int, step: int, fired: Fired) -> Tensor:
        path, link, linear = self.paths[number], self.spec.links[number], None
        if path.ahead is not None:
            linear = path.ahead[step]
        elif path.transfer is not None:
            pieces = [span.of(fired[span.group]) for span in link.sources]
            path.history.append(pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1))
            linear = path.transfer.step(path.history)
        if path.static:
            return linear  # type: ignore[return-value]
        states = {group: course[step] for group, course in enumerate(self.courses) if len(course) > step}
        with torch.no_grad():
            delivered = self._transmit(link, fired, states)
        return delivered if linear is None else delivered + (linear - linear.detach())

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
