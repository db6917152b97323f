"""Running a laid-out network: a call's input goes into a raster, its launches are queued, and spikes come out."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._devices import send
from cortorch._pace import Pace
from cortorch.kernels.cuda import launch
from cortorch.kernels.cuda.spiking import tables
from cortorch.kernels.cuda.spiking.layout import Layout
from cortorch.kernels.cuda.spiking.printer import kernel_for
from cortorch.kernels.cuda.spiking.raster import Raster
from cortorch.kernels.cuda.spiking.schedule import Launch, Schedule
from cortorch.kernels.spiking import QUIET, Alarm, Circuit, Request
from cortorch.kernels.tracing.network import Programs


class Engine:
    takes_events = False
    piece_size = 2**32  #: units × steps × trials, between two waits for the spikes: a raster of 512 MiB

    def __init__(self, circuit: Circuit, programs: Programs) -> None:
        self.circuit = circuit
        self.device = circuit.like.device
        self.layout = Layout(circuit, programs)
        self.schedule = Schedule(self.layout.jobs, circuit.trials)
        self.tasks = self._upload(self.schedule.rows)
        self.kernel = kernel_for(self.schedule.kinds)
        self.offsets = [link.part._memory.clock - circuit.clock.steps for link in circuit.links]

    def holds(self) -> bool:
        """Whether the spikes in flight are still where this engine left them."""
        memories = (link.part._memory for link in self.circuit.links)
        now = self.circuit.clock.steps
        parts = zip(memories, self.layout.logs, self.offsets, strict=True)
        return all(memory.queue is log and memory.clock == now + offset for memory, log, offset in parts)

    def run(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """`inputs` and the spikes that are returned are dense, (trials, steps, size)."""
        raster, populations = Raster(self.circuit, request.steps), len(self.circuit.populations)
        for group, spikes in enumerate(inputs, populations):
            raster.put_dense(group, spikes)
        alarms = self._advance(request, raster, pace)
        return [raster.dense(group) for group in range(populations)], alarms

    def run_listed(self, request: Request, inputs: list[Any], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """`inputs` are arrays of trials, steps and units. It returns them as a tensor (spikes, 3) a population."""
        raster, populations = Raster(self.circuit, request.steps), len(self.circuit.populations)
        for group, events in enumerate(inputs, populations):
            raster.put_events(group, *events)
        alarms = self._advance(request, raster, pace)
        return [raster.events(group) for group in range(populations)], alarms

    def _upload(self, rows: Any) -> Tensor:
        return send(torch.tensor(rows, dtype=torch.int64, device="cpu"), self.device)

    def _describe(self, request: Request, raster: Raster, places: list[Tensor]) -> Tensor:
        """The call's row, followed by those of its currents and probes."""
        circuit, currents, probes = self.circuit, [], []
        for (group, start, stop), port, values in request.currents:
            array = circuit.groups[group].arrived[port]
            where = {"port": launch.address(array), "port_stride": array.stride(0), "values": launch.address(values)}
            strides = dict(zip(("trial_stride", "step_stride", "unit_stride"), values.stride(), strict=True))
            currents += tables.Current.row(group=group, start=start, stop=stop, **where, **strides)
        for probe, own in zip(request.probes, places, strict=True):
            array = circuit.probed(probe)
            where = {"array": launch.address(array), "trial_stride": array.stride(0), "unit_stride": array.stride(1)}
            out = {"out": launch.address(probe.out), "out_stride": probe.out.stride(0), "interval": probe.interval}
            probes += tables.Probe.row(places=launch.address(own), size=len(own), **where, **out)
        call = tables.Call.row(
            clock=circuit.clock.steps,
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
        width, dt = self.layout.table.shape[1], self.circuit.dt
        for programs, trials, *share in launches:
            launch.launch(self.kernel, (programs, trials), *arrays, width, *share, dt, num_warps=tables.WARPS)

    def _advance(self, request: Request, raster: Raster, pace: Pace) -> list[Alarm]:
        circuit, done = self.circuit, 0
        places = [send(probe.places, self.device) for probe in request.probes]
        call = self._describe(request, raster, places)
        intervals = {probe.interval for probe in request.probes}
        recorded = sum(-(-len(own) // tables.LANES) for own in places)
        try:
            for steps, launches in self.schedule.steps(circuit.clock.steps, request.steps, intervals, recorded):
                self._launch(call, launches)
                done += steps
                pace.advance(steps)
        finally:
            self._launch(call, self.schedule.end_of_call())
            circuit.clock.steps += done
            for link, log in zip(circuit.links, self.layout.logs, strict=True):
                link.part._memory.clock += done
                log.clock += done
        raised = []
        for first_steps, alarms in self.layout.alarms if circuit.trials else ():
            raised += [alarm._replace(step=step) for alarm, step in zip(alarms, first_steps.amin(0), strict=True)]
            first_steps.fill_(QUIET)
        return raised
