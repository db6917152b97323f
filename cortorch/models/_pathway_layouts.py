"""Choosing each pathway's neurons. Neurons lie at random, at unit density, in a box whose sides wrap around."""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch

from cortorch._util import checks as check
from cortorch.functional.pathways import ball_radius, closest_spacing, gaussian_width, packing_density

_OWNER = "PathwayAssembly"
_GAUSSIAN_REACH = 4.5  # widths; beyond it lies 0.02% of a pathway


def _lattice(neurons: int, spacing: float, dimensions: int, least_side: float) -> tuple[np.ndarray, np.ndarray]:
    """The most close-packed centres that tile a box of `neurons`, and the box.

    Both packings are the even squares of a chessboard: stretched in 2D, and face-centred cubic in 3D.
    """
    cell = spacing * (np.array([1, math.sqrt(3)]) if dimensions == 2 else np.full(3, math.sqrt(2)))
    cells = neurons * packing_density(spacing, dimensions) / (2 if dimensions == 2 else 4)
    check.fits(_OWNER, "the closest packing", 400 * cells)
    even, least = neurons ** (1 / dimensions) / cell, np.ceil(least_side / cell).astype(int)
    ranges = [
        range(max(low, int(0.7 * n)), max(low, int(1.4 * n)) + 2) for low, n in zip(least, even[:-1], strict=False)
    ]
    shapes = [(*first, int(cells / math.prod(first))) for first in itertools.product(*ranges)]
    shapes = [shape for shape in shapes if shape[-1] >= least[-1]]
    if not shapes:
        needed = math.ceil(np.prod(least * cell)) + 1
        raise check.fail(_OWNER, f"{neurons:,} neurons leave no room to pack such pathways. Use at least {needed:,}.")
    shape = np.array(max(shapes, key=math.prod))
    cell = cell * (cells / shape.prod()) ** (1 / dimensions)
    sites = np.indices(2 * shape).reshape(dimensions, -1).T
    return sites[sites.sum(1) % 2 == 0] * cell / 2, shape * cell


def _spatial(
    layout: str, neurons: int, pathways: int | None, size: int, overlap: int, dilution: float, rng: np.random.Generator
) -> list[np.ndarray]:
    from scipy.spatial import KDTree

    dimensions, gaussian = int(layout[-2]), layout.startswith("distance")
    dilution = 1.0 if layout.startswith("dense") else dilution
    if size * dilution > neurons:
        raise check.fail(_OWNER, f"a pathway spreads over {size * dilution:,.0f} neurons, and there are {neurons:,}.")
    width, radius = gaussian_width(size, dilution, dimensions), ball_radius(size * dilution, dimensions)
    if spacing := closest_spacing(size, overlap, dilution, dimensions, gaussian):
        centres, box = _lattice(neurons, spacing, dimensions, spacing + (5 * width if gaussian else 2 * radius))
        if (pathways or 0) > len(centres):
            raise check.fail(
                _OWNER, f"at most {len(centres):,} such pathways fit in {neurons:,} neurons, not {pathways:,}."
            )
        centres = centres[np.argsort(np.square(centres - box / 2).sum(1), kind="stable")[:pathways]]
        check.fits(_OWNER, f"{len(centres):,} pathways of {size:,}", 40 * len(centres) * size)
    else:
        box = np.full(dimensions, neurons ** (1 / dimensions))
        centres = rng.random((_required(layout, pathways), dimensions)) * box
    places = rng.random((neurons, dimensions)) * box
    tree, members = KDTree(places, boxsize=box), []
    for centre in centres:
        if gaussian:
            near = np.array(tree.query_ball_point(centre, _GAUSSIAN_REACH * width), int)
            offset = (places[near] - centre + box / 2) % box - box / 2
            members.append(near[rng.random(len(near)) < np.exp(-np.square(offset).sum(1) / (2 * width**2)) / dilution])
        else:
            members.append(
                rng.choice(np.atleast_1d(tree.query(centre, round(size * dilution))[1]), size, replace=False)
            )
    return members


def _required(layout: str, pathways: int | None) -> int:
    if pathways is None:
        raise check.fail(_OWNER, f"say how many pathways: these {layout} ones lie at random, so they have no packing.")
    return pathways


def build_members(
    layout: str, neurons: int, pathways: int | None, size: int, overlap: int, dilution: float, seed: int
) -> torch.Tensor:
    """Each pathway's neurons in order, as (pathways, longest) padded with -1. None packs as many as fit."""
    rng = np.random.default_rng(seed)
    if layout == "chain":
        most = (neurons - size) // (size - overlap) + 1
        if (pathways or 0) > most:
            raise check.fail(
                _OWNER,
                f"a chain of {pathways:,} needs {size + ((pathways or 0) - 1) * (size - overlap):,} neurons, not "
                f"{neurons:,}.",
            )
        check.fits(_OWNER, f"{pathways or most:,} pathways of {size:,}", 40 * (pathways or most) * size)
        return (torch.arange(pathways or most)[:, None] * (size - overlap) + torch.arange(size)).int()
    if layout == "random":
        rows = [rng.choice(neurons, size, replace=False, shuffle=False) for _ in range(_required(layout, pathways))]
    else:
        rows = _spatial(layout, neurons, pathways, size, overlap, dilution, rng)
    members = np.full((len(rows), max(1, *map(len, rows))), -1, np.int32)
    for row, chosen in zip(members, rows, strict=True):
        row[: len(chosen)] = np.sort(chosen)
    return torch.from_numpy(members)
