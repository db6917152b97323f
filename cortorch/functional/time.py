"""The one conversion from time to steps."""

from __future__ import annotations

import math
from typing import overload

from torch import Tensor

# Wide enough for a float32 time, so that a half step rounds the same way however it was stored.
_SLACK = 1e-4


@overload
def to_steps(time: float, dt: float) -> int: ...
@overload
def to_steps(time: Tensor, dt: float) -> Tensor: ...
def to_steps(time: float | Tensor, dt: float) -> int | Tensor:
    """The whole number of steps of `dt` ms nearest to `time` ms. A half rounds up.

    >>> to_steps(0.3, 0.1), to_steps(0.15, 0.1)
    (3, 2)
    """
    if isinstance(time, Tensor):
        return (time.double() / dt + (0.5 + _SLACK)).floor().long()
    return math.floor(time / dt + (0.5 + _SLACK))
