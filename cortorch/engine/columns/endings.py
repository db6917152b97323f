"""A traced ``on_settled`` as operations. Each value is worked out over the axes that it depends on, and no more."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from itertools import accumulate

from torch import Tensor

from cortorch.engine.columns.operations import Array, Draft, Map, Memory, Product, Region, copy
from cortorch.engine.graph import Place, Program
from cortorch.engine.trace.endings import AXES, REDUCED, Axis, axes_by_node, axes_of
from cortorch.functional.keys import Key

#: A key's values, in pieces that lie end to end along its last axis, each with its length.
Pieces = list[tuple[Array, int]]
Shape = tuple[Axis | None, Axis | None]  #: of a map's rows and lanes


def _shape_of(axes: Collection[Axis]) -> Shape:
    inner = [axis for axis in AXES[1:] if axis in axes]
    if "step" in axes:
        return "step", inner[0] if inner else None
    return inner[0] if len(inner) == 2 else None, inner[-1] if inner else None


class Ending:
    """It appends to `operations`."""

    def __init__(
        self,
        memory: Memory,
        program: Program,
        sizes: Mapping[Axis, int],
        dt: float,
        pieces_of: Callable[[Key], Pieces],
        operations: list[Map | Product],
    ) -> None:
        self.memory, self.program, self.sizes, self.dt = memory, program, sizes, dt
        self.pieces_of, self.operations = pieces_of, operations
        columns = zip(program.sources, program.code.columns, strict=True)
        self.column_axes = [axes_of(*column, "source" in sizes) for column in columns]
        self.axes = axes_by_node(program.code.nodes, self.column_axes.__getitem__)
        self.stored: dict[int, Array] = {}  #: by node

    def _size(self, axis: Axis | None) -> int:
        return 1 if axis is None else self.sizes[axis]

    def _new(self, axes: Collection[Axis], region: Region = Region.SCRATCH) -> Array:
        rows, lanes = map(self._size, _shape_of(axes))
        return self.memory.new(region, lanes, rows)

    def _pieces(self, column: int) -> Pieces:
        source, lanes = self.program.sources[column], self._size(_shape_of(self.column_axes[column])[1])
        if isinstance(source, Tensor):
            return [(self.memory.held(source)._replace(stride=lanes * (len(self.column_axes[column]) == 2)), lanes)]
        return self.pieces_of(source)

    def _pieces_of_node(self, node: int) -> Pieces:
        op, _, slot = self.program.code.nodes[node]
        return self._pieces(slot) if op == "read" else [(self.array(node), self._size(_shape_of(self.axes[node])[1]))]

    def array(self, node: int) -> Array:
        """Where a node's values are, once the operations so far have run."""
        if node not in self.stored:
            self.stored[node] = self._work_out(node)
        return self.stored[node]

    def _work_out(self, node: int) -> Array:
        (op, args, slot), axes = self.program.code.nodes[node], self.axes[node]
        if op == "number":
            return self.memory.constants(self.program.numbers[slot])
        if op == "read" and len(pieces := self._pieces(slot)) == 1:
            return pieces[0][0]
        out = self._new(axes)
        if op == "read":
            rows = self._size(_shape_of(axes)[0])
            self.operations += [
                copy(self.memory, each, out.at(0, first), rows, size) for each, size, first in _laid(pieces)
            ]
        elif op == "product":
            lefts = self._size(_shape_of(self.axes[args[0]])[1])
            left, rights = self.array(args[0]), self._pieces_of_node(args[1])
            whole = out._replace(stride=sum(size for _, size in rights))
            for right, size, first in _laid(rights):
                self.operations.append(Product(left, right, whole.at(0, first), self.sizes["step"], lefts, size))
        elif op in REDUCED:
            self._map((next(iter(axes), None), REDUCED[op]), [(node, out, axes)], reducing=node)
        else:
            self._map(_shape_of(axes), [(node, out, axes)])
        return out

    def _seen(self, array: Array, axes: Collection[Axis], shape: Shape) -> tuple[Array, Place]:
        """As a map of this shape sees it."""
        stride = 0 if shape[0] not in axes else array.stride if _shape_of(axes)[0] else 1
        return array._replace(stride=stride), "own" if shape[1] in axes else "shared"

    def _map(
        self,
        shape: Shape,
        stores: list[tuple[int, Array, Collection[Axis]]],
        reducing: int | None = None,
        guard: Array | None = None,
    ) -> None:
        """Store each node in an array of those axes. Where the `guard` is 0, the array keeps what it had."""
        draft, made = Draft(), dict[int, int]()

        def is_within(number: int) -> bool:
            op = self.program.code.nodes[number].op
            if op not in REDUCED or number == reducing:
                return op != "read"
            return REDUCED[op] == shape[1] and self.axes[number] == {shape[0]} - {None} and op != "product"

        def visit(number: int) -> int:
            if number not in made and is_within(number):
                node = self.program.code.nodes[number]
                made[number] = draft.copied(node, tuple(map(visit, node.args)), self.program.numbers, self.dt)
            elif number not in made:
                made[number] = draft.read(*self._seen(self.array(number), self.axes[number], shape))
            return made[number]

        results = {self._seen(array, axes, shape): visit(node) for node, array, axes in stores}
        if guard is not None:
            for where, node in results.items():
                results[where] = draft.apply("select", draft.read(guard, "shared"), node, draft.read(*where))
        self.operations.append(draft.map(self.memory, results, *map(self._size, shape)))

    def send(self) -> Array:
        """For an on_step whose result is summed over each target's sources. That is kept for the whole cycle."""
        assert self.program.code.result is not None
        out = self.memory.new(Region.OWN, self.sizes["target"])
        each_target: list[Axis] = ["target"]
        self._map(("target", "source"), [(self.program.code.result, out, each_target)], self.program.code.result)
        return out

    def learn(self, guard: Array | None) -> None:
        """All that is to be stored is worked out first, so the weights' map reads the learned values of before."""
        stores = [(node, self._pieces(k)[0][0], self.column_axes[k]) for k, node in self.program.code.stores]
        last = []
        for shape in (("target", "source"), (None, "target")):
            if own := [store for store in stores if (len(store[2]) == 2) == (shape[0] is not None)]:
                self._map(shape, own, guard=guard)  # type: ignore[arg-type]
                last.append(self.operations.pop())
        self.operations += last


def _laid(pieces: Pieces) -> list[tuple[Array, int, int]]:
    """With where each begins."""
    firsts = accumulate((size for _, size in pieces), initial=0)
    return [(array, size, first) for (array, size), first in zip(pieces, firsts, strict=False)]
