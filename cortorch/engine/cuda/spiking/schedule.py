"""Cutting a step's jobs into tasks, and a block of steps into launches."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking.printer import Kind, kernel_for
from cortorch.engine.cuda.spiking.routes import Bundles
from cortorch.engine.cuda.spiking.tables import LANES, Task
from cortorch.functional.connectivity import Connectivity
from cortorch.functional.step_order import Phase, StepOrder

_PASS = 4e-6  # seconds for one pass of the lanes, on a weak GPU whose every load misses the cache
_MOST_TASKS = 4096  # in a launch. They fill a large GPU about three times, and even an idle one takes its turn.
_MANY_TRIALS = 216  # which fill a large GPU by themselves
_TASKS_A_LAUNCH = 6  # that one program gets through in the time of a launch
_BRISK = 100.0  # Hz. Up to this rate each of a step's spikes has lanes of its own.
_COLUMN_PART = 16  # sources that one task of a transposed matrix adds up
_RECORDERS = 108  # tasks

Due = tuple[int, int]  #: a period, and what is added to the network's clock to count it
Stage = tuple[Phase | None, int]  #: a phase, and a turn in it
FIRST, SECOND, LAST = _TURNS = range(3)


class Load(NamedTuple):
    tasks: int  #: that a job can usually keep busy
    passes: float  #: of the lanes, if every unit fires in every step
    fan_tasks: int = 1  #: that one spike can keep busy

    @staticmethod
    def of_units(units: int, passes: float = 1) -> Load:
        blocks = -(-units // LANES)
        return Load(max(blocks, 1), blocks * passes)

    @staticmethod
    def of_step(wiring: Connectivity) -> Load:
        if wiring.layout == "rows":
            return Load(wiring.targets, wiring.targets * (1 + wiring.sources / LANES))
        if wiring.windows:
            return Load(wiring.targets, wiring.targets + 4 * wiring.synapses / LANES)
        if wiring.layout == "listed":
            return Load.of_units(wiring.synapses)
        blocks, parts = -(-wiring.targets // LANES), -(-wiring.sources // _COLUMN_PART)
        return Load(blocks * parts, blocks * wiring.sources, parts)

    @staticmethod
    def of_spikes(bundles: Bundles, dt: float) -> Load:
        fan_tasks, blocks = max(int(bundles.mean_length / LANES), 1), (len(bundles.starts) - 1) * bundles.fan / LANES
        usual = max(math.ceil(blocks * min(_BRISK * dt / 1000, 1)), 1)
        return Load(usual * fan_tasks, blocks + 2 * bundles.synapses / LANES, fan_tasks)


class Job(NamedTuple):
    """The tasks of one turn may run at the same time. INPUT has none: a population's task begins with it."""

    phase: Phase | None  #: None is once, at the end of the call
    kind: Kind
    header: int
    load: Load
    due: Due = (1, 0)
    turn: int = LAST  #: the jobs of a turn end before those of the next begin


class Launch(NamedTuple):
    """The kernel, the grid, and then the kernel's own arguments."""

    kernel: Any
    programs: int
    trials: int
    first_task: int
    tasks_each: int
    first_trial: int
    first_step: int  #: within the block
    steps: int


class _Tasks(NamedTuple):
    """Those of one stage."""

    kinds: tuple[Kind, ...]
    first: int
    number: int
    due: set[Due]


def is_small(jobs: Sequence[Job], trials: int) -> bool:
    """Whether one program should take a whole trial: because that is quicker, or the trials alone fill the GPU."""
    stepped = [job for job in jobs if job.phase is not None]
    if _PASS * sum(job.load.passes for job in stepped) > launch.LONGEST:
        return False
    always = sum(job.load.tasks / job.due[0] for job in stepped)
    launches = len({(job.phase, job.turn) for job in stepped if job.due[0] == 1})
    return always <= _TASKS_A_LAUNCH * launches or trials >= _MANY_TRIALS


def _ends_within(due: Due, clock: int, steps: int) -> bool:
    period, offset = due
    return (clock + offset) % period + steps >= period


class Schedule:
    def __init__(self, jobs: Sequence[Job], trials: int, order: StepOrder) -> None:
        if (Phase.INPUT, Phase.NEURONS) not in pairwise(order.phases):
            raise NotImplementedError("a population's task takes its input and then steps, with nothing between")
        self.trials = trials
        self.whole_trials = is_small(jobs, trials)
        self.seconds = _PASS * sum(job.load.passes for job in jobs)  #: of a trial's step in one program, at worst
        self.rows: list[list[int]] = []  #: the kernels' tasks
        self._stages: dict[Stage, _Tasks] = {}  # in order
        jobs = [*jobs, Job(Phase.RECORD, Kind("record"), 0, Load(_RECORDERS, 0))]
        for stage in product((*order.phases, None), _TURNS):
            if own := [job for job in jobs if (job.phase, job.turn) == stage]:
                kinds = tuple(dict.fromkeys(job.kind for job in (jobs if self.whole_trials else own)))
                first, wanted = len(self.rows), max(trials, 1) * sum(job.load.tasks for job in own)
                for job in own:
                    self._deal(job, kinds.index(job.kind), 0 if self.whole_trials else min(_MOST_TASKS / wanted, 1))
                self._stages[stage] = _Tasks(kinds, first, len(self.rows) - first, {job.due for job in own})

    def _deal(self, job: Job, kind: int, part: float) -> None:
        """Append this `part` of the tasks that a job could keep busy, and at least one."""
        tasks = max(int(job.load.tasks * part), 1)
        fan_shares = min(job.load.fan_tasks, tasks)
        shares = tasks // fan_shares
        common = {"kind": kind, "header": job.header, "shares": shares, "fan_shares": fan_shares}
        self.rows += [Task.row(share=k % shares, fan_share=k // shares, **common) for k in range(shares * fan_shares)]

    def longest_block(self, recorded: int) -> int:
        """The steps that a weak GPU takes in `launch.LONGEST` at worst, if it records in so many passes."""
        seconds = self.seconds + _PASS * recorded
        if self.whole_trials:
            return launch.steps_at_once(seconds, self.trials)
        return launch.steps_at_once(seconds * self.trials / launch.SIDE_BY_SIDE, 1)

    def stages(self, clock: int | None, steps: int, recording: Collection[Due]) -> tuple[Stage, ...]:
        """Those with work in some step of a block. The device finds the very steps. None is any clock."""

        def is_due(phase: Phase | None, tasks: _Tasks) -> bool:
            dues = recording if phase is Phase.RECORD else tasks.due
            return phase is not None and any(clock is None or _ends_within(due, clock, steps) for due in dues)

        return tuple(stage for stage, tasks in self._stages.items() if is_due(stage[0], tasks))

    def block(self, steps: int, stages: Sequence[Stage]) -> Iterator[Launch]:
        if not self.whole_trials:
            for step, stage in product(range(steps), stages):
                yield from self._spread(self._stages[stage], step)
            return
        last = self._stages[stages[-1]]
        kernel = kernel_for(last.kinds, True)
        for first_trial, trials in launch.pieces(self.trials, launch.programs_at_once(self.seconds)):
            yield Launch(kernel, 1, trials, 0, last.first + last.number, first_trial, 0, steps)

    def end_of_call(self) -> Iterator[Launch]:
        if (None, LAST) in self._stages:
            yield from self._spread(self._stages[None, LAST], 0)

    def _spread(self, tasks: _Tasks, step: int) -> Iterator[Launch]:
        kernel = kernel_for(tasks.kinds, self.whole_trials)
        programs, each = (1, tasks.number) if self.whole_trials else (tasks.number, 1)
        for first_trial, trials in launch.pieces(self.trials, launch.MOST_IN_GRID):
            yield Launch(kernel, programs, trials, tasks.first, each, first_trial, step, 1)
