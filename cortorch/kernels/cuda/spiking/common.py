"""What every generated kernel uses: the layout of its table, and the steps that are the same for all models.

A trial's table is a row of int64. Each program has a header there, and after it the addresses of its columns.
"""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.kernels import spiking

#: `numbers` is where the program's numbers start. `size` counts its neurons or targets, and `first` is their first
#: column of the raster. `starts` ... `past` are the addresses of `engine.Wiring`, `sent` that of the spikes of earlier
#: calls, and `width` the number of sources.
HEADER = (
    "numbers", "key", "step_offset", "stamp_offset", "size", "first", "alarms", "starts", "order", "source", "lag",
    "past", "sent", "width", "synapses", "post", "period", "weights", "weight_stride", "weight_sums",
)  # fmt: skip
(
    NUMBERS, KEY, STEP_OFFSET, STAMP_OFFSET, SIZE, FIRST, ALARMS, STARTS, ORDER, SOURCE, LAG, PAST, SENT, WIDTH,
    SYNAPSES, POST, PERIOD, WEIGHTS, WEIGHT_STRIDE, WEIGHT_SUMS, COLUMNS,
) = (tl.constexpr(place) for place in range(len(HEADER) + 1))  # fmt: skip

BLOCK = tl.constexpr(256)  #: neurons at a time
TARGETS, FAN = tl.constexpr(32), tl.constexpr(64)  #: a tile of synapses: so many targets, and so many of each
QUIET = tl.constexpr(spiking.QUIET)

#: The fields of a row of currents, and of probes. The strides are in values.
CURRENT_FIELDS = tl.constexpr(7)  # port, its trial stride, count, values, and their three strides
PROBE_FIELDS = tl.constexpr(8)  # array, its two strides, places, count, out, its trial stride, interval


@triton.jit
def floats(slot):  # type: ignore[no-untyped-def]
    return tl.load(slot).to(tl.pointer_type(tl.float32))


@triton.jit
def integers(slot):  # type: ignore[no-untyped-def]
    return tl.load(slot).to(tl.pointer_type(tl.int32))


@triton.jit
def power(x, y):  # type: ignore[no-untyped-def]
    size = tl.where(y == 0, 1.0, tl.exp(y * tl.log(tl.abs(x))))
    sign = tl.where(tl.floor(y) != y, float("nan"), tl.where(tl.floor(y * 0.5) * 2 != y, -1.0, 1.0))
    return tl.where(x < 0, sign * size, size)


@triton.jit
def raise_alarm(header, number, raised, step):  # type: ignore[no-untyped-def]
    """Keep the first step in which any of `raised` holds."""
    place = tl.load(header + ALARMS).to(tl.pointer_type(tl.int64)) + number
    earlier = tl.load(place)
    tl.debug_barrier()
    tl.store(place, step, (tl.max(raised.to(tl.int32)) > 0) & (earlier == QUIET))


@triton.jit
def inject(currents, count, trial, t):  # type: ignore[no-untyped-def]
    for number in range(count):
        row = currents + number * CURRENT_FIELDS
        port, size = floats(row) + trial * tl.load(row + 1), tl.load(row + 2)
        values = floats(row + 3) + trial * tl.load(row + 4) + t * tl.load(row + 5)
        for first in range(0, size, BLOCK):
            unit = first + tl.arange(0, BLOCK)
            total = tl.load(port + unit, unit < size, 0.0) + tl.load(values + unit * tl.load(row + 6), unit < size, 0.0)
            tl.debug_barrier()
            tl.store(port + unit, total, unit < size)
        tl.debug_barrier()


@triton.jit
def record(probes, count, trial, t):  # type: ignore[no-untyped-def]
    for number in range(count):
        row = probes + number * PROBE_FIELDS
        interval = tl.load(row + 7)
        if (t + 1) % interval == 0:
            array, size = floats(row) + trial * tl.load(row + 1), tl.load(row + 4)
            places = tl.load(row + 3).to(tl.pointer_type(tl.int64))
            out = floats(row + 5) + trial * tl.load(row + 6) + t // interval * size
            for first in range(0, size, BLOCK):
                k = first + tl.arange(0, BLOCK)
                place = tl.load(places + k, k < size, 0) * tl.load(row + 2)
                tl.store(out + k, tl.load(array + place, k < size, 0.0), k < size)
    tl.debug_barrier()


@triton.jit
def sum_weights(header):  # type: ignore[no-untyped-def]
    size, starts, order = tl.load(header + SIZE), integers(header + STARTS), integers(header + ORDER)
    for first in range(0, size, TARGETS):
        target = first + tl.arange(0, TARGETS)
        begin, end = tl.load(starts + target, target < size, 0), tl.load(starts + target + 1, target < size, 0)
        total = tl.zeros((TARGETS,), tl.float32)
        for offset in range(0, tl.max(end - begin), FAN):
            place = begin[:, None] + offset + tl.arange(0, FAN)[None, :]
            own = tl.load(order + place, place < end[:, None], 0) * tl.load(header + WEIGHT_STRIDE)
            total += tl.sum(tl.load(floats(header + WEIGHTS) + own, place < end[:, None], 0.0), 1)
        tl.store(floats(header + WEIGHT_SUMS) + target, total, target < size)
    tl.debug_barrier()
