from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.columns import forward_inhibition, gated
from cortorch.functional.keys import OUTPUT
from cortorch.functional.noise import mix, uniform
from cortorch.nn._alone import learn_once
from cortorch.nn._finite import accept, count_skips
from cortorch.nn._matrix import MatrixSynapse
from cortorch.nn._part import overrides
from cortorch.nn._settings import Count, Number, Rules


class BidirectionalSynapse(MatrixSynapse):
    r"""Synapses of one origin onto one column: the most active unit's grow, and its rivals' shrink.

    .. math::
        I = w\,(p_\text{pre} - \bar p_\text{pre}), \qquad
        \dot w = \varepsilon\,p_\text{pre}\,p\;[\textstyle\sum p \le \chi]\;[p \ge \theta_0]\;
        (+1 \text{ if } p = \max p \text{ else } -1)

    Jitsev and von der Malsburg (2009), eqs. 7 and 9-12. Taking away the mean is forward inhibition.
    The floor :math:`\theta_0` follows each unit's mean activity and the ceiling :math:`\chi` the column's
    mean total. Weights start equal and are never negative; synaptic scaling brings each unit's back to
    unit length. A :class:`~cortorch.circuits.Macrocolumn` has no noise to set equal weights apart, so it spreads them.

    It is a :class:`Synapse`. To change its equations, override ``on_step`` or ``on_settled``.

    Args:
        rate: :math:`\varepsilon`, per ms.
        floor_rate: how fast :math:`\theta_0` follows, per ms.
        ceiling_rate: how fast :math:`\chi` follows, per ms.
        scale_every: updates between scalings.
        strength: a factor on the output, the paper's :math:`\kappa`.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features)
    """

    floor: Tensor
    ceiling: Tensor
    learned = ("floor", "ceiling")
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

    def on_step(self, s: Any) -> Tensor:
        return self.strength * s.weight * (s.source.output - s.source_mean(s.source.output))

    def on_settled(self, s: Any) -> None:
        def change(step: Any) -> Tensor:
            post = step.target.output
            return step.source.output * gated(post, step.target_max(post), step.target_sum(post), s.floor, s.ceiling)

        weight = (s.weight + self.rate * s.dt * s.batch_mean(s.step_sum(change))).clamp(min=0)
        length = s.sum_by_target(weight * weight).sqrt()
        s.weight = weight / torch.where(s.every(self.scale_every) & (length > 0), length, 1.0)
        mean = s.batch_mean(s.step_sum(lambda step: step.target.output)) * (s.dt / s.time)
        s.floor = s.floor + (self.floor_rate * s.time).clamp(max=1) * (mean - s.floor)
        s.ceiling = s.ceiling + (self.ceiling_rate * s.time).clamp(max=1) * (s.target_sum(mean) - s.ceiling)

    def _product(self, pre: Tensor) -> Tensor:
        return forward_inhibition(pre, self.strength * self.weight)

    def learn(self, pre: Tensor, post: Tensor, dt: float) -> None:  # type: ignore[override]
        """One update from a cycle's activities, `pre` and `post` (batch, steps, features) at steps of `dt` ms.

        The change is summed over the steps and averaged over the batch.
        """
        pre = check.activity(self, "pre", pre, ("batch", "steps", self.in_features), self.weight)
        post = check.activity(self, "post", post, (*pre.shape[:2], self.out_features), self.weight, 0)
        check.positive(self, "dt", dt)
        if overrides(self, "on_settled"):
            learn_once(self, {OUTPUT: pre}, {OUTPUT: post}, dt)
        elif post.numel():
            self.on_settled(s := _Matrices(self, pre, post, dt))
            good = accept(self, pre, s.weight, s.ceiling)
            self.updates.add_(good)
            for buffer, value in ((self.weight, s.weight), (self.floor, s.floor), (self.ceiling, s.ceiling)):
                buffer.copy_(torch.where(good, value.view_as(buffer), buffer))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rate={self.rate:g}, strength={self.strength:g}"


class _Side(NamedTuple):
    output: Any


class _Sources:
    """The sources' activity. Times the targets', it is kept as that pair, so that their sum is one matrix product."""

    def __init__(self, pre: Tensor, post: Tensor | None = None) -> None:
        self.pre, self.post = pre, post

    def __mul__(self, post: Tensor) -> _Sources:
        return _Sources(self.pre, post)


class _Matrices:
    """Just enough of an `s` for the rule above, on axes (batch, steps, targets, sources).

    The general one takes ten times as long for a small update, and ``torch.compile`` cannot follow it.
    """

    def __init__(self, synapse: BidirectionalSynapse, pre: Tensor, post: Tensor, dt: float) -> None:
        self.weight, self.floor, self.ceiling = synapse.weight, synapse.floor[:, None], synapse.ceiling
        self.source, self.target = _Side(_Sources(pre)), _Side(post[..., None])
        self.updates, self.dt, self.time = synapse.updates, dt, pre.new_full((), dt * pre.shape[1])

    def step_sum(self, function: Callable[[_Matrices], Any]) -> Any:
        values = function(self)
        return values.sum(1) if isinstance(values, Tensor) else values

    def batch_mean(self, values: Any) -> Tensor:
        if isinstance(values, Tensor):
            return values.mean(0)
        return values.post.flatten(0, 1)[..., 0].T @ values.pre.flatten(0, 1) / len(values.pre)

    def target_max(self, values: Tensor) -> Tensor:
        return values.amax(-2, keepdim=True)

    def target_sum(self, values: Tensor) -> Tensor:
        return values.sum(-2, keepdim=True)

    def sum_by_target(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    def every(self, updates: int) -> Tensor:
        return (self.updates + 1) % updates == 0


def break_symmetry(synapse: BidirectionalSynapse) -> None:
    """Equal weights give no output, and a circuit without noise would never move them. Spread those, if new."""
    places = torch.arange(synapse.weight.numel(), device=synapse.weight.device).view_as(synapse.weight)
    spread = torch.nn.functional.normalize(uniform(mix(0, places), synapse.weight.dtype), dim=1)
    untouched = (synapse.updates == 0) & (synapse.weight == synapse.weight[0, 0]).all()
    synapse.weight.copy_(torch.where(untouched, spread, synapse.weight))
