"""Keeping Numba's machine code on disk, where there is a place for it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from numba import njit

from cortorch.engine.trace.cache import digest


@functools.cache
def _digest_of(module: str) -> str:
    return digest(f"from {module} import *")


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit` with a cache. In a read-only install with no writable home, each process compiles for itself."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba notices a change to the function's own file only, and names what it keeps after the function.
        function.__qualname__ += f"_{_digest_of(function.__module__)[:8]}"
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder to write to
            return njit(**options)(function)

    return decorate
