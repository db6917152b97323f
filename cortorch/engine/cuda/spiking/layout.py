"""A spec as the kernel's table, a row for each trial, and as the jobs that make up a step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util.devices import send
from cortorch.engine import sources
from cortorch.engine.backend import QUIET, Alarm
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking import routes
from cortorch.engine.cuda.spiking.printer import Inlet, Kind
from cortorch.engine.cuda.spiking.raster import first_words
from cortorch.engine.cuda.spiking.routes import Bundles, Log
from cortorch.engine.cuda.spiking.schedule import FIRST, LAST, SECOND, Job, Load
from cortorch.engine.cuda.spiking.tables import BANDS, LISTENERS_AT_ONCE, Copy, Header, Listener, Port
from cortorch.engine.graph import POOLS, Program, Rule
from cortorch.engine.replay.recording import Changed
from cortorch.engine.spec import Drive, Input, Link, Part, Span, Spec
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.noise import POISSON_PART, trial_key
from cortorch.functional.step_order import Phase

Fields = dict[str, Any]


def column_of(step: Program, port: str) -> int:
    """A step has one for each port that is fed."""
    wanted = Key("port", port)
    return next(k for k, source in enumerate(step.sources) if isinstance(source, Key) and source == wanted)


def _poisson_passes(drive: Drive, dt: float) -> float:
    """A large mean is drawn in parts, one after another. Rates on the device are not waited for."""
    rate = 0 if isinstance(drive.rate, Tensor) else drive.rate
    return 2 + rate * dt / 1000 / POISSON_PART


def _alarms_of(population: int, step: Program) -> list[Alarm]:
    written: Any = [step.sources[column] for column, _ in step.code.stores[: len(step.code.watched)]]
    alarms = [Alarm(population, QUIET, key.name) for key in written]
    return alarms + [Alarm(population, QUIET, None, message) for message in step.messages]


class Layout:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.device = spec.like.device
        self.jobs: list[Job] = []
        self.alarms = [alarm for number, step in enumerate(spec.programs.steps) for alarm in _alarms_of(number, step)]
        self.first_steps = torch.full((spec.trials, len(self.alarms)), QUIET, device=self.device)  #: of each alarm
        self.logs = [Log.of(link.synapses, spec.trials, self.device) for link in spec.links]
        self.changed = Changed([self.first_steps], [])  #: all that a step writes to
        self._trial = np.arange(spec.trials)
        self._held: list[Tensor] = []  # all that the table points to
        self._slots: list[Any] = []
        self._seen: dict[Key, Tensor] = {}  # what the handlers that are being added read of their sources
        self._listeners: dict[int, list[list[Any]]] = defaultdict(list)  # by group
        self._sums: dict[int, dict[str, Tensor]] = defaultdict(dict)  # by group and port, (trials, BANDS, size)

        for link, log, rule in zip(spec.links, self.logs, spec.programs.rules, strict=True):
            self._add_projection(link, log, rule)
        for number, first in enumerate(first_words(spec)[:-1]):
            self._add_group(number, first)
        table = np.empty((spec.trials, len(self._slots)), np.int64)
        for place, slot in enumerate(self._slots):
            table[:, place] = slot
        self.table = send(torch.from_numpy(table), self.device)

    def _address(self, array: Tensor) -> np.ndarray:
        """Each trial's address in an array (trials, ...), or the one address of an array (units,)."""
        self._held.append(array)
        stride = array.stride(0) if array.ndim > 1 else 0
        return launch.address(array) + self._trial * stride * array.element_size()

    def _add(self, program: Program, owner: Part, header: Fields, own: dict[Key, Tensor] | None = None) -> int:
        """Append a program's header and columns, and return their place. `own` has arrays that the spec lacks."""
        place, arrays, own = len(self._slots), [], self._seen | (own or {})
        for source in program.sources:
            is_own = isinstance(source, Key) and source in own
            arrays.append(own[source] if is_own else self.spec.array(owner, source))  # type: ignore[index]
        numbers = torch.tensor(
            [*program.numbers, *[0.0] * (len(program.numbers) % 2)], dtype=torch.float32, device="cpu"
        )
        self._slots += Header.row(key=trial_key(owner.seed, self._trial), **header)
        self._slots += [*map(self._address, arrays), *numbers.numpy().view(np.int64)]
        self.changed.results.extend(arrays[column] for column, _ in program.code.stores)
        return place

    def _add_group(self, number: int, first_word: int) -> None:
        group, listeners, sums = self.spec.groups[number], self._listeners[number], self._sums[number]
        header: Fields = {"size": group.size, "units": group.size, "group": number, "first": first_word}
        header |= {"listener_count": len(listeners), "port_count": len(sums)}
        rows = listeners + [Listener.row()] * (-len(listeners) % LISTENERS_AT_ONCE)
        for port, own in sums.items():
            rows.append(
                Port.row(values=self._address(self.spec.populations[number].ports[port]), sums=self._address(own))
            )
        header["listeners"] = -sum(map(len, rows))
        self._slots += [slot for row in rows for slot in row]
        if isinstance(group, Input):
            self.jobs.append(Job(Phase.NEURONS, Kind("input"), len(self._slots), Load.of_units(group.size)))
            self._slots += Header.row(**header)
        else:
            self._add_population(number, header)

    def _add_population(self, number: int, header: Fields) -> None:
        spec, sums = self.spec, self._sums[number]
        group, step = spec.populations[number], spec.programs.steps[number]
        before = sum(alarm.part < number for alarm in self.alarms)
        place = self._add(step, group, header | {"alarms": self._address(self.first_steps[:, before:])})
        drives = [
            pair for pair in zip(spec.drives, spec.programs.drives, strict=True) if pair[0].target.group == number
        ]
        inlets = []
        for port in [*sums, *(port for port in group.ports if port not in sums)]:  # as its rows of Port are
            own = [(drive, program) for drive, program in drives if drive.port == port and program.code.stores]
            for drive, program in own:
                self._add(program, drive, {"start": drive.target.start, "units": drive.target.size})
            inlets.append(Inlet(column_of(step, port), port in sums, tuple(program.code for _, program in own)))
        load = Load.of_units(group.size, passes=2 + sum(_poisson_passes(drive, spec.dt) for drive, _ in drives))
        kind = Kind("population", (step.code,), tuple(inlets))
        self.jobs.append(Job(Phase.NEURONS, kind, place, load._replace(tasks=1) if step.code.uses(*POOLS) else load))
        if sums:
            self.jobs.append(Job(None, Kind("collect"), place, Load.of_units(group.size)))

    def _listen(self, log: Log, spans: tuple[Span, ...], step_offset: int) -> Fields:
        """Have the spikes of `spans` entered in `log`. Returns the fields by which a header finds it."""
        fields = {"log": self._address(log.rows), "room_mask": log.room - 1, "width": log.width}
        before = -step_offset * log.width % 2**32
        for group, start, stop in spans:
            row = Listener.row(start=start, stop=stop, shift=before - start, entries=1 + log.days, **fields)
            self._listeners[group].append(row)
            before += stop - start
        self.changed.unordered.append(log.rows)
        return fields | {"day_mask": log.days - 1, "longest": log.longest, "step_offset": step_offset}

    def _bundle_fields(self, bundles: Bundles) -> Fields:
        order = 0 if bundles.order is None else self._address(bundles.order)
        return {"starts": self._address(bundles.starts), "order": order, "fan_bits": bundles.fan.bit_length() - 1}

    def _add_projection(self, link: Link, log: Log, rule: Rule) -> None:
        wiring, state = link.synapses.connectivity, link.synapses.state
        offset = state.clock - self.spec.clock.steps
        header: Fields = {"size": link.target.size, "units": wiring.synapses, "step_offset": offset}
        header |= {"stamp_offset": offset + 1 - state.origin, "post": self._address(wiring.post.int().contiguous())}
        header |= {"source_count": wiring.sources} | self._sums_of(link)
        if rule.step:
            self._add_step(link, rule.step, header | {"stamp_offset": offset - state.origin})
        if self._see(link, rule.events, Phase.ARRIVALS):
            header["pre"] = self._address(sources.places(wiring, delayed=False))
        if link.synapses.equations.listens:
            self._add_arrivals(link, rule, header | self._listen(log, link.sources, offset))
        if rule.spike or rule.fired:
            fired = Log(self.spec.trials, link.target.size, 0, state.clock, self.device)
            self._add_spikes(link, rule, header | self._listen(fired, (link.target,), offset))
        if rule.period:
            self._add_period(link, rule.period, header | {"period": link.synapses.equations.period_steps()})

    def _sums_of(self, link: Link) -> Fields:
        sums, size = self._sums[link.target.group], self.spec.groups[link.target.group].size
        if link.port not in sums:
            sums[link.port] = torch.zeros(self.spec.trials, BANDS, size, dtype=torch.int64, device=self.device)
            self.changed.results.append(sums[link.port])
        return {"sums": self._address(link.target.of(sums[link.port])), "sums_stride": size}

    def _see(self, link: Link, programs: Sequence[Program | None], phase: Phase) -> bool:
        """Have what these `programs` read of their sources at hand in their phase. Says whether they read any."""
        keys, offset = sources.keys_of(programs), link.synapses.state.clock - self.spec.clock.steps
        self._seen, copies = sources.plan(self.spec, link, keys, delayed=phase is Phase.COUPLING, in_place=True)
        for copy in copies:
            fields = copy._asdict() | {"to": self._address(copy.to), "step_offset": offset}
            origin = copy.origin
            del fields["origin"]
            fields |= {"input": origin} if isinstance(origin, int) else {"origin": self._address(origin)}
            self.jobs.append(Job(phase, Kind("copy"), len(self._slots), Load.of_units(copy.size), turn=FIRST))
            self._slots += Copy.row(**fields)
            self.changed.results.append(copy.to)
        return bool(keys)

    def _add_step(self, link: Link, step: Program, header: Fields) -> None:
        wiring, spec = link.synapses.connectivity, self.spec
        self._see(link, [step], Phase.COUPLING)
        if wiring.layout == "listed":
            days = 1 + wiring.timing.longest * sources.has_uneven_delays(wiring)
            header = header | {"pre": self._address(sources.places(wiring, delayed=True)), "days": days}
        if wiring.windows:
            header = header | {"pre": self._address(wiring.windows.table_on(self.device))}
        learning = any(rule.step and rule.step.writes(WEIGHT) for rule in spec.programs.rules)
        turn = SECOND if link.synapses.equations.borrows and learning else LAST
        place = self._add(step, link, header)
        self.jobs.append(Job(Phase.COUPLING, Kind("rule", (step.code,)), place, Load.of_step(wiring), turn=turn))

    def _add_arrivals(self, link: Link, rule: Rule, header: Fields) -> None:
        wiring = link.synapses.connectivity
        bundles = routes.by_arrival(wiring)
        header = header | self._bundle_fields(bundles) | {"shortest": wiring.timing.shortest}
        passes = {Phase.ARRIVALS: rule.delivery or rule.arrival}
        if rule.delivery:
            passes[Phase.LATE_ARRIVALS] = rule.arrival._replace(code=rule.arrival.code._replace(result=None, sink=None))
        load = Load.of_spikes(bundles, self.spec.dt)
        for phase, program in passes.items():
            place = self._add(program, link, header)
            self.jobs.append(Job(phase, Kind("rule", (program.code,)), place, load))

    def _add_spikes(self, link: Link, rule: Rule, header: Fields) -> None:
        """One task has all of a target's synapses, and then moves the traces that they have read."""
        load = Load.of_units(link.target.size)
        if rule.spike:
            bundles = routes.by_target(link.synapses.connectivity)
            header = header | self._bundle_fields(bundles)
            load = Load.of_spikes(bundles, self.spec.dt)._replace(fan_tasks=1)
        programs = [program for program in (rule.spike, rule.fired) if program]
        places = [self._add(program, link, header) for program in programs]
        kind = Kind("rule", tuple(program.code for program in programs))
        self.jobs.append(Job(Phase.SPIKES, kind, places[0], load))

    def _add_period(self, link: Link, program: Program, header: Fields) -> None:
        like, size, totals = self.spec.like, link.target.size, {}
        if program.reads(IN_DEGREE):
            totals[IN_DEGREE] = routes.by_target(link.synapses.connectivity).starts.diff().to(like)
        if program.reads(WEIGHT_SUM):
            totals[WEIGHT_SUM] = like.new_zeros(self.spec.trials, size)
            weights = self.spec.array(link, WEIGHT)
            header = header | self._bundle_fields(routes.by_target(link.synapses.connectivity))
            header |= {"weights": self._address(weights), "weight_stride": weights.stride(1)}
            header |= {"weight_sums": self._address(totals[WEIGHT_SUM])}
        place = self._add(program, link, header, totals)
        due = (header["period"], header["step_offset"])
        if WEIGHT_SUM in totals:
            load = Load.of_units(size, passes=header["units"] / size)
            self.jobs.append(Job(Phase.PERIOD, Kind("weight sums"), place, load, due, FIRST))
        self.jobs.append(Job(Phase.PERIOD, Kind("rule", (program.code,)), place, Load.of_units(header["units"]), due))
