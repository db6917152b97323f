"""Noise as a function of where it is needed, so that every back end and every split of a run draws the same.

A value depends on a seed and on integer coordinates (trial, step, unit). The mixing function is
MurmurHash3's 32-bit finaliser; the kernels repeat it in their own integers.
"""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor

_MASK = 0xFFFFFFFF
GOLDEN = 0x9E3779B9
MIX_1, MIX_2 = 0x85EBCA6B, 0xC2B2AE35
BYTE_SUM_MEAN, BYTE_SUM_SPREAD = 510.0, (4 * (256**2 - 1) / 12) ** 0.5
POISSON_PART = 16.0  #: the largest mean that is drawn in one go
POISSON_RARE = 1e-8  #: counts less likely than this are never drawn
POISSON_LIMIT = 1e6
APART = 2**32  #: is added to a seed, except by models that an earlier release saved. See `trial_key`.

_CENTRE = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087, -0.00125372503, -0.00417768164,
    0.246640727, 1.50140941,
)  # fmt: skip
_TAIL = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773, -0.0076224613, 0.00943887047,
    1.00167406, 2.83297682,
)  # fmt: skip


def _times(x: Any, factor: int) -> Any:
    return x * (factor - 2**32) & _MASK  # equal modulo 2**32, and small enough for int64


def mix(key: Any, index: Tensor | int) -> Any:
    """32 well-mixed bits, as int64, for coordinate `index` under `key`. Nest calls for more coordinates."""
    x = (key + (index & _MASK) * (GOLDEN - 2**32)) & _MASK
    x = _times(x ^ x >> 16, MIX_1)
    x = _times(x ^ x >> 13, MIX_2)
    return x ^ x >> 16


def salt(seed: int, trial: Any) -> Any:
    return trial * (seed >= APART)


def trial_key(seed: int, trial: Any) -> Any:
    """A spiking trial's key, with its salt above the 32 bits. A step's key is ``mix(key, step) + (key >> 32)``.

    From 32 bits alone, some of many trials would get each other's noise, shifted in time.
    """
    return mix(seed, trial) + (salt(seed, trial) << 32)


def bell(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """Near-Gaussian noise of mean 0 and variance 1: the sum of the four bytes, which ends at ±3.45."""
    total = (bits & 255) + (bits >> 8 & 255) + (bits >> 16 & 255) + (bits >> 24)
    return (total.to(dtype) - BYTE_SUM_MEAN) / BYTE_SUM_SPREAD


def uniform(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """Uniform noise in [0, 1), from the upper 24 bits, so that float32 and float64 draw the same."""
    return (bits >> 8).to(dtype) * 2.0**-24


def normal(even: Tensor) -> Tensor:
    """Gaussian noise from the uniform noise `even`. It ends at ±5.4.

    This inverts the distribution function with the two polynomials of Giles (2010), "Approximating the erfinv
    function". It uses only operations that the spiking kernels have.
    """
    x = 2 * even - 1 + 2.0**-24
    depth = -((1 - x) * (1 + x)).log()
    centre = _polynomial(depth - 2.5, _CENTRE)
    tail = _polynomial(depth.sqrt() - 3, _TAIL)
    return 2**0.5 * x * torch.where(depth < 5, centre, tail)


def _polynomial(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def poisson(mean: Tensor, key: Tensor, unit: Tensor) -> Tensor:
    """Poisson counts with any `mean`, by inverting the distribution function.

    A large mean is drawn as a sum of smaller ones, so the time grows with it. It is cut off at `POISSON_LIMIT`.
    """
    left = mean.detach().clamp(max=POISSON_LIMIT)
    count = torch.zeros_like(left)
    for draw in itertools.count():
        part = left.clamp(0, POISSON_PART)
        even = uniform(mix(mix(key, draw), unit), mean.dtype)
        chance = below = (-part).exp()
        for k in itertools.count(1):
            more = (even >= below) & (chance > POISSON_RARE)
            if not bool(more.any()):
                break
            count = count + more
            chance = chance * (part * (1 / k))
            below = below + chance
        left = left - POISSON_PART
        if not bool((left > 0).any()):
            break
    return count
