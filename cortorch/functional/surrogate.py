"""A threshold that lets gradients through."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util.transforms import differentiating_transform


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, sharpness: float) -> Tensor:
        return (x > 0).to(x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.sharpness = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient / (ctx.sharpness * ctx.saved_tensors[0].abs() + 1).square(), None


def spike(x: Tensor, sharpness: float = 1.0) -> Tensor:
    r"""1 where `x` is above 0, and 0 elsewhere, in the dtype of `x`.

    The true gradient is 0 almost everywhere. In its place stands that of a fast sigmoid,
    :math:`1 / (1 + \text{sharpness}\,|x|)^2` (Zenke and Ganguli 2018).

    >>> x = torch.tensor([-1.0, 0.0, 3.0], requires_grad=True)
    >>> spike(x).tolist(), torch.autograd.grad(spike(x).sum(), x)[0].tolist()
    ([0.0, 0.0, 1.0], [0.25, 1.0, 0.0625])
    """
    if differentiating_transform():  # forward mode needs a function that has the surrogate for its derivative
        smooth = x / (1 + sharpness * x.abs())
        return (x > 0).to(x.dtype) + (smooth - smooth.detach())
    if x.requires_grad and torch.is_grad_enabled():
        return _Spike.apply(x, sharpness)
    return (x > 0).to(x.dtype)
