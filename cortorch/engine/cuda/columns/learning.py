"""What happens once a cycle: folding the weights into the matrix, and the rules. Grids are (tiles, networks)."""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.engine.cuda.columns.layout import BLOCK, DEPTH, TILE, Band, Link, Rule, Run, Tile, Unit

_STEPS = tl.constexpr(16)  #: at a time
_LANES = tl.constexpr(256)


@triton.jit
def _row_means(rows, here, width):  # type: ignore[no-untyped-def]
    total = tl.zeros((TILE, DEPTH), tl.float32)
    for first in range(0, width, DEPTH):
        j = first + tl.arange(0, DEPTH)[None, :]
        total += tl.load(rows + j, here & (j < width), 0.0)
    return tl.sum(total, 1)[:, None] / width


@triton.jit
def fold_kernel(tiles, order, links, runs, bands, rules, weights, matrices, projections, weight_count, matrix_size):  # type: ignore[no-untyped-def]
    """Add each projection's weights, times its strength, to a matrix of zeros.

    Taking a row's mean from its weights equals taking the sources' mean from them, which is forward inhibition.
    """
    net, tile = tl.program_id(1).to(tl.int64), tiles + tl.program_id(0) * Tile.length
    row = tl.load(tile + Tile.first_row) + tl.arange(0, TILE)[:, None]
    for place in range(tl.load(tile + Tile.links)):
        number = tl.load(order + tl.load(tile + Tile.first_link) + place)
        link = links + number * Link.length
        width, here = tl.load(link + Link.sources), row < tl.load(link + Link.units)
        unit = tl.load(link + Link.first_unit) + row
        rows = weights + net * weight_count + tl.load(link + Link.first_weight) + row * width
        mean = _row_means(rows, here, width)
        strength = tl.load(rules + (net * projections + number) * Rule.length + Rule.strength)
        for index in range(tl.load(link + Link.runs)):
            run = runs + (tl.load(link + Link.first_run) + index) * Run.length
            band = 4 * (unit // BLOCK) + 2 * tl.load(run + Run.part) + tl.load(link + Link.modulating)
            base = tl.load(bands + band * Band.length + Band.base, here, 0) + tl.load(run + Run.source)
            entries = matrices + (net * matrix_size + base) * BLOCK + unit % BLOCK
            for first in range(0, tl.load(run + Run.size), DEPTH):
                j = first + tl.arange(0, DEPTH)[None, :]
                keep = here & (j < tl.load(run + Run.size))
                value = strength * (tl.load(rows + tl.load(run + Run.offset) + j, keep, 0.0) - mean)
                value += tl.load(entries + j * BLOCK, keep, 0.0)
                tl.debug_barrier()
                tl.store(entries + j * BLOCK, value, keep)
            tl.debug_barrier()


@triton.jit
def _gates(course, link, row, floor, ceiling, steps, size, out):  # type: ignore[no-untyped-def]
    """`functional.bidirectional_gate` of a tile's units in every step, stored as (steps, TILE)."""
    units = tl.load(link + Link.units)
    for first in range(0, steps, _STEPS):
        t = first + tl.arange(0, _STEPS)[:, None]
        column = course + t * size + tl.load(link + Link.first_unit)
        peak, total = tl.zeros((_STEPS, TILE), tl.float32), tl.zeros((_STEPS, TILE), tl.float32)
        for begin in range(0, units, TILE):
            unit = begin + tl.arange(0, TILE)[None, :]
            p = tl.load(column + unit, (t < steps) & (unit < units), 0.0)
            peak = tl.maximum(peak, p)
            total += p
        post = tl.load(column + row[None, :], (t < steps) & (row[None, :] < units), 0.0)
        signed = tl.where(post >= tl.max(peak, 1)[:, None], post, -post)
        passes = (post >= floor[None, :]) & (tl.sum(total, 1)[:, None] <= ceiling)
        tl.store(out + t * TILE + tl.arange(0, TILE)[None, :], tl.where(passes, signed, 0.0), t < steps)
    tl.debug_barrier()


@triton.jit
def _scale(rows, here, width, length):  # type: ignore[no-untyped-def]
    divisor = tl.where(length > 0, tl.sqrt(length), 1.0)[:, None]
    for first in range(0, width, DEPTH):
        j = first + tl.arange(0, DEPTH)[None, :]
        weight = tl.load(rows + j, here & (j < width), 0.0) / divisor
        tl.debug_barrier()
        tl.store(rows + j, weight, here & (j < width))


@triton.jit(do_not_specialize=["cycle", "cycles", "course_stride"])
def learn_kernel(  # type: ignore[no-untyped-def]
    tiles, order, links, sources,  # the wiring
    rules, weights, floors, ceilings, updates,  # each network's own
    xs, poisons, courses, all_gates,
    cycle, cycles, course_stride, steps, inputs, size, projections, weight_count, floor_count,
):  # fmt: skip
    """The weights' part of `BidirectionalSynapse.learn`: the gates (units, steps) times the sources' course."""
    net, tile = tl.program_id(1).to(tl.int64), tiles + tl.program_id(0) * Tile.length
    number = tl.load(order + tl.load(tile + Tile.first_link))
    link, own = links + number * Link.length, net * projections + number
    scale_every = tl.load(rules + own * Rule.length + Rule.scale_every).to(tl.int64)
    if (scale_every != 0) & (tl.load(poisons + net * cycles + cycle) == 0):
        row = tl.load(tile + Tile.first_row) + tl.arange(0, TILE)
        width, here = tl.load(link + Link.sources), row < tl.load(link + Link.units)
        floor = tl.load(floors + net * floor_count + tl.load(link + Link.first_floor) + row, here, 0.0)
        course, x = courses + net * course_stride * steps * size, xs + (net * cycles + cycle) * inputs
        gates = all_gates + (net * tl.num_programs(0) + tl.program_id(0)) * steps * TILE
        _gates(course, link, row, floor, tl.load(ceilings + own), steps, size, gates)

        rows = weights + net * weight_count + tl.load(link + Link.first_weight) + row[:, None] * width
        squares = tl.zeros((TILE, 2 * DEPTH), tl.float32)
        for first in range(0, width, 2 * DEPTH):
            j = first + tl.arange(0, 2 * DEPTH)[None, :]
            source = tl.load(sources + tl.load(link + Link.first_source) + j, j < width, 0).to(tl.int32)
            constant = tl.load(x + source, (j < width) & (source < inputs), 0.0)
            change = tl.zeros((TILE, 2 * DEPTH), tl.float32)
            for begin in range(0, steps, _STEPS):
                t = begin + tl.arange(0, _STEPS)
                gate = tl.load(gates + t[None, :] * TILE + tl.arange(0, TILE)[:, None], t[None, :] < steps, 0.0)
                recurrent = (t[:, None] < steps) & (j < width) & (source >= inputs)
                pre = constant + tl.load(course + (t[:, None] * size + source - inputs), recurrent, 0.0)
                change = tl.dot(gate, pre, change, input_precision="ieee")
            keep = here[:, None] & (j < width)
            weight = tl.load(rows + j, keep, 0.0) + tl.load(rules + own * Rule.length + Rule.rate) * change
            weight = tl.where(keep, tl.maximum(weight, 0.0), 0.0)
            squares += weight * weight
            tl.debug_barrier()
            tl.store(rows + j, weight, keep)
        tl.debug_barrier()
        if (tl.load(updates + own) + 1) % scale_every == 0:
            _scale(rows, here[:, None], width, tl.sum(squares, 1))


@triton.jit
def _move_gates(link, rule, mean, floors, ceiling, updates):  # type: ignore[no-untyped-def]
    units, total = tl.load(link + Link.units), tl.zeros((_LANES,), tl.float32)
    for first in range(0, units, _LANES):
        row = first + tl.arange(0, _LANES)
        average = tl.load(mean + tl.load(link + Link.first_unit) + row, row < units, 0.0)
        place = floors + tl.load(link + Link.first_floor) + row
        floor = tl.load(place, row < units, 0.0)
        tl.store(place, floor + tl.load(rule + Rule.floor_step) * (average - floor), row < units)
        total += average
    most, done = tl.load(ceiling), tl.load(updates)
    most += tl.load(rule + Rule.ceiling_step) * (tl.sum(total) - most)
    tl.debug_barrier()
    tl.store(ceiling, most)
    tl.store(updates, done + 1)


@triton.jit(do_not_specialize=["cycle", "cycles"])
def adapt_kernel(  # type: ignore[no-untyped-def]
    links, units, rules, thetas, floors, ceilings, updates, poisons, means,
    cycle, cycles, size, projections, floor_count,
):  # fmt: skip
    """What follows the mean activity. There is a program for each projection's gates, and a last for the thresholds."""
    net, number = tl.program_id(1).to(tl.int64), tl.program_id(0)
    mean = means + (net * cycles + cycle) * size
    if tl.load(poisons + net * cycles + cycle) == 0:
        if number < projections:
            own = net * projections + number
            rule = rules + own * Rule.length
            if tl.load(rule + Rule.scale_every) != 0:
                link = links + number * Link.length
                _move_gates(link, rule, mean, floors + net * floor_count, ceilings + own, updates + own)
        else:
            for first in range(0, size, _LANES):
                unit = first + tl.arange(0, _LANES)
                here, settings = unit < size, units + net * Unit.length * size + unit
                gap = tl.load(settings + Unit.target * size, here, 0.0) - tl.load(mean + unit, here, 0.0)
                move = tl.load(settings + Unit.threshold_step * size, here, 0.0) * gap
                theta = thetas + net * size + unit
                tl.store(theta, tl.load(theta, here, 0.0) + tl.where(move == move, move, 0.0), here)
