"""Ridge regression for many penalties at once, when a Gram matrix would be too large."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_BLOCK = 32  # directions in a pass over the features. Up to about this many cost no more than reading them.
_PASSES = 60
_DIRECTIONS = 8000  # that are kept, at most, unless the classes are so many that this gives under 8 passes
_TOLERANCE = 2e-3


def _orthonormal(block: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # the second round removes what rounding left
        block = torch.linalg.qr(block - basis @ (basis.T @ block)).Q
    return block


def ridge(gram_times: Callable[[Tensor], Tensor], right: Tensor, penalties: Sequence[float]) -> Tensor:
    """The solutions (features, penalties, classes) of (G + penalty) w = `right`, by the block Lanczos method.

    `gram_times` multiplies by G. All penalties share one subspace, which grows until the middle penalty's solution
    stands still. A weaker penalty's solution is then one that was stopped early, which only smooths it.
    """
    width, classes = right.shape
    extra = torch.randn(width, max(_BLOCK - classes, 0), generator=torch.Generator().manual_seed(0))
    basis, block = right.new_zeros(width, 0), torch.cat([right, extra], 1)
    projected, before = torch.zeros(0, 0, dtype=torch.float64), torch.zeros_like(right)
    watched = sorted(penalties)[len(penalties) // 2]

    def solve(penalty: float) -> Tensor:
        shifted = projected + penalty * torch.eye(len(projected), dtype=torch.float64)
        return basis @ torch.linalg.solve(shifted, (basis.T @ right).double()).float()

    for _ in range(min(_PASSES, max(_DIRECTIONS // block.shape[1], 8), max(width // block.shape[1], 1))):
        block = _orthonormal(block, basis)
        basis, block = torch.cat([basis, block], 1), gram_times(block)
        columns, known = (basis.T @ block).double(), len(projected)
        projected = torch.cat([torch.cat([projected, columns[:known].T]), columns], 1)
        solution = solve(watched)
        if (solution - before).norm() <= _TOLERANCE * solution.norm():
            break
        before = solution
    return torch.stack([solve(penalty) for penalty in penalties], 1)
