"""The launches of a call."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import Tensor

from cortorch.engine.columns import Activities, Given, Learned, Settings, Wiring
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.columns.dynamics import SCRATCH_ROWS, cycles_kernel
from cortorch.engine.cuda.columns.layout import BLOCK, TILE, layout_of
from cortorch.engine.cuda.columns.learning import adapt_kernel, fold_kernel, learn_kernel

_BATCH = 16  # frozen cycles in one matrix product
_MANY = 256  # frozen cycles from which that is worth it. Fewer reach more multiprocessors one by one.
_SPREAD = 2**19  # multiply-adds in a step, from which two launches take less time than one program
_ENOUGH = 64  # programs that make it pointless to share out the units
_SCRATCH = 2**26  # values

R = TypeVar("R", Settings, Learned, Given, Activities)


class _Call:
    """Some networks and their cycles. Every tensor's first axis is the network."""

    def __init__(
        self, wiring: Wiring, settings: Settings, learned: Learned, given: Given, out: Activities, literal: bool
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
        launch.by_name(
            fold_kernel,
            (len(layout.fold_tiles), self.networks),
            tiles=layout.fold_tiles, order=layout.order, links=layout.links, runs=layout.runs, bands=layout.bands,
            rules=self.settings.projections, weights=weight, matrices=self.matrix.zero_(),
            projections=self.projections, weight_count=weight.shape[1], matrix_size=layout.matrix_size // BLOCK.value,
        )  # fmt: skip

    def settle(self, first: int, count: int, rows: int, course: Tensor) -> None:
        """Take `count` cycles through their steps, `rows` to a program. `course` begins at the `first` of them."""
        wiring, layout, tiles = self.wiring, self.layout, -(-count // rows)
        scratch = self.x.new_empty(self.networks, tiles * rows, SCRATCH_ROWS.value * self.size)

        def start(shares: int, step: int, steps: int, gather: bool, advance: bool) -> None:
            launch.by_name(
                cycles_kernel,
                (shares, tiles, self.networks),
                bands=layout.bands, starts=wiring.starts, column_of=layout.column_of, rhythms=wiring.rhythms,
                units=self.settings.units, thetas=self.learned.theta, matrices=self.matrix,
                xs=self.x, biases=self.bias, keys=self.keys,
                finals=self.final, means=self.mean, courses=course, scratches=scratch,
                first_cycle=first, last_cycle=first + count, first_step=step, last_step=step + steps,
                cycles=self.cycles, steps=self.steps, columns=len(wiring.sizes), inputs=self.inputs, size=self.size,
                widest=wiring.widest, matrix_size=layout.matrix_size // BLOCK.value, course_stride=self._stride(course),
                LITERAL=self.literal, BIAS=self.bias.numel() > 0, RECORD=course.numel() > 0, ROWS=rows,
                GATHER=gather, ADVANCE=advance,
            )  # fmt: skip

        seconds, programs = step_seconds(wiring, rows), tiles * self.networks
        if seconds <= launch.LONGEST and (layout.recurrent_size * rows < _SPREAD or programs >= _ENOUGH):
            for step, steps in launch.pieces(self.steps, launch.steps_at_once(seconds, programs)):
                start(1, step, steps, gather=True, advance=True)
            return
        blocks = -(-self.size // BLOCK.value)
        for step in range(self.steps):
            start(2 * blocks, step, 1, gather=True, advance=False)
            start(blocks, step, 1, gather=False, advance=True)

    def _stride(self, course: Tensor) -> int:
        """The cycles from one network's course to the next one's."""
        return course.stride(0) // (self.steps * self.size)

    def learn(self, cycle: int, course: Tensor) -> None:
        layout, learned = self.layout, self.learned
        common = {
            "links": layout.links, "rules": self.settings.projections, "poisons": self.poison,
            "floors": learned.floor, "ceilings": learned.ceiling, "updates": learned.updates,
        }  # fmt: skip
        sizes = {"cycle": cycle, "cycles": self.cycles, "size": self.size, "projections": self.projections}
        room = launch.programs_at_once(TILE.value * layout.widest_link * self.steps * launch.MULTIPLY_ADD)
        for tiles in layout.learn_tiles.split(max(room // self.networks, 1)):
            launch.by_name(
                learn_kernel,
                (len(tiles), self.networks),
                tiles=tiles, order=layout.order, sources=self.wiring.sources, weights=learned.weight,
                xs=self.x, courses=course, course_stride=self._stride(course),
                all_gates=self.x.new_empty(self.networks, len(tiles), self.steps, TILE.value),
                steps=self.steps, inputs=self.inputs, weight_count=learned.weight.shape[1],
                floor_count=learned.floor.shape[1], **common, **sizes,
            )  # fmt: skip
        launch.by_name(
            adapt_kernel,
            (self.projections + 1, self.networks),
            units=self.settings.units, thetas=learned.theta, means=self.mean,
            floor_count=learned.floor.shape[1], **common, **sizes,
        )  # fmt: skip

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


def _some(record: R, networks: slice) -> R:
    return type(record)(*(tensor[networks] for tensor in record))


def run(
    wiring: Wiring, settings: Settings, learned: Learned, given: Given, out: Activities, literal: bool, learning: bool
) -> None:
    """As on the CPU."""
    if not given.x.shape[1]:
        return
    for first, count in launch.pieces(len(given.x), launch.programs_at_once(step_seconds(wiring, _BATCH))):
        own = slice(first, first + count)
        call = _Call(wiring, _some(settings, own), _some(learned, own), _some(given, own), _some(out, own), literal)
        torch._foreach_zero_([call.final, call.mean])
        call.run_learning() if learning else call.run_frozen()
        call.final += call.poison[..., None]
        call.mean += call.poison[..., None]
