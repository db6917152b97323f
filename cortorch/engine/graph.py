"""The graph of one element-wise computation.

A finished graph has two halves. `Code` is its structure: operations from a fixed set, and small integers.
`Program` adds the numbers and arrays that fill the code's slots. Only the code is printed, so a changed number
compiles nothing, and no name of a user's can reach generated source.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from cortorch.functional.keys import Key

#: Whose value an array holds: each neuron's or synapse's own, that of a synapse's source or target, or one for all.
#: A "tap" is a weight that the synapses at one place of each window share.
Place = Literal["own", "source", "target", "shared", "tap"]
#: What a loop visits: a range of neurons; the synapses that spikes arrive at; those onto a neuron that fired; the
#: neurons that fired; all synapses, at a period's end; or for an on_step all synapses, by their layout.
Loop = Literal[
    "neurons", "arrivals", "incoming", "fired", "synapses", "rows", "columns", "listed", "windows", "largest"
]
#: The last is windows too, whose targets each get the largest of what is sent.
ON_STEP: tuple[Loop, ...] = ("rows", "columns", "listed", "windows", "largest")

COMPARISONS = ("less", "less_equal", "equal", "unequal")
AGE_COMPARISONS = {"less": "younger", "less_equal": "no_older"}  #: of two "since" nodes, done on their whole steps
POOLS = ("pool_max", "pool_sum")  #: over all the neurons of a population
LOGIC = ("both", "either", "invert")
_OF_EACH = ("uniform", "poisson", "age")  # a stamp is no number that a term could hold
SINK = Key("port", "")  #: stands for the port that a projection or a drive feeds


class Node(NamedTuple):
    """An operation on earlier nodes. Beside the lists above, and the arithmetic that `symbols` names, there are:

    - "read" and "age": the value, or the steps since the stamp, in column `slot`
    - "number": the number in `slot`; and "zero", "time" and "now", which is the stamp of this step
    - "uniform" and "poisson": draw number `slot`; and "bell", whose operand is that draw's "uniform"
    - "decay": exp(-number × age), for the number in `slot`
    - "since": an age in ms
    - "select" and "from_mask"
    """

    op: str
    args: tuple[int, ...] = ()
    slot: int = 0


class Column(NamedTuple):
    place: Place
    stamps: bool = False  #: it holds int32 steps


class Code(NamedTuple):
    loop: Loop
    columns: tuple[Column, ...]
    nodes: tuple[Node, ...]
    stores: tuple[tuple[int, int], ...]  #: a column, and the node that is written to it
    result: int | None  #: the spikes of a neuron, as a mask; or what an arrival delivers
    sink: int | None  #: the column that deliveries are added to
    watched: tuple[int, ...]  #: nodes that must stay finite
    alarms: tuple[int, ...]  #: masks that the user wants to hear of

    @property
    def is_constant(self) -> bool:
        """Whether it stores nothing, and gives the same result for all."""
        varying = (node for node in self.nodes if node.op == "read" and self.columns[node.slot].place != "shared")
        return not (self.stores or any(varying) or self.uses("age", "uniform", "poisson"))

    def ancestors(self, node: int) -> list[int]:
        """`node` and all that it is computed from, in order, short of any reduction's own operand."""
        found = {node}
        for index in reversed(range(node + 1)):
            if index in found and self.nodes[index].op not in POOLS:
                found.update(self.nodes[index].args)
        return sorted(found)

    def uses(self, *ops: str) -> bool:
        return any(node.op in ops for node in self.nodes)


class Program(NamedTuple):
    code: Code
    sources: tuple[Key | Tensor, ...]  #: each column's array: state by its key, or a setting
    numbers: tuple[float, ...]
    messages: tuple[str, ...]  #: of the alarms

    def writes(self, key: Key) -> bool:
        return any(isinstance(source := self.sources[column], Key) and source == key for column, _ in self.code.stores)

    def reads(self, key: Key) -> bool:
        return any(isinstance(source, Key) and source == key for source in self.sources)


class Rule(NamedTuple):
    """A synapse's programs. Those with nothing to do are None."""

    arrival: Program  #: delivers, and applies the rule
    delivery: Program | None  #: only delivers, for a step in which spikes are handled first
    spike: Program | None
    fired: Program | None  #: moves the traces of the targets that fired
    period: Program | None
    step: Program | None = None

    @property
    def events(self) -> tuple[Program | None, ...]:
        return self[:-1]


class Programs(NamedTuple):
    """Those of a whole network."""

    steps: Sequence[Program]  #: by population
    rules: Sequence[Rule]  #: by projection
    drives: Sequence[Program]


class Graph:
    """A graph that is being recorded. Nodes are known by their numbers."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.columns: list[Column] = []
        self.sources: list[Key | Tensor] = []
        self.numbers: list[float] = []
        self._known: dict[Node, int] = {}
        self._columns: dict[Key | int, int] = {}
        self.zero = self.add(Node("zero"))

    def add(self, node: Node) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def column(self, source: Key | Tensor, column: Column) -> int:
        name = id(source) if isinstance(source, Tensor) else source
        if name not in self._columns:
            self._columns[name] = len(self.columns)
            self.columns.append(column)
            self.sources.append(source)
        return self._columns[name]

    def number(self, value: float, op: str = "number", args: tuple[int, ...] = ()) -> int:
        self.numbers.append(float(value))
        return self.add(Node(op, args, len(self.numbers) - 1))

    def depends_on(self) -> list[frozenset[Place]]:
        """By node, whose values it is worked out from."""
        found: list[frozenset[Place]] = []
        for op, args, slot in self.nodes:
            own: set[Place] = {"own"} if op in _OF_EACH else {self.columns[slot].place} if op == "read" else set()
            found.append(frozenset(own - {"shared"}).union(*(found[arg] for arg in args)))
        return found

    def is_mask(self, node: int) -> bool:
        return self.nodes[node].op in (*COMPARISONS, *LOGIC, *AGE_COMPARISONS.values())

    def is_binary(self, node: int) -> bool:
        """Whether a node is a mask turned into 0 and 1, as spikes are."""
        return self.nodes[node].op == "from_mask"

    def as_number(self, node: int) -> int:
        return self.add(Node("from_mask", (node,))) if self.is_mask(node) else node

    def as_mask(self, node: int) -> int:
        if self.is_mask(node):
            return node
        op, args, _ = self.nodes[node]
        if op == "from_mask":
            return args[0]
        return self.add(Node("unequal", (node, self.zero)))

    def apply(self, op: str, *args: int) -> int:
        """A node for `op`, with its arguments converted as it needs them. Work on an unfed port's zero is dropped."""
        if op in LOGIC:
            return self.add(Node(op, tuple(map(self.as_mask, args))))
        if op == "select":
            condition, then, otherwise = self.as_mask(args[0]), self.as_number(args[1]), self.as_number(args[2])
            return then if then == otherwise else self.add(Node(op, (condition, then, otherwise)))
        args = tuple(map(self.as_number, args))
        if op in AGE_COMPARISONS and all(self.nodes[arg].op == "since" for arg in args):
            return self.add(Node(AGE_COMPARISONS[op], tuple(self.nodes[arg].args[0] for arg in args)))
        if op == "mul" and all(map(self.is_binary, args)):
            return self.as_number(self.apply("both", *args))
        if op in ("add", "sub") and args[1] == self.zero:
            return args[0]
        if op == "add" and args[0] == self.zero:
            return args[1]
        if (op in ("mul", "neg") and self.zero in args) or (op == "div" and args[0] == self.zero):
            return self.zero
        return self.add(Node(op, args))

    def finish(
        self,
        loop: Loop,
        stores: Mapping[int, int],
        result: int | None = None,
        sink: int | None = None,
        watched: Sequence[int] = (),
        alarms: Mapping[int, str] | None = None,
    ) -> Program:
        """The program for these outputs, without the nodes, columns and numbers that they do not need."""
        alarms = alarms or {}
        live = {*stores.values(), *watched, *alarms, *([] if result is None else [result])}
        for index in reversed(range(len(self.nodes))):
            if index in live:
                live.update(self.nodes[index].args)

        places: dict[int, int] = {}
        columns: dict[int, int] = {}
        nodes: list[Node] = []
        numbers = []
        for index in sorted(live):
            op, args, slot = self.nodes[index]
            if op in ("read", "age"):
                slot = columns.setdefault(slot, len(columns))
            elif op in ("number", "decay"):
                numbers.append(self.numbers[slot])
                slot = len(numbers) - 1
            places[index] = len(nodes)
            nodes.append(Node(op, tuple(places[arg] for arg in args), slot))
        written = tuple((columns.setdefault(column, len(columns)), places[node]) for column, node in stores.items())
        sink = None if sink is None else columns.setdefault(sink, len(columns))
        code = Code(
            loop,
            tuple(self.columns[column] for column in columns),
            tuple(nodes),
            written,
            None if result is None else places[result],
            sink,
            tuple(places[node] for node in watched),
            tuple(places[node] for node in alarms),
        )
        return Program(code, tuple(self.sources[column] for column in columns), tuple(numbers), tuple(alarms.values()))
