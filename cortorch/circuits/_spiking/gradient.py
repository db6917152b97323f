"""The torch back end with autograd: surrogate gradients through spikes, recurrence and delays.

It gives the results of `definition`, in another order. Populations that feed each other form a stage, and each stage
takes all its steps before the next begins. So a projection between stages is one large product for the whole call.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._pace import Pace
from cortorch.circuits._spiking import definition
from cortorch.circuits._spiking.transfer import Transfer
from cortorch.functional.keys import WEIGHT
from cortorch.kernels.spiking import Alarm, Circuit, Link, Request
from cortorch.kernels.tracing.programs import trace_synapse
from cortorch.kernels.tracing.symbols import UntraceableError
from cortorch.nn import StaticSynapse, Synapse
from cortorch.nn.neuron import NeuronState


def is_static(synapse: torch.nn.Module, circuit: Circuit) -> bool:
    """Whether a synapse delivers its weight and does nothing else."""
    if definition.own_code(synapse) is not None or not isinstance(synapse, Synapse):
        return False
    if type(synapse) is StaticSynapse:
        return True
    try:
        rule = trace_synapse(synapse, circuit.trials, circuit.like, lambda key: None)
    except (UntraceableError, RuntimeError):
        return False
    only_delivers = len(rule.arrival.code.nodes) == 1 and rule.arrival.reads(WEIGHT) and not rule.arrival.code.stores
    return only_delivers and not any(rule[1:])


class _Path:
    """One projection during a call."""

    def __init__(self, link: Link, circuit: Circuit) -> None:
        self.link, synapse = link, link.part
        self.static = is_static(synapse, circuit)
        self.transfer: Transfer | None = None
        self.history: list[Tensor] = []  #: its sources' spikes so far
        self.ahead: Sequence[Tensor] | None = None  #: what it delivers in each step, where that is known beforehand
        if not self.static and any(parameter.requires_grad for parameter in synapse.parameters()):
            need = "Gradients train synapses that only deliver their weight, such as StaticSynapse"
            raise check.fail(synapse, f"it has a Parameter, and also a rule or a hook. {need}.")
        if isinstance(synapse, Synapse):
            self.transfer = Transfer(synapse)
            sent = synapse._history()
            self.earlier = sent[:, : self.transfer.longest].flip(1).to(circuit.like.dtype)

    def keep(self, spikes: Tensor, steps: int) -> None:
        """Leave a static synapse as if it had been called with `spikes` (trials, steps, sources)."""
        memory = self.link.part._memory
        length = memory.sent.shape[1]
        memory.sent = torch.cat([(spikes.detach()[:, -length:] != 0).flip(1), memory.sent], 1)[:, :length]
        memory.clock += steps


class Engine(definition.Engine):
    """A projection with a rule passes gradients on as if it delivered the weights that it had at the call's start."""

    def run(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        circuit, populations = self.circuit, self.circuit.populations
        self.states = [self._state(group) for group in populations]
        for state in self.states:
            state.update({name: value.clone() for name, value in state.items()})  # the originals change in place
        self.arrived = [{port: value.clone() for port, value in group.arrived.items()} for group in populations]
        self.alarms = {}
        self.courses: list[list[NeuronState]] = [[] for _ in populations]
        self.rasters: dict[int, Tensor] = {k: x.to(circuit.like.dtype) for k, x in enumerate(inputs, len(populations))}
        paths, start = [_Path(link, circuit) for link in circuit.links], circuit.clock.steps
        stages = _stages(circuit, paths)
        for stage in stages:
            self._run_stage(stage, [path for path in paths if path.link.target.group in stage], request, start)
            pace.advance(request.steps // len(stages))
        circuit.clock.steps = start + request.steps
        for path in paths:
            if path.static:
                path.keep(self._sources(path.link), request.steps)
        for probe in request.probes:
            course = (
                self.courses[probe.owner][probe.interval - 1 :: probe.interval] if probe.key.kind == "state" else []
            )
            if course:
                places = probe.places.to(circuit.like.device)
                probe.out.copy_(torch.stack([state[probe.key.name] for state in course], 1)[..., places])
        with torch.no_grad():
            self._look_back(start)
            self._keep()
        return [self.rasters[number] for number in range(len(populations))], self._raised()

    def _sources(self, link: Link) -> Tensor:
        pieces = [span.of(self.rasters[span.group]) for span in link.sources]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 2)

    def _run_stage(self, stage: list[int], paths: list[_Path], request: Request, start: int) -> None:
        circuit = self.circuit
        for path in paths:
            self._prepare(path)
        stepwise = [path.link for path in paths if path.ahead is None or not path.static]
        known = {span.group for link in stepwise for span in link.sources} - {*stage}
        slices = {group: self.rasters[group].unbind(1) for group in known}
        currents = [
            (current, current.values.unbind(1)) for current in request.currents if current.target.group in stage
        ]
        targets = [path.link.part for path in paths]
        probes = [p for p in request.probes if p.key.kind != "state" and circuit.links[p.owner].part in targets]
        fired: dict[int, list[Tensor]] = {number: [] for number in stage}
        for step in range(request.steps):
            circuit.clock.steps = start + step
            for (target, port, _), values in currents:
                self._add(Link(None, (), target, port, 0), values[step])
            for drive in circuit.drives:
                if drive.target.group in stage:
                    self._drive(drive)
            spikes = {group: each[step] for group, each in slices.items()}
            for number in stage:
                spikes[number] = self._fire(number, circuit.groups[number], look=False).to(circuit.like.dtype)
                fired[number].append(spikes[number])
                self.courses[number].append(self.states[number])
                self.arrived[number] = {}
            for path in paths:
                self._add(path.link, self._deliver(path, spikes, step))
            self._record(request._replace(probes=probes), step)
        for number, steps in fired.items():
            empty = circuit.like.new_zeros(circuit.trials, 0, circuit.groups[number].size)
            self.rasters[number] = torch.stack(steps, 1) if steps else empty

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

    def _deliver(self, path: _Path, spikes: dict[int, Tensor], step: int) -> Tensor:
        link, linear = path.link, None
        if path.ahead is not None:
            linear = path.ahead[step]
        elif path.transfer is not None:
            pieces = [span.of(spikes[span.group]) for span in link.sources]
            path.history.append(pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1))
            linear = path.transfer.step(path.history)
        if path.static:
            return linear  # type: ignore[return-value]
        states = [course[step] if len(course) > step else None for course in self.courses]
        with torch.no_grad():
            delivered = self._transmit(link, spikes, states)
        return delivered if linear is None else delivered + (linear - linear.detach())

    def _look_back(self, start: int) -> None:
        """If a state is not finite at the end, find the step in which that began."""
        for number, course in enumerate(self.courses):
            if not course or all(check.readable(v) and bool(v.isfinite().all()) for v in course[-1].values()):
                continue
            for step, state in enumerate(course):
                for name, value in state.items():
                    self._raise(number, name, "", ~value.isfinite().all(), start + step)


def _stages(circuit: Circuit, paths: list[_Path]) -> list[list[int]]:
    """The populations in groups that feed each other, each group after those that feed it."""
    count = len(circuit.populations)
    modulators = {number for number, group in enumerate(circuit.groups) if group.name in circuit.signals}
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
