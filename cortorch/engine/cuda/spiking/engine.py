"""Running a laid-out network: a call's input goes into a raster, blocks of steps are queued, and spikes come out."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from cortorch._util.capture import DeviceCount, capturing, leave_to_device
from cortorch._util.devices import send
from cortorch._util.pace import Pace
from cortorch.engine.backend import QUIET, Alarm, Request
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking import tables
from cortorch.engine.cuda.spiking.layout import Layout, column_of
from cortorch.engine.cuda.spiking.lead import Lead
from cortorch.engine.cuda.spiking.raster import Raster
from cortorch.engine.cuda.spiking.schedule import Launch, Schedule, Stage
from cortorch.engine.rasters import Events, RasterBackend
from cortorch.engine.replay.recording import Changed, Recording, can_replay, record
from cortorch.engine.sources import begin_histories
from cortorch.engine.spec import Spec

_KIND = "Network"
_BLOCK = 32  # steps in a graph. The GPU takes ten times as long for them as the host does for a replay.
_MOST_GRAPHS = 64


class Engine(RasterBackend):
    piece_size = 2**32  #: units × steps × trials, between two waits for the spikes: a raster of 512 MiB
    keeps_time_on_device = True

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.device = spec.like.device
        self.layout = Layout(spec)
        self.schedule = Schedule(self.layout.jobs, spec.trials, spec.order)
        self.tasks = self._upload(self.schedule.rows)
        self.call = self._upload(tables.Call.row(clock=spec.clock.steps))
        self.offsets = [link.synapses.state.clock - spec.clock.steps for link in spec.links]
        self.lead = Lead(self.device, self.schedule.longest_block(0))
        self.graphs: dict[tuple[int, tuple[Stage, ...]], Recording | None] = {}  #: None for a block that came once
        self.may_capture = True  #: until one has failed
        self.made_in_capture = capturing()  #: then each replay makes it anew
        self.is_captured = False  #: whether a user's graph may advance it at any time

    def holds(self) -> bool:
        """Whether the spikes in flight are still where this engine left them."""
        if self.made_in_capture:
            return False
        states = (link.synapses.state for link in self.spec.links)
        now = self.spec.clock.steps
        parts = zip(states, self.layout.logs, self.offsets, strict=True)
        return all(state.queue is log and state.clock == now + offset for state, log, offset in parts)

    def rewind(self) -> bool:
        if self.is_captured or capturing():
            return False
        for log in self.layout.logs:
            log.rows.zero_()
            log.clock = 0
        for rows in self.layout.changed.unordered:
            rows.zero_()
        self.call[0].zero_()
        return True

    def run_rasters(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        raster, populations = Raster(self.spec, request.steps), len(self.spec.populations)
        for group, spikes in enumerate(inputs, populations):
            raster.put_dense(group, spikes)
        alarms = self._advance(request, raster, pace)
        return [raster.dense(group) for group in range(populations)], alarms

    def run_piece(self, request: Request, inputs: list[Events], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        raster, populations = Raster(self.spec, request.steps), len(self.spec.populations)
        for group, events in enumerate(inputs, populations):
            raster.put_events(group, *events)
        alarms = self._advance(request, raster, pace)
        return [raster.events(group) for group in range(populations)], alarms

    def _upload(self, rows: list[int] | list[list[int]]) -> Tensor:
        return send(torch.tensor(rows, dtype=torch.int64, device="cpu"), self.device)

    def _describe(self, request: Request, raster: Raster) -> list[Tensor]:
        """Fill in the call's row. It returns what else that points to."""
        spec, currents, probes = self.spec, [], []
        held = [send(probe.places, self.device) for probe in request.probes]
        for (group, start, stop), port, values in request.currents:
            where = {
                "group": group,
                "column": column_of(spec.programs.steps[group], port),
                "start": start,
                "stop": stop,
            }
            strides = dict(zip(("trial_stride", "step_stride", "unit_stride"), values.stride(), strict=True))
            currents += tables.Current.row(values=launch.address(values), **where, **strides)
        for probe, places in zip(request.probes, held, strict=True):
            array = probe.array(spec)
            where = {"array": launch.address(array), "trial_stride": array.stride(0), "unit_stride": array.stride(1)}
            out = {"out": launch.address(probe.out), "out_stride": probe.out.stride(0), "interval": probe.interval}
            probes += tables.Probe.row(places=launch.address(places), size=len(places), **where, **out)
        rates: list[int] = []
        for group in range(len(spec.groups) if request.rates else 0):
            own = request.rates.get(group)
            rates += tables.Rates.row() if own is None else [launch.address(own), *own.stride()]
        fields = {"steps": request.steps, "raster": launch.address(raster.bytes), "words": raster.bytes.shape[2] // 4}
        fields |= {"current_count": len(request.currents), "probe_count": len(request.probes)}
        for name, rows in (("currents", currents), ("probes", probes), ("rates", rates)):
            if rows:
                held.append(self._upload(rows))
                fields[name] = launch.address(held[-1])
        self.call[1:].copy_(self._upload(tables.Call.row(**fields)[1:]))  # all but the clock
        return held

    def _launch(self, launches: Iterable[Launch]) -> None:
        arrays, width = (self.layout.table, self.tasks, self.call), self.layout.table.shape[1]
        for kernel, programs, trials, *share in launches:
            launch.launch(kernel, (programs, trials), *arrays, width, *share, self.spec.dt, num_warps=tables.WARPS)

    def _block(self, steps: int, stages: tuple[Stage, ...]) -> list[Tensor]:
        self._launch(self.schedule.block(steps, stages))
        self.call[:2].add_(steps)
        return []

    def _try_graph(self, steps: int, stages: tuple[Stage, ...], outputs: list[Tensor]) -> None:
        """Run a block, and capture it if it has come before. `outputs` is where its spikes and values go."""
        if (steps, stages) in self.graphs and self.may_capture:
            own = self.layout.changed
            changed = Changed([self.call, *own.results, *outputs], own.unordered)
            self.graphs[steps, stages] = record(_KIND, self.device, partial(self._block, steps, stages), [], changed)[1]
            self.may_capture = self.graphs[steps, stages] is not None
        else:
            if len(self.graphs) >= _MOST_GRAPHS:
                self.graphs.clear()
            self.graphs[steps, stages] = None
            self._block(steps, stages)

    def _advance(self, request: Request, raster: Raster, pace: Pace) -> list[Alarm]:
        schedule, start, done = self.schedule, self.spec.clock.steps, 0
        held = self._describe(request, raster)
        if not (capturing() and not self.made_in_capture):
            begin_histories(self.spec)
        recording = {(probe.interval, -start) for probe in request.probes}
        longest = schedule.longest_block(sum(-(-len(probe.places) // tables.LANES) for probe in request.probes))
        in_capture = capturing()
        is_paced = self.device.type == "cuda" and not in_capture
        self.lead.begin()
        try:
            while done < request.steps:
                steps = min(request.steps - done, longest if schedule.whole_trials else min(self.lead.stretch, _BLOCK))
                stages = schedule.stages(None if in_capture else start + done, steps, recording)
                if schedule.whole_trials or not can_replay(_KIND, self.device):
                    self._block(steps, stages)
                elif (graph := self.graphs.get((steps, stages))) is not None:
                    graph.replay()
                else:
                    samples = [p.out[:, done // p.interval : (done + steps) // p.interval] for p in request.probes]
                    self._try_graph(steps, stages, [raster.bytes[:, done : done + steps], *samples])
                done += steps
                pace.advance(steps)
                if is_paced:
                    self.lead.queued(steps)
        finally:
            self._launch(schedule.end_of_call())
            self._count(start, done, in_capture)
            del held
        if not self.spec.trials:
            return []
        first_steps = self.layout.first_steps.amin(0)
        self.layout.first_steps.fill_(QUIET)
        return [alarm._replace(step=step) for alarm, step in zip(self.layout.alarms, first_steps, strict=True)]

    def _count(self, start: int, steps: int, in_capture: bool) -> None:
        """Bring the host's clocks up to date. Once a user's graph can advance the device's, they are read from it."""
        self.is_captured |= in_capture and not self.made_in_capture
        clocks: list[tuple[object, str, int]] = [(self.spec.clock, "steps", 0)]
        for link, log, offset in zip(self.spec.links, self.layout.logs, self.offsets, strict=True):
            clocks += [(link.synapses.state, "clock", offset), (log, "clock", offset)]
        for owner, name, offset in clocks:
            if self.is_captured:
                leave_to_device(owner, name, DeviceCount(self.call[0], offset, start + steps + offset))
            else:
                setattr(owner, name, start + steps + offset)
