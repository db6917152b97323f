"""The device code that is the same for all models. Every tensor here has one value for each thread."""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.engine.cuda.spiking import tables
from cortorch.engine.cuda.spiking.tables import Call, Current, Header, Listener, Port, Probe, Task

LANES = tl.constexpr(tables.LANES)

# What one unit of each band's sum is worth, and where the middle band, the high band and float atomics begin.
_LOW_UNIT, _MIDDLE_UNIT, _HIGH_UNIT = (tl.constexpr(2.0**power) for power in (-63, -43, -23))
_MIDDLE, _HIGH, _HUGE = (tl.constexpr(2.0**power) for power in (-20, 0, 20))


@triton.jit
def floats(slot):  # type: ignore[no-untyped-def]
    return tl.load(slot).to(tl.pointer_type(tl.float32))


@triton.jit
def integers(slot):  # type: ignore[no-untyped-def]
    return tl.load(slot).to(tl.pointer_type(tl.int32))


@triton.jit
def longs(slot):  # type: ignore[no-untyped-def]
    return tl.load(slot).to(tl.pointer_type(tl.int64))


@triton.jit
def field(slot):  # type: ignore[no-untyped-def]
    return tl.load(slot).to(tl.int32)


@triton.jit
def fmod(x, y):  # type: ignore[no-untyped-def]
    """Exact for quotients below 2**29, as float64 then holds the product."""
    size, step = tl.abs(x).to(tl.float64), tl.abs(y).to(tl.float64)
    rest = tl.where(size < step, size, size - tl.floor(size / step) * step).to(tl.float32)
    return tl.where(x < 0, -rest, rest)


@triton.jit
def power(x, y):  # type: ignore[no-untyped-def]
    size = tl.where(y == 0, 1.0, tl.exp(y * tl.log(tl.abs(x))))
    sign = tl.where(tl.floor(y) != y, float("nan"), tl.where(tl.floor(y * 0.5) * 2 != y, -1.0, 1.0))
    return tl.where(x < 0, sign * size, size)


@triton.jit
def blocks_of(task):  # type: ignore[no-untyped-def]
    """The first unit of a task's first block of lanes, and the distance to its next."""
    return field(task + Task.share) * LANES, field(task + Task.shares) * LANES


@triton.jit
def raise_alarm(header, number, raised, step):  # type: ignore[no-untyped-def]
    """Keep the first step in which any of `raised` holds."""
    lanes = tl.zeros((LANES,), tl.int64)
    tl.atomic_min(longs(header + Header.alarms) + number + lanes, step + lanes, raised, sem="relaxed")


@triton.jit
def deliver(header, port, target, value, keep):  # type: ignore[no-untyped-def]
    """Add each `value` to its target's input, so that the order of the additions does not matter.

    Integer sums have that property. A value goes to one of three by its size, where it is held exactly, from
    2**-40 to 2**20, with room for a million values. Anything larger, or a NaN, is added to the port as a float.
    """
    size = tl.abs(value)
    band = (size >= _MIDDLE).to(tl.int64) + (size >= _HIGH).to(tl.int64)
    scale = tl.where(size >= _HIGH, 1 / _HIGH_UNIT, tl.where(size >= _MIDDLE, 1 / _MIDDLE_UNIT, 1 / _LOW_UNIT))
    sums = longs(header + Header.sums) + band * tl.load(header + Header.sums_stride)
    exact = size < _HUGE
    tl.atomic_add(sums + target, (value * scale).to(tl.int64), keep & exact, sem="relaxed")
    tl.atomic_add(port + target, value, keep & (exact == 0), sem="relaxed")


@triton.jit
def _take(sums, keep):  # type: ignore[no-untyped-def]
    total = tl.load(sums, keep, 0)
    tl.store(sums, 0, total != 0)
    return total.to(tl.float32)


@triton.jit
def collect(header, task):  # type: ignore[no-untyped-def]
    """Move what `deliver` has summed into a population's ports."""
    size = field(header + Header.size)
    begin, stride = blocks_of(task)
    for number in range(field(header + Header.port_count)):
        port = header + field(header + Header.ports) + number * Port.length
        for first in range(begin, size, stride):
            unit = first + tl.arange(0, LANES)
            keep = unit < size
            low = longs(port + Port.sums) + unit
            total = _take(low, keep) * _LOW_UNIT + _take(low + size, keep) * _MIDDLE_UNIT
            total += _take(low + size + size, keep) * _HIGH_UNIT
            values = floats(port + Port.values) + unit
            tl.store(values, tl.load(values, total != 0, 0.0) + total, total != 0)
    tl.debug_barrier()


@triton.jit
def inject(header, task, call, trial, t):  # type: ignore[no-untyped-def]
    """Add the call's currents to a population's ports."""
    begin, stride = blocks_of(task)
    for number in range(field(call + Call.current_count)):
        current = call + field(call + Call.currents) + number * Current.length
        if tl.load(current + Current.group) == tl.load(header + Header.group):
            start, stop = field(current + Current.start), field(current + Current.stop)
            port = floats(current + Current.port) + trial * tl.load(current + Current.port_stride)
            values = floats(current + Current.values) + trial * tl.load(current + Current.trial_stride)
            values += t * tl.load(current + Current.step_stride)
            for first in range(begin, stop, stride):
                unit = first + tl.arange(0, LANES)
                keep = (unit >= start) & (unit < stop)
                added = tl.load(values + (unit - start) * tl.load(current + Current.unit_stride), keep, 0.0)
                tl.store(port + unit, tl.load(port + unit, keep, 0.0) + added, keep)
            tl.debug_barrier()


@triton.jit
def _raster_words(header, call, trial, t, unit):  # type: ignore[no-untyped-def]
    row = (trial * tl.load(call + Call.steps) + t) * tl.load(call + Call.words)
    return integers(call + Call.raster) + row + tl.load(header + Header.first) + (unit >> 5)


@triton.jit
def _announce(header, unit, fired, clock):  # type: ignore[no-untyped-def]
    """Enter a block's spikes in the logs that listen to their group. See `routes.Log`."""
    for number in range(field(header + Header.listener_count)):
        listener = header + field(header + Header.listeners) + number * Listener.length
        heard = fired & (unit >= field(listener + Listener.start)) & (unit < field(listener + Listener.stop))
        log = integers(listener + Listener.log)
        place = tl.atomic_add(log + tl.zeros((LANES,), tl.int32), 1, heard, sem="relaxed")
        step = (clock + tl.load(listener + Listener.step_offset)).to(tl.int32)
        entry = unit + field(listener + Listener.shift) - step * field(listener + Listener.width)
        entries = log + 2 + field(listener + Listener.day_mask)
        tl.store(entries + (place & field(listener + Listener.room_mask)), entry, heard)


@triton.jit
def fire(header, call, trial, t, unit, fired):  # type: ignore[no-untyped-def]
    """Record a block's spikes and send them off."""
    if tl.max(fired.to(tl.int32)) > 0:
        tl.atomic_or(_raster_words(header, call, trial, t, unit), 1 << (unit & 31), fired, sem="relaxed")
        _announce(header, unit, fired, tl.load(call + Call.clock) + t)


@triton.jit
def replay(header, task, call, trial, t):  # type: ignore[no-untyped-def]
    """Send off an input's spikes, which are in the raster already."""
    size = field(header + Header.size)
    begin, stride = blocks_of(task)
    for first in range(begin, size, stride):
        unit = first + tl.arange(0, LANES)
        fired = (tl.load(_raster_words(header, call, trial, t, unit), unit < size, 0) >> (unit & 31)) & 1
        if tl.max(fired) > 0:
            _announce(header, unit, fired != 0, tl.load(call + Call.clock) + t)


@triton.jit
def window(header, task, step):  # type: ignore[no-untyped-def]
    """The first of the log's entries that may arrive in this step, and their number. It marks the end of the step."""
    log, days = integers(header + Header.log), field(header + Header.day_mask)
    shortest, today = field(header + Header.shortest), step.to(tl.int32)
    entered = tl.load(log)
    begin = tl.load(log + 1 + ((today - field(header + Header.longest) - 1) & days))
    end = tl.load(log + 1 + ((today - shortest) & days), shortest > 0, entered)
    tl.store(log + 1 + (today & days), entered, tl.load(task + Task.share) + tl.load(task + Task.fan_share) == 0)
    return begin, end - begin


@triton.jit
def bundle_of(header, step, entry, here):  # type: ignore[no-untyped-def]
    """The bundle that each of the log's entries reaches in this step."""
    entries = integers(header + Header.log) + 2 + field(header + Header.day_mask)
    entered = tl.load(entries + (entry & field(header + Header.room_mask)), here, 0)
    return entered + (step.to(tl.int32) - field(header + Header.shortest)) * field(header + Header.width)


@triton.jit
def synapses_of(header, bundle, here):  # type: ignore[no-untyped-def]
    """Each bundle's first place, and its length."""
    starts = integers(header + Header.starts) + bundle
    start = tl.load(starts, here, 0)
    return start, tl.load(starts + 1, here, 0) - start


@triton.jit
def synapse_at(header, place, keep):  # type: ignore[no-untyped-def]
    order = tl.load(header + Header.order)  # its address, or 0 if the synapses are sorted already
    return tl.load(integers(header + Header.order) + place, tl.where(keep, order, 0) != 0, place)


@triton.jit
def period_ends(header, step):  # type: ignore[no-untyped-def]
    return (step + 1) % tl.load(header + Header.period) == 0


@triton.jit
def sum_weights(header, task, call, t):  # type: ignore[no-untyped-def]
    """Each target's total weight. A thread adds up one target's, in their order."""
    if period_ends(header, tl.load(call + Call.clock) + t + tl.load(header + Header.step_offset)):
        size = field(header + Header.size)
        begin, stride = blocks_of(task)
        for first in range(begin, size, stride):
            target = first + tl.arange(0, LANES)
            start, length = synapses_of(header, target, target < size)
            total = tl.zeros((LANES,), tl.float32)
            for k in range(tl.max(length)):
                own = synapse_at(header, start + k, k < length) * tl.load(header + Header.weight_stride)
                total += tl.load(floats(header + Header.weights) + own, k < length, 0.0)
            tl.store(floats(header + Header.weight_sums) + target, total, target < size)


@triton.jit
def record(task, call, trial, t):  # type: ignore[no-untyped-def]
    begin, stride = blocks_of(task)
    for number in range(field(call + Call.probe_count)):
        probe = call + field(call + Call.probes) + number * Probe.length
        interval, size = field(probe + Probe.interval), field(probe + Probe.size)
        if (t + 1) % interval == 0:
            array = floats(probe + Probe.array) + trial * tl.load(probe + Probe.trial_stride)
            out = floats(probe + Probe.out) + trial * tl.load(probe + Probe.out_stride)
            out += t // interval * tl.load(probe + Probe.size)
            for first in range(begin, size, stride):
                k = first + tl.arange(0, LANES)
                place = tl.load(longs(probe + Probe.places) + k, k < size, 0) * tl.load(probe + Probe.unit_stride)
                tl.store(out + k, tl.load(array + place, k < size, 0.0), k < size)
