"""Measures take tensors on any device, arrays or lists, and work in float64 on the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cortorch._util import checks as check
from cortorch.data.recording import as_labels
from cortorch.functional.spikes import Spikes

Data = Tensor | ArrayLike
ROUNDING = 1e-12  #: values that differ by less than this share of their size are the same
_ROUNDING_OF_FLOAT32 = 2.0**-22


def as_double(
    owner: str, name: str, data: Data, shape: Sequence[int | str] = ("...",), *, may_be_empty: bool = False
) -> Tensor:
    """`data` as a finite float64 CPU tensor of the given shape."""
    if isinstance(data, Spikes):
        raise check.fail(owner, f"{name} must be an array of numbers, got Spikes, whose fields are time, unit, trial.")
    if np.ma.is_masked(data):
        raise check.fail(owner, f"{name} has masked values. Leave those out, or fill them in.")
    if not isinstance(data, Tensor):
        try:
            data = torch.from_numpy(np.array(data, dtype=np.complex128 if np.iscomplexobj(data) else np.float64))
        except (TypeError, ValueError) as error:
            raise check.fail(owner, f"{name} must be an array of numbers ({error}).") from None
    if data.is_complex():
        raise check.fail(owner, f"{name} must be real, got complex numbers.")
    tensor = data.detach().cpu().double()
    check.shape(owner, name, tensor, shape)
    check.bounded(owner, name, tensor)
    if not (tensor.numel() or may_be_empty):
        raise check.fail(owner, f"{name} is empty: it has shape {tuple(tensor.shape)}.")
    return tensor


def as_whole(owner: str, name: str, data: Data, shape: Sequence[int | str], low: float, high: float = np.inf) -> Tensor:
    """`data` as whole numbers from `low` to `high`, such as the numbers of units. It may be empty."""
    values = as_double(owner, name, data, shape, may_be_empty=True)
    if not values.equal(values.round()):
        raise check.fail(owner, f"{name} must hold whole numbers, got {values[values != values.round()][0]:g}.")
    check.bounded(owner, name, values, low, high)
    return values.long()


def as_rates(owner: str, name: str, data: Data, shape: Sequence[int | str]) -> Tensor:
    """`as_double` for a measure that means nothing if a value is negative."""
    values = as_double(owner, name, data, shape)
    check.bounded(owner, name, values, 0)
    return values


def centred(x: Tensor, dim: int) -> Tensor:
    """`x` less its mean along `dim`. A constant gives exactly 0, and not what rounding leaves.

    Fractions that float32 holds exactly were most likely worked out in it, and have its coarser rounding.
    """
    rest = x - x.mean(dim, keepdim=True)
    was_float32 = (x == x.float()).all(dim, keepdim=True) & (x != x.round()).any(dim, keepdim=True)
    rounding = torch.where(was_float32, _ROUNDING_OF_FLOAT32, ROUNDING)
    return rest * (rest.norm(dim=dim, keepdim=True) > rounding * x.norm(dim=dim, keepdim=True))


def varies(x: Tensor, dim: int) -> Tensor:
    """Which lines along `dim` are not constant."""
    return centred(x, dim).ne(0).any(dim)


def standardise(x: Tensor, dim: int) -> Tensor:
    """`x` centred and scaled to unit length along `dim`, so that dot products are correlations. Constants give 0."""
    rest = centred(x, dim)
    length = rest.norm(dim=dim, keepdim=True)
    return torch.where(length > 0, rest / length, 0.0)


def codes(owner: str, name: str, labels: Any, length: int | None = None) -> np.ndarray:
    """Labels of any kind as 0, 1 ... in sorted order. With a `length`, there must be one for each of so many units."""
    each = as_labels(owner, name, labels)
    if length not in (None, len(each)):
        raise check.fail(owner, f"{name} must have one entry for each of the {length} units, got {len(each)}.")
    try:
        distinct = sorted(set(each))
    except TypeError:  # numbers beside words, such as angles and "blank"
        distinct = sorted(set(each), key=str)
    number = {label: index for index, label in enumerate(distinct)}
    return np.array([number[label] for label in each])
