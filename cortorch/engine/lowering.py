"""Finding the cheapest way to run an ``on_step``, from its traced program.

What depends on the source alone, or on the target alone, is worked out once for each neuron, as a *term*. The sweep
over the synapses is then left with little more than a product. Where the result is a sum of weight × f(source) ×
g(target), and nothing is stored, a batch can go to a matrix product instead.
"""

from __future__ import annotations

from typing import NamedTuple

from cortorch.engine.graph import SINK, Column, Graph, Node, Place, Program
from cortorch.functional.keys import WEIGHT, Key

_OF_EACH = ("uniform", "poisson", "age")  # a stamp is no number that a term could hold
_MOST_PRODUCTS = 4
_SIDES: tuple[Place, ...] = ("source", "target")


class Lowered(NamedTuple):
    """The term number k of a side is the array Key("source term", k) or Key("target term", k)."""

    terms: dict[Place, Program]  #: by side, the program over its neurons that fills them
    sweep: Program | None  #: None if what is sent is the sum over k of target term k × (weights @ source term k)


class _Product(NamedTuple):
    has_weight: bool
    source: int | None  #: a node, or None for 1
    target: int | None


class _Rebuilt(Graph):
    """A program's graph, open to new nodes."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        code = program.code
        self.columns, self.sources, self.numbers = list(code.columns), list(program.sources), list(program.numbers)
        self.at: list[int] = []  #: the number that each of the program's nodes has here
        for op, args, slot in code.nodes:
            self.at.append(self.add(Node(op, tuple(self.at[arg] for arg in args), slot)))

    def depends_on(self) -> list[frozenset[Place]]:
        found: list[frozenset[Place]] = []
        for op, args, slot in self.nodes:
            own: set[Place] = {"own"} if op in _OF_EACH else {self.columns[slot].place} if op == "read" else set()
            found.append(frozenset(own - {"shared"}).union(*(found[arg] for arg in args)))
        return found

    def term(self, side: Place, number: int) -> int:
        self.columns.append(Column(side))
        self.sources.append(Key(f"{side} term", str(number)))
        return len(self.columns) - 1

    def over_neurons(self, side: Place, nodes: list[int]) -> Program:
        stores = {self.term(side, number): self.as_number(node) for number, node in enumerate(nodes)}
        program = self.finish("neurons", stores)
        columns = tuple(Column("own") if column.place == side else column for column in program.code.columns)
        return program._replace(code=program.code._replace(columns=columns))


def hoisted(program: Program, sides: tuple[Place, ...] = _SIDES) -> Lowered:
    """With the terms of these `sides` taken out of the sweep."""
    code, graph = program.code, _Rebuilt(program)
    depends = graph.depends_on()
    results = [node for _, node in code.stores] + ([] if code.result is None else [code.result])
    needed = {graph.at[node] for node in results}
    needed |= {arg for k, node in enumerate(graph.nodes) for arg in node.args if depends[arg] != depends[k]}
    terms: dict[Place, Program] = {}
    replaced: dict[int, tuple[Place, int]] = {}
    for side in sides:
        if nodes := [k for k in sorted(needed) if depends[k] == {side} and graph.nodes[k].op != "read"]:
            terms[side] = graph.over_neurons(side, nodes)
            replaced |= {node: (side, number) for number, node in enumerate(nodes)}

    sweep = _Rebuilt(program._replace(code=code._replace(nodes=())))
    at: list[int] = []
    for number, (op, args, slot) in enumerate(graph.nodes[: len(depends)]):
        if number in replaced:
            read = sweep.add(Node("read", (), sweep.term(*replaced[number])))
            at.append(sweep.as_mask(read) if graph.is_mask(number) else read)
        else:
            at.append(sweep.add(Node(op, tuple(at[arg] for arg in args), slot)))
    moved = [at[number] for number in graph.at]
    stores, watched = {column: moved[node] for column, node in code.stores}, [moved[node] for node in code.watched]
    result = None if code.result is None else moved[code.result]
    return Lowered(terms, sweep.finish(code.loop, stores, result, code.sink, watched))


def _products(graph: _Rebuilt, result: int) -> list[_Product] | None:
    """`result` as a sum of products, or None if it is none."""
    depends = graph.depends_on()

    def times(a: int | None, b: int | None) -> int | None:
        return a if b is None else b if a is None else graph.apply("mul", a, b)

    def negated(products: list[_Product]) -> list[_Product]:
        return [each._replace(target=times(each.target, graph.number(-1))) for each in products]

    def expand(number: int) -> list[_Product] | None:
        op, args, slot = graph.nodes[number]
        if op == "read" and isinstance(source := graph.sources[slot], Key) and source == WEIGHT:
            return [_Product(True, None, None)]
        if depends[number] <= {"source"}:
            return [_Product(False, number, None)]
        if depends[number] == {"target"}:
            return [_Product(False, None, number)]
        parts = [expand(arg) for arg in args] if op in ("add", "sub", "mul", "div", "neg") else [None]
        if parts[0] is None or parts[-1] is None:
            return None
        first, second = parts[0], parts[-1]
        if op == "div":
            if len(second) != 1 or second[0].has_weight:
                return None
            inverse = (None if node is None else graph.apply("div", graph.number(1), node) for node in second[0][1:])
            op, second = "mul", [_Product(False, *inverse)]
        if op != "mul":
            found = negated(first) if op == "neg" else first + (second if op == "add" else negated(second))
        elif any(a.has_weight and b.has_weight for a in first for b in second):
            return None
        else:
            pairs = [(a, b) for a in first for b in second]
            found = [_Product(a[0] or b[0], times(a.source, b.source), times(a.target, b.target)) for a, b in pairs]
        return found if len(found) <= _MOST_PRODUCTS else None

    found = expand(result)
    return found if found and all(product.has_weight for product in found) else None


def as_products(program: Program) -> Lowered | None:
    """None if it stores something, or is no sum of products."""
    code, graph = program.code, _Rebuilt(program)
    if code.stores or code.result is None or (products := _products(graph, graph.at[code.result])) is None:
        return None
    one, terms = graph.number(1), {}
    for side in _SIDES:
        factors = [getattr(product, side) for product in products]
        terms[side] = graph.over_neurons(side, [one if node is None else node for node in factors])
    return Lowered(terms, None)


def scales_its_source(program: Program) -> bool:
    """Whether it sends weight × f(source), with nothing of the target's or the synapse's own, and stores nothing."""
    code = program.code
    only_settings = all(
        source in (WEIGHT, SINK) if isinstance(source, Key) and column.place != "source" else column.place != "own"
        for source, column in zip(program.sources, code.columns, strict=True)
    )
    return only_settings and as_products(program) is not None
