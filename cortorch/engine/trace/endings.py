"""Tracing ``on_settled``, whose values run over steps, targets and sources.

Beside a graph's usual nodes it has "source_sum", over each target's sources, and "product", the sum over the steps of
a value of the targets times one of the sources. The POOLS run over the targets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch import Tensor

from cortorch.engine.graph import POOLS, Column, Node, Program
from cortorch.engine.lowering import factored
from cortorch.engine.trace.programs import SymbolWorld
from cortorch.engine.trace.symbols import Symbol
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key

Axis = Literal["step", "target", "source"]
AXES: tuple[Axis, ...] = ("step", "target", "source")  #: as arrays lie, the outermost first
REDUCED: dict[str, Axis] = {**dict.fromkeys(POOLS, "target"), "source_sum": "source", "product": "step"}
EACH_STEP = " in each step"  #: ends the kind of a key that stands for a whole course
#: By a key's kind. A value that is "learned" for all targets at once, and one that says if "every" holds, has none.
_KINDS: dict[str, tuple[Axis, ...]] = {
    "synapse": ("target", "source"),
    "source": ("source",),
    "state": ("target",),
    "learned": ("target",),
    "source" + EACH_STEP: ("step", "source"),
    "state" + EACH_STEP: ("step", "target"),
}


def axes_of(source: Key | Tensor, column: Column, is_synapse: bool) -> tuple[Axis, ...]:
    if column.place == "shared":
        return ()
    return _KINDS[source.kind if isinstance(source, Key) else "synapse" if is_synapse else "state"]


def axes_by_node(nodes: Sequence[Node], of_column: Callable[[int], Sequence[Axis]]) -> list[frozenset[Axis]]:
    found: list[frozenset[Axis]] = []
    for op, args, slot in nodes:
        own: Sequence[Axis] = of_column(slot) if op == "read" else ("step",) if op == "time" else ()
        found.append(frozenset(own).union(*(found[arg] for arg in args)) - {REDUCED.get(op)})
    return found


class EndingSymbols(SymbolWorld):
    """For a neuron `sources` is 0, and for an on_step the `duration` is None.

    `is_shared` says whether a key has one value for all, and raises for a wrong one."""

    def __init__(
        self, targets: int, sources: int, duration: float | None, like: Tensor, is_shared: Callable[[Key], bool]
    ) -> None:
        def place(key: Key) -> Any:
            known = key._replace(kind=key.kind.removesuffix(EACH_STEP))
            return "shared" if key.kind == "every" or is_shared(known) else "own"

        super().__init__((1, targets * max(sources, 1)), like, place)
        self.source_count, self.duration, self.pools = sources, duration, not sources

    def _axes(self) -> list[frozenset[Axis]]:
        return axes_by_node(self.nodes, lambda k: axes_of(self.sources[k], self.columns[k], bool(self.source_count)))

    def read(self, key: Key) -> Tensor:
        if key in (WEIGHT_SUM, IN_DEGREE):
            return self.sum_by_target(self.read(WEIGHT) if key == WEIGHT_SUM else self.fill(1))
        return super().read(key)

    def time(self) -> Tensor:
        if self.duration is None:
            raise UntraceableError("it reads the time in on_step")
        return self.fill(self.duration)

    def uniform(self, draw: int) -> Tensor:
        raise UntraceableError("it draws noise outside a step")

    def poisson(self, mean: Tensor, draw: int) -> Tensor:
        return self.uniform(draw)

    def each_step(self) -> Any:
        return _EachStep(self)

    def batch_mean(self, values: Tensor) -> Tensor:
        return values

    def every(self, updates: int) -> Tensor:
        return self.read(Key("every", str(updates))) != 0

    def _reduced(self, op: str, name: str, values: Tensor, *other: Axis) -> Tensor:
        node = self.node(values)
        if self._axes()[node] >= {*other}:
            raise UntraceableError(f"s.{name} is given what depends on the {' and the '.join(other)}")
        return Symbol(self, self.add(Node(op, (node,))))

    def source_mean(self, values: Tensor) -> Tensor:
        return self._reduced("source_sum", "source_mean", values, "target") * (1 / self.source_count)

    def sum_by_target(self, values: Tensor) -> Tensor:
        return self._reduced("source_sum", "sum_by_target", values, "target", "step")

    def target_max(self, values: Tensor) -> Tensor:
        return self._reduced("pool_max", "target_max", values, "source")

    def target_sum(self, values: Tensor) -> Tensor:
        return self._reduced("pool_sum", "target_sum", values, "source")

    def step_sum(self, function: Callable[[], Tensor]) -> Tensor:
        node, axes = self.node(function()), self._axes()

        def factor_of(node: int) -> int | None:
            own = axes[node]
            return 0 if "step" not in own else 2 if "source" not in own else 1 if "target" not in own else None

        if (products := factored(self, node, factor_of)) is None:
            raise UntraceableError(
                "s.step_sum is given what is no sum of a few products of a source's and a target's value"
            )
        total, one = self.zero, self.number(1)
        for outer, source, target in products:
            summed = self.add(Node("product", tuple(one if each is None else each for each in (target, source))))
            total = self.apply("add", total, summed if outer is None else self.apply("mul", outer, summed))
        return Symbol(self, total)

    def scales_its_source(self, values: Tensor) -> bool:
        """Whether they are the weight times what depends on the source alone."""
        weight, node, axes = self.stored(WEIGHT), self.node(values), self._axes()
        products = factored(self, node, lambda k: 0 if k == weight else 1 if axes[k] <= {"source"} else None)
        return products is not None and all(product[0] == weight for product in products)

    def program(self, changes: dict[Key, Tensor], result: Tensor | None = None) -> Program:
        stores, axes = self.stores(changes), self._axes()
        for column, node in stores.items():
            if not axes[node] <= {*axes_of(key := self.sources[column], self.columns[column], True)}:
                raise UntraceableError(
                    f"on_settled gives {getattr(key, 'name', key)} more values than it was declared with"
                )
        return self.finish("synapses", stores, None if result is None else self.node(result))


class _EachStep:
    """The same graph, whose neurons' variables are read after each step."""

    def __init__(self, world: EndingSymbols) -> None:
        self._world = world

    def __getattr__(self, name: str) -> Any:
        if name in ("each_step", "batch_mean"):
            raise UntraceableError("s.step_sum holds another, or an s.batch_mean")
        return getattr(self._world, name)

    def read(self, key: Key) -> Tensor:
        return self._world.read(key._replace(kind=key.kind + EACH_STEP) if key.kind in ("source", "state") else key)

    def time(self) -> Tensor:
        return SymbolWorld.time(self._world)
