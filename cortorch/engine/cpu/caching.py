"""Keeping Numba's machine code on disk, where there is a place for it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from llvmlite import binding
from numba import njit
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

from cortorch.engine.trace.cache import digest


def _register_bytes() -> int:
    features = binding.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


#: The widest that this CPU has. Kernels are built around it, even where NUMBA_CPU_NAME lets machines share a cache.
REGISTER = _register_bytes()


class _Cache(FunctionCache):
    """A crash or a full disk can leave any of its files in any state. That costs a compilation, and no more."""

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            super().save_overload(*args)


@functools.cache
def _digest_of(module: str) -> str:
    return digest(f"from {module} import *")


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit` with a cache. In a read-only install with no writable home, each process compiles for itself."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba notices a change to the function's own file only, and names what it keeps after the function.
        function.__qualname__ += f"_{_digest_of(function.__module__)[:8]}_{REGISTER}"
        compiled = njit(**options)(function)
        if isinstance(compiled, Dispatcher):
            with suppress(RuntimeError):  # Numba found no folder to write to
                compiled._cache = _Cache(function)  # noqa: SLF001 (Numba's own way, which takes no other class)
        return compiled

    return decorate
