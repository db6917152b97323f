"""The operations of a cycle, for networks that run side by side.

What the inputs give is worked out once. The projections from columns are linear, so all onto one port are folded into
one matrix, and a step is a product and the column's own program. Each variable keeps a row for every step.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

from torch import Tensor

from cortorch.engine.columns.endings import Ending, Pieces
from cortorch.engine.columns.operations import (
    Array,
    Band,
    Draft,
    Map,
    Memory,
    Product,
    Region,
    Segment,
    Step,
    aligned,
    copy,
)
from cortorch.engine.columns.spec import Column, Link, Spec
from cortorch.engine.graph import Program
from cortorch.engine.trace.endings import EACH_STEP, Axis
from cortorch.functional.keys import OUTPUT, WEIGHT, Key

_GAP = 32  # sources that are multiplied by 0, sooner than a segment is cut in two
_ROWS = 4  # that a back end may take at once
Port = tuple[int, str]


class Count(NamedTuple):
    """For ``s.every``."""

    updates: Tensor
    every: int
    network: int


class Plan:
    """With `side_by_side`, operations that do not depend on each other may run at once, and a cycle may be skipped.

    A cycle's row of `given` has the networks' inputs, their biases, whether each one's cycle counts, and the `counts`.
    """

    def __init__(self, specs: Sequence[Spec], side_by_side: bool) -> None:
        self.specs, self.memory, self.side_by_side = specs, Memory(), side_by_side
        self.steps, self.in_order = specs[0].steps, any(spec.in_order for spec in specs)
        self.setup: list[Map | Product] = []  #: once in a call
        self.begin: list[Map | Product] = []
        self.each_step: list[Step] = []
        self.end: list[Map | Product] = []
        self.learned: list[Tensor] = []
        self.counts = [
            Count(link.updates, int(key.name), number)
            for number, spec in enumerate(specs)
            for link in spec.links
            for key in (link.settled.sources if link.settled else ())
            if isinstance(key, Key) and key.kind == "every" and link.updates is not None
        ]
        self.sizes = [sum(column.size for column in spec.columns) for spec in specs]
        biases = [sum(spec.columns[column].size for column, _ in spec.biased) for spec in specs]
        starts = list(accumulate([*(spec.inputs for spec in specs), *biases], initial=0))
        self.units, self.width = sum(self.sizes), starts[-1] + len(specs) + len(self.counts)
        self.given = self.memory.new(Region.OWN, self.width)
        self.course = self.memory.new(Region.OWN, self.units, self.steps + 1)  #: of the outputs, from rest on
        self.total = self.memory.new(Region.OWN, aligned(self.units) + aligned(1))  # a segment's end is read into this
        self.one = self.memory.constants(1)
        self.end.append(Product(self.course.at(1), self.one, self.total._replace(stride=1), self.steps, self.units, 1))
        self.flags = self.given.at(0, starts[-1] + len(specs))
        for number, spec in enumerate(specs):
            x, bias, good = (
                self.given.at(0, k) for k in (starts[number], starts[len(specs) + number], starts[-1] + number)
            )
            _Network(self, spec, number, x, bias, good if side_by_side else None)

    def next_part(self) -> None:
        if not self.side_by_side:
            self.memory.free_scratch()


class _Network:
    def __init__(self, plan: Plan, spec: Spec, number: int, x: Array, bias: Array, guard: Array | None) -> None:
        self.plan, self.memory, self.spec, self.number, self.x, self.guard = plan, plan.memory, spec, number, x, guard
        self.starts = list(accumulate((column.size for column in spec.columns), initial=0))
        self.outputs = plan.course.at(0, sum(plan.sizes[:number]))
        self.variables = [self._lay_variables(k, column) for k, column in enumerate(spec.columns)]

        constant: dict[Port, list[tuple[Array, int]]] = defaultdict(list)
        for port in spec.biased:
            constant[port].append((bias, 1))
            bias = bias.at(0, spec.columns[port[0]].size)
        recurrent: dict[Port, list[Link]] = defaultdict(list)
        for link in spec.links:
            if isinstance(link.sends, Program):
                constant[link.route[1:]].append((self._ending(link, link.sends, plan.begin).send(), link.sign))
            else:
                recurrent[link.route[1:]].append(link)
        for k, column in enumerate(spec.columns):
            names = [key.name for key in column.step.sources if isinstance(key, Key) and key.kind == "port"]
            ports = {name: self._sum(constant[k, name], column.size) for name in names}
            bands = {
                name: self._band(recurrent[k, name], ports[name], column.size) for name in names if recurrent[k, name]
            }
            ports |= {name: band.port for name, band in bands.items()}
            plan.each_step.append(Step(list(bands.values()), self._step(k, column, ports)))

        for link in spec.links:
            if link.settled is not None:
                self._ending(link, link.settled, plan.end).learn(guard)
                plan.learned += [link.weight, *link.learned.values()]
        for k, column in enumerate(spec.columns):
            self._settle(k, column)

    def _lay_variables(self, number: int, column: Column) -> dict[str, Array]:
        """Each variable's course. One that no step changes has one row, and one that is the output shares its rows."""
        code, memory = column.step.code, self.memory
        stores = {key.name: node for slot, node in code.stores if (key := column.step.sources[slot]).kind == "state"}  # type: ignore[union-attr]
        found = {OUTPUT: self.outputs.at(0, self.starts[number])}
        for name, start in {**column.start, **column.learned}.items():
            is_zero = not isinstance(start, Tensor) and start == 0
            if is_zero and name in stores and stores[name] == stores.get(OUTPUT):
                found[name] = found[OUTPUT]
            elif name in column.learned and name not in stores:
                found[name] = memory.held(column.learned[name])
            else:
                found[name] = memory.new(Region.OWN, column.size, 1 + self.spec.steps * (name in stores))
                origin = memory.held(start) if isinstance(start, Tensor) else memory.constants(start)
                is_each = isinstance(start, Tensor) and start.numel() == column.size
                first = copy(memory, origin, found[name], 1, column.size, "own" if is_each else "shared")
                self.plan.begin += [] if is_zero else [first]
        return found

    def _step(self, number: int, column: Column, ports: dict[str, Array]) -> Map:
        draft, made, program = Draft(), list[int](), column.step

        def array(source: Key | Tensor) -> Array:
            if isinstance(source, Tensor):
                return self.memory.held(source)
            return (ports if source.kind == "port" else self.variables[number])[source.name]

        for node in program.code.nodes:
            if node.op == "read":
                made.append(draft.read(array(program.sources[node.slot]), program.code.columns[node.slot].place))
            else:
                made.append(draft.copied(node, tuple(made[arg] for arg in node.args), program.numbers, self.spec.dt))
        changed = ((program.sources[slot], made[node]) for slot, node in program.code.stores)
        stores = {
            (array(key).at(1), "own"): node for key, node in changed if isinstance(key, Key) and key.kind != "port"
        }
        made_map = draft.map(self.memory, stores, self.spec.steps, column.size)  # type: ignore[arg-type]
        return made_map._replace(network=self.number, first_unit=self.starts[number])

    def _sum(self, terms: list[tuple[Array, int]], size: int) -> Array:
        """Of arrays with their signs."""
        if len(terms) == 1 and terms[0][1] > 0:
            return terms[0][0]
        out, draft = self.memory.new(Region.OWN, size), Draft()
        total = reduce(lambda x, y: draft.apply("add" if y[1] > 0 else "sub", x, draft.read(y[0])), terms, draft.zero)
        self.plan.begin += [draft.map(self.memory, {(out, "own"): total}, 1, size)] if terms else []
        return out

    def _runs(self, link: Link) -> list[range]:
        """Its sources, with those that follow on from each other as one, unless one is an input and one a column."""
        runs: list[range] = []
        for span in link.route.sources:
            joins = runs and runs[-1].stop == span.start != self.spec.inputs
            runs.append(range(runs.pop().start, span.stop) if joins else span)
        return runs

    def _activity(self, place: int) -> Array:
        return self.x.at(0, place) if place < self.spec.inputs else self.outputs.at(0, place - self.spec.inputs)

    def _band(self, links: list[Link], constant: Array, units: int) -> Band:
        runs = [(run, k, n) for k, link in enumerate(links) for n, run in enumerate(self._runs(link))]
        groups: list[list[tuple[range, int, int]]] = []
        for each in sorted(runs, key=lambda each: each[0].start):
            last, start = groups[-1][-1][0] if groups else None, each[0].start
            if (
                last
                and 0 <= start - last.stop <= _GAP
                and (last.start < self.spec.inputs) == (start < self.spec.inputs)
            ):
                groups[-1].append(each)
            else:
                groups.append([each])
        segments: list[Segment] = []
        places: dict[tuple[int, int], Array] = {}
        for group in groups:
            first, width = group[0][0].start, group[-1][0].stop - group[0][0].start
            matrix = self.memory.new(Region.SHARED, aligned(width), -(-units // _ROWS) * _ROWS)
            segments.append(Segment(matrix, self._activity(first), width))
            places |= {(k, n): matrix.at(0, run.start - first) for run, k, n in group}
        for k, link in enumerate(links):
            self._fold(link, [places[k, n] for n in range(len(self._runs(link)))], units)
        return Band(self.memory.new(Region.OWN, units + _ROWS), constant, segments, units)

    def _fold(self, link: Link, places: list[Array], units: int) -> None:
        """Write a link's weights into its band, at the `places` of its runs."""
        self.plan.next_part()
        operations = self.plan.begin if link.settled or link.is_rewritten else self.plan.setup
        (each, of_sum), widths = link.sends, list(map(len, self._runs(link)))  # type: ignore[misc]
        weight = self.memory.held(link.weight)._replace(stride=sum(widths))
        sums = self.memory.new(Region.SCRATCH, units)._replace(stride=1)
        if of_sum:
            draft = Draft()
            total = draft.apply("pool_sum", draft.read(weight))
            operations.append(draft.map(self.memory, {(sums, "shared"): total}, units, sum(widths)))
        for place, width, first in zip(places, widths, accumulate(widths, initial=0), strict=False):
            draft = Draft()
            value = draft.apply("mul", draft.read(weight.at(0, first)), draft.number(link.sign * each))
            if of_sum:
                shift = draft.apply("mul", draft.read(sums, "shared"), draft.number(link.sign * of_sum))
                value = draft.apply("add", shift, value)
            operations.append(draft.map(self.memory, {(place, "own"): value}, units, width))

    def _seen(self, course: Array, key: Key) -> Array:
        return course.at(1) if key.kind.endswith(EACH_STEP) else course.row(self.spec.steps)

    def _pieces(self, link: Link, key: Key) -> Pieces:
        size, sources = self.spec.columns[link.route.column].size, sum(map(len, link.route.sources))
        if key == WEIGHT:
            return [(self.memory.held(link.weight)._replace(stride=sources), sources)]
        if key.kind == "learned":
            return [(self.memory.held(link.learned[key.name]), link.learned[key.name].numel())]
        if key.kind == "every":
            place = [(id(each.updates), str(each.every)) for each in self.plan.counts].index(
                (id(link.updates), key.name)
            )
            return [(self.plan.flags.at(0, place), 1)]
        if key.kind.startswith("state"):
            return [(self._seen(self.variables[link.route.column][key.name], key), size)]
        if key.name == OUTPUT:
            return [(self._seen(self._activity(run.start), key), len(run)) for run in self._runs(link)]
        columns = [self.starts.index(span.start - self.spec.inputs) for span in link.route.sources]
        return [(self._seen(self.variables[k][key.name], key), self.spec.columns[k].size) for k in columns]

    def _ending(self, link: Link, program: Program, operations: list[Map | Product]) -> Ending:
        self.plan.next_part()
        targets, sources = self.spec.columns[link.route.column].size, sum(map(len, link.route.sources))
        sizes: dict[Axis, int] = {"step": self.spec.steps, "target": targets, "source": sources}
        return Ending(self.memory, program, sizes, self.spec.dt, partial(self._pieces, link), operations)

    def _settle(self, number: int, column: Column) -> None:
        """What its steps have learned is kept first, so that on_settled goes on from that."""
        variables, plan = self.variables[number], self.plan
        for name, tensor in column.learned.items():
            if variables[name] != (kept := self.memory.held(tensor)):
                draft = Draft()
                value = draft.read(variables[name].row(self.spec.steps))
                if self.guard is not None:
                    value = draft.apply("select", draft.read(self.guard, "shared"), value, draft.read(kept))
                plan.end.append(draft.map(self.memory, {(kept, "own"): value}, 1, column.size))
                plan.learned.append(tensor)

        def pieces_of(key: Key) -> Pieces:
            is_kept = key.kind == "state" and key.name in column.learned
            return [
                (
                    self.memory.held(column.learned[key.name]) if is_kept else self._seen(variables[key.name], key),
                    column.size,
                )
            ]

        if column.settled is not None:
            plan.next_part()
            sizes: dict[Axis, int] = {"step": self.spec.steps, "target": column.size}
            Ending(self.memory, column.settled, sizes, self.spec.dt, pieces_of, plan.end).learn(self.guard)
            plan.learned += column.learned.values()
