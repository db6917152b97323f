"""The definition of a network's run: every part's own code is called on tensors, one step at a time."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch._util.pace import Pace
from cortorch.engine.backend import QUIET, Alarm, Current, Probe, Request
from cortorch.engine.rasters import Events, RasterBackend
from cortorch.engine.spec import Drive, Link, Population, Span
from cortorch.functional.equations import NOT_BINARY, NeuronState
from cortorch.functional.keys import OUTPUT
from cortorch.functional.step_order import Phase
from cortorch.functional.synapse_state import Surroundings
from cortorch.functional.world import Moment, TensorWorld, require_source

Fired = dict[int, Tensor]  #: one step's spikes, by group


class Stage(NamedTuple):
    """Populations that take their steps together, with all that feeds them and is recorded of them."""

    populations: Sequence[int]
    links: Sequence[int]
    drives: Sequence[Drive]
    currents: Sequence[tuple[Current, Tensor | Sequence[Tensor]]]  #: each with its values by step
    probes: Sequence[Probe]
    rates: Mapping[int, Tensor | Sequence[Tensor]]  #: by input, its values by step


class Definition(RasterBackend):
    piece_size = 2**26

    def run_rasters(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        spec, count = self.spec, len(self.spec.populations)
        self._begin()
        currents = [(current, current.values.transpose(0, 1)) for current in request.currents]
        rates = {group: values.transpose(0, 1) for group, values in request.rates.items()}
        everything = Stage(range(count), range(len(spec.links)), spec.drives, currents, request.probes, rates)
        shape = (spec.trials, request.steps)
        rasters = [spec.like.new_zeros(*shape, group.size, dtype=torch.bool) for group in spec.populations]
        try:
            for step in range(request.steps):
                fired = {number: x[:, step] for number, x in enumerate(inputs, count)}
                self._step(everything, step, fired)
                for number, raster in enumerate(rasters):
                    raster[:, step] = fired[number] != 0
                if any(variable and isinstance(when, int) for (_, variable, _), when in self.alarms.items()):
                    break
                pace.advance(1)
        finally:
            self._keep()
        return rasters, self._raised()

    def run_piece(self, request: Request, inputs: list[Events], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        spec, dense = self.spec, []
        for group, events in zip(spec.inputs, inputs, strict=True):
            spikes = np.zeros((spec.trials, request.steps, group.size), bool)
            spikes[events] = True
            dense.append(send(torch.from_numpy(spikes), spec.like.device))
        dense = [own if given is None else given for own, given in zip_longest(dense, request.dense)]
        rasters, alarms = self.run_rasters(request, dense, pace)
        return [raster.nonzero() for raster in rasters], alarms

    def _begin(self) -> None:
        self.states = [self._state(group) for group in self.spec.populations]
        self.arrived = [dict(group.ports) for group in self.spec.populations]
        self.given: Fired = {}  #: in the step under way: the groups' spikes, or an input's values
        self.alarms: dict[tuple[int, str | None, str], int | Tensor] = {}

    def _state(self, group: Population) -> NeuronState:
        state = NeuronState(group.state)
        state.steps, state.seed = self.spec.clock.steps, group.seed
        return state

    def _raised(self) -> list[Alarm]:
        return [Alarm(group, step, variable, message) for (group, variable, message), step in self.alarms.items()]

    def _keep(self) -> None:
        """Store the state where the next call, on any back end, will find it."""
        for link in self.spec.links:
            link.synapses.state.detach()
        for group, state, arrived in zip(self.spec.populations, self.states, self.arrived, strict=True):
            for kept, new in ((group.state, state), (group.ports, arrived)):
                for name, array in kept.items():
                    if name not in new:
                        array.zero_()
                    elif new[name] is not array and (array.stride(0) or len(array) == 1):  # not a view for all trials
                        array.copy_(new[name].detach())

    def _step(self, stage: Stage, step: int, fired: Fired) -> None:
        """`fired` has the spikes of the groups outside the stage, and gains those of its own."""
        order = self.spec.order
        work = {Phase.INPUT: self._take_input, Phase.NEURONS: self._advance_neurons, Phase.RECORD: self._record}
        work[Phase.COUPLING] = self._couple
        self.given = ChainMap({group: values[step] for group, values in stage.rates.items()}, fired)  # type: ignore[assignment]
        for phase in order.before:
            work[phase](stage, step, fired)
        for number in stage.links:
            link = self.spec.links[number]
            if not link.synapses.equations.has_events:
                self._count_step(number)
            else:
                self._add(link.target, link.port, self._project(number, step, fired))
        for phase in order.after:
            work[phase](stage, step, fired)
        self.spec.clock.steps += 1

    def _count_step(self, number: int) -> None:
        self.spec.links[number].synapses.state.clock += 1

    def _scales_its_source(self, number: int) -> bool:
        return False

    def _couple(self, stage: Stage, step: int, fired: Fired) -> None:
        links, states = self.spec.links, dict(enumerate(self.states))
        for number in sorted(stage.links, key=lambda number: not links[number].synapses.equations.borrows):
            if (couple := links[number].synapses.equations.couple) is not None:
                with self._surrounded(links[number], states):
                    sent = couple(self._scales_its_source(number))
                if sent is not None:
                    self._add(links[number].target, links[number].port, sent)

    def _take_input(self, stage: Stage, step: int, fired: Fired) -> None:
        spec = self.spec
        for current, values in stage.currents:
            self._add(current.target, current.port, values[step])
        for drive in stage.drives:
            moment = Moment(spec.clock.steps, spec.dt, drive.seed)
            world = TensorWorld("PoissonDrive", spec.like, (spec.trials, drive.target.size), moment)
            self._add(drive.target, drive.port, drive.draw(world))

    def _add(self, target: Span, port: str, values: Tensor) -> None:
        ports, size = self.arrived[target.group], self.spec.populations[target.group].size
        if target.size < size:
            values = nn.functional.pad(values, (target.start, size - target.stop))
        ports[port] = ports[port] + values if port in ports else values.to(self.spec.like.dtype)

    def _advance_neurons(self, stage: Stage, step: int, fired: Fired) -> None:
        for number in stage.populations:
            group, state = self.spec.populations[number], self.states[number]
            silence = self.spec.like.new_zeros(()).expand(self.spec.trials, group.size)
            outcome, following = group.equations.advance(self.arrived[number], state, silence)
            following.steps, following.seed = state.steps + 1, state.seed
            self.states[number], self.arrived[number] = following, {}
            for condition, message in outcome.alarms:
                self._raise(number, None, message, condition.any())
            result = silence if outcome.result is None else outcome.result
            if group.keeps_output:
                following[OUTPUT] = result.to(silence)
            fired[number] = silence if group.equations.is_rate else result
            if (
                not (group.equations.is_binary or group.equations.is_rate)
                and (spikes := fired[number].detach()).is_floating_point()
            ):
                self._raise(number, None, NOT_BINARY, ((spikes != 0) & (spikes != 1)).any())
            self._look_at(number, state)

    def _look_at(self, number: int, before: NeuronState) -> None:
        """Called when a population has its new state."""
        for name, value in self.states[number].items():
            if value is not before[name]:
                self._raise(number, name, "", ~value.detach().isfinite().all())

    def _raise(
        self, group: int, variable: str | None, message: str, condition: Tensor, step: int | None = None
    ) -> None:
        """Note the first step in which `condition` holds, without waiting for a device."""
        key, step = (group, variable, message), self.spec.clock.steps if step is None else step
        if not check.readable(condition):
            self.alarms[key] = torch.where(condition, step, QUIET).clamp(max=self.alarms.get(key, QUIET))
        elif key not in self.alarms and bool(condition):
            self.alarms[key] = step

    def _project(self, number: int, step: int, fired: Fired) -> Tensor:
        """One projection's phases. Returns what it delivers."""
        return self._transmit(self.spec.links[number], fired, dict(enumerate(self.states)))

    def _transmit(
        self, link: Link, fired: Fired, states: Mapping[int, NeuronState], offers: list[Tensor] | None = None
    ) -> Tensor:
        equations = link.synapses.equations
        pre = torch.cat([span.of(fired[span.group]) != 0 for span in link.sources], 1) & equations.listens
        with self._surrounded(link, states, offers):
            delivered = equations.deliver(pre)
            with torch.no_grad():
                equations.finish(self.spec.order.each_projection[1:], link.target.of(fired[link.target.group]) != 0)
        return delivered

    @contextmanager
    def _surrounded(
        self, link: Link, states: Mapping[int, NeuronState], offers: list[Tensor] | None = None
    ) -> Iterator[None]:
        """Within it, the link's rule sees its sources, its target and the signals."""
        target = {name: link.target.of(value) for name, value in states[link.target.group].items()}
        named = {self.spec.populations[number].name: own for number, own in states.items()}
        signals = {name: own["level"] for name, own in named.items() if name in self.spec.signals}
        source = partial(self._source, link, states)
        link.synapses.state.surroundings = Surroundings(target, signals, link.seed, offers, source)
        try:
            yield
        finally:
            link.synapses.state.surroundings = Surroundings()

    def _source(self, link: Link, states: Mapping[int, NeuronState], name: str, before: bool) -> Tensor:
        spec, pieces = self.spec, []
        for span in link.sources:
            state = states[span.group] if spec.is_population(span) else NeuronState()
            require_source(link.synapses.equations.kind, name, spec.groups[span.group].name, state)
            if name in state:
                pieces.append(span.of(state[name]))
            elif before or span.group not in self.given:
                pieces.append(spec.like.new_zeros(spec.trials, span.size))
            else:
                pieces.append(span.of(self.given[span.group]).to(spec.like.dtype))
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    def _record(self, stage: Stage, step: int, fired: Fired) -> None:
        for probe in stage.probes:
            sample, rest = divmod(step + 1, probe.interval)
            if not rest:
                is_state = probe.key.kind == "state"
                array = self.states[probe.owner][probe.key.name] if is_state else probe.array(self.spec)
                probe.out[:, sample - 1] = array[:, send(probe.places, array.device)]
