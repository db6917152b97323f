"""One rank's part of a network that is dealt out to several.

A rank steps its own neurons, and holds the synapses onto them. No spike of a population is due before the shortest
delay. So the ranks run that many steps apart and tell each other who fired. Each enters all those spikes in its queues.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from cortorch import _ranks
from cortorch._pace import Pace
from cortorch.distributed import rank
from cortorch.functional.spikes import from_indices
from cortorch.kernels.cpu.spiking import tables
from cortorch.kernels.cpu.spiking.engine import Array, Engine
from cortorch.kernels.cpu.spiking.printer import entry
from cortorch.kernels.spiking import Alarm, Circuit, Request
from cortorch.kernels.tracing.network import Programs

_INTERRUPTED, _BROKEN = 1, 2
_LONGEST_APART = 1000  # steps, for a network in which no population reaches another


class RankEngine(Engine):
    def __init__(self, circuit: Circuit, programs: Programs) -> None:
        super().__init__(circuit, programs)
        self.exchange = _ranks.Exchange()
        self.enter = entry("enter", 5)
        self.arriving = np.zeros(len(circuit.groups), tables.EVENTS)

    def run(self, request: Request, inputs: list[Array | None], dense: bool) -> tuple[list[Any], list[Alarm]]:
        circuit, count = self.circuit, len(self.sizes)
        start, end = circuit.clock.steps, circuit.clock.steps + request.steps
        self._begin(request, inputs, [])
        self.arriving[count:] = self.layout.events[count:]
        for probe in request.probes:
            probe.out.zero_()
        apart = self._agree(request)
        # A spike travels as one number: its place in the populations' arrays (trials, steps, size), laid end to end.
        self.shape = (circuit.trials, request.steps)
        self.firsts = np.cumsum([0, *self.sizes]) * circuit.trials * request.steps
        found, flags = [np.zeros(0, np.int64)], 0
        alarms: list[Alarm] = []
        try:
            with (
                Pace(request.steps, circuit.dt, request.show_progress) as pace,
                ThreadPoolExecutor(self.shares) as pool,
            ):
                for first in range(start, end, apart):
                    last = min(first + apart, end)
                    broken = not self._advance_to(last, self.shares, pool, alarms)
                    self._keep_piece()
                    own, self.pieces = np.concatenate(self.pieces), []
                    places, flags = self.exchange(own, _BROKEN * broken | _INTERRUPTED * pace.interrupted)
                    self.reached[:] = last
                    places.sort()
                    found.append(places)
                    self._enter(places, first, last)
                    if flags:
                        break
                    pace.show(last - first)
                self._share(request)
        finally:
            self._settle(start)
        if flags & _INTERRUPTED:
            raise KeyboardInterrupt
        if flags & _BROKEN:  # every rank has the whole state by now, and raises the same error
            step = int(_ranks.gather(torch.tensor(min((a.step for a in alarms if a.variable), default=end))).min())
            states = enumerate(group.state for group in circuit.populations)
            bad = [(k, name) for k, state in states for name, value in state.items() if not value.isfinite().all()]
            alarms = [alarm for alarm in alarms if not alarm.variable] + [Alarm(bad[0][0], step, bad[0][1])]
        return self._results(np.sort(np.concatenate(found)), dense), alarms

    def _agree(self, request: Request) -> int:
        """Wait for the other ranks, and return the steps between exchanges."""
        circuit, count = self.circuit, len(self.sizes)
        links = [link for link in circuit.links if any(span.group < count for span in link.sources)]
        shortest = [link.part._routes().timing.shortest if len(link.part.post) else _LONGEST_APART for link in links]
        asked = [request.steps, circuit.trials, circuit.clock.steps, sum(p.key.kind == "state" for p in request.probes)]
        rows = _ranks.gather(torch.tensor(asked + shortest), patient=True)
        circuit.require_alike(rows[:, : len(asked)])
        shortest = rows[:, len(asked) :].amin(0).tolist()
        for link, steps in zip(links, shortest, strict=True):
            circuit.require_delay(link, steps)
        return min([*shortest, _LONGEST_APART])

    def _keep_piece(self) -> None:
        """Take the spikes that this rank has to tell of out of the loop's buffers."""
        layout, (_, steps) = self.layout, self.shape
        self.pieces.append(np.zeros(0, np.int64))
        for trial, number in np.argwhere(layout.kept).tolist():
            if rank() == 0 or not self.circuit.groups[number].replicated:
                count = layout.kept[trial, number]
                step = (layout.times[number][trial, :count] / self.circuit.dt + 0.5).astype(np.int64)
                places = (trial * steps + step) * self.sizes[number] + layout.units[number][trial, :count]
                self.pieces.append(self.firsts[number] + places)
        layout.kept.fill(0)

    def _enter(self, places: Array, first: int, last: int) -> None:
        edges = np.searchsorted(places, self.firsts)
        own = places - np.repeat(self.firsts[:-1], np.diff(edges))
        self.arriving["places"][: len(self.sizes)] = own.ctypes.data + 8 * edges[:-1]
        self.arriving["count"][: len(self.sizes)] = np.diff(edges)
        while first < last:
            first = self.enter(self.jobs, self.reached.size, self.arriving.ctypes.data, first, last)
            if first < 0:
                first = -first
                for queues in self.layout.queues:
                    queues.make_room()

    def _share(self, request: Request) -> None:
        """Give every rank the state, and the records, of all neurons."""
        arrays, masks = [], []
        for group in self.circuit.populations:
            theirs = torch.ones(group.size, dtype=torch.bool)
            theirs[group.own.start : group.own.stop] = group.replicated and rank() > 0
            own = [
                array
                for array in (*group.state.values(), *group.arrived.values())
                if array.stride(0) or len(array) == 1
            ]
            arrays += own
            masks += [theirs] * len(own)
        for probe in request.probes:
            if probe.key.kind == "state":
                arrays.append(probe.out)
                masks.append(torch.tensor(self.circuit.groups[probe.owner].replicated and rank() > 0))
        parts = [array.masked_fill(mask, 0).flatten() for array, mask in zip(arrays, masks, strict=True)]
        joined = torch.cat([self.circuit.like.detach().new_zeros(0), *parts])
        _ranks.total(joined)
        for array, values in zip(arrays, joined.split([array.numel() for array in arrays] or [0]), strict=False):
            array.copy_(values.view(array.shape))

    def _results(self, places: Array, dense: bool) -> list[Any]:
        found: list[Any] = []
        for number, own in enumerate(np.split(places, np.searchsorted(places, self.firsts[1:-1]))):
            shape, flat = (*self.shape, self.sizes[number]), torch.from_numpy(own - self.firsts[number])
            if dense:
                found.append(torch.zeros(shape, dtype=torch.bool).put_(flat, torch.ones_like(flat, dtype=torch.bool)))
            else:
                found.append(from_indices(flat, shape, self.circuit.dt))
        return found
