"""Running the PTX that Triton's JIT emits, on the CPU. It needs g++.

The time that it gives is an estimate of the best case on an A100. A program takes the longer of its chain of
dependent instructions and the time to issue them all. Every load hits the cache, and atomics never collide.
"""

from __future__ import annotations

import ctypes
import functools
import struct
import subprocess
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from cortorch.engine.cuda import launch
from tools.gpu import compiler, ptx

MULTIPROCESSORS, ISSUED_A_CYCLE, HERTZ = 108, 4, 1.41e9
LAUNCH_SECONDS = 5e-6
_FAULTS = ("race within a program", "race between programs", "bad address", "misaligned address", "divergence")
_FAULT_ROOM = 100

_decode = functools.cache(ptx.decode)


@functools.cache
def _machine() -> ctypes.CDLL:
    flags = ["-std=c++17", "-O3", "-march=native", "-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "machine.so")
        source = Path(__file__).with_name("machine.cc")
        subprocess.run(["g++", *flags, "-shared", "-fPIC", "-o", library, source], check=True)
        return ctypes.CDLL(str(library))


class Fault(NamedTuple):
    kernel: str
    kind: str
    memory: str  #: "global" or "shared"
    earlier: str  #: the line of the other access of a race
    line: str


class Launched(NamedTuple):
    kernel: str
    programs: int
    instructions: int  #: of whole warps
    longest: int  #: the clock cycles of the slowest program

    @property
    def seconds(self) -> float:
        return LAUNCH_SECONDS + max(self.longest, self.instructions / (MULTIPROCESSORS * ISSUED_A_CYCLE)) / HERTZ


def _extent(tensor: Tensor) -> tuple[int, int]:
    """From a view's first value to the end of its last."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()


def _bits(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.data_ptr()
    return struct.unpack("I", struct.pack("f", value))[0] if isinstance(value, float) else value % 2**64


class Simulator:
    """A kernel may touch its arguments, and the living arrays whose addresses were taken with `launch.address`."""

    def __init__(self, find_races: bool = True, edit: Callable[[str], str] = str, architecture: int = 80) -> None:
        """`edit` may change the PTX before it runs."""
        self.find_races, self.edit, self.architecture = find_races, edit, architecture
        self.faults: set[Fault] = set()
        self.launches: list[Launched] = []
        self.binaries: dict[str, Any] = {}  #: all that ran, by their hashes
        self._reachable: list[tuple[weakref.ref, tuple[int, int]]] = []

    @contextmanager
    def running(self) -> Iterator[Simulator]:
        """Inside this, backend="triton" runs here, on CPU tensors."""
        with compiler.launching(self.start), mock.patch.object(launch, "address", self.address):
            yield self

    def address(self, array: Tensor) -> int:
        if array.numel():
            self._reachable.append((weakref.ref(array.untyped_storage()), _extent(array)))
        return array.data_ptr()

    def _regions(self, args: tuple[Any, ...]) -> np.ndarray:
        self._reachable = [pair for pair in self._reachable if pair[0]() is not None]
        given = [_extent(arg) for arg in args if isinstance(arg, Tensor) and arg.numel()]
        return np.array(sorted({*given, *(extent for _, extent in self._reachable)}), np.uint64)

    def start(self, kernel: Any, grid: tuple[int, ...], args: tuple[Any, ...], constants: dict[str, Any]) -> None:
        binary = compiler.compile_launch(kernel, args, constants, self.architecture)
        self.binaries[binary.hash] = binary
        code = _decode(self.edit(binary.asm["ptx"]))
        named = zip(kernel.arg_names, args, strict=False)
        registers = code.registers.copy()
        for number, value in enumerate(value for name, value in named if binary.src.signature[name] != "constexpr"):
            if number in code.parameters:
                registers[code.parameters[number]] = _bits(value)
        regions, faults = self._regions(args), np.zeros((_FAULT_ROOM, 4), np.int64)
        fields = [code.instructions.ctypes.data, code.jumps.ctypes.data, registers.ctypes.data, len(registers)]
        fields += [regions.ctypes.data, len(regions), *(*grid, 1, 1)[:3], binary.metadata.num_warps]
        fields += [binary.metadata.shared, self.find_races, faults.ctypes.data, _FAULT_ROOM, 0, 0, 0]
        described = np.array(fields, np.int64)  # a Launch of machine.cc
        _machine().run(ctypes.c_void_p(described.ctypes.data))
        found, instructions, longest = described[-3:].tolist()
        for kind, shared, earlier, line in faults[:found].tolist():
            memory = "shared" if shared else "global"
            self.faults.add(Fault(kernel.__name__, _FAULTS[kind], memory, code.lines[earlier], code.lines[line]))
        self.launches.append(Launched(kernel.__name__, torch.Size(grid).numel(), instructions, longest))
