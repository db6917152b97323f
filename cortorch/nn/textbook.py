"""Two textbook rules for linear neurons. Each is a `learn` method, and nothing more."""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed, as_generator
from cortorch.nn._finite import accept, count_skips, in_reach
from cortorch.nn._settings import Number, Rules
from cortorch.nn.base import PlasticModule


class _LinearSynapse(PlasticModule):
    weight: Tensor
    _SETTINGS: Rules = {"rate": Number(0)}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        rate: float = 0.01,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check.count(self, "in_features", in_features)
        self.out_features = check.count(self, "out_features", out_features)
        check.fits(self, f"{out_features:,} x {in_features:,} weights", 24 * in_features * out_features)
        self.rate = rate
        self.register_buffer("weight", torch.empty(out_features, in_features, device=device, dtype=dtype))
        count_skips(self, device)
        self.reset_parameters(generator)

    def reset_parameters(self, generator: Seed = None) -> None:
        """Forget everything, and draw new weights."""
        for buffer in self.buffers():
            buffer.zero_()
        weight = torch.rand(self.weight.shape, generator=as_generator(generator), device="cpu", dtype=torch.float64)
        self.weight.copy_(weight / self.in_features**0.5)

    def forward(self, pre: Tensor) -> Tensor:
        pre = check.activity(self, "input", pre, ("...", self.in_features), self.weight)
        return pre @ self.weight.clone().T  # a copy, so learning may change the weights before a backward pass

    def _checked(self, pre: Tensor, post: Tensor) -> tuple[Tensor, Tensor]:
        pre = check.activity(self, "pre", pre, ("batch", self.in_features), self.weight)
        return pre, check.activity(self, "post", post, (len(pre), self.out_features), self.weight)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rate={self.rate:g}"


class OjaSynapse(_LinearSynapse):
    r"""Oja's rule, :math:`\Delta w = \eta\,y\,(x - y\,w)`, averaged over the batch.

    On centred input, each neuron's weights go to the first principal component, at unit length.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features)
    """

    def learn(self, pre: Tensor, post: Tensor) -> None:
        """Update from `pre` (batch, in_features) and `post` (batch, out_features)."""
        pre, post = self._checked(pre, post)
        change = (post.T @ pre - post.square().sum(0)[:, None] * self.weight) / max(len(pre), 1)
        weight = self.weight.add(change, alpha=self.rate)
        self.weight.copy_(torch.where(accept(self, in_reach(weight)), weight, self.weight))


class BCMSynapse(_LinearSynapse):
    r"""The BCM rule, :math:`\Delta w = \eta\,x\,y\,(y - \theta)`, averaged over the batch.

    The threshold slides towards :math:`\langle y^2 \rangle`, by the share `threshold_rate` in each update.
    Among :math:`K` equally likely independent patterns, a neuron comes to answer one with :math:`K`
    and the rest with 0.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features)
    """

    theta: Tensor
    _SETTINGS: Rules = {"threshold_rate": Number(0, 1)}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        rate: float = 0.01,
        threshold_rate: float = 0.5,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, rate=rate, generator=generator, device=device, dtype=dtype)
        self.threshold_rate = threshold_rate
        self.register_buffer("theta", torch.zeros(out_features, device=device, dtype=dtype))

    def learn(self, pre: Tensor, post: Tensor) -> None:
        """Update from `pre` (batch, in_features) and `post` (batch, out_features)."""
        pre, post = self._checked(pre, post)
        if len(pre):
            theta = self.theta.lerp(post.square().mean(0), self.threshold_rate)
            change = (post * (post - theta)).T @ pre / len(pre)
            weight = self.weight.add(change, alpha=self.rate)
            good = accept(self, in_reach(weight), theta)
            self.theta.copy_(torch.where(good, theta, self.theta))
            self.weight.copy_(torch.where(good, weight, self.weight))
