"""A column network as the engine sees it. Its activity is one vector: its inputs, then its units column by column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from cortorch.engine.graph import Program


class Route(NamedTuple):
    """Where one projection goes."""

    sources: list[range]  #: places in the activity vector
    column: int
    port: str


class Column(NamedTuple):
    size: int
    step: Program
    start: Mapping[str, Tensor | float]  #: by variable
    learned: Mapping[str, Tensor]
    settled: Program | None


class Link(NamedTuple):
    route: Route
    weight: Tensor  #: (targets, sources) in any shape
    #: From inputs alone, its traced on_step. Otherwise a and b of: weight × (a × source + b × the sum of the sources).
    sends: Program | tuple[float, float]
    sign: int = 1
    settled: Program | None = None
    learned: Mapping[str, Tensor] = {}
    updates: Tensor | None = None  #: counts the cycles that `settled` has learned from
    is_rewritten: bool = False  #: whether the caller changes the weights between cycles


class Spec(NamedTuple):
    inputs: int
    columns: Sequence[Column]
    links: Sequence[Link]
    biased: Sequence[tuple[int, str]]  #: the columns and ports that the caller adds to, in the order of `Given.bias`
    steps: int
    dt: float
    in_order: bool  #: whether its cycles depend on each other


class Given(NamedTuple):
    """A row for each cycle."""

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
