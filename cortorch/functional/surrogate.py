"""A threshold that lets gradients through."""

from __future__ import annotations

import torch
from torch import Tensor


def spike(x: Tensor, sharpness: float = 1.0) -> Tensor:
    r"""1 where `x` is above 0, and 0 elsewhere, in the dtype of `x`.

    The true gradient is 0 almost everywhere. In its place stands that of a fast sigmoid,
    :math:`1 / (1 + \text{sharpness}\,|x|)^2` (Zenke and Ganguli 2018).

    >>> x = torch.tensor([-1.0, 0.0, 3.0], requires_grad=True)
    >>> spike(x).tolist(), torch.autograd.grad(spike(x).sum(), x)[0].tolist()
    ([0.0, 0.0, 1.0], [0.25, 1.0, 0.0625])
    """
    fired = (x > 0).to(x.dtype)
    if not x.requires_grad:
        return fired
    slope = (1 + sharpness * x.detach().abs()).pow(-2)
    return torch.addcmul(fired, slope, x - x.detach())
