"""The tables that the kernels read, and the device code that knows no model."""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.engine.cuda.fields import Row, numbered

WARPS = 4
MAP_ROWS, LANES = tl.constexpr(8), tl.constexpr(64)  #: a map's tile
TILE = tl.constexpr(32)  #: a product's, both ways
BATCH = 16  #: cycles that share a program, when many run side by side
UNITS = {1: 8, BATCH: 32}  #: of a step's program, by its cycles


@numbered
class Task(Row):
    """One program's share."""

    operation: int  #: its place in the table
    first_row: int
    first_lane: int
    kind: int


@numbered
class Operation(Row):
    """It is followed by a `Place` for each array. A step's bands come after those."""

    rows: int
    lanes: int
    rights: int
    numbers: int
    network: int
    salt: int


@numbered
class Place(Row):
    offset: int
    stride: int
    slot_stride: int  #: between cycles that run side by side


@numbered
class Band(Row):
    """It is followed by the `Place` of its port and of its constant input."""

    first_segment: int  #: in the table, where each has its width and the `Place` of its matrix and of its source
    segments: int


@triton.jit
def array(arena, place, row, slot):  # type: ignore[no-untyped-def]
    start = arena + tl.load(place + Place.offset)
    return start + (tl.load(place + Place.stride) * row + tl.load(place + Place.slot_stride) * slot)


@triton.jit
def gathered(arena, table, band, step, slot, here, own, size, ROWS: tl.constexpr, UNITS: tl.constexpr):  # type: ignore[no-untyped-def]
    """What a port gets in this step, (ROWS, UNITS)."""
    total = tl.load(array(arena, band + Band.length + Place.length, 0, slot) + own, here & (own < size), 0.0)
    unit = tl.reshape(own, (UNITS, 1))
    if ROWS == 1:
        terms = tl.zeros((UNITS, 256), tl.float32)
    for number in range(tl.load(band + Band.segments)):
        segment = table + tl.load(band + Band.first_segment) + number * (1 + 2 * Place.length)
        width, source = tl.load(segment).to(tl.int32), array(arena, segment + 1 + Place.length, step, slot)
        if ROWS == 1:
            for first in range(0, width, 256):
                j = first + tl.arange(0, 256)[None, :]
                weight = tl.load(array(arena, segment + 1, unit, 0) + j, (unit < size) & (j < width), 0.0)
                terms += weight * tl.load(source + j, j < width, 0.0)
        else:
            for first in range(0, width, 16):
                j = first + tl.arange(0, 16)
                pre = tl.load(source + j[None, :], here & (j[None, :] < width), 0.0)
                weight = tl.load(
                    array(arena, segment + 1, own, 0) + j[:, None], (own < size) & (j[:, None] < width), 0.0
                )
                total = tl.dot(pre, weight, total, input_precision="ieee")
    if ROWS == 1:
        total += tl.sum(terms, 1)[None, :]
    return total


@triton.jit(do_not_specialize=["first_task", "step", "slots", "networks"])
def product_kernel(arena, table, keys, first_task, step, slots, networks):  # type: ignore[no-untyped-def]
    task, slot = table + first_task + tl.program_id(0) * Task.length, tl.program_id(1)
    operation = table + tl.load(task + Task.operation)
    places, rows = operation + Operation.length, tl.load(operation + Operation.rows).to(tl.int32)
    i = tl.load(task + Task.first_row) + tl.arange(0, TILE)[:, None]
    j = tl.load(task + Task.first_lane) + tl.arange(0, TILE)[None, :]
    has_i, has_j = i < tl.load(operation + Operation.lanes), j < tl.load(operation + Operation.rights)
    total = tl.zeros((TILE, TILE), tl.float32)
    for first in range(0, rows, 16):
        row = first + tl.arange(0, 16)
        left = tl.load(array(arena, places, row[None, :], slot) + i, has_i & (row[None, :] < rows), 0.0)
        right = tl.load(array(arena, places + Place.length, row[:, None], slot) + j, has_j & (row[:, None] < rows), 0.0)
        total = tl.dot(left, right, total, input_precision="ieee")
    tl.store(array(arena, places + 2 * Place.length, i, slot) + j, total, has_i & has_j)
