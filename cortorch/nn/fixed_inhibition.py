from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._settings import Number, Rules


class FixedInhibition(MatrixSynapse):
    r"""Lateral inhibition that never changes: :math:`I_i = C \sum_j w_{ij} F_j`.

    Gong (2008), chapter 2, where :math:`w` marks adjacent minicolumns.

    Args:
        weight: (size, size), from the column's unit to the row's, none negative. A boolean matrix from
            :func:`cortorch.functional.neighbours` will do.
        strength: :math:`C`.

    Shape:
        - input, output: (..., size)

    >>> from cortorch.functional import hexagonal_lattice, neighbours
    >>> FixedInhibition(neighbours(hexagonal_lattice(7)), strength=1)(torch.ones(7))
    tensor([6., 3., 3., 3., 3., 3., 3.])
    """

    plastic = False
    inhibits = True  #: so a ColumnNetwork subtracts its output
    _SETTINGS: Rules = {"strength": Number(0)}

    def __init__(
        self, weight: Tensor, *, strength: float = 15.0, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        check.shape(self, "weight", weight, ("size", "size"))
        self.size = len(weight)
        check.shape(self, "weight", weight, (self.size, self.size))
        self.strength = strength
        weight = weight.detach().to(dtype or torch.get_default_dtype(), copy=True)
        check.bounded(self, "weight", weight, 0)
        self.register_buffer("weight", weight.to(device))

    def extra_repr(self) -> str:
        return f"{self.size}, strength={self.strength:g}"
