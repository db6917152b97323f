"""The steps of a cycle. A program takes ROWS cycles of one network, and its share of their units."""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.engine.cuda.columns.layout import BLOCK, DEPTH, Band, Unit
from cortorch.engine.cuda.noise import mix
from cortorch.functional import columns, noise

BYTE_SUM_MEAN, BYTE_SUM_SPREAD = tl.constexpr(noise.BYTE_SUM_MEAN), tl.constexpr(noise.BYTE_SUM_SPREAD)
MAX_ACTIVITY = tl.constexpr(columns.MAX_ACTIVITY)
#: A cycle's row of scratch has a unit's driving and modulating input: first the constant part, and then the whole.
#: After these come the columns' largest activities.
SCRATCH_ROWS = tl.constexpr(5)
_LANES = tl.constexpr(256)


@triton.jit
def _product(band, matrix, activity, present, ROWS: tl.constexpr):  # type: ignore[no-untyped-def]
    """One band's input to its block, (ROWS, BLOCK). `activity` points to each cycle's place 0."""
    start, stop = tl.load(band + Band.start).to(tl.int32), tl.load(band + Band.stop).to(tl.int32)
    weights = matrix + tl.load(band + Band.base) * BLOCK + tl.arange(0, BLOCK)[None, :]
    total = tl.zeros((ROWS, BLOCK), tl.float32)
    if ROWS == 1:
        if stop > start:
            terms = tl.zeros((DEPTH, BLOCK), tl.float32)
            for first in range(start, stop, DEPTH):
                source = first + tl.arange(0, DEPTH)[:, None]
                pre = tl.load(activity + source, source < stop, 0.0)
                terms += pre * tl.load(weights + source * BLOCK, source < stop, 0.0)
            total = tl.sum(terms, 0)[None, :]
    else:
        for first in range(start, stop, 16):
            source = first + tl.arange(0, 16)
            pre = tl.load(activity + source[None, :], present & (source[None, :] < stop), 0.0)
            weight = tl.load(weights + source[:, None] * BLOCK, source[:, None] < stop, 0.0)
            total = tl.dot(pre, weight, total, input_precision="ieee")
    return total


@triton.jit
def _project(bands, matrix, activity, scratch, present, size, PART: tl.constexpr, ROWS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Part 0 stores what the inputs give. Part 1 adds what the units give to that, and stores the sum beside it."""
    for number in range(tl.program_id(0), 2 * tl.cdiv(size, BLOCK), tl.num_programs(0)):
        block, role = number // 2, number % 2
        unit = block * BLOCK + tl.arange(0, BLOCK)[None, :]
        keep = present & (unit < size)
        total = _product(bands + (4 * block + 2 * PART + role) * Band.length, matrix, activity, present, ROWS)
        if PART:
            total += tl.load(scratch + role * size + unit, keep, 0.0)
        tl.store(scratch + (2 * PART + role) * size + unit, total, keep)


@triton.jit
def _find_peaks(starts, p, scratch, present, columns, size, widest, ROWS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Each column's largest activity. The columns are stacked, so that equal ones take one pass."""
    STACK: tl.constexpr = 32 if ROWS == 1 else 4
    for first in range(tl.program_id(0) * STACK, columns, tl.num_programs(0) * STACK):
        column = first + tl.arange(0, STACK)[None, :]
        start = tl.load(starts + column, column < columns, 0).to(tl.int32)
        stop = tl.load(starts + column + 1, column < columns, 0).to(tl.int32)
        peak = tl.zeros((ROWS, STACK, 32), tl.float32)
        for offset in range(0, widest, 32):
            unit = start[:, :, None] + offset + tl.arange(0, 32)[None, None, :]
            peak = tl.maximum(peak, tl.load(p[:, :, None] + unit, present[:, :, None] & (unit < stop[:, :, None]), 0.0))
        tl.store(scratch + 4 * size + column, tl.max(peak, 2), present & (column < columns))


@triton.jit
def _next_activity(p, drive, modulation, peak, theta, bits, settings, here, size, omega, nu, LITERAL: tl.constexpr):  # type: ignore[no-untyped-def]
    """`functional.column_step`."""
    h = tl.load(settings + Unit.h * size, here, 0.0)
    gain = tl.load(settings + Unit.alpha * size, here, 0.0) * omega * (1 + modulation)
    linear = theta - tl.load(settings + Unit.competition * size, here, 0.0) * omega * nu * (peak - p)
    square = (gain + drive) * p
    cube = (gain + tl.load(settings + Unit.beta * size, here, 0.0)) * p * p
    byte_sum = (bits & 255) + ((bits >> 8) & 255) + ((bits >> 16) & 255) + (bits >> 24)
    eta = (byte_sum.to(tl.float32) - BYTE_SUM_MEAN) / BYTE_SUM_SPREAD
    change = (square - cube + linear + tl.load(settings + Unit.sigma * size, here, 0.0) * eta) * p
    change += omega * tl.load(settings + Unit.background * size, here, 0.0)
    if LITERAL:
        p = tl.minimum(p + h * change, 1.0)
    else:
        p += h * change / (1 - h * tl.minimum(2 * square - 3 * cube + linear, 0.0))
        p = tl.minimum(p, MAX_ACTIVITY)
    return tl.maximum(p, 0.0)


@triton.jit(do_not_specialize=["first_cycle", "last_cycle", "first_step", "last_step", "cycles", "course_stride"])
def cycles_kernel(  # type: ignore[no-untyped-def]
    bands, starts, column_of, rhythms,  # the wiring
    units, thetas, matrices,  # each network's own
    xs, biases, keys, finals, means, courses, scratches,  # each cycle's own
    first_cycle, last_cycle, first_step, last_step,  # the launch's share
    cycles, steps, columns, inputs, size, widest, matrix_size, course_stride,
    LITERAL: tl.constexpr, BIAS: tl.constexpr, RECORD: tl.constexpr, ROWS: tl.constexpr,
    GATHER: tl.constexpr, ADVANCE: tl.constexpr,
):  # fmt: skip
    """A step has two halves. Where several programs share the units, each half is a launch of its own."""
    net = tl.program_id(2).to(tl.int64)
    row = tl.program_id(1) * ROWS + tl.arange(0, ROWS)[:, None]
    present = first_cycle + row < last_cycle
    cycle = net * cycles + first_cycle + row
    scratch = scratches + (net * tl.num_programs(1) * ROWS + row) * SCRATCH_ROWS * size
    matrix, p = matrices + net * matrix_size * BLOCK, finals + cycle * size
    WIDTH: tl.constexpr = _LANES if ROWS == 1 else 32
    if GATHER:  # noqa: SIM102
        if first_step == 0:
            _project(bands, matrix, xs + cycle * inputs, scratch, present, size, 0, ROWS)
            tl.debug_barrier()
    for t in range(first_step, last_step):
        if GATHER:
            _project(bands, matrix, p - inputs, scratch, present, size, 1, ROWS)
            _find_peaks(starts, p, scratch, present, columns, size, widest, ROWS)
            tl.debug_barrier()
        if ADVANCE:
            omega, nu = tl.load(rhythms + 2 * t), tl.load(rhythms + 2 * t + 1)
            key = mix(tl.load(keys + cycle, present, 0), tl.zeros((), tl.int32) + t)
            for first in range(tl.program_id(0) * WIDTH, size, tl.num_programs(0) * WIDTH):
                unit = first + tl.arange(0, WIDTH)[None, :]
                here = unit < size
                keep = present & here
                drive = tl.load(scratch + 2 * size + unit, keep, 0.0)
                if BIAS:
                    drive += tl.load(biases + cycle * size + unit, keep, 0.0)
                modulation = tl.load(scratch + 3 * size + unit, keep, 0.0)
                peak = tl.load(scratch + 4 * size + tl.load(column_of + unit, here, 0), keep, 0.0)
                theta = tl.load(thetas + net * size + unit, here, 0.0)
                settings = units + net * Unit.length * size + unit
                old, total = tl.load(p + unit, keep, 0.0), tl.load(means + cycle * size + unit, keep, 0.0)
                new = _next_activity(
                    old, drive, modulation, peak, theta, mix(key, unit), settings, here, size, omega, nu, LITERAL
                )
                tl.debug_barrier()
                tl.store(p + unit, new, keep)
                tl.store(means + cycle * size + unit, (total + new) / tl.where(t == steps - 1, steps, 1), keep)
                if RECORD:
                    tl.store(courses + ((net * course_stride + row) * steps + t) * size + unit, new, keep)
            tl.debug_barrier()
