"""One rank's part of a network that is partitioned among several.

A rank steps its own neurons, and holds the synapses onto them. No spike of a population is due before the shortest
delay. So the ranks run that many steps apart and tell each other who fired. Each enters all those spikes in its queues.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from cortorch._util import checks as check
from cortorch._util import ranks
from cortorch._util.pace import Pace
from cortorch._util.ranks import rank
from cortorch.engine.backend import Alarm, Places, Request
from cortorch.engine.cpu.spiking import tables
from cortorch.engine.cpu.spiking.engine import Array, Engine
from cortorch.engine.cpu.spiking.printer import entry
from cortorch.engine.spec import Spec
from cortorch.functional.spikes import Spikes, from_indices

_INTERRUPTED, _BROKEN = 1, 2
_LONGEST_APART = 1000  # steps, for a network in which no population reaches another


class RankEngine(Engine):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.places = np.zeros(0, np.int64)  #: of the last call's spikes, of all ranks
        self.exchange = ranks.Exchange()
        self.enter = entry("enter", 5)
        self.arriving = np.zeros(len(spec.groups), tables.EVENTS)

    def run_events(self, request: Request, inputs: list[Places | None]) -> tuple[list[Spikes], list[Alarm]]:
        alarms = self._run(request, inputs, [])
        shapes = [(*self.shape, size) for size in self.sizes]
        pairs = zip(self._by_population(), shapes, strict=True)
        return [from_indices(torch.from_numpy(own), shape, self.spec.dt) for own, shape in pairs], alarms

    def _by_population(self) -> list[Array]:
        own = np.split(self.places, np.searchsorted(self.places, self.firsts[1:-1]))
        return [places - first for places, first in zip(own, self.firsts, strict=False)]

    def _run(self, request: Request, inputs: list[Places | None], rasters: list[Array]) -> list[Alarm]:
        spec, count = self.spec, len(self.sizes)
        start, end = spec.clock.steps, spec.clock.steps + request.steps
        self._begin(request, inputs, [])
        self.arriving[count:] = self.layout.events[count:]
        for probe in request.probes:
            probe.out.zero_()
        apart = self._agree(request)
        # A spike travels as one number: its place in the populations' arrays (trials, steps, size), laid end to end.
        self.shape = (spec.trials, request.steps)
        self.firsts = np.cumsum([0, *self.sizes]) * spec.trials * request.steps
        found, flags = [np.zeros(0, np.int64)], 0
        alarms: list[Alarm] = []
        try:
            with (
                Pace(request.steps, spec.dt, request.show_progress) as pace,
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
            step = int(ranks.gather(torch.tensor(min((a.step for a in alarms if a.variable), default=end))).min())
            states = enumerate(group.state for group in spec.populations)
            bad = [(k, name) for k, state in states for name, value in state.items() if not value.isfinite().all()]
            alarms = [alarm for alarm in alarms if not alarm.variable] + [Alarm(bad[0][0], step, bad[0][1])]
        self.places = np.sort(np.concatenate(found))
        for raster, own in zip(rasters, self._by_population(), strict=False):
            raster.put(own, True)
        return alarms

    def _agree(self, request: Request) -> int:
        """Wait for the other ranks, and return the steps between exchanges."""
        spec = self.spec
        links = [link for link in spec.links if any(map(spec.is_population, link.sources))]
        wirings = [link.synapses.connectivity for link in links]
        shortest = [wiring.timing.shortest if wiring.synapses else _LONGEST_APART for wiring in wirings]
        asked = [request.steps, spec.trials, spec.clock.steps, sum(p.key.kind == "state" for p in request.probes)]
        rows = ranks.gather(torch.tensor(asked + shortest), patient=True)
        if not (rows == rows[0])[:, : len(asked)].all():
            same = "with the same duration, trials and record, after the same time"
            raise check.fail("SpikingNetwork", f"every rank must make the same call: {same}.")
        shortest = rows[:, len(asked) :].amin(0).tolist()
        for link, steps in zip(links, shortest, strict=True):
            if steps == 0:
                sources = " + ".join(spec.groups[span.group].name for span in link.sources)
                problem = f"the projection {sources} -> {spec.groups[link.target.group].name} has a delay of 0"
                need = f"Ranks exchange spikes between steps, so give it a delay of at least dt = {spec.dt:g} ms"
                raise check.fail("SpikingNetwork", f"{problem}. {need}.")
        return min([*shortest, _LONGEST_APART])

    def _keep_piece(self) -> None:
        """Take the spikes that this rank has to tell of out of the loop's buffers."""
        layout, (_, steps) = self.layout, self.shape
        self.pieces.append(np.zeros(0, np.int64))
        for trial, number in np.argwhere(layout.kept).tolist():
            if rank() == 0 or not self.spec.populations[number].replicated:
                count = layout.kept[trial, number]
                step = (layout.times[number][trial, :count] / self.spec.dt + 0.5).astype(np.int64)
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
        for group in self.spec.populations:
            theirs = torch.ones(group.size, dtype=torch.bool)
            theirs[group.own.start : group.own.stop] = group.replicated and rank() > 0
            own = [
                array for array in (*group.state.values(), *group.ports.values()) if array.stride(0) or len(array) == 1
            ]
            arrays += own
            masks += [theirs] * len(own)
        for probe in request.probes:
            if probe.key.kind == "state":
                arrays.append(probe.out)
                masks.append(torch.tensor(self.spec.populations[probe.owner].replicated and rank() > 0))
        parts = [array.masked_fill(mask, 0).flatten() for array, mask in zip(arrays, masks, strict=True)]
        joined = torch.cat([self.spec.like.detach().new_zeros(0), *parts])
        ranks.total(joined)
        for array, values in zip(arrays, joined.split([array.numel() for array in arrays] or [0]), strict=False):
            array.copy_(values.view(array.shape))
