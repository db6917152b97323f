"""A Numba value that lives in several vector registers, for loops that LLVM would not block by itself.

A `Vector` fills one or more registers of the widest kind that the CPU has, `REGISTER` bytes each. It
supports ``+`` and ``*`` with another vector or a scalar. Loads and stores are unchecked, as all of Numba's are.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from cortorch.engine.cpu.caching import REGISTER


class Vector(types.Type):
    def __init__(self, scalar: Any, registers: int) -> None:
        self.scalar = scalar
        self.lanes = registers * REGISTER * 8 // scalar.bitwidth
        super().__init__(f"Vector({scalar}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.scalar).get_value_type(), vector.lanes))


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, vector.scalar), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(args[0], [offset]), context.get_value_type(vector).as_pointer())


def vectors(registers: int) -> tuple[Any, Any]:
    """``load(array, offset)`` and ``zeros(array)`` for vectors of this many registers. `array` is a pointer."""

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype, registers)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=4)

        return vector(array, offset), emit

    @intrinsic
    def zeros(_: Any, array: Any) -> Any:
        vector = Vector(array.dtype, registers)
        return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)

    return load, zeros


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector `offset` elements past a pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, value), align=4)

    return types.void(array, offset, value), emit


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pair = (_widen(context, builder, *arg, vector) for arg in zip(args, signature.args, strict=True))
            return getattr(builder, instruction)(*pair, flags=("contract",))

        return vector(left, right), emit

    @overload(function, strict=False)
    def _(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
