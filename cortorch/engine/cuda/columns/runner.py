"""The tables and the launches of a plan, and running its cycles."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._util.devices import send
from cortorch.engine.columns.operations import Array, Map, Product, Region, Step
from cortorch.engine.columns.plan import Plan
from cortorch.engine.columns.session import Run, starts_of
from cortorch.engine.columns.spec import Activities
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.columns import printer
from cortorch.engine.cuda.columns.common import (
    BATCH,
    MAP_ROWS,
    TILE,
    UNITS,
    WARPS,
    Band,
    Operation,
    Task,
    product_kernel,
)
from cortorch.engine.replay.recording import Changed, Recording, can_replay, modes, record
from cortorch.functional.noise import GOLDEN

_KIND = "ColumnNetwork's cycle"
_MOST_VALUES = 2**26  # of the cycles that run side by side
_MOST_STEPS = 2000  # in a graph
_PATIENCE = 3  # plain cycles before one is captured


class _Launch(NamedTuple):
    kernel: Any
    first_task: int
    tasks: int


def _waves(operations: Sequence[Map | Product]) -> list[list[Map | Product]]:
    """Each comes after those that write what it reads, or read what it writes. No two write the same values."""
    written, read, waves = (
        defaultdict[int, int](int),
        defaultdict[int, int](int),
        defaultdict[int, list[Map | Product]](list),
    )
    for each in operations:
        if isinstance(each, Map):
            reads = [each.arrays[node.slot] for node in each.code.nodes if node.op == "read"]
            writes = [each.arrays[slot] for slot, _ in each.code.stores]
        else:
            reads, writes = [each.left, each.right], [each.out]
        wave = 1 + max(
            [*(written[array.block] for array in reads), *(read[array.block] for array in writes)], default=0
        )
        for last, arrays in ((read, reads), (written, writes)):
            last.update({array.block: max(wave, last[array.block]) for array in arrays})
        waves[wave].append(each)
    return [waves[wave] for wave in sorted(waves)]


class Runner:
    def __init__(self, plan: Plan, like: Tensor) -> None:
        self.plan, self.device, self.starts = plan, like.device, starts_of(plan)
        self.own_size = self.starts[-1] - self.starts[Region.OWN]
        self._table: list[int] = []
        self.setup, self.begin, self.end = (self._lay_stage(stage) for stage in (plan.setup, plan.begin, plan.end))
        kinds = [self._kind_of(step) for step in plan.each_step]
        distinct, places = tuple(dict.fromkeys(kinds)), list(map(self._lay_step, plan.each_step))
        self.steps: dict[int, _Launch] = {}  #: by the cycles of a program
        for rows, units in UNITS.items():
            tasks = [
                Task.row(operation=place, first_lane=first, kind=distinct.index(kind))
                for step, kind, place in zip(plan.each_step, kinds, places, strict=True)
                for first in range(0, step.map.lanes, units)
            ]
            self.steps[rows] = self._lay_tasks(printer.step_kernel(distinct), tasks)
        waiting = [step.map._replace(rows=1) for step, kind in zip(plan.each_step, kinds, strict=True) if kind.waits]
        self.after_step = self._lay_wave(waiting)
        self.table = send(torch.tensor(self._table, dtype=torch.int64, device="cpu"), self.device)

        self._lock = threading.Lock()
        self._kept: tuple[object, Tensor, Tensor] | None = None  # the arena and the keys of cycles in order
        self._graph: Recording | None = None
        self._plain_cycles = 0

    def _append(self, *fields: int) -> int:
        self._table += fields
        return len(self._table) - len(fields)

    def _offset(self, array: Array) -> int:
        return self.starts[array.region] + array.offset

    def _places(self, *arrays: Array) -> list[int]:
        return [
            k for each in arrays for k in (self._offset(each), each.stride, self.own_size * (each.region >= Region.OWN))
        ]

    def _lay_map(self, each: Map) -> int:
        noise = {"network": each.network, "salt": each.first_unit * GOLDEN % 2**32}
        row = Operation.row(rows=each.rows, lanes=each.lanes, numbers=self._offset(each.numbers), **noise)
        return self._append(*row, *self._places(*each.arrays))

    def _kind_of(self, step: Step) -> printer.Kind:
        return printer.Kind(step.map.code, tuple(step.map.arrays.index(band.port) for band in step.bands))

    def _lay_step(self, step: Step) -> int:
        bands = []
        for port, constant, segments, _ in step.bands:
            first = self._append(
                *(k for each in segments for k in (each.width, *self._places(each.matrix, each.source)))
            )
            bands += [*Band.row(first_segment=first, segments=len(segments)), *self._places(port, constant)]
        place = self._lay_map(step.map)
        self._append(*bands)
        return place

    def _lay_tasks(self, kernel: Any, tasks: list[list[int]]) -> _Launch:
        return _Launch(kernel, self._append(*(field for task in tasks for field in task)), len(tasks))

    def _lay_wave(self, operations: Sequence[Map | Product]) -> list[_Launch]:
        tasks: dict[Any, list[list[int]]] = defaultdict(list)
        for each in operations:
            if isinstance(each, Map):
                place, firsts = self._lay_map(each), range(0, each.rows, MAP_ROWS.value)
                tasks[printer.map_kernel(each.code)] += [Task.row(operation=place, first_row=k) for k in firsts]
            else:
                row = Operation.row(rows=each.rows, lanes=each.lefts, rights=each.rights)
                place = self._append(*row, *self._places(each.left, each.right, each.out))
                tiles = product(range(0, each.lefts, TILE.value), range(0, each.rights, TILE.value))
                tasks[product_kernel] += [Task.row(operation=place, first_row=i, first_lane=j) for i, j in tiles]
        return [self._lay_tasks(*each) for each in tasks.items()]

    def _lay_stage(self, operations: Sequence[Map | Product]) -> list[_Launch]:
        return [each for wave in _waves(operations) for each in self._lay_wave(wave)]

    def _new_arena(self, slots: int) -> Tensor:
        return torch.zeros(self.starts[Region.OWN] + slots * self.own_size, dtype=torch.float32, device=self.device)

    @contextmanager
    def open(self, cycles: int) -> Iterator[tuple[Tensor, Run]]:
        """Cycles in order keep their arena from call to call, because their graph holds its address."""
        if not self.plan.in_order or not can_replay(_KIND, self.device) or not self._lock.acquire(blocking=False):
            most = min(_MOST_VALUES // self.own_size, launch.MOST_IN_GRID)
            arena = self._new_arena(1 if self.plan.in_order else max(min(cycles, most), 1))
            yield arena, partial(self._run, arena, None)
            return
        try:
            if self._kept is None or self._kept[0] != modes(self.device):
                keys = torch.zeros(1, len(self.plan.specs), dtype=torch.long, device=self.device)
                self._kept, self._graph, self._plain_cycles = (modes(self.device), self._new_arena(1), keys), None, 0
            yield self._kept[1], partial(self._run, *self._kept[1:])
        finally:
            self._lock.release()

    def _launch(self, launches: Sequence[_Launch], arena: Tensor, keys: Tensor, step: int = 0, **tile: int) -> None:
        slots, networks = keys.shape
        for kernel, first_task, tasks in launches:
            grid = tasks, -(-slots // tile.get("ROWS", 1))
            launch.launch(
                kernel, grid, arena, self.table, keys, first_task, step, slots, networks, num_warps=WARPS, **tile
            )

    def _cycle(self, arena: Tensor, keys: Tensor) -> list[Tensor]:
        rows = BATCH if len(keys) >= BATCH else 1
        self._launch(self.begin, arena, keys)
        for step in range(self.plan.steps):
            self._launch([self.steps[rows]], arena, keys, step, ROWS=rows, UNITS=UNITS[rows])
            self._launch(self.after_step, arena, keys, step)
        self._launch(self.end, arena, keys)
        return []

    def _kept_cycle(self, arena: Tensor, keys: Tensor) -> None:
        if self._graph is not None:
            self._graph.replay()
            return
        self._plain_cycles += 1
        if self._plain_cycles == _PATIENCE and self.plan.steps <= _MOST_STEPS:
            self._graph = record(_KIND, self.device, partial(self._cycle, arena, keys), [], Changed([arena], []))[1]
        else:
            self._cycle(arena, keys)

    def _run(
        self, arena: Tensor, kept_keys: Tensor | None, given: Tensor, keys: Tensor, out: Activities, sets_up: bool
    ) -> None:
        plan, slots = self.plan, arena[self.starts[Region.OWN] :].view(-1, self.own_size)

        def own(array: Array, size: int) -> Tensor:
            return slots[:, array.offset : array.offset + size]

        taken = own(plan.given, plan.width)
        found = [own(plan.course.at(plan.steps), plan.units), own(plan.total, plan.units)]
        found += [own(plan.course.at(1), plan.steps * plan.units).unflatten(1, (plan.steps, -1))] * bool(
            len(out.course)
        )
        if sets_up:
            self._launch(self.setup, arena, keys[:1])
        for first, count in launch.pieces(len(given), len(slots)):
            now = slice(first, first + count)
            taken[:count] = given[now]
            if kept_keys is None:
                self._cycle(arena, keys[now])
            else:
                self._kept_cycle(arena, kept_keys.copy_(keys[now]))
            for to, values in zip(out, found, strict=False):
                to[now] = values[:count]
