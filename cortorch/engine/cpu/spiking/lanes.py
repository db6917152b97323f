"""The graph's operations for Numba. Each takes single numbers, or vectors of one register's width.

The compiler may not reorder or fuse them, so a neuron's result is the same whichever lane or thread it falls to.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cortorch.engine.cpu.simd import Vector
from cortorch.engine.cpu.spiking.raw import call
from cortorch.functional.noise import BYTE_SUM_MEAN, BYTE_SUM_SPREAD, GOLDEN, MIX_1, MIX_2

_BIT, _INT, _WORD = ir.IntType(1), ir.IntType(32), ir.IntType(64)


class Mask(types.Type):
    """A boolean for each lane of a vector."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Mask({lanes})")


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, mask: Mask) -> None:
        super().__init__(manager, mask, ir.VectorType(_BIT, mask.lanes))


def _scalar(value: Any) -> Any:
    return getattr(value.type, "element", value.type)


def _shaped(scalar: Any, like: Any) -> Any:
    return ir.VectorType(scalar, like.type.count) if isinstance(like.type, ir.VectorType) else scalar


def _constant(like: Any, number: float) -> Any:
    if isinstance(like.type, ir.VectorType):
        return ir.Constant(like.type, [number] * like.type.count)
    return ir.Constant(like.type, number)


def _suffix(kind: Any) -> str:
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{kind.element.intrinsic_name}"
    return kind.intrinsic_name


def _broadcast(b: Any, value: Any, like: Any) -> Any:
    if not isinstance(like.type, ir.VectorType):
        return value
    empty = ir.Constant(_shaped(value.type, like), ir.Undefined)
    return b.shuffle_vector(b.insert_element(empty, value, _INT(0)), empty, ir.Constant(_shaped(_INT, like), None))


def _library(name: str) -> Callable[..., Any]:
    return lambda b, *args: call(b, f"llvm.{name}.{_suffix(args[0].type)}", args[0].type, *args)


def _select(b: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    chosen = b.select(condition, then, otherwise)
    chosen.set_metadata("unpredictable", b.module.add_metadata([]))  # so that no branch is made of it
    return chosen


def _at_least(b: Any, x: Any, bound: Any) -> Any:
    return _select(b, b.fcmp_ordered(">", bound, x), bound, x)


def _at_most(b: Any, x: Any, bound: Any) -> Any:
    return _select(b, b.fcmp_ordered("<", bound, x), bound, x)


def _layout(x: Any) -> tuple[Any, int, int]:
    """The integers of a float's size, the bits of its fraction, and the bias of its exponent."""
    if _scalar(x) == ir.DoubleType():
        return _shaped(_WORD, x), 52, 1023
    return _shaped(_INT, x), 23, 127


def _series(b: Any, x: Any, coefficients: list[float]) -> Any:
    """The polynomial with these coefficients, the constant first."""
    total = _constant(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = _library("fmuladd")(b, total, x, _constant(x, coefficient))
    return total


def _exp(b: Any, x: Any) -> Any:
    """2^n × exp(r), with |r| at most half of ln 2. The C library's would take one lane at a time."""
    integers, fraction, bias = _layout(x)
    reach = (bias + 2) * math.log(2)
    within = _at_most(b, _at_least(b, x, _constant(x, -reach)), _constant(x, reach))
    rounder = _constant(x, 1.5 * 2.0**fraction)  # adding it leaves a whole number in the lowest bits
    shifted = _library("fmuladd")(b, within, _constant(x, 1 / math.log(2)), rounder)
    n = b.fsub(shifted, rounder)
    r = _library("fmuladd")(b, n, _constant(x, -0.693359375), within)
    r = _library("fmuladd")(b, n, _constant(x, 2.121944400546905827679e-4), r)  # the rest of ln 2
    result = _series(b, r, [1 / math.factorial(k) for k in range(14 if fraction == 52 else 8)])
    whole = b.sub(b.bitcast(shifted, integers), b.bitcast(rounder, integers))
    half = b.ashr(whole, _constant(whole, 1))
    for part in (half, b.sub(whole, half)):  # in two factors, so that each has an exponent in range
        power = b.shl(b.add(part, _constant(whole, bias)), _constant(whole, fraction))
        result = b.fmul(result, b.bitcast(power, x.type))
    return _select(b, b.fcmp_ordered("<", x, _constant(x, -reach)), _constant(x, 0), result)


def _log(b: Any, x: Any) -> Any:
    """n ln 2 + 2 artanh((m - 1) / (m + 1)), for x = 2^n × m with m near 1."""
    integers, fraction, _ = _layout(x)
    bits = b.bitcast(x, integers)
    n = b.ashr(b.sub(bits, b.bitcast(_constant(x, 0.5**0.5), integers)), _constant(bits, fraction))
    m = b.bitcast(b.sub(bits, b.shl(n, _constant(bits, fraction))), x.type)
    z = b.fdiv(b.fsub(m, _constant(x, 1)), b.fadd(m, _constant(x, 1)))
    series = _series(b, b.fmul(z, z), [2 / (2 * k + 1) for k in range(11 if fraction == 52 else 5)])
    result = _library("fmuladd")(b, b.sitofp(n, x.type), _constant(x, math.log(2)), b.fmul(z, series))
    result = _select(b, b.fcmp_ordered("<", x, _constant(x, math.inf)), result, x)
    result = _select(b, b.fcmp_ordered("==", x, _constant(x, 0)), _constant(x, -math.inf), result)
    return _select(b, b.fcmp_ordered("<", x, _constant(x, 0)), _constant(x, math.nan), result)


def _operation(emit: Callable[..., Any], result: Callable[..., Any] = lambda first, *rest: first) -> Any:
    """An intrinsic of one, two or three arguments."""

    def typed(*kinds: Any) -> Any:
        kinds = tuple(kind for kind in kinds if kind is not None)
        return result(*kinds)(*kinds), lambda context, builder, signature, args: emit(builder, *args)

    forms = {
        1: lambda _, x: typed(x),
        2: lambda _, x, y: typed(x, y),
        3: lambda _, x, y, z: typed(x, y, z),
    }
    return intrinsic(forms[emit.__code__.co_argcount - 1])


def _mask_for(kind: Any, *rest: Any) -> Any:
    return Mask(kind.lanes) if isinstance(kind, Vector) else types.boolean


add = _operation(lambda b, x, y: b.fadd(x, y))
sub = _operation(lambda b, x, y: b.fsub(x, y))
mul = _operation(lambda b, x, y: b.fmul(x, y))
div = _operation(lambda b, x, y: b.fdiv(x, y))
neg = _operation(lambda b, x: b.fneg(x))
absolute = _operation(lambda b, x: _library("fabs")(b, x))
at_least = _operation(_at_least)
at_most = _operation(_at_most)
floor = _operation(lambda b, x: _library("floor")(b, x))
sqrt = _operation(lambda b, x: _library("sqrt")(b, x))
exp = _operation(_exp)
log = _operation(_log)
sin = _operation(lambda b, x: _library("sin")(b, x))
cos = _operation(lambda b, x: _library("cos")(b, x))
fmod = _operation(lambda b, x, y: b.frem(x, y))
power = _operation(lambda b, x, y: _library("pow")(b, x, y))
less = _operation(lambda b, x, y: b.fcmp_ordered("<", x, y), _mask_for)
less_equal = _operation(lambda b, x, y: b.fcmp_ordered("<=", x, y), _mask_for)
equal = _operation(lambda b, x, y: b.fcmp_ordered("==", x, y), _mask_for)
unequal = _operation(lambda b, x, y: b.fcmp_unordered("!=", x, y), _mask_for)
both = _operation(lambda b, x, y: b.and_(x, y))
either = _operation(lambda b, x, y: b.or_(x, y))
invert = _operation(lambda b, x: b.not_(x))
select = _operation(_select, lambda condition, then, otherwise: then)
from_mask = _operation(lambda b, mask, like: b.uitofp(mask, like.type), lambda mask, like: like)
mul_add = _operation(lambda b, x, y, z: _library("fmuladd")(b, x, y, z))
not_finite = _operation(lambda b, x: b.fcmp_unordered("!=", b.fsub(x, x), _constant(x, 0)), _mask_for)


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """A vector of the numbers that `array` points to."""
    vector = Vector(array.dtype, 1)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def spread(_: Any, number: Any, like: Any) -> Any:
    """`number` in the type, and in all the lanes, of `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, context.cast(builder, args[0], number, getattr(like, "scalar", like)), args[1])

    return like(number, like), emit


def _counting(b: Any, first: Any, like: Any) -> Any:
    """`first`, `first` + 1 ... as int32, for each lane of `like`."""
    start = _broadcast(b, b.trunc(first, _INT), like)
    if not isinstance(like.type, ir.VectorType):
        return start
    return b.add(start, ir.Constant(start.type, list(range(like.type.count))))


@intrinsic
def first_lanes(_: Any, count: Any, like: Any) -> Any:
    """A mask of the first `count` lanes, or of all if there are no more."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        return b.icmp_signed("<", _counting(b, _WORD(0), args[1]), _broadcast(b, b.trunc(args[0], _INT), args[1]))

    return Mask(like.lanes)(types.int64, like), emit


def _bits(b: Any, mask: Any) -> Any:
    whole = b.bitcast(mask, ir.IntType(mask.type.count)) if isinstance(mask.type, ir.VectorType) else mask
    return b.zext(whole, _WORD)


def _across(b: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """All lanes of `x` combined, in every lane."""
    lanes, stride = x.type.count, 1
    while stride < lanes:
        x = combine(x, b.shuffle_vector(x, x, ir.Constant(_shaped(_INT, x), [k ^ stride for k in range(lanes)])))
        stride *= 2
    return x


def _larger(b: Any, x: Any, y: Any) -> Any:
    """A NaN on either side is passed on."""
    return b.select(b.or_(b.fcmp_ordered(">", y, x), b.fcmp_unordered("!=", y, y)), y, x)


larger = _operation(_larger)
pool_max = _operation(lambda b, x: _across(b, x, lambda y, z: _larger(b, y, z)))
pool_sum = _operation(lambda b, x: _across(b, x, b.fadd))
first_lane = _operation(lambda b, x: b.extract_element(x, _INT(0)), lambda vector: vector.scalar)
one_lane = _operation(lambda b, x, k: b.extract_element(x, k), lambda vector, k: vector.scalar)
#: A mask as an integer, with a bit for each lane.
bits = _operation(_bits, lambda mask: types.int64)
lowest_bit = _operation(lambda b, x: b.cttz(x, _BIT(1)))


@intrinsic
def load(_: Any, array: Any, index: Any, keep: Any) -> Any:
    """The vector at `index`, with 0 in the lanes outside `keep`."""
    vector = Vector(array.dtype, 1)

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        place = b.bitcast(b.gep(args[0], [args[1]]), kind.as_pointer())
        return call(b, f"llvm.masked.load.{_suffix(kind)}.p0", kind, place, _INT(4), args[2], ir.Constant(kind, None))

    return vector(array, types.int64, keep), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any, keep: Any) -> Any:
    """Write the lanes within `keep` at `index`."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> None:
        place = b.bitcast(b.gep(args[0], [args[1]]), args[2].type.as_pointer())
        call(b, f"llvm.masked.store.{_suffix(args[2].type)}.p0", ir.VoidType(), args[2], place, _INT(4), args[3])

    return types.void(array, types.int64, value, keep), emit


def _mix(b: Any, key: Any, index: Any) -> Any:
    """`functional.noise.mix`."""
    x = b.add(key, b.mul(index, _constant(index, GOLDEN - 2**32)))
    for shift, factor in ((16, MIX_1), (13, MIX_2)):
        x = b.mul(b.xor(x, b.lshr(x, _constant(x, shift))), _constant(x, factor - 2**32))
    return b.xor(x, b.lshr(x, _constant(x, 16)))


@intrinsic
def mix(_: Any, key: Any, index: Any) -> Any:
    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        return b.zext(_mix(b, *(b.trunc(arg, _INT) for arg in args)), _WORD)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def uniform(_: Any, key: Any, first: Any, like: Any) -> Any:
    """`functional.noise.uniform` for the units from `first` on."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        mixed = _mix(b, _broadcast(b, b.trunc(args[0], _INT), args[2]), _counting(b, args[1], args[2]))
        return b.fmul(b.sitofp(b.lshr(mixed, _constant(mixed, 8)), args[2].type), _constant(args[2], 2.0**-24))

    return like(types.int64, types.int64, like), emit


@intrinsic
def bell(_: Any, key: Any, first: Any, like: Any) -> Any:
    """`functional.noise.bell` for the units from `first` on."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        x = _mix(b, _broadcast(b, b.trunc(args[0], _INT), args[2]), _counting(b, args[1], args[2]))
        for shift, mask in ((8, 0x00FF00FF), (16, 0xFFFF)):
            x = b.add(*(b.and_(part, _constant(x, mask)) for part in (x, b.lshr(x, _constant(x, shift)))))
        centred = b.fsub(b.sitofp(x, args[2].type), _constant(args[2], BYTE_SUM_MEAN))
        return b.fmul(centred, _constant(args[2], 1 / BYTE_SUM_SPREAD))

    return like(types.int64, types.int64, like), emit
