"""A column network's wiring as the tables that its kernels read.

The folded matrix is kept in *bands*. A band belongs to one block of units, one role (driving or modulating) and one
part of the activity (the inputs or the units). It holds that block's weights from a range of sources, source by
source, so what no projection reaches takes neither memory nor time.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from cortorch._util.capture import cached
from cortorch._util.devices import send
from cortorch.engine.columns import Route, Wiring
from cortorch.engine.cuda.fields import Row, numbered

BLOCK = tl.constexpr(128)  #: the units of a band
DEPTH = tl.constexpr(32)  #: sources at a time
TILE = tl.constexpr(32)  #: the units of one column that are folded, or learn, in one program


@numbered
class Band(Row):
    base: int  #: where its source 0 would lie in the matrix, over BLOCK
    start: int  #: its range of sources, as places in the activity
    stop: int


@numbered
class Link(Row):
    """A projection."""

    modulating: int
    first_unit: int  #: of its column
    units: int
    first_source: int  #: in the list of all projections' sources
    sources: int
    first_weight: int
    first_floor: int
    first_run: int
    runs: int


@numbered
class Run(Row):
    """Consecutive sources of a projection, all inputs or all units."""

    source: int  #: the first one's place in the activity
    offset: int  #: and among the projection's own
    size: int
    part: int  #: 0 for inputs, and 1 for units


@numbered
class Tile(Row):
    """Up to TILE units of one column."""

    first_row: int  #: within the column
    first_link: int  #: the projections that it takes in turn, as places in `Layout.order`
    links: int


@numbered
class Unit(Row):
    """The rows of `Settings.units`."""

    h: float
    alpha: float
    beta: float
    competition: float
    background: float
    sigma: float
    target: float
    threshold_step: float


@numbered
class Rule(Row):
    """The fields of `Settings.projections`."""

    strength: float
    rate: float
    floor_step: float
    ceiling_step: float
    scale_every: float


class Layout(NamedTuple):
    bands: Tensor  #: (blocks, parts, roles) rows of Band
    links: Tensor
    runs: Tensor
    order: Tensor  #: the projections, by column
    fold_tiles: Tensor  #: each with all of its column's projections
    learn_tiles: Tensor  #: each with one projection
    column_of: Tensor  #: (units,)
    matrix_size: int
    recurrent_size: int  #: the entries that a step multiplies by
    widest_link: int


def _runs(route: Route, inputs: int) -> Iterator[dict[str, int]]:
    merged: list[range] = []
    for span in filter(None, route.sources):
        if merged and merged[-1].stop == span.start != inputs:
            span = range(merged.pop().start, span.stop)
        merged.append(span)
    for span, stop in zip(merged, accumulate(map(len, merged)), strict=True):
        yield {"source": span.start, "offset": stop - len(span), "size": len(span), "part": int(span.start >= inputs)}


def _bands(wiring: Wiring, starts: list[int]) -> dict[tuple[int, int, int], range]:
    """The sources of each block, part and role."""
    blocks = -(-starts[-1] // BLOCK.value)
    bands = {(block, part, role): range(0) for block in range(blocks) for part in (0, 1) for role in (0, 1)}
    for route in wiring.described:
        reached = range(starts[route.column] // BLOCK.value, (starts[route.column + 1] - 1) // BLOCK.value + 1)
        for run in _runs(route, wiring.inputs):
            start, stop = run["source"], run["source"] + run["size"]
            for key in ((block, run["part"], int(route.modulating)) for block in reached):
                known = bands[key] or range(start, stop)
                bands[key] = range(min(known.start, start), max(known.stop, stop))
    return bands


def _links(wiring: Wiring, starts: list[int]) -> tuple[list[Any], list[Any]]:
    """The rows of Link and of Run."""
    links: list[Any] = []
    runs: list[Any] = []
    firsts = {"first_source": 0, "first_weight": 0, "first_floor": 0}
    for route in wiring.described:
        units, sources = wiring.sizes[route.column], sum(map(len, route.sources))
        own = [Run.row(**run) for run in _runs(route, wiring.inputs)]
        target = {"modulating": route.modulating, "first_unit": starts[route.column], "units": units}
        links.append(Link.row(sources=sources, first_run=len(runs), runs=len(own), **target, **firsts))
        runs += own
        firsts["first_source"] += sources
        firsts["first_weight"] += sources * units
        firsts["first_floor"] += units
    return links, runs


def layout_of(wiring: Wiring) -> Layout:
    return cached(wiring.derived, "triton", (), lambda: _lay_out(wiring))


def _lay_out(wiring: Wiring) -> Layout:
    routes, starts = wiring.described, [0, *accumulate(wiring.sizes)]
    order = sorted(range(len(routes)), key=lambda number: routes[number].column)
    fold_tiles, learn_tiles = [], []
    for column, size in enumerate(wiring.sizes):
        own = [place for place, number in enumerate(order) if routes[number].column == column]
        for row in range(0, size if own else 0, TILE.value):
            fold_tiles.append(Tile.row(first_row=row, first_link=own[0], links=len(own)))
            learn_tiles += [Tile.row(first_row=row, first_link=place, links=1) for place in own]
    bands = _bands(wiring, starts)
    ends = list(accumulate(map(len, bands.values())))
    rows = [
        Band.row(base=end - b.stop, start=b.start, stop=b.stop) for b, end in zip(bands.values(), ends, strict=True)
    ]
    column_of = [column for column, size in enumerate(wiring.sizes) for _ in range(size)]
    tables = (rows, *_links(wiring, starts), order, fold_tiles, learn_tiles, column_of)
    return Layout(  # type: ignore[misc]
        *(send(torch.tensor(table, dtype=torch.int64, device="cpu"), wiring.starts.device) for table in tables),  # type: ignore[arg-type]
        matrix_size=ends[-1] * BLOCK.value,
        recurrent_size=BLOCK.value * sum(len(band) for (_, part, _), band in bands.items() if part),
        widest_link=max(sum(map(len, route.sources)) for route in routes),
    )
