"""Cutting a step's jobs into tasks, and a call's steps into launches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking.printer import Kind
from cortorch.engine.cuda.spiking.tables import Task
from cortorch.functional.step_order import Phase, StepOrder

_ROUND = 4e-6  # seconds for one pass of the lanes, on a weak GPU whose every load misses the cache
_FULL = 864  # programs that fill a large GPU
_TASKS_A_LAUNCH = 12  # idle tasks that one program gets through in the time of a launch

Due = tuple[int, int]  #: a period, and what is added to the network's clock to count it


class Job(NamedTuple):
    """The tasks of one phase may run at the same time. INPUT has none: a population's task begins with it."""

    phase: Phase | None  #: None is once, at the end of the call
    kind: Kind
    header: int
    shares: int  #: the tasks that it can keep busy
    rounds: float  #: passes of the lanes, if every unit fires in every step
    fan_shares: int = 1  #: the tasks that one spike can keep busy
    due: Due = (1, 0)
    ahead: bool = False  #: whether it must end before the other jobs of its phase begin


class Launch(NamedTuple):
    """The grid, and then the kernel's own arguments."""

    programs: int
    trials: int
    first_task: int
    tasks_each: int
    first_trial: int
    first_step: int
    steps: int


class _Tasks(NamedTuple):
    """Those of one phase."""

    first: int
    number: int
    seconds: float  #: of the longest, at worst
    due: set[Due]


def is_small(jobs: Sequence[Job], trials: int) -> bool:
    """Whether one program should take a whole trial: because that is quicker, or the trials alone fill the GPU."""
    stepped = [job for job in jobs if job.phase is not None]
    if _ROUND * sum(job.rounds for job in stepped) > launch.LONGEST:
        return False
    always = sum(job.shares / job.due[0] for job in stepped)
    launches = len({(job.phase, job.ahead) for job in stepped if job.due[0] == 1})
    return always <= _TASKS_A_LAUNCH * launches or trials >= _FULL // 4


class Schedule:
    def __init__(self, jobs: Sequence[Job], trials: int, order: StepOrder) -> None:
        if (Phase.INPUT, Phase.NEURONS) not in pairwise(order.phases):
            raise NotImplementedError("a population's task takes its input and then steps, with nothing between")
        self.trials = trials
        self.whole_trials = is_small(jobs, trials)
        self.kinds = tuple(dict.fromkeys([*(job.kind for job in jobs), Kind("record")]))
        self.rows: list[list[int]] = []  #: the kernel's tasks
        self.phases: dict[tuple[Phase | None, bool], _Tasks] = {}  #: in order, by phase and `ahead`
        self.seconds = _ROUND * sum(job.rounds for job in jobs)  #: of a trial's step, at worst
        recorder = Job(Phase.RECORD, Kind("record"), 0, _FULL // 8, 0)
        for key in product((*order.phases, None), (True, False)):
            own, first = [job for job in (*jobs, recorder) if (job.phase, job.ahead) == key], len(self.rows)
            if own:
                longest = max([self._deal(job) for job in own])
                self.phases[key] = _Tasks(first, len(self.rows) - first, longest, {job.due for job in own})

    def _deal(self, job: Job) -> float:
        """Append a job's tasks, and return the seconds of each at worst."""
        needed = math.ceil(_ROUND * job.rounds / launch.LONGEST) if job.kind.job == "rule" or job.shares > 1 else 1
        tasks = 1 if self.whole_trials else max(min(job.shares, _FULL // max(self.trials, 1)), needed, 1)
        fan_shares = min(job.fan_shares, tasks)
        shares = tasks // fan_shares
        common = {"kind": self.kinds.index(job.kind), "header": job.header, "shares": shares, "fan_shares": fan_shares}
        self.rows += [Task.row(share=k % shares, fan_share=k // shares, **common) for k in range(shares * fan_shares)]
        return _ROUND * (1 + job.rounds / (shares * fan_shares))

    def _spread(self, tasks: _Tasks, step: int) -> list[Launch]:
        room = launch.programs_at_once(tasks.seconds)
        return [
            Launch(programs, trials, tasks.first + first_task, 1, first_trial, step, 1)
            for first_task, programs in launch.pieces(tasks.number, room)
            for first_trial, trials in launch.pieces(self.trials, room // programs)
        ]

    def steps(self, clock: int, steps: int, intervals: set[int], recorded: int) -> Iterator[tuple[int, list[Launch]]]:
        """Some steps at a time, with their launches. The call records at `intervals`, in so many rounds at most."""
        recorder = self.phases[Phase.RECORD, False]
        phases = [tasks for (phase, _), tasks in self.phases.items() if phase is not None]
        if self.whole_trials:
            seconds = self.seconds + _ROUND * recorded
            groups = list(launch.pieces(self.trials, launch.programs_at_once(seconds)))
            tasks = sum(own.number for own in phases) - (phases[-1] is recorder and not intervals)
            for first, count in launch.pieces(steps, launch.steps_at_once(seconds, self.trials)):
                yield count, [Launch(1, trials, 0, tasks, first_trial, first, count) for first_trial, trials in groups]
            return
        due = {(interval, -clock) for interval in intervals}
        phases[phases.index(recorder)] = recorder._replace(seconds=_ROUND * (1 + recorded / recorder.number), due=due)
        planned = [(tasks.due, self._spread(tasks, 0)) for tasks in phases]
        for step in range(steps):
            now = []
            for due, launches in planned:
                if any((clock + step + offset + 1) % period == 0 for period, offset in due):
                    now += [each._replace(first_step=step) for each in launches]
            yield 1, now

    def end_of_call(self) -> list[Launch]:
        return self._spread(self.phases[None, False], 0) if (None, False) in self.phases else []
