"""The launches of a call."""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch.kernels.columns import Learned, Settings, Wiring
from cortorch.kernels.cuda import launch
from cortorch.kernels.cuda.columns.dynamics import SCRATCH_ROWS, cycles_kernel
from cortorch.kernels.cuda.columns.layout import BLOCK, TILE, layout_of
from cortorch.kernels.cuda.columns.learning import adapt_kernel, fold_kernel, learn_kernel

_BATCH = 16  # frozen cycles in one matrix product
_MANY = 256  # frozen cycles from which that is worth it. Fewer reach more multiprocessors one by one.
_SPREAD = 2**19  # multiply-adds in a step, from which two launches take less time than one program
_ENOUGH = 64  # programs that make it pointless to share out the units
_SCRATCH = 2**26  # values

Triple = tuple[Tensor, Tensor, Tensor]


class _Call:
    """Some networks and their cycles. Every tensor's first axis is the network."""

    def __init__(
        self, wiring: Wiring, settings: Settings, learned: Learned, given: Triple, out: Triple, literal: bool
    ) -> None:
        self.wiring, self.layout = wiring, layout_of(wiring)
        self.settings, self.learned, self.literal = settings, learned, literal
        self.x, self.bias, self.keys = given
        self.final, self.mean, self.course = out
        self.networks, self.cycles, self.inputs = self.x.shape
        self.size, self.steps, self.projections = learned.theta.shape[1], len(wiring.rhythms), len(wiring.routes)
        self.matrix = self.x.new_empty(self.networks, self.layout.matrix_size)
        self.poison = (self.x * 0).sum(2)  # 0 for a cycle whose input is finite, and NaN for any other
        if self.bias.numel():
            self.poison += (self.bias * 0).sum(2)

    def fold(self) -> None:
        layout, weight = self.layout, self.learned.weight
        tables = (layout.fold_tiles, layout.order, layout.links, layout.runs, layout.bands)
        arrays = [self.settings.projections, weight, self.matrix.zero_()]
        sizes = [self.projections, weight.shape[1], layout.matrix_size // BLOCK.value]
        launch.launch(fold_kernel, (len(layout.fold_tiles), self.networks), *tables, *arrays, *sizes)

    def settle(self, first: int, count: int, rows: int, course: Tensor) -> None:
        """Take `count` cycles through their steps, `rows` to a program. `course` begins at the `first` of them."""
        wiring, layout, tiles = self.wiring, self.layout, -(-count // rows)
        scratch = self.x.new_empty(self.networks, tiles * rows, SCRATCH_ROWS.value * self.size)
        arrays = [layout.bands, wiring.starts, layout.column_of, wiring.rhythms]
        arrays += [self.settings.units, self.learned.theta, self.matrix]
        arrays += [self.x, self.bias, self.keys, self.final, self.mean, course, scratch]
        course_stride = course.stride(0) // (self.steps * self.size)
        sizes = [self.cycles, self.steps, len(wiring.sizes), self.inputs, self.size, wiring.widest]
        sizes += [layout.matrix_size // BLOCK.value, course_stride]
        flags = {"LITERAL": self.literal, "BIAS": self.bias.numel() > 0, "RECORD": course.numel() > 0, "ROWS": rows}

        def start(shares: int, step: int, steps: int, gather: bool, advance: bool) -> None:
            share, grid = (first, first + count, step, step + steps), (shares, tiles, self.networks)
            launch.launch(cycles_kernel, grid, *arrays, *share, *sizes, **flags, GATHER=gather, ADVANCE=advance)

        seconds, programs = step_seconds(wiring, rows), tiles * self.networks
        if seconds <= launch.LONGEST and (layout.recurrent_size * rows < _SPREAD or programs >= _ENOUGH):
            for step, steps in launch.pieces(self.steps, launch.steps_at_once(seconds, programs)):
                start(1, step, steps, gather=True, advance=True)
            return
        blocks = -(-self.size // BLOCK.value)
        for step in range(self.steps):
            start(2 * blocks, step, 1, gather=True, advance=False)
            start(blocks, step, 1, gather=False, advance=True)

    def learn(self, cycle: int, course: Tensor) -> None:
        layout, learned, rules = self.layout, self.learned, self.settings.projections
        gates = (learned.floor, learned.ceiling, learned.updates)
        course_stride = course.stride(0) // (self.steps * self.size)
        room = launch.programs_at_once(TILE.value * layout.widest_link * self.steps * launch.MULTIPLY_ADD)
        for tiles in layout.learn_tiles.split(max(room // self.networks, 1)):
            scratch = self.x.new_empty(self.networks, len(tiles), self.steps, TILE.value)
            arrays = [tiles, layout.order, layout.links, self.wiring.sources, rules, learned.weight, *gates]
            arrays += [self.x, self.poison, course, scratch]
            sizes = [cycle, self.cycles, course_stride, self.steps, self.inputs, self.size, self.projections]
            sizes += [learned.weight.shape[1], learned.floor.shape[1]]
            launch.launch(learn_kernel, (len(tiles), self.networks), *arrays, *sizes)
        arrays = [layout.links, self.settings.units, rules, learned.theta, *gates, self.poison, self.mean]
        sizes = [cycle, self.cycles, self.size, self.projections, learned.floor.shape[1]]
        launch.launch(adapt_kernel, (self.projections + 1, self.networks), *arrays, *sizes)

    def run_learning(self) -> None:
        recorded = self.course.numel() > 0
        latest = self.x.new_empty(self.networks, int(not recorded), self.steps, self.size)
        for cycle in range(self.cycles):
            course = self.course[:, cycle:] if recorded else latest
            self.fold()
            self.settle(cycle, 1, 1, course)
            self.learn(cycle, course)

    def run_frozen(self) -> None:
        self.fold()
        rows = _BATCH if self.cycles * self.networks >= _MANY and self.cycles >= _BATCH else 1
        tiles = launch.programs_at_once(step_seconds(self.wiring, rows))
        tiles = min(tiles, _SCRATCH // (rows * SCRATCH_ROWS.value * self.size))
        for first, count in launch.pieces(self.cycles, rows * max(tiles // self.networks, 1)):
            self.settle(first, count, rows, self.course[:, first:])


def step_seconds(wiring: Wiring, rows: int) -> float:
    """What one program takes for a step of `rows` cycles at worst, which is the first: that one has the inputs too."""
    return 2e-5 + rows * layout_of(wiring).matrix_size * launch.MULTIPLY_ADD * (1 if rows > 1 else 4)


def run(
    wiring: Wiring, settings: Settings, learned: Learned, given: Triple, out: Triple, literal: bool, learning: bool
) -> None:
    """As on the CPU."""
    if not given[0].shape[1]:
        return
    for first, count in launch.pieces(len(given[0]), launch.programs_at_once(step_seconds(wiring, _BATCH))):
        parts = [[tensor[first : first + count] for tensor in group] for group in (settings, learned, given, out)]
        call = _Call(wiring, Settings(*parts[0]), Learned(*parts[1]), tuple(parts[2]), tuple(parts[3]), literal)  # type: ignore[arg-type]
        torch._foreach_zero_([call.final, call.mean])
        call.run_learning() if learning else call.run_frozen()
        call.final += call.poison[..., None]
        call.mean += call.poison[..., None]
