"""The equations of gamma-cycle columns (Jitsev and von der Malsburg 2009, section 2)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

#: No activity goes above this. A winner's is about 1, and its overshoot at the coarsest step up to 20.
MAX_ACTIVITY = 100.0


def gamma_rhythms(time: Any, period: float = 25.0) -> tuple[Any, Any]:
    """The excitatory and the inhibitory rhythm, ω and ν, at `time` ms into a cycle (eqs. 6 and 2).

    `time` is a number or a tensor. Another period stretches the paper's 25 ms curves.

    >>> gamma_rhythms(0.0)[0], round(gamma_rhythms(16.41)[1], 2)
    (0.25, 0.51)
    """
    library: Any = torch if isinstance(time, Tensor) else math
    phase = time / period - library.floor(time / period)
    return 0.25 + 0.5 * phase, 0.005 + 1 / (2 * library.exp(-0.5 * (25 * phase - 15)) + 1 / 0.995)


def column_step(
    p: Tensor,
    drive: Tensor,
    modulation: Tensor,
    theta: Tensor,
    noise: Tensor,
    omega: Tensor | float,
    nu: Tensor | float,
    h: float,
    alpha: float,
    beta: float,
    competition: float,
    background: float,
    literal: bool,
) -> Tensor:
    r"""Advance the activities `p` (..., units) of a column by `h` time constants (eq. 4).

    .. math::
        \tau \dot p = \alpha\omega(1 + I_\text{mod})\,p^2(1 - p) - \beta p^3 - \lambda\omega\nu(\max p - p)\,p
        + I_\text{drive}\,p^2 + \theta p + \omega\epsilon + \sigma\eta p

    `noise` is :math:`\sigma\eta`. The literal step is Euler's, clipped to [0, 1]. The other treats decay
    implicitly, which is stable at ten time constants a step, and may overshoot. A clip at 1 would tie winners, so
    it is clipped at 100, which keeps an overshoot from running away.
    """
    gain = (alpha * omega) * (1 + modulation)
    linear = theta - (competition * omega * nu) * (p.amax(-1, keepdim=True) - p)
    square, cube = (gain + drive) * p, (gain + beta) * p * p
    change = (square - cube + linear + noise * h**-0.5) * p + omega * background
    if literal:
        return (p + h * change).clamp(0, 1)
    slope = 2 * square - 3 * cube + linear
    return (p + h * change / (1 - h * slope.clamp(max=0))).clamp(0, MAX_ACTIVITY)


def forward_inhibition(pre: Tensor, weight: Tensor) -> Tensor:
    """The input through `weight` (post, pre) once the mean of `pre` (..., pre) is taken from it (eq. 7)."""
    return (pre - pre.mean(-1, keepdim=True)) @ weight.T


def bidirectional_gate(post: Tensor, floor: Tensor, ceiling: Tensor) -> Tensor:
    """The postsynaptic factor of eq. 9 for one column's activities `post` (..., units).

    It is +p for the most active unit and −p for the others, and 0 for a unit below its `floor`, or for all
    while the column's total is above the `ceiling`.

    >>> bidirectional_gate(torch.tensor([0.5, 0.25, 0.05]), torch.tensor(0.1), torch.tensor(1.0)) + 0
    tensor([ 0.5000, -0.2500,  0.0000])
    """
    return gated(post, post.amax(-1, keepdim=True), post.sum(-1, keepdim=True), floor, ceiling)


def gated(post: Tensor, top: Tensor, total: Tensor, floor: Tensor, ceiling: Tensor) -> Tensor:
    """`bidirectional_gate`, given the column's largest activity and its total."""
    return torch.where((post >= floor) & (total <= ceiling), torch.where(post >= top, post, -post), 0.0)
