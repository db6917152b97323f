"""The three kinds of operation that a cycle consists of, and the arrays that they work on."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from cortorch.engine.graph import Code, Column, Graph, Node, Place

ALIGNED = 16  #: values, which fill the widest register


class Region(IntEnum):
    """The parts of the flat array. Each of the cycles that run side by side has the last two for itself."""

    HELD = 0  #: copies of the parts' tensors, end to end
    NUMBERS = 1
    SHARED = 2
    OWN = 3
    SCRATCH = 4


class Array(NamedTuple):
    """Rows of values that lie side by side. They start as zeros."""

    region: Region
    block: int  #: differs between arrays that are made one by one
    offset: int
    stride: int = 0  #: from row to row

    def at(self, row: int = 0, lane: int = 0) -> Array:
        return self._replace(offset=self.offset + row * self.stride + lane)

    def row(self, number: int = 0) -> Array:
        """One row, in the place of each."""
        return self.at(number)._replace(stride=0)


class Map(NamedTuple):
    """An element-wise program, whose POOLS run along each row. Its "time" is the row's number.

    A "shared" column has one value in a row, and an "own" one has one for each lane.
    """

    code: Code
    arrays: tuple[Array, ...]
    numbers: Array
    rows: int
    lanes: int
    network: int = 0  #: whose key its noise has
    first_unit: int = 0  #: its first lane's number, for the noise


class Product(NamedTuple):
    """out[i, j] is the sum over the rows of left[row, i] × right[row, j]. Most of `left` may be 0."""

    left: Array
    right: Array
    out: Array
    rows: int
    lefts: int
    rights: int


class Segment(NamedTuple):
    matrix: Array  #: a row for each unit, filled up with zeros to its stride
    source: Array  #: a row for each step
    width: int


class Band(NamedTuple):
    """In each step, a port gets its constant input and its segments' products."""

    port: Array
    constant: Array
    segments: list[Segment]
    units: int


class Step(NamedTuple):
    """A column's."""

    bands: list[Band]
    map: Map


def aligned(size: int) -> int:
    return -(-size // ALIGNED) * ALIGNED


class Memory:
    """Hands out arrays."""

    def __init__(self) -> None:
        self.sizes = dict.fromkeys(Region, 0)  #: the most that each region has needed
        self.tensors: dict[int, tuple[Tensor, Array]] = {}  #: those of Region.HELD, in order
        self.numbers: list[float] = []
        self._used = dict.fromkeys(Region, 0)
        self._blocks = 0

    def new(self, region: Region, lanes: int, rows: int = 1) -> Array:
        array = Array(region, self._blocks, self._used[region], lanes * (rows > 1))
        self._blocks += 1
        self._used[region] += rows * lanes if region <= Region.NUMBERS else aligned(rows * lanes)
        self.sizes[region] = max(self.sizes[region], self._used[region])
        return array

    def free_scratch(self) -> None:
        self._used[Region.SCRATCH] = 0

    def held(self, tensor: Tensor) -> Array:
        if id(tensor) not in self.tensors:
            self.tensors[id(tensor)] = tensor, self.new(Region.HELD, tensor.numel())
        return self.tensors[id(tensor)][1]

    def constants(self, *numbers: float) -> Array:
        self.numbers += numbers
        return self.new(Region.NUMBERS, len(numbers))


class Draft(Graph):
    """A `Map` that is being put together."""

    def read(self, array: Array, place: Place = "own") -> int:
        return self.add(Node("read", (), self._column(array, place)))

    def _column(self, array: Array, place: Place) -> int:
        source: Any = array, place
        return self.column(source, Column(place))

    def copied(self, node: Node, args: tuple[int, ...], numbers: tuple[float, ...], dt: float) -> int:
        """A traced program's node that is no read, on these `args`."""
        if node.op == "number":
            return self.number(numbers[node.slot])
        made = self.add(Node("pool_sum" if node.op == "source_sum" else node.op, args, node.slot))
        return self.apply("mul", made, self.number(dt)) if node.op == "time" else made

    def map(self, memory: Memory, stores: Mapping[tuple[Array, Place], int], rows: int, lanes: int) -> Map:
        program = self.finish("neurons", {self._column(*where): self.as_number(node) for where, node in stores.items()})
        sources: Any = program.sources
        return Map(program.code, tuple(array for array, _ in sources), memory.constants(*program.numbers), rows, lanes)


def copy(memory: Memory, origin: Array, to: Array, rows: int, lanes: int, place: Place = "own") -> Map:
    draft = Draft()
    return draft.map(memory, {(to, "own"): draft.read(origin, place)}, rows, lanes)
