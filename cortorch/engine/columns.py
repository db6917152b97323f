"""Column networks as the flat tensors that their kernels read.

A network's activity is one vector: its inputs, then its units column by column. Networks of the same
wiring stack along a first axis and run side by side.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util.devices import send
from cortorch.functional.columns import gamma_rhythms


class Route(NamedTuple):
    """Where one projection goes."""

    sources: list[range]  #: places in the activity vector
    column: int
    modulating: bool


class Wiring(NamedTuple):
    """What networks that run side by side share."""

    starts: Tensor  #: (columns + 1,) each column's first unit
    #: (projections, 7) column, modulating, first source, sources, first weight, first floor, from inputs only
    routes: Tensor
    sources: Tensor  #: places in the activity vector, projection by projection
    rhythms: Tensor  #: (steps, 2) ω and ν
    widest: int  #: the size of the largest column
    sizes: Sequence[int]  #: of the columns
    described: Sequence[Route]  #: the projections, for the host
    inputs: int
    derived: dict[str, object]  #: each back end's own tables


class Settings(NamedTuple):
    #: (networks, 8, units) h, α, β, λ, ε, σ/√h, the threshold's target, and its step in a cycle
    units: Tensor
    #: (networks, projections, 5) strength, rate × dt, the floor's step, the ceiling's step, and cycles
    #: between scalings, which is 0 for a projection that does not learn
    projections: Tensor


class Learned(NamedTuple):
    """What a kernel changes in place, each (networks, values)."""

    theta: Tensor
    weight: Tensor
    floor: Tensor
    ceiling: Tensor
    updates: Tensor


class Given(NamedTuple):
    """A row for each cycle. A kernel gets them with a first axis of networks."""

    x: Tensor  #: (cycles, inputs)
    bias: Tensor  #: (cycles, units), or with no cycles none
    keys: Tensor  #: (cycles,) of the noise

    def rows(self, which: slice) -> Given:
        return Given(*(field[which] for field in self))


class Activities(NamedTuple):
    """As `Given`."""

    final: Tensor  #: (cycles, units)
    mean: Tensor
    course: Tensor  #: (cycles, steps, units), or with no cycles none


def wiring(sizes: Sequence[int], routes: Sequence[Route], inputs: int, steps: int, like: Tensor) -> Wiring:
    rows, sources, weights, floors = [], list[int](), 0, 0
    for route in routes:
        places = [place for span in route.sources for place in span]
        rows.append([route.column, route.modulating, len(sources), len(places), weights, floors, max(places) < inputs])
        sources += places
        weights += len(places) * sizes[route.column]
        floors += sizes[route.column]
    starts = [sum(sizes[:column]) for column in range(len(sizes) + 1)]
    indices = (torch.tensor(values, dtype=torch.long, device="cpu") for values in (starts, rows, sources))
    rhythms = torch.tensor([gamma_rhythms(step, steps) for step in range(steps)], dtype=like.dtype, device="cpu")
    first, table, origins, waves = (send(part, like.device) for part in (*indices, rhythms))
    return Wiring(first, table, origins, waves, max(sizes), sizes, routes, inputs, {})
