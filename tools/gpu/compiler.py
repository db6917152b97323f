"""Triton's own JIT, with its specialisation of arguments, behind a driver that has no device."""

from __future__ import annotations

import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from cortorch.engine import choice
from cortorch.engine.cuda import launch

_CUOBJDUMP = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"

#: Takes the place of `launch.start`: the kernel, its grid, its arguments and its constants.
Start = Callable[[Any, tuple[int, ...], tuple[Any, ...], dict[str, Any]], None]


class _Driver:
    """Each architecture is a device of its own, so the JIT keeps their binaries apart."""

    architecture = 80

    def get_current_device(self) -> int:
        return self.architecture

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.architecture, 32)


_DRIVER = _Driver()


def compile_launch(kernel: Any, args: tuple[Any, ...], constants: dict[str, Any], architecture: int = 80) -> Any:
    """The binary that this very launch would run. Real tensors go in, so their alignment counts."""
    triton.runtime.driver.set_active(_DRIVER)
    _DRIVER.architecture = architecture
    return kernel.run(*args, grid=(1,), warmup=True, **constants)


class Usage(NamedTuple):
    registers: int  #: of a thread
    spilled: int  #: bytes of a thread's stack
    shared: int  #: bytes of a program


def usage(binary: Any) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary.asm["cubin"])
        report = subprocess.check_output([_CUOBJDUMP, "-res-usage", path], text=True)
    registers, stack = (int(re.findall(rf"{name}:(\d+)", report)[0]) for name in ("REG", "STACK"))
    return Usage(registers, stack, binary.metadata.shared)


@contextmanager
def launching(start: Start) -> Iterator[None]:
    """Inside this, backend="triton" takes CPU tensors too, and every launch goes to `start`."""
    with mock.patch.object(launch, "start", start), mock.patch.object(choice, "_interpreting", lambda: True):
        yield
