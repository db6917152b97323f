"""Running a laid-out network: a call's input goes in, the compiled loop runs on some threads, and spikes come out."""

from __future__ import annotations

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util.pace import Pace
from cortorch._util.precision import full_precision
from cortorch.engine.backend import Alarm, Backend, Current, Places, Probe, Request
from cortorch.engine.cpu.spiking import tables
from cortorch.engine.cpu.spiking.layout import Layout
from cortorch.engine.cpu.spiking.printer import advance_for, entry
from cortorch.engine.cpu.spiking.shares import costs, count_shares
from cortorch.engine.sources import begin_histories, has_delayed_steps
from cortorch.engine.spec import Link, Spec
from cortorch.functional.spikes import Spikes
from cortorch.functional.time import HALF

Array = np.ndarray
_FIELDS = tables.REQUEST.names or ()
_SLICE = 0.1  # seconds between looks at Ctrl-C and the progress bar
_WORTH_THREADS = 1e6  # ns of work in a call, for trials


class Engine(Backend):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.threads = torch.get_num_threads()
        self.cost = 100 + costs(spec).sum()
        self.shares = count_shares(spec, self.threads)
        self.layout = layout = Layout(spec, self.shares)
        self.jobs = layout.jobs.ctypes.data
        self.pairs = [(link.synapses.state, queues) for link, queues in zip(spec.links, layout.queues, strict=True)]
        for state, queues in self.pairs:
            queues.user = self.jobs
            queues.table["step_offset"] = state.clock - spec.clock.steps
        self.advance = advance_for(spec.order)
        self.reached = layout.jobs["t"]
        self.request = layout.request.view(np.int64).data
        self.events = layout.events.view(np.int64).data
        self.kept = layout.kept.ravel().data
        self.spoilt = layout.spoilt.data
        self.has_delayed_steps = has_delayed_steps(spec)
        self.posted: list[Any] = []
        self.pieces: list[Any] = []  #: the spikes of this call that have left the loop's buffers
        self.reading = np.zeros(1, tables.READING)
        self.reading_at = self.reading.ctypes.data
        self.sizes = [group.size for group in spec.populations]
        self.slice = max(int(1e8 * _SLICE / (self.cost * max(spec.trials, 1))), 1)  # steps; a tenth, to begin with

    def holds(self) -> bool:
        """Whether the spikes in flight are still where this engine left them."""
        for state, queues in self.pairs:
            if state.queue is not queues or queues.user is not self.jobs:
                return False
        return self.threads == torch.get_num_threads()

    def rewind(self) -> bool:
        for _, queues in self.pairs:
            queues.empty()
        self.reached[:] = 0
        self.layout.projections["busy_until"] = self.layout.projections["longest"]
        return True

    def multiplies(self, link: Link) -> bool:
        return any(self.spec.links[number] is link for number in self.layout.products)

    def diverged(self) -> list[Alarm]:
        if not self.spoilt[0]:
            return []
        self.spoilt[0] = 0
        return super().diverged()

    def read_events(self, spikes: Spikes, shape: tuple[int, int, int], dt: float) -> Array | None:
        """The quick way to the places of events that are plain tensors, valid and in order. None for all others."""
        time, unit, trial = spikes
        fields = [(time, torch.float64), (unit, torch.int64)] + ([] if trial is None else [(trial, torch.int64)])
        for field, dtype in fields:
            if type(field) is not torch.Tensor or field.dtype is not dtype or not field.is_cpu:
                return None
            if field.stride() != (1,) or field.shape != time.shape:
                return None
        places = np.empty(time.shape, np.int64)
        where = (
            time.data_ptr(),
            unit.data_ptr(),
            0 if trial is None else trial.data_ptr(),
            len(places),
            _address(places),
        )
        self.reading[0] = (*where, *shape, dt, HALF)
        return places if entry("read_events", 1)(self.reading_at) else None

    def run_events(self, request: Request, inputs: list[Places | None]) -> tuple[list[Spikes], list[Alarm]]:
        alarms = self._run(request, inputs, [])
        self._keep_piece()
        pieces, self.pieces = self.pieces, []
        return self._join(pieces), alarms

    def run_dense(self, request: Request, inputs: list[Tensor | None]) -> tuple[list[Tensor], list[Alarm]]:
        rasters = [np.zeros((self.spec.trials, request.steps, size), bool) for size in self.sizes]
        alarms = self._run(request, [None if x is None else x.numpy().ravel().nonzero()[0] for x in inputs], rasters)
        return list(map(torch.from_numpy, rasters)), alarms

    def _run(self, request: Request, inputs: list[Places | None], rasters: list[Array]) -> list[Alarm]:
        """The spikes go into the `rasters`, or with none into the loop's buffers."""
        jobs, start = self.reached.size, self.spec.clock.steps
        end = start + request.steps
        self._begin(request, inputs, rasters)
        alarms: list[Alarm] = []
        try:
            short = request.steps <= self.slice and jobs == 1 and not request.show_progress  # as in a closed loop
            if short and (status := self.advance(self.jobs, 0, 1, end)):
                self._attend(status, alarms)
            if jobs and self.reached.item(0) < end and not any(alarm.variable for alarm in alarms):
                self._run_in_slices(request, end, alarms)
        except BaseException:
            self.layout.kept.fill(0)
            raise
        finally:
            self._settle(start)
        return alarms

    def _begin(self, request: Request, inputs: list[Array | None], rasters: list[Array]) -> None:
        """Tell the loop what this call asks for."""
        events, self.pieces = self.events, []
        for number in range(len(self.sizes)):
            events[2 * number] = _address(rasters[number]) if rasters else 0
        for number, places in enumerate(inputs, len(self.sizes)):
            events[2 * number + 1] = 0 if places is None else len(places)
            events[2 * number] = 0 if places is None else _address(places)
        self.request[0], self.request[1] = self.spec.clock.steps, request.steps
        for group, values in request.rates.items():
            self.layout.rates[group] = (values.data_ptr(), *values.stride())
        for fill in self.layout.fills:
            fill()
        if self.has_delayed_steps:
            begin_histories(self.spec)
        if request.currents or request.probes or self.posted:
            self._post(request)

    def _run_in_slices(self, request: Request, end: int, alarms: list[Alarm]) -> None:
        jobs, threads = self.reached.size, self.shares
        if self.shares == 1 and self.cost * request.steps * jobs > _WORTH_THREADS:
            threads = min(self.threads, jobs)
        with Pace(request.steps, self.spec.dt, request.show_progress) as pace, ThreadPoolExecutor(threads) as pool:
            while (now := int(self.reached.min())) < end:
                until, began = min(now + self.slice, end), time.perf_counter()
                if not self._advance_to(until, threads, pool, alarms):
                    return
                fits = (until - now) * _SLICE / (time.perf_counter() - began)
                self.slice = max(int(min(fits, 4 * self.slice)), 1)
                pace.advance(until - now)

    def _advance_to(self, until: int, threads: int, pool: ThreadPoolExecutor, alarms: list[Alarm]) -> bool:
        """Take all jobs to that step. It gives False if a state that is not finite stopped them."""
        parts = list(pairwise(self.reached.size * k // threads for k in range(threads + 1)))
        while self.reached.min() < until:
            others = [pool.submit(self.advance, self.jobs, *part, until) for part in parts[1:]]
            status = self.advance(self.jobs, *parts[0], until)
            for other in others:
                status |= other.result()
            self._attend(status, alarms)
            if any(alarm.variable for alarm in alarms):
                return False
            if self.layout.products and (self.layout.jobs["pause"] == tables.PAUSED).all():
                self._multiply()
        return True

    def _multiply(self) -> None:
        with full_precision():
            for products in self.layout.products.values():
                for product in products:
                    product.add()
        self.layout.jobs["pause"] = tables.GO_ON

    def _attend(self, status: int, alarms: list[Alarm]) -> None:
        """Do what the loop stopped for."""
        if status & tables.ALARMED:
            alarms += self._alarms()
        if status & tables.UNFINISHED:
            self._keep_piece()
            for queues in self.layout.queues:
                queues.make_room()
            self.layout.team["halt"] = tables.NO_HALT

    def _keep_piece(self) -> None:
        self.pieces.append(self._drain())

    def _settle(self, start: int) -> None:
        """Bring the clocks up to date, however the call ended."""
        now = self.reached.item() if self.reached.size == 1 else int(self.reached.max(initial=start))
        if self.reached.size > 1:
            self.reached[:], self.layout.jobs["pause"] = now, 0
        self.spec.clock.steps = now
        for state, queues in self.pairs:
            state.clock = queues.clock = state.clock + now - start

    def _post(self, request: Request) -> None:
        """Put the tables of currents and probes into the request, and keep them alive."""
        owners = list(map(self._owners, request.probes))
        currents = np.array(list(map(self._current, request.currents)), tables.CURRENT)
        probes = np.array(list(map(self._probe, request.probes, owners)), tables.PROBE)
        for name, table in (("currents", currents), ("probes", probes)):
            self.request[_FIELDS.index(name)], self.request[_FIELDS.index(name) + 1] = _address(table), len(table)
        self.posted = [currents, probes, owners] if request.currents or request.probes else []

    def _current(self, current: Current) -> tuple[int, ...]:
        port = self.spec.populations[current.target.group].ports[current.port]
        first = port.data_ptr() + current.target.start * port.element_size()
        stride = port.stride(0) * port.element_size()
        return (*current.target, first, stride, current.values.data_ptr(), *current.values.stride())

    def _owners(self, probe: Probe) -> torch.Tensor:
        if probe.key.kind == "state":
            return probe.places
        link = self.spec.links[probe.owner]
        return link.synapses.connectivity.ends(probe.places)[1] + link.target.start

    def _probe(self, probe: Probe, owners: torch.Tensor) -> tuple[int, ...]:
        array, places = probe.array(self.spec), probe.places
        group = probe.owner if probe.key.kind == "state" else self.spec.links[probe.owner].target.group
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
        if self.spec.trials == 1:
            for number, count in enumerate(self.kept):
                times, units = layout.times[number][0, :count].copy(), layout.units[number][0, :count].copy()
                found.append(Spikes(wrap(times), wrap(units), wrap(np.zeros(count, np.int64))))
                self.kept[number] = 0
            return found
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
        if self.spec.trials == 1:
            return joined
        orders = [spikes[2].argsort(stable=True) for spikes in joined]  # type: ignore[union-attr]
        return [Spikes(*(field[order] for field in spikes)) for spikes, order in zip(joined, orders, strict=True)]  # type: ignore[index]

    def _alarms(self) -> list[Alarm]:
        layout, found = self.layout, []
        for number, program in enumerate(self.spec.programs.steps):
            raised = layout.populations["alarms"][..., number]
            for bit in range(1 + len(program.messages)):
                jobs = (raised >> bit & 1).astype(bool)
                if not jobs.any():
                    continue
                step = int(layout.alarm_steps[:, :, number, bit][jobs].min())
                if bit:
                    found.append(Alarm(number, step, None, program.messages[bit - 1]))
                else:
                    state = self.spec.populations[number].state
                    found.append(Alarm(number, step, next(name for name in state if not state[name].isfinite().all())))
            raised[:] = layout.steps[number]["alarms"] = 0
        return found


def _address(array: Array) -> int:
    """Several times quicker than ``array.ctypes.data``."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0
