"""A projection as a differentiable linear map from its sources' past spikes to what it delivers.

Autograd keeps only the spikes. What each synapse carries in a step is worked out again in the backward pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cortorch.functional.connectivity import Connectivity

_DENSE = 64  # entries of a dense kernel for each synapse, up to which it is faster than a list
_SMALL = 2**16  # entries that are always worth it


class _Gather(torch.autograd.Function):
    """One step, through a list of synapses. `history` is the sources' spikes, newest first."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, place: Tensor, post: Tensor, size: int, *history: Tensor) -> Tensor:
        ctx.save_for_backward(weight, place, post, *history)
        carried = torch.cat([spikes.T for spikes in history])[place].mul_(weight[:, None])
        return carried.new_zeros(size, carried.shape[1]).index_add_(0, post, carried).T

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weight, place, post, *history = ctx.saved_tensors
        past, felt = torch.cat([spikes.T for spikes in history]), gradient.T.contiguous()[post]
        by_weight = past[place].mul_(felt).sum(1) if ctx.needs_input_grad[0] else None
        by_history: Sequence[Tensor | None] = [None] * len(history)
        if any(ctx.needs_input_grad[4:]):
            by_past = torch.zeros_like(past).index_add_(0, place, felt.mul_(weight[:, None]))
            by_history = [piece.T for piece in by_past.chunk(len(history))]
        return by_weight, None, None, None, *by_history


class Transfer:
    """A synapse's weights as they are now.

    Spikes arrive after whole steps, as on the kernels. A delay's gradient is the effect of arriving one step later.
    """

    def __init__(self, wiring: Connectivity, weight: Tensor) -> None:
        self.sources, self.size = wiring.sources, wiring.targets
        self.shortest, self.longest = wiring.timing.shortest, wiring.timing.longest

        def entries() -> tuple[Tensor, Tensor, Tensor, bool]:
            pre, post = wiring.pre.each().long(), wiring.post.long()
            whole = len(pre) == self.sources * self.size and self.shortest == self.longest
            in_rows = whole and torch.equal(post * self.sources + pre, torch.arange(len(pre), device=pre.device))
            return wiring.lags().long(), pre, post, in_rows

        lag, pre, post, in_rows = wiring.table("entries", entries)
        weight = (weight if weight.requires_grad else weight.clone()).expand(len(post))  # a rule may change it
        if wiring.delays.requires_grad:
            moved = weight.detach() * (wiring.delays - wiring.delays.detach()) / wiring.dt  # 0, with a gradient
            weight, lag = torch.cat([weight - moved, moved]), torch.cat([lag, lag + 1])
            pre, post, in_rows = pre.repeat(2), post.repeat(2), False
            self.longest += 1
        span = self.longest - self.shortest + 1
        self.kernel = None
        if in_rows:
            self.kernel = weight.reshape(self.size, self.sources, 1)
        elif self.size * self.sources * span <= max(_DENSE * len(post), _SMALL):
            places = (post, pre, self.longest - lag)
            self.kernel = weight.new_zeros(self.size, self.sources, span).index_put(places, weight, accumulate=True)
        self.matrix = self.kernel[..., 0] if self.kernel is not None and span == 1 else None
        self.entries = weight, lag, pre, post
        if self.matrix is None:
            self.listed = (weight, (lag - self.shortest) * self.sources + pre, post, self.size)

    def step(self, history: Sequence[Tensor]) -> Tensor:
        """What arrives now, (trials, size). `history` ends with this step's spikes, and has `longest` steps before."""
        if self.matrix is not None:
            return nn.functional.linear(history[-1 - self.longest], self.matrix)
        return _Gather.apply(*self.listed, *(history[-1 - lag] for lag in range(self.shortest, self.longest + 1)))

    def scaled(self, history: Sequence[Tensor], gains: Tensor) -> Tensor:
        """Like `step`, with each synapse's weight times its gain (trials, synapses). Autograd keeps those."""
        weight, lag, pre, post = self.entries
        past = torch.cat([history[-1 - lag] for lag in range(self.longest + 1)], 1)
        carried = past[:, lag * self.sources + pre] * (weight * gains.repeat(1, len(post) // max(gains.shape[1], 1)))
        return carried.new_zeros(len(carried), self.size).index_add(1, post, carried)

    def all_steps(self, history: Tensor) -> Sequence[Tensor] | None:
        """What arrives in each step, from all the spikes (trials, `longest` + steps, sources). None if it cannot."""
        steps = history.shape[1] - self.longest
        if self.kernel is None or not steps:
            return None
        needed = history[:, : history.shape[1] - self.shortest]
        if self.matrix is not None:
            return nn.functional.linear(needed, self.matrix).unbind(1)
        return nn.functional.conv1d(needed.transpose(1, 2), self.kernel).permute(2, 0, 1).contiguous().unbind(0)
