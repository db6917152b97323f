"""`cortorch.functional.noise` in 32-bit integers."""

from __future__ import annotations

from typing import Any

from numba import njit, uint32

from cortorch.functional.noise import GOLDEN, MIX_1, MIX_2


@njit(inline="always")
def mix(key: Any, index: Any) -> Any:
    x = uint32(uint32(key) + uint32(index) * uint32(GOLDEN))
    x = uint32(uint32(x ^ x >> uint32(16)) * uint32(MIX_1))
    x = uint32(uint32(x ^ x >> uint32(13)) * uint32(MIX_2))
    return uint32(x ^ x >> uint32(16))
