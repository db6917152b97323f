from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed, as_generator
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._settings import Number, Rules
from cortorch.nn._statistics import BatchStatistics


class HebbianSynapse(MatrixSynapse):
    r"""Afferents that grow with the correlation :math:`r` of their two ends, under a fixed total.

    .. math:: w \leftarrow \operatorname{normalise}\,[(1 - \eta)\,g\,w + \eta \operatorname{sign}(r)\,r^2]^+

    Gong (2008), chapter 2: weights start uniform at random, are never negative, and sum to 1 for each
    neuron. :math:`g` is the neuron's gain, if it has one. A neuron that would lose all its weights keeps
    the ones it had.

    With `signed`, a weight is excitation minus feed-forward inhibition and takes either sign. Each neuron's
    weights then have unit length and turn towards its covariances :math:`c` with the input:
    :math:`w \leftarrow \operatorname{normalise}\,[(1 - \eta)\,w + \eta\,c / \lVert c \rVert]`.

    Args:
        rate: :math:`\eta`, the fraction replaced in one update.
        strength: a factor on the output.
        min_samples: one update takes the correlation over at least this many samples. Smaller batches
            are pooled until there are enough.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features)
    """

    _SETTINGS: Rules = {"rate": Number(0, 1), "strength": Number(0)}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        rate: float = 0.1,
        strength: float = 1.0,
        signed: bool = False,
        min_samples: int = 32,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check.count(self, "in_features", in_features)
        self.out_features = check.count(self, "out_features", out_features)
        check.fits(self, f"{out_features:,} x {in_features:,} weights", 48 * in_features * out_features)
        self.rate = rate
        self.strength = strength
        self.signed = signed
        self.register_buffer("weight", torch.empty(out_features, in_features, device=device, dtype=dtype))
        self.statistics = BatchStatistics(in_features, out_features, min_samples, device, dtype)
        self.reset_parameters(generator)

    def reset_parameters(self, generator: Seed = None) -> None:
        """Draw new random weights."""
        draw = torch.randn if self.signed else torch.rand
        weight = draw(self.weight.shape, generator=as_generator(generator), device="cpu", dtype=torch.float64)
        self.weight.copy_(weight / self._total(weight))
        self.statistics.reset()

    def _total(self, weight: Tensor) -> Tensor:
        return weight.norm(2 if self.signed else 1, dim=1, keepdim=True)

    def learn(self, pre: Tensor, post: Tensor, gain: Tensor | None = None) -> None:  # type: ignore[override]
        """Update from `pre` (batch, in_features) and `post` (batch, out_features), correlated over the batch."""
        pre = check.activity(self, "pre", pre, ("batch", self.in_features), self.weight)
        post = check.activity(self, "post", post, (len(pre), self.out_features), self.weight)
        if gain is not None:
            gain = check.activity(self, "gain", gain, (self.out_features,), self.weight, 0)
        ready, seen = self.statistics(pre, post)
        r = self.statistics.correlation(seen)
        kept = (1 - self.rate) * self.weight
        if self.signed:
            new = kept + self.rate * torch.nn.functional.normalize(seen.cross * (r != 0), dim=1)
        else:
            new = ((kept if gain is None else kept * gain[:, None]) + self.rate * r * r.abs()).clamp(min=0)
        total = self._total(new)
        self.weight.copy_(torch.where(ready & (total > 0), new / total, self.weight))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rate={self.rate:g}, signed={self.signed}"
