from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.nn._finite import accept
from cortorch.nn._settings import POSITIVE, Number, Rules
from cortorch.nn._statistics import BatchStatistics, has_unit_contrast
from cortorch.nn.base import PlasticModule

_ROUNDING = 4  # a variance is known to about so many roundings for each input


class Whitening(PlasticModule):
    r"""Decorrelation of the input, from a running estimate of its mean :math:`\mu` and covariance :math:`C`.

    .. math:: y = L^{-1} (x - \mu), \qquad L L^\top = C + \epsilon I

    :math:`L` is the Cholesky factor, which a GPU finds without waiting on the host. The result is ZCA
    whitening up to a rotation. Before any learning the module is the identity.

    Args:
        epsilon: directions with less variance than this are not blown up to full size. Where the input is so
            large that it is lost in rounding, as with 12-bit pixels in float32, the size of that rounding is added.
        rate: the weight of a new update in the running estimates. The first ``1 / rate`` updates are
            averaged evenly.
        min_samples: smaller batches are pooled until there are this many samples.

    Shape:
        - input, output: (..., size)
    """

    mean: Tensor
    covariance: Tensor
    weight: Tensor
    updates: Tensor
    _SETTINGS: Rules = {"epsilon": POSITIVE, "rate": Number(0, 1)}

    def __init__(
        self,
        size: int,
        *,
        epsilon: float = 0.1,
        rate: float = 0.02,
        min_samples: int = 32,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size)
        check.fits(self, f"a {size:,} x {size:,} covariance", 64 * size**2)
        self.epsilon = epsilon
        self.rate = rate
        self.register_buffer("mean", torch.empty(size, device=device, dtype=dtype))
        self.register_buffer("covariance", torch.empty(size, size, device=device, dtype=dtype))
        self.register_buffer("weight", torch.empty(size, size, device=device, dtype=dtype))
        self.register_buffer("updates", torch.empty((), device=device, dtype=torch.long))
        self.statistics = BatchStatistics(size, size, min_samples, device, dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Go back to the identity."""
        for buffer in (self.mean, self.covariance, self.weight, self.updates):
            buffer.zero_()
        self.weight.diagonal().fill_(1)
        self.statistics.reset()

    def forward(self, x: Tensor) -> Tensor:
        x = check.activity(self, "input", x, ("...", self.size), self.weight)
        weight = self.weight.clone()  # so learning may change it before a backward pass
        return torch.nn.functional.linear(x, weight, -(weight @ self.mean))

    def learn(self, x: Tensor) -> None:
        """Update from `x` (batch, size)."""
        x = check.activity(self, "input", x, ("batch", self.size), self.weight)
        ready, seen = self.statistics(x, x)
        share = (1 / (self.updates + 1).to(seen.cross.dtype)).clamp(min=self.rate) * ready
        shift = seen.pre_mean - self.mean
        kept = (1 - share) * (self.covariance + share * torch.outer(shift, shift))
        covariance = kept + share * seen.cross / seen.samples.clamp(min=1)
        identity = torch.eye(self.size, device=x.device, dtype=covariance.dtype)
        factor, failed = torch.linalg.cholesky_ex(covariance + self.epsilon * identity)
        # Epsilon may be lost in the rounding of a large covariance. A device cannot look whether it was.
        relative = _ROUNDING * self.size * torch.finfo(covariance.dtype).eps
        if failed if check.readable(failed) else not (has_unit_contrast() and relative < self.epsilon):
            rounding = relative * covariance.diagonal()
            second, failed_again = torch.linalg.cholesky_ex(covariance + (self.epsilon + rounding) * identity)
            factor, failed = torch.where(failed == 0, factor, second), failed.minimum(failed_again)
        weight = torch.linalg.solve_triangular(factor, identity, upper=False)
        good = ready & accept(self.statistics, covariance.to(x.dtype), weight / (failed == 0), owner=self)
        self.weight.copy_(torch.where(good, weight, self.weight))
        self.covariance.copy_(torch.where(good, covariance, self.covariance))
        self.mean.add_(good * share * shift)
        self.updates.add_(good)
        if (
            check.readable(good)
            and good
            and self.updates == 1
            and 0 < (total := covariance.trace()) < 0.1 * self.epsilon
        ):
            problem = f"the input's whole variance, {float(total):.2g}, is far below epsilon, so it is hardly whitened"
            check.warn(self, f"{problem}. Scale the input up, or lower epsilon.")

    def extra_repr(self) -> str:
        return f"{self.size}, epsilon={self.epsilon:g}, rate={self.rate:g}"
