"""The base of the back ends that hold a call's spikes in a raster, and so take a long list of events in pieces."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util.devices import with_float64
from cortorch._util.pace import Pace
from cortorch._util.precision import exact_products
from cortorch.engine.backend import QUIET, Alarm, Backend, Places, Request
from cortorch.functional.spikes import Spikes


class Events(NamedTuple):
    trial: np.ndarray
    step: np.ndarray
    unit: np.ndarray

    def between(self, first: int, last: int) -> Events:
        now = (self.step >= first) & (self.step < last)
        return Events(self.trial[now], self.step[now] - first, self.unit[now])


class RasterBackend(Backend):
    piece_size: ClassVar[int]  #: units × steps × trials in one piece

    @abstractmethod
    def run_rasters(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """The inputs and each population's spikes are (trials, steps, size)."""

    @abstractmethod
    def run_piece(self, request: Request, inputs: list[Events], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """Gives a tensor (spikes, 3) for each population: trial, step and unit."""

    def run_dense(self, request: Request, inputs: list[Tensor | None]) -> tuple[list[Tensor], list[Alarm]]:
        spec = self.spec
        silence = spec.like.new_zeros((), dtype=torch.bool)
        given = [
            silence.expand(spec.trials, request.steps, group.size) if x is None else x
            for group, x in zip(spec.inputs, inputs, strict=True)
        ]
        with torch.set_grad_enabled(self.differentiates), Pace(request.steps, spec.dt, request.show_progress) as pace:
            return self.run_rasters(request, given, pace)

    def run_events(self, request: Request, inputs: list[Places | None]) -> tuple[list[Spikes], list[Alarm]]:
        spec, steps = self.spec, request.steps
        grain = math.lcm(*(probe.interval for probe in request.probes))
        values = spec.trials * sum(max(group.size, 32) for group in spec.groups) * grain
        length = max(self.piece_size // values, 1) * grain
        length = max(steps, 1) if self.differentiates else length  # a gradient does not pass from piece to piece
        events = [
            Events(*np.unravel_index(places, (spec.trials, steps, group.size)))
            if places is not None and len(places)
            else Events(*np.zeros((3, 0), np.int64))
            for group, places in zip(spec.inputs, inputs, strict=True)
        ]
        found, alarms = [], []
        pace = Pace(steps, spec.dt, request.show_progress)
        with torch.set_grad_enabled(self.differentiates), exact_products(), pace:
            for first in range(0, max(steps, 1), length):
                last = min(first + length, steps)
                given = [own.between(first, last) for own in events]
                fired, raised = self.run_piece(_part_of(request, first, last), given, pace)
                for places in fired:
                    places[:, 1] += first
                found.append(fired)
                alarms += raised
                if last < steps and any(alarm.variable and alarm.step < QUIET for alarm in raised):
                    break
        spikes = []
        for pieces in zip(*found, strict=True):
            places = torch.cat(pieces)
            trial, step, unit = with_float64(places[places[:, 0].argsort(stable=True)]).T
            spikes.append(Spikes(step.double() * spec.dt, unit.contiguous(), trial.contiguous()))
        return spikes, alarms


def _part_of(request: Request, first: int, last: int) -> Request:
    """The steps from `first`, which is a whole number of every probe's intervals, to `last`."""
    currents = [current._replace(values=current.values[:, first:last]) for current in request.currents]
    probes = [p._replace(out=p.out[:, first // p.interval : last // p.interval]) for p in request.probes]
    rates = {group: values[:, first:last] for group, values in request.rates.items()}
    return request if last - first == request.steps else Request(last - first, currents, probes, rates=rates)
