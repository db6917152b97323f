"""Keeping autocast and TF32 out of settling and learning, which add up small steps."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import product

import torch

from cortorch._util import checks as check

_read, _write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter  # type: ignore[attr-defined]
_LIBRARIES = ("cuda", "mkldnn")
_LOWER = ("tf32", "bf16")
_AS_IT_IS = nullcontext()


class _Switch:
    """Holds torch's switches for one kind of operation at full float32. All threads share them."""

    def __init__(self, operation: str) -> None:
        self._operation = operation
        self._lock = threading.Lock()
        self._holders = 0
        self._before: list[tuple[str, str, str]] = []  # a library, a switch and its position
        self._level: str | None = None  # of set_float32_matmul_precision, which torch wants to agree with the switches

    def is_needed(self) -> bool:
        lowered = _read("cuda", self._operation) in _LOWER or _read("mkldnn", self._operation) in _LOWER
        return lowered or self._holders > 0

    def __enter__(self) -> None:
        with self._lock:
            self._holders += 1
            if self._holders > 1:
                return
            self._before, self._level, operation = [], None, self._operation
            if operation == "matmul":
                self._before = [(library, operation, _read(library, operation)) for library in _LIBRARIES]
                with suppress(RuntimeError):  # the user has set the switches themselves
                    self._level = torch.get_float32_matmul_precision()
                    torch.set_float32_matmul_precision("highest")
            # cuDNN's own switch has a first position that it cannot be put back to, so the one above it is tried first.
            for library, switch in product(_LIBRARIES, (operation,) if self._before else ("all", operation)):
                if _read(library, operation) in _LOWER:
                    self._before.append((library, switch, _read(library, switch)))
                    _write(library, switch, "ieee")

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders:
                return
            if self._level is not None:
                torch.set_float32_matmul_precision(self._level)
            for library, switch, before in self._before:
                _write(library, switch, "none")  # it follows the switch above it, as it may have done before
                if _read(library, switch) != before:
                    _write(library, switch, before)


_PRODUCTS, _CONVOLUTIONS = _Switch("matmul"), _Switch("conv")


def exact_products() -> AbstractContextManager[None]:
    return _PRODUCTS if not torch.compiler.is_compiling() and _PRODUCTS.is_needed() else _AS_IT_IS


def exact_convolutions() -> AbstractContextManager[None]:
    return _AS_IT_IS if torch.compiler.is_compiling() else _CONVOLUTIONS


def is_lowered() -> bool:
    """Whether `full_precision` has anything to do."""
    return torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda") or exact_products() is not _AS_IT_IS


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast, and the rounding of a product's operands that ``set_float32_matmul_precision`` allows."""
    if torch.is_autocast_enabled("cpu"):
        with torch.autocast("cpu", enabled=False), full_precision():
            yield
    elif torch.is_autocast_enabled("cuda"):
        with torch.autocast("cuda", enabled=False), exact_products():
            yield
    else:
        with exact_products():
            yield


def warn_if_compiled_coarsely(kind: str) -> None:
    """Called while a rule is being compiled. A compiled graph cannot touch the switches."""
    if _PRODUCTS.is_needed():
        problem = "under torch.compile it learns with the rounding that set_float32_matmul_precision allows"
        check.warn(kind, f'{problem}. Leave it out of the compiled part, or set that to "highest".')


# What torch.compiler.assume_constant_result does, which would import the compiler.
warn_if_compiled_coarsely._dynamo_marked_constant = True  # type: ignore[attr-defined]
