from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.columns import bidirectional_gate, forward_inhibition
from cortorch.functional.noise import mix, uniform
from cortorch.nn._finite import accept, count_skips
from cortorch.nn._settings import Count, Number, Rules
from cortorch.nn.base import PlasticModule


class BidirectionalSynapse(PlasticModule):
    r"""Synapses of one origin onto one column: the most active unit's grow, and its rivals' shrink.

    .. math::
        I = w\,(p_\text{pre} - \bar p_\text{pre}), \qquad
        \dot w = \varepsilon\,p_\text{pre}\,p\;[\textstyle\sum p \le \chi]\;[p \ge \theta_0]\;
        (+1 \text{ if } p = \max p \text{ else } -1)

    Jitsev and von der Malsburg (2009), eqs. 7 and 9-12. Taking away the mean is forward inhibition.
    The floor :math:`\theta_0` follows each unit's mean activity and the ceiling :math:`\chi` the column's
    mean total. Weights start equal and are never negative; synaptic scaling brings each unit's back to
    unit length. A :class:`~cortorch.circuits.Macrocolumn` has no noise to set equal weights apart, so it spreads them.

    Args:
        rate: :math:`\varepsilon`, per ms.
        floor_rate: how fast :math:`\theta_0` follows, per ms.
        ceiling_rate: how fast :math:`\chi` follows, per ms.
        scale_every: calls of :meth:`learn` between scalings.
        strength: a factor on the output, the paper's :math:`\kappa`.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features)
    """

    weight: Tensor
    floor: Tensor
    ceiling: Tensor
    updates: Tensor
    _SETTINGS: Rules = {
        "rate": Number(0),
        "floor_rate": Number(0, 1),
        "ceiling_rate": Number(0, 1),
        "scale_every": Count(),
        "strength": Number(0),
    }

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        rate: float = 5e-4,
        floor_rate: float = 2e-3,
        ceiling_rate: float = 1e-3,
        scale_every: int = 10,
        strength: float = 1.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check.count(self, "in_features", in_features)
        self.out_features = check.count(self, "out_features", out_features)
        check.fits(self, f"{out_features:,} x {in_features:,} weights", 24 * in_features * out_features)
        self.rate = rate
        self.floor_rate = floor_rate
        self.ceiling_rate = ceiling_rate
        self.scale_every = scale_every
        self.strength = strength
        self.register_buffer("weight", torch.empty(out_features, in_features, device=device, dtype=dtype))
        self.register_buffer("floor", torch.empty(out_features, device=device, dtype=dtype))
        self.register_buffer("ceiling", torch.empty((), device=device, dtype=dtype))
        self.register_buffer("updates", torch.empty((), device=device, dtype=torch.long))
        count_skips(self, device)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Make all weights equal again, and put the gates where they start."""
        self.weight.fill_(self.in_features**-0.5)
        self.floor.fill_(1 / self.out_features)
        self.ceiling.fill_(0.5)
        self.updates.zero_()

    def forward(self, pre: Tensor) -> Tensor:
        pre = check.activity(self, "input", pre, ("...", self.in_features), self.weight)
        return forward_inhibition(pre, self.strength * self.weight)

    def learn(self, pre: Tensor, post: Tensor, dt: float) -> None:
        """One update from a cycle's activities, `pre` and `post` (batch, steps, features) at steps of `dt` ms.

        The change is summed over the steps and averaged over the batch.
        """
        pre = check.activity(self, "pre", pre, ("batch", "steps", self.in_features), self.weight)
        post = check.activity(self, "post", post, (*pre.shape[:2], self.out_features), self.weight, 0)
        duration = check.positive(self, "dt", dt) * post.shape[1]
        if not post.numel():
            return
        change = bidirectional_gate(post, self.floor, self.ceiling).flatten(0, 1).T @ pre.flatten(0, 1)
        weight = self.weight.add(change, alpha=self.rate * dt / len(post)).clamp(min=0)
        length, mean = weight.norm(dim=1, keepdim=True), post.mean((0, 1))
        good = accept(self, pre, length, mean.sum())
        self.updates.add_(good)
        weight = torch.where((self.updates % self.scale_every == 0) & (length > 0), weight / length, weight)
        floor = self.floor.lerp(mean, min(self.floor_rate * duration, 1.0))
        ceiling = self.ceiling.lerp(mean.sum(), min(self.ceiling_rate * duration, 1.0))
        for buffer, value in ((self.weight, weight), (self.floor, floor), (self.ceiling, ceiling)):
            buffer.copy_(torch.where(good, value, buffer))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rate={self.rate:g}, strength={self.strength:g}"


def break_symmetry(synapse: BidirectionalSynapse) -> None:
    """Equal weights give no output, and a circuit without noise would never move them. Spread those, if new."""
    places = torch.arange(synapse.weight.numel(), device=synapse.weight.device).view_as(synapse.weight)
    spread = torch.nn.functional.normalize(uniform(mix(0, places), synapse.weight.dtype), dim=1)
    untouched = (synapse.updates == 0) & (synapse.weight == synapse.weight[0, 0]).all()
    synapse.weight.copy_(torch.where(untouched, spread, synapse.weight))
