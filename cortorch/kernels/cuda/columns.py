"""Whole gamma cycles, learning included. One program runs one network, or a share of a frozen one's cycles.

Each step writes a new row of the program's own record and reads the row before, so it needs one barrier.
"""

from __future__ import annotations

import triton
import triton.language as tl
from torch import Tensor

from cortorch.functional import noise
from cortorch.kernels.columns import Learned, Settings, Wiring
from cortorch.kernels.cuda.launch import launch
from cortorch.kernels.cuda.noise import mix

BYTE_SUM_MEAN, BYTE_SUM_SPREAD = tl.constexpr(noise.BYTE_SUM_MEAN), tl.constexpr(noise.BYTE_SUM_SPREAD)
_PROGRAMS = 1024


@triton.jit
def _activity(x, row, place, there, inputs):  # type: ignore[no-untyped-def]
    return tl.load(x + place, there & (place < inputs), 0.0) + tl.load(
        row + place - inputs, there & (place >= inputs), 0.0
    )


@triton.jit
def _step(  # type: ignore[no-untyped-def]
    starts, routes, sources, units, rules, theta, weight, x, bias, row, omega, nu, key, column,
    projections, inputs, size,
    LITERAL: tl.constexpr, BIAS: tl.constexpr, UNITS: tl.constexpr, SOURCES: tl.constexpr,
):  # fmt: skip
    """`functional.column_step` for one column, from the record's `row` into the next."""
    lane = tl.arange(0, UNITS)
    unit = tl.load(starts + column) + lane
    here = unit < tl.load(starts + column + 1)
    drive, modulation = tl.zeros((UNITS,), tl.float32), tl.zeros((UNITS,), tl.float32)
    if BIAS:
        drive += tl.load(bias + unit, here, 0.0)
    for k in range(projections):
        route = routes + 7 * k
        if tl.load(route) == column:
            width = tl.load(route + 3)
            dot, length, total = (
                tl.zeros((UNITS,), tl.float32),
                tl.zeros((UNITS,), tl.float32),
                tl.zeros((SOURCES,), tl.float32),
            )
            for begin in range(0, width, SOURCES):
                j = begin + tl.arange(0, SOURCES)
                pre = _activity(x, row, tl.load(sources + tl.load(route + 2) + j, j < width, 0), j < width, inputs)
                w = tl.load(
                    weight + tl.load(route + 4) + lane[:, None] * width + j[None, :],
                    here[:, None] & (j < width)[None, :],
                    0.0,
                )
                dot += tl.sum(w * pre[None, :], 1)
                length += tl.sum(w, 1)
                total += pre
            value = tl.load(rules + 5 * k) * (dot - length * (tl.sum(total) / width))
            modulating = tl.load(route + 1) != 0
            drive += tl.where(modulating, 0.0, value)
            modulation += tl.where(modulating, value, 0.0)
    p, own = tl.load(row + unit, here, 0.0), units + tl.load(starts + column)
    h, alpha, beta = tl.load(own), tl.load(own + size), tl.load(own + 2 * size)
    competition, background, sigma = tl.load(own + 3 * size), tl.load(own + 4 * size), tl.load(own + 5 * size)
    bits = mix(key, unit)
    eta = (
        ((bits & 255) + ((bits >> 8) & 255) + ((bits >> 16) & 255) + (bits >> 24)).to(tl.float32) - BYTE_SUM_MEAN
    ) / BYTE_SUM_SPREAD
    gain = alpha * omega * (1 + modulation)
    linear = tl.load(theta + unit, here, 0.0) - competition * omega * nu * (tl.max(p) - p)
    square, cube = (gain + drive) * p, (gain + beta) * p * p
    change = (square - cube + linear + sigma * eta) * p + omega * background
    if LITERAL:
        p = tl.minimum(p + h * change, 1.0)
    else:
        p += h * change / (1 - h * tl.minimum(2 * square - 3 * cube + linear, 0.0))
    tl.store(row + size + unit, tl.maximum(p, 0.0), here)


@triton.jit
def _learn(  # type: ignore[no-untyped-def]
    starts, route, sources, rule, weight, floor, ceiling, updates, x, record, mean, steps, inputs, size,
    UNITS: tl.constexpr, SOURCES: tl.constexpr,
):  # fmt: skip
    """`BidirectionalSynapse.learn` for one projection."""
    lane, width = tl.arange(0, UNITS), tl.load(route + 3)
    unit = tl.load(starts + tl.load(route)) + lane
    here = unit < tl.load(starts + tl.load(route) + 1)
    floors, rows = floor + tl.load(route + 5) + lane, weight + tl.load(route + 4) + lane[:, None] * width
    least, most, done = tl.load(floors, here, 0.0), tl.load(ceiling), tl.load(updates) + 1
    length = tl.zeros((UNITS,), tl.float32)
    for begin in range(0, width, SOURCES):
        j = begin + tl.arange(0, SOURCES)
        place, both = tl.load(sources + tl.load(route + 2) + j, j < width, 0), here[:, None] & (j < width)[None, :]
        change = tl.zeros((UNITS, SOURCES), tl.float32)
        for t in range(1, steps + 1):
            post = tl.load(record + t * size + unit, here, 0.0)
            signed = tl.where(post >= tl.max(post), post, -post) * tl.where(tl.sum(post) <= most, 1.0, 0.0)
            gate = tl.where(post >= least, signed, 0.0)
            change += gate[:, None] * _activity(x, record + t * size, place, j < width, inputs)[None, :]
        w = tl.maximum(tl.load(rows + j[None, :], both, 0.0) + tl.load(rule + 1) * change, 0.0)
        length += tl.sum(w * w, 1)
        tl.debug_barrier()
        tl.store(rows + j[None, :], w, both)
    tl.debug_barrier()
    if done % tl.load(rule + 4).to(tl.int64) == 0:
        for begin in range(0, width, SOURCES):
            j = begin + tl.arange(0, SOURCES)
            both = here[:, None] & (j < width)[None, :]
            w = tl.load(rows + j[None, :], both, 0.0) / tl.where(length > 0, tl.sqrt(length), 1.0)[:, None]
            tl.debug_barrier()
            tl.store(rows + j[None, :], w, both)
    average = tl.load(mean + unit, here, 0.0)
    tl.store(floors, least + tl.load(rule + 2) * (average - least), here)
    tl.store(ceiling, most + tl.load(rule + 3) * (tl.sum(average) - most))
    tl.store(updates, done)


@triton.jit
def _poison(values, count, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """0 if all are finite, and NaN otherwise."""
    total = tl.zeros((BLOCK,), tl.float32)
    for begin in range(0, count, BLOCK):
        j = begin + tl.arange(0, BLOCK)
        total += tl.load(values + j, j < count, 0.0) * 0.0
    return tl.sum(total)


@triton.jit
def cycles_kernel(  # type: ignore[no-untyped-def]
    starts, routes, sources, rhythms, units, rules, theta, weight, floor, ceiling, updates, xs, biases, keys,
    finals, means, courses, records, cycles, steps, columns, projections, inputs, size, weights, floors,
    LITERAL: tl.constexpr, BIAS: tl.constexpr, RECORD: tl.constexpr, LEARN: tl.constexpr,
    UNITS: tl.constexpr, SOURCES: tl.constexpr,
):  # fmt: skip
    net = tl.program_id(0).to(tl.int64)
    record = records + (net * tl.num_programs(1) + tl.program_id(1)) * (steps + 1) * size  # its first row stays 0
    units += net * 8 * size
    rules += net * 5 * projections
    theta += net * size
    weight += net * weights
    for own_cycle in range(tl.program_id(1), cycles, tl.num_programs(1)):
        cycle = net * cycles + own_cycle
        x, bias, mean = xs + cycle * inputs, biases + cycle * size, means + cycle * size
        poison = _poison(x, inputs, SOURCES)
        if BIAS:
            poison += _poison(bias, size, SOURCES)
        for t in range(steps):
            omega, nu = tl.load(rhythms + 2 * t), tl.load(rhythms + 2 * t + 1)
            key = mix(tl.load(keys + cycle), tl.zeros((), tl.int32) + t)
            for column in range(columns):
                _step(
                    starts, routes, sources, units, rules, theta, weight, x, bias, record + t * size, omega, nu, key,
                    column, projections, inputs, size, LITERAL, BIAS, UNITS, SOURCES,
                )  # fmt: skip
            tl.debug_barrier()
        for begin in range(0, size, SOURCES):
            unit = begin + tl.arange(0, SOURCES)
            here, total = unit < size, tl.zeros((SOURCES,), tl.float32)
            for t in range(steps):
                p = tl.load(record + (t + 1) * size + unit, here, 0.0)
                total += p
                if RECORD:
                    tl.store(courses + (cycle * steps + t) * size + unit, p, here)
            tl.store(finals + cycle * size + unit, tl.load(record + steps * size + unit, here, 0.0) + poison, here)
            tl.store(mean + unit, total / steps + poison, here)
            if LEARN:
                move = tl.load(units + 7 * size + unit, here, 0.0) * (
                    tl.load(units + 6 * size + unit, here, 0.0) - total / steps
                )
                moved = tl.load(theta + unit, here, 0.0) + tl.where(move + poison == move, move, 0.0)
                tl.debug_barrier()
                tl.store(theta + unit, moved, here)
        tl.debug_barrier()
        if LEARN:
            for k in range(projections):
                if (poison == 0) & (tl.load(rules + 5 * k + 4) != 0):
                    _learn(
                        starts, routes + 7 * k, sources, rules + 5 * k, weight, floor + net * floors,
                        ceiling + net * projections + k, updates + net * projections + k, x, record, mean, steps,
                        inputs, size, UNITS, SOURCES,
                    )  # fmt: skip
            tl.debug_barrier()


def run(
    wiring: Wiring,
    settings: Settings,
    learned: Learned,
    given: tuple[Tensor, Tensor, Tensor],
    out: tuple[Tensor, Tensor, Tensor],
    literal: bool,
    learning: bool,
) -> None:
    """As on the CPU."""
    (networks, cycles, inputs), size, steps = given[0].shape, learned.theta.shape[1], len(wiring.rhythms)
    parts = min(1 if learning else max(min(_PROGRAMS, 2**26 // (steps * size)) // networks, 1), cycles)
    records = learned.theta.new_zeros(networks * parts, steps + 1, size)
    sizes = (
        cycles,
        steps,
        len(wiring.starts) - 1,
        len(wiring.routes),
        inputs,
        size,
        learned.weight.shape[1],
        learned.floor.shape[1],
    )
    flags = {"LITERAL": literal, "BIAS": given[1].numel() > 0, "RECORD": out[2].numel() > 0, "LEARN": learning}
    units = max(triton.next_power_of_2(wiring.widest), 16)
    tensors = (*wiring[:4], *settings, *learned, *given, *out, records)
    launch(
        cycles_kernel,
        (networks, parts),
        *tensors,
        *sizes,
        **flags,
        UNITS=units,
        SOURCES=min(max(8192 // units, 8), 128),
    )
