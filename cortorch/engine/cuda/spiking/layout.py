"""A spec as the kernel's table, a row for each trial, and as the jobs that make up a step."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util.devices import send
from cortorch.engine.backend import QUIET, Alarm
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking import routes
from cortorch.engine.cuda.spiking.printer import Kind
from cortorch.engine.cuda.spiking.raster import first_words
from cortorch.engine.cuda.spiking.routes import Bundles, Log
from cortorch.engine.cuda.spiking.schedule import Job
from cortorch.engine.cuda.spiking.tables import BANDS, LANES, Header, Listener, Port
from cortorch.engine.graph import POOLS, Program, Rule
from cortorch.engine.spec import Drive, Input, Link, Part, Span, Spec
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.noise import POISSON_PART, trial_key
from cortorch.functional.step_order import Phase

Fields = dict[str, Any]


def _blocks(units: int) -> int:
    return -(-units // LANES)


def _poisson_rounds(drive: Drive, dt: float) -> float:
    """A large mean is drawn in parts, one after another."""
    return 1 + float(torch.as_tensor(drive.rate).max()) * dt / 1000 / POISSON_PART


class Layout:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.device = spec.like.device
        self.jobs: list[Job] = []
        self.alarms: list[tuple[Tensor, list[Alarm]]] = []  #: each population's first steps, (trials, alarms)
        self.logs = [Log.of(link.synapses, spec.trials, self.device) for link in spec.links]
        self._trial = np.arange(spec.trials)
        self._held: list[Tensor] = []  # all that the table points to
        self._slots: list[Any] = []
        self._numbers: list[float] = []
        self._listeners: dict[int, list[Any]] = defaultdict(list)  # by group, its rows end to end
        self._sums: dict[int, dict[str, Tensor]] = defaultdict(dict)  # by group and port, (trials, BANDS, size)

        for link, log, rule in zip(spec.links, self.logs, spec.programs.rules, strict=True):
            self._add_projection(link, log, rule)
        for number, first in enumerate(first_words(spec)[:-1]):
            self._add_group(number, first)
        table = np.stack([np.broadcast_to(slot, self._trial.shape) for slot in self._slots], 1)
        self.table = send(torch.from_numpy(table.astype(np.int64)), self.device)
        self.numbers = send(torch.tensor([*self._numbers, 0], dtype=torch.float32, device="cpu"), self.device)

    def _address(self, array: Tensor) -> np.ndarray:
        """Each trial's address in an array (trials, ...), or the one address of an array (units,)."""
        self._held.append(array)
        stride = array.stride(0) if array.ndim > 1 else 0
        return launch.address(array) + self._trial * stride * array.element_size()

    def _add(self, program: Program, owner: Part, header: Fields, own: dict[Key, Tensor] | None = None) -> int:
        """Append a program's header and columns, and return their place. `own` has arrays that the spec lacks."""
        place, key = len(self._slots), trial_key(owner.seed, self._trial)
        self._slots += Header.row(numbers=len(self._numbers), key=key, **header)
        self._numbers += program.numbers
        for source in program.sources:
            array = own[source] if own and isinstance(source, Key) and source in own else self.spec.array(owner, source)
            self._slots.append(self._address(array))
        return place

    def _add_group(self, number: int, first_word: int) -> None:
        group, listeners = self.spec.groups[number], self._listeners[number]
        ports = []
        for port, sums in self._sums[number].items():
            ports += Port.row(values=self._address(self.spec.populations[number].ports[port]), sums=self._address(sums))
        self._slots += ports + listeners
        header: Fields = {"size": group.size, "units": group.size, "group": number, "first": first_word}
        header |= {"ports": -len(ports) - len(listeners), "port_count": len(self._sums[number])}
        header |= {"listeners": -len(listeners), "listener_count": len(listeners) // len(Listener.names)}
        blocks = _blocks(group.size)
        if isinstance(group, Input):
            self.jobs.append(Job(Phase.NEURONS, Kind("input"), len(self._slots), blocks, blocks))
            self._slots += Header.row(**header)
            return

        step = self.spec.programs.steps[number]
        place = self._add(step, group, header | {"alarms": self._address(self._alarms_of(number, step))})
        codes, rounds = [step.code], 2.0
        for drive, program in zip(self.spec.drives, self.spec.programs.drives, strict=True):
            if drive.target.group == number:
                self._add(program, drive, {"size": group.size, "start": drive.target.start, "units": drive.target.size})
                codes.append(program.code)
                rounds += _poisson_rounds(drive, self.spec.dt)
        shares = 1 if step.code.uses(*POOLS) else blocks
        self.jobs.append(Job(Phase.NEURONS, Kind("population", tuple(codes)), place, shares, rounds * blocks))
        if ports:
            self.jobs.append(Job(None, Kind("collect"), place, blocks, blocks))

    def _alarms_of(self, number: int, step: Program) -> Tensor:
        written: Any = [step.sources[column] for column, _ in step.code.stores[: len(step.code.watched)]]
        alarms = [Alarm(number, QUIET, key.name) for key in written]
        alarms += [Alarm(number, QUIET, None, message) for message in step.messages]
        first_steps = torch.full((self.spec.trials, len(alarms)), QUIET, device=self.device)
        self.alarms.append((first_steps, alarms))
        return first_steps

    def _listen(self, log: Log, spans: tuple[Span, ...], step_offset: int) -> Fields:
        """Have the spikes of `spans` entered in `log`. Returns the fields by which a header finds it."""
        fields = {"log": self._address(log.rows), "day_mask": log.days - 1, "room_mask": log.room - 1}
        fields |= {"width": log.width, "step_offset": step_offset}
        before = 0
        for group, start, stop in spans:
            self._listeners[group] += Listener.row(start=start, stop=stop, shift=before - start, **fields)
            before += stop - start
        return fields | {"longest": log.longest}

    def _bundle_fields(self, bundles: Bundles) -> Fields:
        order = 0 if bundles.order is None else self._address(bundles.order)
        return {"starts": self._address(bundles.starts), "order": order, "fan_bits": bundles.fan.bit_length() - 1}

    def _add_projection(self, link: Link, log: Log, rule: Rule) -> None:
        wiring, state = link.synapses.connectivity, link.synapses.state
        offset = state.clock - self.spec.clock.steps
        header: Fields = {"size": link.target.size, "units": wiring.synapses, "step_offset": offset}
        header |= {"stamp_offset": offset + 1 - state.origin, "post": self._address(wiring.post.int().contiguous())}
        self._add_arrivals(link, rule, header | self._listen(log, link.sources, offset))
        if rule.spike or rule.fired:
            fired = Log(self.spec.trials, link.target.size, 0, state.clock, self.device)
            self._add_spikes(link, rule, header | self._listen(fired, (link.target,), offset))
        if rule.period:
            self._add_period(link, rule.period, header | {"period": link.synapses.equations.period_steps()})

    def _add_arrivals(self, link: Link, rule: Rule, header: Fields) -> None:
        wiring, size = link.synapses.connectivity, self.spec.groups[link.target.group].size
        sums = self._sums[link.target.group]
        if link.port not in sums:
            sums[link.port] = torch.zeros(self.spec.trials, BANDS, size, dtype=torch.int64, device=self.device)
        bundles = routes.by_arrival(wiring)
        header = header | self._bundle_fields(bundles) | {"shortest": wiring.timing.shortest}
        header |= {"sums": self._address(link.target.of(sums[link.port])), "sums_stride": size}
        passes = {Phase.ARRIVALS: rule.delivery or rule.arrival}
        if rule.delivery:
            passes[Phase.LATE_ARRIVALS] = rule.arrival._replace(code=rule.arrival.code._replace(result=None, sink=None))
        shares = _blocks(max(wiring.sources, wiring.targets))
        rounds = (len(bundles.starts) * bundles.fan + 2 * bundles.synapses) / LANES
        fan_shares = max(int(bundles.mean_length / LANES), 1)
        for phase, program in passes.items():
            place = self._add(program, link, header)
            self.jobs.append(Job(phase, Kind("rule", (program.code,)), place, shares, rounds, fan_shares))

    def _add_spikes(self, link: Link, rule: Rule, header: Fields) -> None:
        """One task has all of a target's synapses, and then moves the traces that they have read."""
        rounds = float(_blocks(link.target.size))
        if rule.spike:
            bundles = routes.by_target(link.synapses.connectivity)
            header = header | self._bundle_fields(bundles)
            rounds = 2 * (link.target.size * bundles.fan + bundles.synapses) / LANES
        programs = [program for program in (rule.spike, rule.fired) if program]
        places = [self._add(program, link, header) for program in programs]
        kind = Kind("rule", tuple(program.code for program in programs))
        self.jobs.append(Job(Phase.SPIKES, kind, places[0], _blocks(link.target.size), rounds))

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
        place, blocks = self._add(program, link, header, totals), _blocks(header["units"])
        due = (header["period"], header["step_offset"])
        if WEIGHT_SUM in totals:
            rounds = header["units"] / min(size, LANES)
            self.jobs.append(Job(Phase.PERIOD, Kind("weight sums"), place, _blocks(size), rounds, due=due, ahead=True))
        self.jobs.append(Job(Phase.PERIOD, Kind("rule", (program.code,)), place, blocks, blocks, due=due))
