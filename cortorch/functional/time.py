"""The one conversion from time to steps."""

from __future__ import annotations

import math
from typing import overload

import numpy as np
from torch import Tensor

from cortorch._util.devices import as_float64

# Wide enough for a float32 time, so that a half step rounds the same way however it was stored.
_SLACK = 1e-4
HALF = 0.5 + _SLACK  #: what is added to a number of steps before it is rounded down


@overload
def to_steps(time: float, dt: float) -> int: ...
@overload
def to_steps(time: Tensor, dt: float) -> Tensor: ...
@overload
def to_steps(time: np.ndarray, dt: float) -> np.ndarray: ...
def to_steps(time: float | Tensor | np.ndarray, dt: float) -> int | Tensor | np.ndarray:
    """The whole number of steps of `dt` ms nearest to `time` ms. A half rounds up.

    >>> to_steps(0.3, 0.1), to_steps(0.15, 0.1)
    (3, 2)
    """
    if isinstance(time, Tensor):
        return (as_float64(time) / dt + HALF).floor().long().to(time.device)
    if isinstance(time, np.ndarray) and time.ndim:
        return np.floor(time.astype(np.float64, copy=False) / dt + HALF).astype(np.int64)
    return math.floor(time / dt + HALF)
