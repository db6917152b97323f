"""Rules that say which synapses exist. Give one to a spiking synapse as ``wiring=``.

>>> from cortorch.nn import StaticSynapse
>>> synapse = StaticSynapse(100, 50, weight=0.1, wiring=InDegree(10), generator=0)
>>> synapse.post.bincount().unique()
tensor([10])

Wiring is drawn in pieces when it is first needed, so its memory follows the synapses and not the pairs. A seed gives
the same wiring everywhere. ``self_connections=False`` leaves out each neuron's synapse onto itself. Between
different populations, or outside a network, it leaves out the pairs whose source and target have one number.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional.sheets import Sheet

__all__ = ["Distance", "InDegree", "OneToOne", "OutDegree", "Probability", "Sheet", "Total", "Window"]

Pairs = tuple[np.ndarray, np.ndarray]  #: sources and targets
_TILE = 2**17  # synapses
_STRIPES = 12  # at most; they can be dealt evenly to 1, 2, 3, 4, 6 or 12 processes


class Twins(NamedTuple):
    """Which sources and targets are the same neuron: source k in [first, stop) is target k + shift."""

    first: int = 0
    stop: int = 2**31
    shift: int = 0

    def of_sources(self, sources: np.ndarray) -> np.ndarray:
        """Each one's number as a target, or -1."""
        return np.where((sources >= self.first) & (sources < self.stop), sources + self.shift, -1)

    def of_targets(self, targets: np.ndarray) -> np.ndarray:
        return Twins(self.first + self.shift, self.stop + self.shift, -self.shift).of_sources(targets)


@dataclass(frozen=True)
class Grid:
    """The matrix of all pairs, cut into tiles that are drawn apart from each other.

    A tile is one block of sources by one stripe of targets. A process draws only the stripes that it needs.
    """

    sources: int
    targets: int
    blocks: list[range]
    stripes: list[range]
    seed: int
    twins: Twins

    @staticmethod
    def cut(sources: int, targets: int, synapses: float, seed: int, twins: Twins) -> Grid:
        tiles = math.ceil(synapses / _TILE)
        stripes = _pieces(targets, min(tiles, _STRIPES))
        return Grid(sources, targets, _pieces(sources, math.ceil(tiles / len(stripes))), stripes, seed, twins)

    def random(self, *labels: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, len(labels), *labels])


def _pieces(size: int, count: int) -> list[range]:
    count = min(max(count, 1), size)
    return [range(size * k // count, size * (k + 1) // count) for k in range(count)]


class Wiring(ABC):
    @abstractmethod
    def _expected(self, sources: int, targets: int) -> float:
        """About how many synapses there will be. It raises if the rule cannot be met at these sizes."""

    @abstractmethod
    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        """The synapses onto one stripe, block by block."""


@dataclass(frozen=True)
class Probability(Wiring):
    """Each pair independently, with probability `p`."""

    p: float
    self_connections: bool = True

    def __post_init__(self) -> None:
        check.number(self, "p", self.p, 0, 1)

    def _expected(self, sources: int, targets: int) -> float:
        return self.p * sources * targets

    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        random, targets = grid.random(stripe), grid.stripes[stripe]
        for block in grid.blocks:
            pairs = len(block) * len(targets)
            chosen = _distinct(np.array([random.binomial(pairs, self.p)]), np.array([pairs]), random)[1]
            pre, post = np.divmod(chosen, len(targets))
            yield _without_self(pre + block.start, post + targets.start, self.self_connections, grid)


class OtherNeurons(Probability):
    """Its ``self_connections=False`` leaves out nothing between different populations."""


@dataclass(frozen=True)
class _Degree(Wiring):
    count: int
    self_connections: bool = True

    def __post_init__(self) -> None:
        check.count(self, "count", self.count, 0)

    def _require(self, partners: int, what: str) -> None:
        if self.count > (available := partners - (not self.self_connections)):
            raise check.fail(self, f"{self.count:,} distinct {what} cannot be chosen from {available:,}.")

    def _shares(self, twins: np.ndarray, parts: list[range], random: np.random.Generator) -> Iterator[np.ndarray]:
        """For each of `parts` in turn, how many of each unit's partners lie in it."""
        left = np.full(len(twins), self.count)
        for part in parts:
            later = range(part.stop, parts[-1].stop)
            share = random.hypergeometric(self._room(twins, part), self._room(twins, later), left)
            left = left - share
            yield share

    def _room(self, twins: np.ndarray, part: range) -> np.ndarray:
        """How many possible partners each unit has in `part`. `twins` has each unit's own number among those."""
        return len(part) - ((twins >= part.start) & (twins < part.stop) & (not self.self_connections))

    def _choose(
        self, units: range, twins: np.ndarray, part: range, share: np.ndarray, random: np.random.Generator
    ) -> Pairs:
        """Each unit, once for each of its partners in `part`; and those partners."""
        room = self._room(twins, part)
        row, column = _distinct(share, room, random)
        unit, partner = row + units.start, column + part.start
        return unit, partner + ((room[row] < len(part)) & (partner >= twins[row]))


class InDegree(_Degree):
    """Each target gets exactly `count` distinct sources."""

    def _expected(self, sources: int, targets: int) -> float:
        self._require(sources, "sources")
        return self.count * targets

    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        random, targets = grid.random(stripe), grid.stripes[stripe]
        twins = grid.twins.of_targets(np.arange(targets.start, targets.stop))
        for block, share in zip(grid.blocks, self._shares(twins, grid.blocks, random), strict=True):
            post, pre = self._choose(targets, twins, block, share, random)
            yield pre, post


class OutDegree(_Degree):
    """Each source gets exactly `count` distinct targets."""

    def _expected(self, sources: int, targets: int) -> float:
        self._require(targets, "targets")
        return self.count * sources

    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        random = grid.random(stripe)
        for number, block in enumerate(grid.blocks):
            twins = grid.twins.of_sources(np.arange(block.start, block.stop))
            shares = list(self._shares(twins, grid.stripes, grid.random(number, 0)))  # the same for every stripe
            yield self._choose(block, twins, grid.stripes[stripe], shares[stripe], random)


@dataclass(frozen=True)
class Total(Wiring):
    """Exactly `count` synapses. Each draws its source and its target at random, so a pair may repeat."""

    count: int

    def __post_init__(self) -> None:
        check.count(self, "count", self.count, 0)

    def _expected(self, sources: int, targets: int) -> float:
        return self.count

    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        areas = np.outer([len(part) for part in grid.stripes], [len(part) for part in grid.blocks])
        counts = grid.random().multinomial(self.count, areas.ravel() / areas.sum()).reshape(areas.shape)
        random, targets = grid.random(stripe), grid.stripes[stripe]
        for block, count in zip(grid.blocks, counts[stripe], strict=True):
            yield random.integers(block.start, block.stop, count), random.integers(targets.start, targets.stop, count)


@dataclass(frozen=True)
class OneToOne(Wiring):
    """Source k reaches target k alone."""

    def _expected(self, sources: int, targets: int) -> float:
        if sources != targets:
            raise check.fail(self, f"it needs as many sources as targets, got {sources:,} and {targets:,}.")
        return sources

    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        targets = grid.stripes[stripe]
        for block in grid.blocks:
            both = np.arange(max(block.start, targets.start), min(block.stop, targets.stop))
            yield both, both


class Distance(Wiring):
    """Pairs that lie within `radius` of each other, with a probability that may depend on their distance.

    :meth:`between` gives distances for delays and weights, as in ``delays=lambda pre, post: rule.between(pre, post)``.

    Args:
        sources: the sources' positions, (in_features,) or (in_features, axes).
        targets: the targets' positions. The default is the sources'.
        radius: no pair that lies farther apart is joined, beyond the rounding of the positions.
        probability: a number, or a function from a tensor of distances to probabilities.
        period: the length of each axis, for a ring or a torus.
    """

    def __init__(
        self,
        sources: Tensor,
        targets: Tensor | None = None,
        *,
        radius: float,
        probability: float | Callable[[Tensor], Tensor] = 1.0,
        period: float | None = None,
        self_connections: bool = True,
    ) -> None:
        self.radius = check.number(self, "radius", radius, 0)
        self.probability = (
            probability if callable(probability) else check.number(self, "probability", probability, 0, 1)
        )
        self.period = None if period is None else check.positive(self, "period", period)
        self.self_connections = self_connections
        self.sources = self._positions("sources", sources, "axes")
        self.targets = self.sources if targets is None else self._positions("targets", targets, self.sources.shape[1])
        self._rounding = max(_rounding_of(given) for given in (sources, targets) if given is not None)

    def _positions(self, name: str, given: Tensor, axes: int | str) -> np.ndarray:
        positions = torch.as_tensor(given).detach().cpu().double()
        positions = positions[:, None] if positions.ndim == 1 else positions
        check.shape(self, name, positions, ("units", axes))
        check.bounded(self, name, positions)
        if self.period is None:
            return positions.numpy().copy()
        return positions.numpy() % self.period % self.period  # the first may round up to the period

    def between(self, pre: Tensor, post: Tensor) -> Tensor:
        """The distance from each source in `pre` to its target in `post`."""
        gaps = np.abs(self.sources[np.asarray(pre)] - self.targets[np.asarray(post)])
        if self.period is not None:
            gaps = np.minimum(gaps, self.period - gaps)
        return torch.from_numpy(np.linalg.norm(gaps, axis=1))

    @property
    def _reach(self) -> float:
        """Neighbours on a lattice lie at the radius, give or take their rounding, and all of them count."""
        return self.radius + min(self._rounding, 1e-2 * self.radius)

    def _tree(self, positions: np.ndarray) -> Any:
        from scipy.spatial import KDTree

        return KDTree(positions, boxsize=self.period)

    def _expected(self, sources: int, targets: int) -> float:
        if (len(self.sources), len(self.targets)) != (sources, targets):
            given = f"{len(self.sources):,} and {len(self.targets):,}"
            raise check.fail(self, f"it needs {sources:,} source and {targets:,} target positions, got {given}.")
        sample = self.sources[:: math.ceil(sources / 200)]
        near = self._tree(self.targets).query_ball_point(sample, self._reach, return_length=True)
        return float(near.mean()) * sources  # candidates: the tiles must be small enough to hold these

    def _tiles(self, grid: Grid, stripe: int) -> Iterator[Pairs]:
        random, targets = grid.random(stripe), grid.stripes[stripe]
        tree = self._tree(self.targets[targets.start : targets.stop])
        for block in grid.blocks:
            near = self._tree(self.sources[block.start : block.stop])
            pairs = np.sort(near.sparse_distance_matrix(tree, self._reach, output_type="ndarray"), order=["i", "j"])
            chance: Any = self.probability
            if callable(chance):
                chance = torch.as_tensor(
                    chance(torch.from_numpy(pairs["v"].clip(max=self.radius))), dtype=torch.float64
                )
                check.bounded(self, "the probability", chance, 0, 1)
            pairs = pairs[random.random(len(pairs)) < np.asarray(chance)]
            yield _without_self(pairs["i"] + block.start, pairs["j"] + targets.start, self.self_connections, grid)


def _rounding_of(positions: Tensor) -> float:
    """How far rounding may have moved a distance. Values that float32 can hold may have been worked out in it."""
    values = torch.as_tensor(positions).detach().cpu().double()
    dtype = torch.float32 if torch.equal(values.float().double(), values) else torch.float64
    is_exact = torch.equal(values.round(), values)
    return (
        4 * torch.finfo(torch.float64 if is_exact else dtype).eps * float(values.abs().max()) if values.numel() else 0
    )


def _without_self(pre: np.ndarray, post: np.ndarray, keep: bool, grid: Grid) -> Pairs:
    if keep:
        return pre, post
    others = grid.twins.of_sources(pre) != post
    return pre[others], post[others]


def _distinct(counts: np.ndarray, widths: np.ndarray, random: np.random.Generator) -> Pairs:
    """For each row k, `counts[k]` distinct numbers below `widths[k]`. Returns the rows and the numbers."""
    stride = max(int(widths.max()), 1)
    if 4 * counts.sum() > len(counts) * stride:  # dense: shuffle each row
        order = (random.random((len(counts), stride)) + (np.arange(stride) >= widths[:, None])).argsort(1)
        row, place = np.nonzero(np.arange(stride) < counts[:, None])
        return row, order[row, place]
    found, missing = np.zeros(0, np.int64), counts
    while missing.any():  # sparse: draw, drop the repeats, and draw what is still missing
        row = np.repeat(np.arange(len(counts)), missing)
        found = np.concatenate([found, np.sort(row * stride + random.integers(widths[row]))])
        found.sort(kind="stable")
        found = found[np.diff(found, prepend=-1) != 0]
        missing = counts - np.diff(np.searchsorted(found, np.arange(len(counts) + 1) * stride))
    return np.divmod(found, stride)


@dataclass(frozen=True)
class Window:
    """Each target sees the sources around its own place. Give the synapse a :class:`Sheet` for each of its sizes.

    A window is cut off at the source's edge, unless that sheet wraps. It includes the target's own place.

    Args:
        radius: in the unit of the sheets' spacing.
        square: take a square with sides of twice the radius, in place of a disc.
        shared: all places of a map use one set of weights, as in a convolution.
        own_map: each map sees only the source's map of the same number. Otherwise it sees them all.

    >>> from cortorch.nn import LinearSynapse
    >>> LinearSynapse(Sheet(28, 28), Sheet(24, 24, maps=8), wiring=Window(2, square=True, shared=True)).fields().shape
    torch.Size([8, 1, 5, 5])
    """

    radius: float
    square: bool = False
    shared: bool = False
    own_map: bool = False

    def __post_init__(self) -> None:
        check.number(self, "radius", self.radius, 0)
