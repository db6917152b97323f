"""Measures take tensors on any device, arrays or lists, and work in float64 on the host."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cortorch import _checks as check

Data = Tensor | ArrayLike


def as_double(owner: str, name: str, data: Data, shape: Sequence[int | str] = ("...",)) -> Tensor:
    """`data` as a finite float64 CPU tensor of the given shape."""
    if not isinstance(data, Tensor):
        try:
            data = torch.from_numpy(np.array(data, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise check.fail(owner, f"{name} must be an array of numbers ({error}).") from None
    tensor = data.detach().to("cpu", torch.float64)
    check.shape(owner, name, tensor, shape)
    check.bounded(owner, name, tensor)
    return tensor


def standardise(x: Tensor, dim: int) -> Tensor:
    """`x` centred and scaled to unit length along `dim`, so that dot products are correlations. Constants give 0."""
    centred = x - x.mean(dim, keepdim=True)
    length = centred.norm(dim=dim, keepdim=True)
    return torch.where(length > 1e-12 * x.norm(dim=dim, keepdim=True), centred / length, 0.0)
