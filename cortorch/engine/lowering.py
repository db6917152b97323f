"""Finding the cheapest way to run an ``on_step``, from its traced program.

What depends on the source alone, or on the target alone, is worked out once for each neuron, as a *term*. The sweep
over the synapses is then left with little more than a product. Where the result is a sum of weight × f(source) ×
g(target), and nothing is stored, a batch can go to a matrix product instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from cortorch.engine.graph import SINK, Column, Graph, Node, Place, Program
from cortorch.functional.keys import OUTPUT, WEIGHT, Key

_MOST_PRODUCTS = 4
_SIDES: tuple[Place, ...] = ("source", "target")


class Lowered(NamedTuple):
    """The term number k of a side is the array Key("source term", k) or Key("target term", k)."""

    terms: dict[Place, Program]  #: by side, the program over its neurons that fills them
    sweep: Program | None  #: None if what is sent is the sum over k of target term k × (weights @ source term k)


#: A product of three nodes, of which the last two are the source's and the target's. None stands for 1.
Factors = tuple[int | None, ...]
Monomial = tuple[object, ...]  #: the keys that are multiplied. A sum over the sources is ("sum", key).


class _Rebuilt(Graph):
    """A program's graph, open to new nodes."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        code = program.code
        self.columns, self.sources, self.numbers = list(code.columns), list(program.sources), list(program.numbers)
        self.at: list[int] = []  #: the number that each of the program's nodes has here
        for op, args, slot in code.nodes:
            self.at.append(self.add(Node(op, tuple(self.at[arg] for arg in args), slot)))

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


def factored(graph: Graph, result: int, factor_of: Callable[[int], int | None]) -> list[Factors] | None:
    """`result` as a sum of a few products, or None if it is none. `factor_of` says which of the three a node can be."""

    def times(first: Factors, second: Factors) -> Factors:
        pairs = zip(first, second, strict=True)
        return tuple(a if b is None else b if a is None else graph.apply("mul", a, b) for a, b in pairs)

    def negated(products: list[Factors]) -> list[Factors]:
        return [times(each, (None, None, graph.number(-1))) for each in products]

    def expand(number: int) -> list[Factors] | None:
        op, args, _ = graph.nodes[number]
        if (factor := factor_of(number)) is not None:
            return [tuple(graph.as_number(number) if k == factor else None for k in range(3))]
        if op == "from_mask":
            return expand(args[0])
        parts = [expand(arg) for arg in args] if op in ("add", "sub", "mul", "both", "div", "neg") else [None]
        if parts[0] is None or parts[-1] is None:
            return None
        first, second = parts[0], parts[-1]
        if op == "div":
            if len(second) != 1:
                return None
            second = [tuple(None if node is None else graph.apply("div", graph.number(1), node) for node in second[0])]
        if op in ("mul", "both", "div"):
            found = [times(a, b) for a in first for b in second]
        else:
            found = negated(first) if op == "neg" else first + (second if op == "add" else negated(second))
        return found if len(found) <= _MOST_PRODUCTS else None

    return expand(result)


def as_products(program: Program) -> Lowered | None:
    """None if it stores something, or is no sum of products."""
    code, graph = program.code, _Rebuilt(program)
    depends = graph.depends_on()

    def is_weight(node: int | None) -> bool:
        op, _, slot = graph.nodes[node or 0]
        return op == "read" and isinstance(source := graph.sources[slot], Key) and source == WEIGHT

    def factor_of(node: int) -> int | None:
        return (
            0 if is_weight(node) else 1 if depends[node] <= {"source"} else 2 if depends[node] == {"target"} else None
        )

    if code.stores or code.result is None or code.loop == "largest":
        return None
    products = factored(graph, graph.at[code.result], factor_of)
    if not products or not all(is_weight(product[0]) for product in products):
        return None
    one, terms = graph.number(1), {}
    for k, side in enumerate(_SIDES, 1):
        terms[side] = graph.over_neurons(side, [one if (node := product[k]) is None else node for product in products])
    return Lowered(terms, None)


def polynomial(program: Program, node: int) -> dict[Monomial, float] | None:
    """A node's coefficients, if it is a small polynomial in the arrays that it reads and their sums over sources."""
    op, args, slot = program.code.nodes[node]
    if op in ("zero", "number", "read"):
        source = program.sources[slot] if op == "read" else None
        return (
            {}
            if op == "zero"
            else {(): program.numbers[slot]}
            if source is None
            else {(source,): 1.0}
            if isinstance(source, Key)
            else None
        )
    parts = (
        [polynomial(program, arg) for arg in args]
        if op in ("add", "sub", "neg", "mul", "div", "source_sum")
        else [None]
    )
    if (first := parts[0]) is None or (second := parts[-1]) is None or len(first) * len(second) > _MOST_PRODUCTS**2:
        return None
    if op == "source_sum":
        return (
            {(("sum", *term),): value for term, value in first.items()}
            if all(len(term) == 1 for term in first)
            else None
        )
    if op == "div":
        return (
            {term: value / second[()] for term, value in first.items()}
            if second.keys() == {()} and second[()]
            else None
        )
    if op == "mul":
        terms = [(tuple(sorted(a + b, key=str)), x * y) for a, x in first.items() for b, y in second.items()]
    else:
        terms = [*(first.items() if op != "neg" else ()), *((t, x if op == "add" else -x) for t, x in second.items())]
    return {term: sum(value for own, value in terms if own == term) for term, _ in terms}


def linear_form(step: Program) -> tuple[float, float] | None:
    """If an on_step sends weight × (a × the source's output + b × the sum of all sources' outputs), a and b."""
    output = Key("source", OUTPUT)
    wanted = [tuple(sorted((WEIGHT, each), key=str)) for each in (output, ("sum", output))]
    found = {} if step.code.result is None else polynomial(step, step.code.result)
    if found is None or not found.keys() <= set(wanted):
        return None
    return found.get(wanted[0], 0.0), found.get(wanted[1], 0.0)


def scales_its_source(program: Program) -> bool:
    """Whether it sends weight × f(source), with nothing of the target's or the synapse's own, and stores nothing."""
    code = program.code
    only_settings = all(
        source in (WEIGHT, SINK) if isinstance(source, Key) and column.place != "source" else column.place != "own"
        for source, column in zip(program.sources, code.columns, strict=True)
    )
    return only_settings and as_products(program) is not None
