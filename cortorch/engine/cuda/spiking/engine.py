"""Running a laid-out network: a call's input goes into a raster, its launches are queued, and spikes come out."""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util.devices import send
from cortorch._util.pace import Pace
from cortorch.engine.backend import QUIET, Alarm, Request
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking import tables
from cortorch.engine.cuda.spiking.layout import Layout
from cortorch.engine.cuda.spiking.printer import kernel_for
from cortorch.engine.cuda.spiking.raster import Raster
from cortorch.engine.cuda.spiking.schedule import Launch, Schedule
from cortorch.engine.rasters import Events, RasterBackend
from cortorch.engine.spec import Spec


class Engine(RasterBackend):
    piece_size = 2**32  #: units × steps × trials, between two waits for the spikes: a raster of 512 MiB

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.device = spec.like.device
        self.layout = Layout(spec)
        self.schedule = Schedule(self.layout.jobs, spec.trials, spec.order)
        self.tasks = self._upload(self.schedule.rows)
        self.kernel = kernel_for(self.schedule.kinds)
        self.offsets = [link.synapses.state.clock - spec.clock.steps for link in spec.links]

    def holds(self) -> bool:
        """Whether the spikes in flight are still where this engine left them."""
        states = (link.synapses.state for link in self.spec.links)
        now = self.spec.clock.steps
        parts = zip(states, self.layout.logs, self.offsets, strict=True)
        return all(state.queue is log and state.clock == now + offset for state, log, offset in parts)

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

    def _describe(self, request: Request, raster: Raster, places: list[Tensor]) -> Tensor:
        """The call's row, followed by those of its currents and probes."""
        spec, currents, probes = self.spec, [], []
        for (group, start, stop), port, values in request.currents:
            array = spec.populations[group].ports[port]
            where = {"port": launch.address(array), "port_stride": array.stride(0), "values": launch.address(values)}
            strides = dict(zip(("trial_stride", "step_stride", "unit_stride"), values.stride(), strict=True))
            currents += tables.Current.row(group=group, start=start, stop=stop, **where, **strides)
        for probe, own in zip(request.probes, places, strict=True):
            array = probe.array(spec)
            where = {"array": launch.address(array), "trial_stride": array.stride(0), "unit_stride": array.stride(1)}
            out = {"out": launch.address(probe.out), "out_stride": probe.out.stride(0), "interval": probe.interval}
            probes += tables.Probe.row(places=launch.address(own), size=len(own), **where, **out)
        call = tables.Call.row(
            clock=spec.clock.steps,
            steps=request.steps,
            raster=launch.address(raster.bytes),
            words=raster.bytes.shape[2] // 4,
            currents=len(tables.Call.names),
            current_count=len(request.currents),
            probes=len(tables.Call.names) + len(currents),
            probe_count=len(request.probes),
        )
        return self._upload(call + currents + probes)

    def _launch(self, call: Tensor, launches: list[Launch]) -> None:
        arrays = (self.layout.table, self.layout.numbers, self.tasks, call)
        width, dt = self.layout.table.shape[1], self.spec.dt
        for programs, trials, *share in launches:
            launch.launch(self.kernel, (programs, trials), *arrays, width, *share, dt, num_warps=tables.WARPS)

    def _advance(self, request: Request, raster: Raster, pace: Pace) -> list[Alarm]:
        spec, done = self.spec, 0
        places = [send(probe.places, self.device) for probe in request.probes]
        call = self._describe(request, raster, places)
        intervals = {probe.interval for probe in request.probes}
        recorded = sum(-(-len(own) // tables.LANES) for own in places)
        try:
            for steps, launches in self.schedule.steps(spec.clock.steps, request.steps, intervals, recorded):
                self._launch(call, launches)
                done += steps
                pace.advance(steps)
        finally:
            self._launch(call, self.schedule.end_of_call())
            spec.clock.steps += done
            for link, log in zip(spec.links, self.layout.logs, strict=True):
                link.synapses.state.clock += done
                log.clock += done
        raised = []
        for first_steps, alarms in self.layout.alarms if spec.trials else ():
            raised += [alarm._replace(step=step) for alarm, step in zip(alarms, first_steps.amin(0), strict=True)]
            first_steps.fill_(QUIET)
        return raised
