from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._settings import Number, Rules
from cortorch.nn._statistics import BatchStatistics


class AntiHebbianInhibition(MatrixSynapse):
    r"""Lateral inhibition that grows between neurons that respond alike, and so drives them apart.

    .. math:: I_i = C \sum_{j \ne i} w_{ij} F_j, \qquad
        w_{ij} \leftarrow [(1 - \eta)\,w_{ij} + \eta \operatorname{corr}(\text{post}_i, F_j)]^+

    Gong (2008), chapter 2. Weights start at 0. The output is the *amount* of inhibition, never negative
    for rates that are not.

    Args:
        strength: :math:`C`.
        rate: :math:`\eta`, the fraction replaced in one update.
        min_samples: one update takes the correlation over at least this many samples. Smaller batches
            are pooled until there are enough.

    Shape:
        - input, output: (..., size)
    """

    inhibits = True  #: so a ColumnNetwork subtracts its output
    _SETTINGS: Rules = {"strength": Number(0), "rate": Number(0, 1)}

    def __init__(
        self,
        size: int,
        *,
        strength: float = 10.0,
        rate: float = 0.1,
        min_samples: int = 32,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size)
        check.fits(self, f"{size:,} x {size:,} weights", 48 * size**2)
        self.strength = strength
        self.rate = rate
        self.register_buffer("weight", torch.zeros(size, size, device=device, dtype=dtype))
        self.statistics = BatchStatistics(size, size, min_samples, device, dtype)

    def reset_parameters(self) -> None:
        """Forget all inhibition."""
        self.weight.zero_()
        self.statistics.reset()

    def learn(self, pre: Tensor, post: Tensor) -> None:  # type: ignore[override]
        """Update from the rates `pre` and the potentials (or rates) `post`, both (batch, size)."""
        pre = check.activity(self, "pre", pre, ("batch", self.size), self.weight)
        post = check.activity(self, "post", post, pre.shape, self.weight)
        ready, seen = self.statistics(pre, post)
        new = ((1 - self.rate) * self.weight + self.rate * self.statistics.correlation(seen)).clamp(min=0)
        new.diagonal().zero_()
        self.weight.copy_(torch.where(ready, new, self.weight))

    def extra_repr(self) -> str:
        return f"{self.size}, strength={self.strength:g}, rate={self.rate:g}"
