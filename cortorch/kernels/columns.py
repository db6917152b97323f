"""Column networks as the flat tensors that their kernels read.

A network's activity is one vector: its inputs, then its units column by column. Networks of the same
wiring stack along a first axis and run side by side.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from cortorch._devices import send
from cortorch.functional.columns import gamma_rhythms

if TYPE_CHECKING:
    from cortorch.nn import BidirectionalSynapse, GammaColumn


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
    derived: dict[str, Any]  #: each back end's own tables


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


def wiring(sizes: Sequence[int], routes: Sequence[Route], inputs: int, steps: int, like: Tensor) -> Wiring:
    rows, sources, weights, floors = [], list[int](), 0, 0
    for route in routes:
        places = [place for span in route.sources for place in span]
        rows.append([route.column, route.modulating, len(sources), len(places), weights, floors, max(places) < inputs])
        sources += places
        weights += len(places) * sizes[route.column]
        floors += sizes[route.column]
    starts = [sum(sizes[:column]) for column in range(len(sizes) + 1)]
    indices = (torch.tensor(values, dtype=torch.long) for values in (starts, rows, sources))
    rhythms = torch.tensor([gamma_rhythms(step, steps) for step in range(steps)], dtype=like.dtype)
    first, table, origins, waves = (send(part, like.device) for part in (*indices, rhythms))
    return Wiring(first, table, origins, waves, max(sizes), sizes, routes, inputs, {})


def settings(
    columns: Sequence[GammaColumn],
    synapses: Sequence[BidirectionalSynapse],
    dt: float,
    period: float,
    learning: bool,
    asleep: bool,
) -> tuple[list[list[float]], list[list[float]]]:
    """One network's rows of `Settings`, a row for each column and each projection."""
    units = [
        [
            *(dt / c.tau, c.alpha, c.beta, c.competition, c.background, c.noise * (c.tau / dt) ** 0.5),
            *(c.threshold.target, c.threshold.rate * period * (learning and c.threshold.learning)),
        ]
        for c in columns
    ]
    projections = [
        [
            *(s.strength, s.rate * dt, min(s.floor_rate * period, 1), min(s.ceiling_rate * period, 1)),
            s.scale_every * (learning and not asleep and s.learning),
        ]
        for s in synapses
    ]
    return units, projections


def learned_buffers(columns: Sequence[GammaColumn], synapses: Sequence[BidirectionalSynapse]) -> list[list[Tensor]]:
    """One network's buffers for each field of `Learned`."""
    return [
        [c.threshold.theta for c in columns],
        *([getattr(s, name) for s in synapses] for name in Learned._fields[1:]),
    ]
