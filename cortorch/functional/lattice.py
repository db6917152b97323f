"""Where units sit, and which are neighbours."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import as_float64


def hexagonal_lattice(size: int) -> Tensor:
    """The first `size` points, ring by ring, of a hexagonal lattice of unit spacing around 0, as (size, 2).

    7, 19, 37, 61, 91, 127 ... points make whole hexagons.

    >>> hexagonal_lattice(61).norm(dim=1).max().round()
    tensor(4.)
    """
    check.count("hexagonal_lattice", "size", size)
    check.fits("hexagonal_lattice", f"{size:,} points", 200 * size)
    corners = [complex(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3)) for k in range(6)]
    points, ring = [0j], 1
    while len(points) < size:
        points += [ring * corners[k] + i * corners[(k + 2) % 6] for k in range(6) for i in range(ring)]
        ring += 1
    return torch.tensor([(point.real, point.imag) for point in points[:size]])


def neighbours(positions: Tensor, radius: float = 1.0) -> Tensor:
    """A boolean (units, units) matrix of the distinct pairs at most `radius` apart.

    >>> int(neighbours(hexagonal_lattice(61))[0].sum())
    6
    """
    check.shape("neighbours", "positions", positions, ("units", "dimensions"))
    check.number("neighbours", "radius", radius, 0)
    check.fits("neighbours", f"all pairs of {len(positions):,} units", 10 * len(positions) ** 2)
    near = (torch.cdist(as_float64(positions), as_float64(positions)) <= radius + 1e-4).to(positions.device)
    return near & ~torch.eye(len(positions), dtype=torch.bool, device=positions.device)


def ring_distance(a: Tensor, b: Tensor, size: int) -> Tensor:
    """The shorter way from `a` to `b` around a ring of `size` places.

    >>> ring_distance(torch.tensor([1, 60]), torch.tensor(99), 100)
    tensor([ 2, 39])
    """
    one_way = (a - b) % size
    return torch.minimum(one_way, size - one_way)
