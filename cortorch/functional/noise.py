"""Noise as a function of where it is needed, so that every back end and every split of a run draws the same.

A value depends on a seed and on integer coordinates (trial, step, unit). The mixing function is
MurmurHash3's 32-bit finaliser; the kernels repeat it in their own integers.
"""

from __future__ import annotations

import torch
from torch import Tensor

_MASK = 0xFFFFFFFF
GOLDEN = 0x9E3779B9
MIX_1, MIX_2 = 0x85EBCA6B, 0xC2B2AE35
BYTE_SUM_MEAN, BYTE_SUM_SPREAD = 510.0, (4 * (256**2 - 1) / 12) ** 0.5


def _times(x: Tensor, factor: int) -> Tensor:
    return x * (factor - 2**32) & _MASK  # equal modulo 2**32, and small enough for int64


def mix(key: Tensor, index: Tensor | int) -> Tensor:
    """32 well-mixed bits, as int64, for coordinate `index` under `key`. Nest calls for more coordinates."""
    x = (key + (index & _MASK) * (GOLDEN - 2**32)) & _MASK
    x = _times(x ^ x >> 16, MIX_1)
    x = _times(x ^ x >> 13, MIX_2)
    return x ^ x >> 16


def bell(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """Near-Gaussian noise of mean 0 and variance 1: the sum of the four bytes, which ends at ±3.45."""
    total = (bits & 255) + (bits >> 8 & 255) + (bits >> 16 & 255) + (bits >> 24)
    return (total.to(dtype) - BYTE_SUM_MEAN) / BYTE_SUM_SPREAD
