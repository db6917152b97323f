"""Memory by its address, for Numba.

The loop finds every array through tables of addresses. So one compiled loop serves all networks, and a call from
Python passes a single number. Nothing here is checked: the engine checks each array before it takes its address.
"""

from __future__ import annotations

import platform
import sys
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

#: Nothing allocates, so nothing need count references.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
BURST = 8
_WORD, _INT = ir.IntType(64), ir.IntType(32)
_X86 = platform.machine().lower() in ("x86_64", "amd64")


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of an LLVM intrinsic or a C function."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def pointer(_: Any, address: Any, scalar: Any) -> Any:
    """The numbers of type `scalar` at `address`."""
    kind = types.CPointer(scalar.dtype)
    return kind(types.int64, scalar), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def row(_: Any, address: Any, table: Any, index: Any) -> Any:
    """Record number `index` of those of dtype `table` at `address`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.add(args[0], builder.mul(args[2], _WORD(table.dtype.size)))
        return builder.inttoptr(place, context.get_value_type(table.dtype))

    return table.dtype(types.int64, table, types.int64), emit


@intrinsic
def run(_: Any, program: Any, t: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Call the generated function of the PROGRAM record at address `program`, which is its first field."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = builder.load(builder.inttoptr(args[0], _WORD.as_pointer()))
        return builder.call(builder.inttoptr(function, ir.FunctionType(_WORD, [_WORD] * 6).as_pointer()), args)

    return types.int64(*[types.int64] * 6), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.bitcast(builder.gep(args[0], [args[1]]), ir.IntType(8).as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.int64), emit


@intrinsic
def count_from(_: Any, array: Any, index: Any, first: Any) -> Any:
    """Write the BURST numbers from `first` on at `index` of an int32 array, in one store."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(_INT, BURST)
        lane = builder.insert_element(kind(ir.Undefined), builder.trunc(args[2], _INT), _INT(0))
        numbers = builder.add(builder.shuffle_vector(lane, lane, kind(None)), kind(list(range(BURST))))
        builder.store(numbers, builder.bitcast(builder.gep(args[0], [args[1]]), kind.as_pointer()), align=4)

    return types.void(array, types.int64, types.int64), emit


@intrinsic
def publish(_: Any, address: Any, value: Any) -> Any:
    """Write an int64 for other threads, after all that this thread wrote before."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[1], builder.inttoptr(args[0], _WORD.as_pointer()), "release", 8)

    return types.void(types.int64, types.int64), emit


@intrinsic
def observe(_: Any, address: Any) -> Any:
    """Read what another thread published."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _WORD.as_pointer()), "acquire", 8)

    return types.int64(types.int64), emit


@intrinsic
def give_way(_: Any) -> Any:
    """Let another thread have this core."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        call(builder, "SwitchToThread" if sys.platform == "win32" else "sched_yield", _INT)

    return types.void(), emit


@intrinsic
def swap_float_mode(_: Any, keep: Any, add: Any) -> Any:
    """Set x86's floating-point control bits to ``old & keep | add``, and return the old ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return _INT(0)
        slot = cgutils.alloca_once(builder, _INT)
        place = builder.bitcast(slot, ir.IntType(8).as_pointer())
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), place)
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, args[0]), args[1]), slot)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), place)
        return old

    return types.int32(types.int32, types.int32), emit
