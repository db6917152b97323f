"""Running a laid-out network: a call's input goes in, the compiled loop runs on some threads, and spikes come out."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch

from cortorch._pace import Pace
from cortorch.functional.spikes import Spikes
from cortorch.kernels.cpu.spiking import tables
from cortorch.kernels.cpu.spiking.layout import Layout
from cortorch.kernels.cpu.spiking.printer import entry
from cortorch.kernels.spiking import Alarm, Circuit, Current, Probe, Request
from cortorch.kernels.tracing.network import Programs

Array = np.ndarray
_SLICE = 0.1  # seconds between looks at Ctrl-C and the progress bar
_WORTH_A_THREAD = 4000  # ns of work in a step
_WORTH_THREADS = 1e6  # ns of work in a call, for trials


def step_cost(circuit: Circuit) -> float:
    """A guess at the ns in one trial's step: one for each neuron, and one for each synaptic event at 10 Hz."""
    synapses = sum(len(link.part.post) for link in circuit.links)
    return 100 + sum(group.size for group in circuit.populations) + synapses * circuit.dt / 100


class Engine:
    takes_events = True

    def __init__(self, circuit: Circuit, programs: Programs) -> None:
        self.circuit = circuit
        self.programs = programs
        self.threads = torch.get_num_threads()
        self.cost = step_cost(circuit)
        self.shares = 1
        if circuit.trials == 1:
            self.shares = max(min(self.threads, int(self.cost / _WORTH_A_THREAD)), 1)
        self.layout = layout = Layout(circuit, programs, self.shares)
        self.jobs = layout.jobs.ctypes.data
        self.pairs = [(link.part._memory, queues) for link, queues in zip(circuit.links, layout.queues, strict=True)]
        for memory, queues in self.pairs:
            queues.user = self.jobs
            queues.table["step_offset"] = memory.clock - circuit.clock.steps
        self.advance = entry("advance", 4)
        self.reached = layout.jobs["t"]
        self.request = layout.request.view(np.int64)
        self.events = layout.events.view(np.int64)
        self.first_input = len(programs.steps)
        self.slice = max(int(1e8 * _SLICE / (self.cost * max(circuit.trials, 1))), 1)  # steps; a tenth, to begin with

    def holds(self) -> bool:
        """Whether the spikes in flight are still where this engine left them."""
        for memory, queues in self.pairs:
            if memory.queue is not queues or queues.user is not self.jobs:
                return False
        return self.threads == torch.get_num_threads()

    def run(self, request: Request, inputs: list[Array | None]) -> tuple[list[Spikes], list[Alarm]]:
        """`inputs` holds each input's events, as sorted places in (trials, steps, size)."""
        clock = self.circuit.clock
        start, end = clock.steps, clock.steps + request.steps
        for number, places in enumerate(inputs, self.first_input):
            if places is None:
                self.events[2 * number + 1] = 0
            else:
                self.events[2 * number], self.events[2 * number + 1] = places.ctypes.data, len(places)
        self.request[0], self.request[1] = start, request.steps
        currents = self._post("current", [self._current(current) for current in request.currents], tables.CURRENT)
        owners = [self._owners(probe) for probe in request.probes]
        probes = self._post("probe", list(map(self._probe, request.probes, owners)), tables.PROBE)

        pieces: list[list[Spikes]] = []
        alarms: list[Alarm] = []
        jobs = self.reached.size
        try:
            if (
                request.steps <= self.slice and jobs == 1 and not request.show_progress
            ):  # the short way, for closed loops
                status = self.advance(self.jobs, 0, 1, end)
                if not status:
                    return self._drain(), alarms
                self._attend(status, pieces, alarms)
            if jobs and not any(alarm.variable for alarm in alarms):
                self._run_in_slices(request, end, pieces, alarms)
        except BaseException:
            self.layout.kept.fill(0)
            raise
        finally:
            self._settle(start)
            del currents, probes
        return self._join([*pieces, self._drain()]), alarms

    def _run_in_slices(self, request: Request, end: int, pieces: list[list[Spikes]], alarms: list[Alarm]) -> None:
        jobs, threads = self.reached.size, self.shares
        if self.shares == 1 and self.cost * request.steps * jobs > _WORTH_THREADS:
            threads = min(self.threads, jobs)
        parts = list(pairwise(jobs * k // threads for k in range(threads + 1)))
        with Pace(request.steps, self.circuit.dt, request.show_progress) as pace, ThreadPoolExecutor(threads) as pool:
            while (now := int(self.reached.min())) < end:
                until, began = min(now + self.slice, end), time.perf_counter()
                while self.reached.min() < until:
                    others = [pool.submit(self.advance, self.jobs, *part, until) for part in parts[1:]]
                    status = self.advance(self.jobs, *parts[0], until)
                    for other in others:
                        status |= other.result()
                    self._attend(status, pieces, alarms)
                    if any(alarm.variable for alarm in alarms):
                        return
                fits = (until - now) * _SLICE / (time.perf_counter() - began)
                self.slice = max(int(min(fits, 4 * self.slice)), 1)
                pace.advance(until - now)

    def _attend(self, status: int, pieces: list[list[Spikes]], alarms: list[Alarm]) -> None:
        """Do what the loop stopped for."""
        if status & tables.ALARMED:
            alarms += self._alarms()
        if status & tables.UNFINISHED:
            pieces.append(self._drain())
            for queues in self.layout.queues:
                queues.make_room()
            self.layout.team["halt"] = tables.NO_HALT

    def _settle(self, start: int) -> None:
        """Bring the clocks up to date, however the call ended."""
        now = self.reached.item() if self.reached.size == 1 else int(self.reached.max(initial=start))
        if self.reached.size > 1:
            self.reached[:] = now
        self.circuit.clock.steps = now
        for memory, queues in self.pairs:
            memory.clock = queues.clock = memory.clock + now - start

    def _post(self, name: str, rows: list[tuple[int, ...]], dtype: np.dtype) -> Array | None:
        """Put a table into the request. The caller keeps it alive."""
        place = _FIELDS[name]
        self.request[place + 1] = len(rows)
        if not rows:
            return None
        table = np.array(rows, dtype)
        self.request[place] = table.ctypes.data
        return table

    def _current(self, current: Current) -> tuple[int, ...]:
        port = self.circuit.groups[current.target.group].arrived[current.port]
        first = port.data_ptr() + current.target.start * port.element_size()
        stride = port.stride(0) * port.element_size()
        return (*current.target, first, stride, current.values.data_ptr(), *current.values.stride())

    def _owners(self, probe: Probe) -> torch.Tensor:
        if probe.key.kind == "state":
            return probe.places
        link = self.circuit.links[probe.owner]
        return link.part.post[probe.places].long() + link.target.start

    def _probe(self, probe: Probe, owners: torch.Tensor) -> tuple[int, ...]:
        array, places = self.circuit.probed(probe), probe.places
        group = probe.owner if probe.key.kind == "state" else self.circuit.links[probe.owner].target.group
        where = (
            array.data_ptr(),
            array.stride(0) * array.element_size(),
            places.data_ptr(),
            array.stride(1),
            len(places),
        )
        return (group, owners.data_ptr(), *where, probe.out.data_ptr(), probe.interval, probe.out.shape[1])

    def _drain(self) -> list[Spikes]:
        """Each population's spikes since the last time."""
        layout, wrap, found = self.layout, torch.from_numpy, []
        if len(layout.kept) == 1:
            for count, times, units in zip(layout.kept[0].tolist(), layout.times, layout.units, strict=True):
                trial = np.zeros(count, np.int64)
                found.append(Spikes(wrap(times[0, :count].copy()), wrap(units[0, :count].copy()), wrap(trial)))
        else:
            for counts, times, units in zip(layout.kept.T, layout.times, layout.units, strict=True):
                trial = np.repeat(np.arange(len(counts)), counts)
                place = np.arange(len(trial)) - np.repeat(counts.cumsum() - counts, counts)
                found.append(Spikes(wrap(times[trial, place]), wrap(units[trial, place]), wrap(trial)))
        layout.kept.fill(0)
        return found

    def _join(self, pieces: list[list[Spikes]]) -> list[Spikes]:
        if len(pieces) == 1:
            return pieces[0]
        joined = [Spikes(*map(torch.cat, zip(*own, strict=True))) for own in zip(*pieces, strict=True)]
        if self.circuit.trials == 1:
            return joined
        orders = [spikes[2].argsort(stable=True) for spikes in joined]  # type: ignore[union-attr]
        return [Spikes(*(field[order] for field in spikes)) for spikes, order in zip(joined, orders, strict=True)]  # type: ignore[index]

    def _alarms(self) -> list[Alarm]:
        layout, found = self.layout, []
        for number, program in enumerate(self.programs.steps):
            raised = layout.populations["alarms"][..., number]
            for bit in range(1 + len(program.messages)):
                jobs = (raised >> bit & 1).astype(bool)
                if not jobs.any():
                    continue
                step = int(layout.alarm_steps[:, :, number, bit][jobs].min())
                if bit:
                    found.append(Alarm(number, step, None, program.messages[bit - 1]))
                else:
                    state = self.circuit.groups[number].state
                    found.append(Alarm(number, step, next(name for name in state if not state[name].isfinite().all())))
            raised[:] = layout.steps[number]["alarms"] = 0
        return found


_FIELDS = {name: (tables.REQUEST.names or ()).index(f"{name}s") for name in ("current", "probe")}
