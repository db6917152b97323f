"""Whole gamma cycles of a column network, learning included.

Forward inhibition is folded into a working copy of the weights, since w·(p − mean p) = (w − mean w)·p.
That copy is laid out [block of targets, source, lane], so a step reads it once, in order. Only the few
units that pass the gate change their weights, and only their rows are copied again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import int32, prange, uint64

from cortorch.engine.columns import Activities, Given, Learned, Settings, Wiring
from cortorch.engine.cpu.caching import REGISTER, cached
from cortorch.engine.cpu.noise import byte_sum, mix
from cortorch.engine.cpu.simd import aligned, store, vectors
from cortorch.engine.cpu.threads import team
from cortorch.functional.columns import MAX_ACTIVITY
from cortorch.functional.noise import BYTE_SUM_MEAN, BYTE_SUM_SPREAD

Array = np.ndarray
BYTES = 2 * REGISTER
load, zeros = vectors(2)
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "nnan"}}
_fast = cached(**_OPTIONS)
_inner = cached(**_OPTIONS, _nrt=False)  # allocates nothing, so it need not count references to its arrays


@_inner
def _copy_row(row: Array, strength: float, unit: int, working: Array) -> None:
    lanes = BYTES // row.itemsize
    mean, first = row.sum() / len(row), unit // lanes * lanes * len(row) + unit % lanes
    for j in range(len(row)):
        working[uint64(first + j * lanes)] = strength * (row[j] - mean)


@_inner
def _project(wiring: Any, from_inputs: int, working: Array, offsets: Array, activity: Array, inputs: Array) -> None:
    """Add the input through the constant projections, or through the others, to `inputs` (2, units + padding)."""
    starts, routes, sources, _ = wiring
    lanes = BYTES // working.itemsize
    for k in range(len(routes)):
        if routes[k, 6] != from_inputs:
            continue
        column, first, last, at = routes[k, 0], routes[k, 2], routes[k, 2] + routes[k, 3], offsets[k]
        for unit in range(starts[column], starts[column + 1], lanes):
            a = b = c = d = zeros(working)
            j = first
            while j + 4 <= last:
                a = a + load(working, at) * activity[uint64(sources[uint64(j)])]
                b = b + load(working, at + lanes) * activity[uint64(sources[uint64(j + 1)])]
                c = c + load(working, at + 2 * lanes) * activity[uint64(sources[uint64(j + 2)])]
                d = d + load(working, at + 3 * lanes) * activity[uint64(sources[uint64(j + 3)])]
                j, at = j + 4, at + 4 * lanes
            while j < last:
                a = a + load(working, at) * activity[uint64(sources[uint64(j)])]
                j, at = j + 1, at + lanes
            place = routes[k, 1] * inputs.shape[1] + unit  # lanes past the column's end add zero
            store(inputs, place, load(inputs, place) + ((a + b) + (c + d)))


@_inner
def _advance(
    p: Array, top: Array, inputs: Array, theta: Array, units: Array, rhythm: Array, key: int, literal: bool
) -> None:
    """`functional.column_step` for every unit."""
    real = p.dtype.type
    one, zero, omega, nu = real(1), real(0), rhythm[0], rhythm[1]
    implicit, highest = (zero, one) if literal else (one, real(MAX_ACTIVITY))
    h, alpha, beta, competition, background, sigma = units[0], units[1], units[2], units[3], units[4], units[5]
    drive, modulation = inputs[0], inputs[1]
    for i in range(len(p)):
        eta = (real(int32(byte_sum(mix(key, i)))) - real(BYTE_SUM_MEAN)) * real(1 / BYTE_SUM_SPREAD)
        gain = alpha[i] * omega * (one + modulation[i])
        linear = theta[i] - competition[i] * omega * nu * (top[i] - p[i])
        square, cube = (gain + drive[i]) * p[i], (gain + beta[i]) * p[i] * p[i]
        change = (square - cube + linear + sigma[i] * eta) * p[i] + omega * background[i]
        slope = min(real(2) * square - real(3) * cube + linear, zero)
        top[i] = min(max(p[i] + h[i] * change / (one - implicit * h[i] * slope), zero), highest)
    for i in range(len(p)):
        p[i] = top[i]


@_inner
def _steps(
    wiring: Any,
    working: Array,
    offsets: Array,
    activity: Array,
    top: Array,
    afferent: Any,
    theta: Array,
    units: Array,
    key: int,
    literal: bool,
    trace: Any,
    total_activity: Array,
) -> None:
    """One cycle, from rest. `trace` gets every step's activities, and each column's maximum and sum."""
    starts, rhythms = wiring[0], wiring[3]
    (constant, inputs), (course, tops, totals), p = afferent, trace, activity[len(activity) - len(theta) :]
    for t in range(len(rhythms)):
        for role in range(2):
            for i in range(inputs.shape[1]):
                inputs[role, i] = constant[role, i]
        _project(wiring, 0, working, offsets, activity, inputs)
        _advance(p, top, inputs, theta, units, rhythms[t], mix(key, t), literal)
        for i in range(len(p)):
            course[t, i] = p[i]
            total_activity[i] += p[i]
        for column in range(len(starts) - 1):
            most = total = theta.dtype.type(0)
            for i in range(uint64(starts[column]), uint64(starts[column + 1])):
                most = p[i] if p[i] > most else most
                total += p[i]
            for i in range(uint64(starts[column]), uint64(starts[column + 1])):
                top[i] = most
            tops[column, t], totals[column, t] = most, total


@_fast
def _learn(
    wiring: Any, rules: Array, learned: Any, x: Array, trace: Any, mean: Array, working: Array, offsets: Array
) -> None:
    """`BidirectionalSynapse.learn` for every projection."""
    starts, routes, sources, _ = wiring
    _, weight, floor, ceiling, updates = learned
    course, tops, totals = trace
    change, peak = np.empty(len(x) + len(mean), mean.dtype), np.empty_like(mean)
    summed = change[len(x) :]
    for k in range(len(routes)):
        if rules[k, 4] == 0:
            continue
        column, width = routes[k, 0], routes[k, 3]
        first, size = starts[column], starts[column + 1] - starts[column]
        origin = sources[routes[k, 2] : routes[k, 2] + width]
        low, high = max(origin.min() - len(x), 0), max(origin.max() + 1 - len(x), 0)
        open_steps = np.flatnonzero(totals[column] <= ceiling[k])
        peak[:size] = -1
        for t in open_steps:
            for i in range(size):
                peak[i] = max(peak[i], course[uint64(t), uint64(first + i)])
        updates[k] += 1
        scale = updates[k] % int(rules[k, 4]) == 0
        for i in range(size):
            row, least = weight[routes[k, 4] + i * width :][:width], floor[routes[k, 5] + i]
            if peak[i] >= least:
                summed[low:high], total = 0, mean.dtype.type(0)
                for t in open_steps:
                    p = course[t, first + i]
                    if p >= least:
                        gate = p if p >= tops[column, t] else -p
                        total += gate
                        for j in range(uint64(low), uint64(high)):
                            summed[j] += gate * course[uint64(t), j]
                for j in range(width):
                    place = uint64(origin[j])
                    step = total * x[place] if origin[j] < len(x) else change[place]
                    row[j] = max(row[j] + rules[k, 1] * step, 0)
            if scale:
                length = mean.dtype.type(0)
                for j in range(width):
                    length += row[j] * row[j]
                if length > 0:
                    row /= np.sqrt(length)
            if scale or peak[i] >= least:
                _copy_row(row, rules[k, 0], i, working[offsets[k] :])
            floor[routes[k, 5] + i] += rules[k, 2] * (mean[first + i] - least)
        ceiling[k] += rules[k, 3] * (mean[first : first + size].sum() - ceiling[k])


@_fast
def _cycles(job: int, parts: int, wiring: Any, settings: Any, state: Any, given: Any, out: Any, literal: bool) -> None:
    """One network's cycles, or one of `parts` equal shares of them."""
    net, part = divmod(job, parts)
    starts, routes, _, rhythms = wiring
    units, rules = settings[0][net], settings[1][net]
    learned = (state[0][net], state[1][net], state[2][net], state[3][net], state[4][net])
    theta, weight = learned[0], learned[1]
    x, bias, keys = given[0][net], given[1][net], given[2][net]
    final, means, courses = out[0][net], out[1][net], out[2][net]
    size, steps, columns, lanes = len(theta), len(rhythms), len(starts) - 1, BYTES // theta.itemsize

    offsets = np.zeros(len(routes) + 1, np.int64)
    for k in range(len(routes)):
        targets = starts[routes[k, 0] + 1] - starts[routes[k, 0]]
        offsets[k + 1] = offsets[k] + (targets + lanes - 1) // lanes * lanes * routes[k, 3]
    working = aligned(offsets[-1], theta)
    for k in range(len(routes)):
        for i in range(starts[routes[k, 0] + 1] - starts[routes[k, 0]]):
            _copy_row(weight[routes[k, 4] + i * routes[k, 3] :][: routes[k, 3]], rules[k, 0], i, working[offsets[k] :])

    activity, top = np.zeros(x.shape[1] + size, theta.dtype), np.zeros_like(theta)
    p = activity[x.shape[1] :]
    constant, inputs = np.zeros((2, size + lanes), theta.dtype), np.zeros((2, size + lanes), theta.dtype)
    course = np.zeros((steps, size), theta.dtype)
    tops, totals = np.zeros((columns, steps), theta.dtype), np.zeros((columns, steps), theta.dtype)
    for cycle in range(len(x) * part // parts, len(x) * (part + 1) // parts):
        mean = means[cycle]
        activity[: x.shape[1]] = x[cycle]
        p[:], top[:], mean[:], constant[:] = 0, 0, 0, 0
        if len(bias):
            constant[0, :size] = bias[cycle]
        _project(wiring, 1, working, offsets, activity, constant)
        given_input, trace = (constant, inputs), (course, tops, totals)
        _steps(wiring, working, offsets, activity, top, given_input, theta, units, keys[cycle], literal, trace, mean)
        for i in range(size):
            final[cycle, i] = p[i]
            mean[i] /= steps
        if len(courses):
            courses[cycle] = course
        _learn(wiring, rules, learned, x[cycle], trace, mean, working, offsets)
        for i in range(size):
            if units[7, i] != 0:
                theta[i] += units[7, i] * (units[6, i] - mean[i])


@cached(parallel=True)
def _cycles_shared(
    jobs: int, parts: int, wiring: Any, settings: Any, state: Any, given: Any, out: Any, literal: bool
) -> None:
    for job in prange(jobs):
        _cycles(np.int64(job), parts, wiring, settings, state, given, out, literal)


def run(
    wiring: Wiring,
    settings: Settings,
    learned: Learned,
    given: Given,
    out: Activities,
    literal: bool,
    learning: bool,
) -> None:
    """Fill `out` from `given`. Cycles that do not learn are spread over threads."""
    networks, cycles = given.keys.shape
    arrays = [tuple(tensor.numpy() for tensor in group) for group in (wiring[:4], settings, learned, given, out)]
    with team(networks if learning else networks * cycles) as threads:
        parts = 1 if learning else -(-threads // networks)
        if threads > 1:
            _cycles_shared(networks * parts, parts, *arrays, literal)
        else:
            for job in range(networks):
                _cycles(job, 1, *arrays, literal)
