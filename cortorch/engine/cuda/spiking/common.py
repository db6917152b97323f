"""The device code that is the same for all models. Every tensor here has one value for each thread.

A load that misses the cache takes as long as a hundred operations, and a program is short. So what it needs of the
tables is loaded first and all at once, and passed on as values.
"""

from __future__ import annotations

import triton
import triton.language as tl

from cortorch.engine.cuda.spiking import tables
from cortorch.engine.cuda.spiking.tables import Call, Copy, Current, Header, Listener, Port, Probe, Rates, Task

LANES = tl.constexpr(tables.LANES)

AT_ONCE = tl.constexpr(tables.LISTENERS_AT_ONCE)

# The sizes at which each band of `deliver` begins, and what one unit of its sum is worth.
_SMALL, _USUAL, _LARGE, _HUGE = (tl.constexpr(2.0**power) for power in (-28, -9, 10, 29))
_TINY_UNIT, _SMALL_UNIT, _USUAL_UNIT, _LARGE_UNIT = (tl.constexpr(2.0**power) for power in (-70, -51, -32, -13))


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
def raise_alarm(alarm, raised, step):  # type: ignore[no-untyped-def]
    """Keep the first step in which any of `raised` holds."""
    lanes = tl.zeros((LANES,), tl.int64)
    tl.atomic_min(alarm + lanes, step + lanes, raised, sem="relaxed")


@triton.jit
def deliver(sums, band_stride, port, target, value, keep):  # type: ignore[no-untyped-def]
    """Add each `value` to its target's input, so that the order of the additions does not matter.

    Integer sums have that property. A value goes to one of four by its size, where it is held exactly, from 2**-47 to
    2**29, with room for a million values. Anything larger, or a NaN, is added to the port as a float. The sums are
    even. The usual band's lowest bit says that there is something elsewhere, so a neuron seldom reads more than that.
    """
    size = tl.abs(value)
    band = tl.where(size >= _USUAL, tl.where(size >= _LARGE, 3, 0), tl.where(size >= _SMALL, 2, 1))
    upper = tl.where(size >= _LARGE, 1 / _LARGE_UNIT, 1 / _USUAL_UNIT)
    scale = tl.where(size >= _USUAL, upper, tl.where(size >= _SMALL, 1 / _SMALL_UNIT, 1 / _TINY_UNIT))
    keep, exact = keep & (value != 0), size < _HUGE
    tl.atomic_add(sums + band * band_stride + target, (value * scale).to(tl.int64) * 2, keep & exact, sem="relaxed")
    tl.atomic_add(port + target, value, keep & (exact == 0), sem="relaxed")
    tl.atomic_or(sums + target, 1, keep & (band != 0), sem="relaxed")


@triton.jit
def take(values, keep):  # type: ignore[no-untyped-def]
    """Leave zeros in their place."""
    found = tl.load(values, keep, 0)
    tl.store(values, 0, found != 0)
    return found


@triton.jit
def arrived(usual, sums, size, port, unread):  # type: ignore[no-untyped-def]
    """Take what was delivered to some neurons, given their `usual` band. The `port` may hold more where `unread`."""
    tl.store(sums, 0, usual != 0)
    elsewhere = (usual & 1) != 0
    total = take(sums + size, elsewhere).to(tl.float32) * (_TINY_UNIT / 2)
    total += take(sums + size + size, elsewhere).to(tl.float32) * (_SMALL_UNIT / 2)
    total += (usual >> 1).to(tl.float32) * _USUAL_UNIT
    total += take(sums + size + size + size, elsewhere).to(tl.float32) * (_LARGE_UNIT / 2)
    return take(port, elsewhere | unread) + total


@triton.jit
def collect(header, task):  # type: ignore[no-untyped-def]
    """At the end of a call, move what `deliver` has summed into a population's ports."""
    size, count = field(header + Header.size), field(header + Header.port_count)
    begin, stride = blocks_of(task)
    for number in range(count):
        port = header + (number - count) * Port.length
        for first in range(begin, size, stride):
            unit = first + tl.arange(0, LANES)
            sums, values = longs(port + Port.sums) + unit, floats(port + Port.values) + unit
            tl.store(values, arrived(tl.load(sums, unit < size, 0), sums, size, values, unit < size), unit < size)


@triton.jit
def injected(currents, count, group, column, trial, t, unit, total):  # type: ignore[no-untyped-def]
    """`total`, with those of the call's currents that go to one port."""
    for number in range(count):
        current = currents + number * Current.length
        start, stop = field(current + Current.start), field(current + Current.stop)
        is_own = (field(current + Current.group) == group) & (field(current + Current.column) == column)
        values = floats(current + Current.values) + trial * tl.load(current + Current.trial_stride)
        values += t * tl.load(current + Current.step_stride) + (unit - start) * tl.load(current + Current.unit_stride)
        total += tl.load(values, (unit >= start) & (unit < tl.where(is_own, stop, 0)), 0.0)
    return total


@triton.jit
def raster_words(header, call, trial, t):  # type: ignore[no-untyped-def]
    """Where a group's bits of this step begin."""
    row = (trial * tl.load(call + Call.steps) + t) * tl.load(call + Call.words)
    return integers(call + Call.raster) + row + tl.load(header + Header.first)


@triton.jit
def _hear(listener, unit, fired, clock):  # type: ignore[no-untyped-def]
    heard = fired & (unit >= field(listener + Listener.start)) & (unit < field(listener + Listener.stop))
    entry = unit + field(listener + Listener.shift) - clock.to(tl.int32) * field(listener + Listener.width)
    log = integers(listener + Listener.log)
    return heard, entry, log, log + field(listener + Listener.entries), field(listener + Listener.room_mask)


@triton.jit
def _claim(news):  # type: ignore[no-untyped-def]
    heard, _, log, _, _ = news
    return tl.atomic_add(log + tl.zeros((LANES,), tl.int32), 1, heard, sem="relaxed")


@triton.jit
def _enter(news, place):  # type: ignore[no-untyped-def]
    heard, entry, _, entries, room_mask = news
    tl.store(entries + (place & room_mask), entry, heard)


@triton.jit
def _announce(listeners, count, unit, fired, clock):  # type: ignore[no-untyped-def]
    """Enter a block's spikes in the logs that listen to their group, four at a time. See `routes.Log`."""
    for first in range(0, count, AT_ONCE):
        rows = listeners + first * Listener.length
        a, b = _hear(rows, unit, fired, clock), _hear(rows + Listener.length, unit, fired, clock)
        rows += 2 * Listener.length
        c, d = _hear(rows, unit, fired, clock), _hear(rows + Listener.length, unit, fired, clock)
        places = _claim(a), _claim(b), _claim(c), _claim(d)
        _enter(a, places[0])
        _enter(b, places[1])
        _enter(c, places[2])
        _enter(d, places[3])


@triton.jit
def listeners_of(header):  # type: ignore[no-untyped-def]
    return header + field(header + Header.listeners), field(header + Header.listener_count)


@triton.jit
def fire(words, listeners, count, unit, fired, clock):  # type: ignore[no-untyped-def]
    """Record a block's spikes and send them off."""
    tl.atomic_or(words + (unit >> 5), 1 << (unit & 31), fired, sem="relaxed")
    if tl.max(fired.to(tl.int32)) > 0:
        _announce(listeners, count, unit, fired, clock)


@triton.jit
def send_input(header, task, call, trial, t, clock):  # type: ignore[no-untyped-def]
    """Send off an input's spikes, which are in the raster already."""
    size, words = field(header + Header.size), raster_words(header, call, trial, t)
    listeners, count = listeners_of(header)
    begin, stride = blocks_of(task)
    for first in range(begin, size, stride):
        unit = first + tl.arange(0, LANES)
        fired = (tl.load(words + (unit >> 5), unit < size, 0) >> (unit & 31)) & 1
        if tl.max(fired) > 0:
            _announce(listeners, count, unit, fired != 0, clock)


@triton.jit
def window(header, task, step):  # type: ignore[no-untyped-def]
    """The first of the log's entries that may arrive in this step, and their number. It marks the end of the step.

    It also gives where the entries lie, and what turns one of them into the bundle that it reaches now.
    """
    log, days = integers(header + Header.log), field(header + Header.day_mask)
    shortest, longest = field(header + Header.shortest), field(header + Header.longest)
    today = step.to(tl.int32)
    shift = (today - shortest) * field(header + Header.width)
    is_first = tl.load(task + Task.share) + tl.load(task + Task.fan_share) == 0
    entered = tl.load(log)
    begin = tl.load(log + 1 + ((today - longest - 1) & days))
    earlier = tl.load(log + 1 + ((today - shortest) & days), shortest > 0, 0)
    tl.store(log + 1 + (today & days), entered, is_first)
    return begin, tl.where(shortest > 0, earlier, entered) - begin, log + 2 + days, shift


@triton.jit
def synapses_of(starts, bundle, here):  # type: ignore[no-untyped-def]
    """Each bundle's first place, and its length."""
    start = tl.load(starts + bundle, here, 0)
    return start, tl.load(starts + bundle + 1, here, 0) - start


@triton.jit
def synapse_at(order, place, keep):  # type: ignore[no-untyped-def]
    """`order` is an address, or 0 if the synapses are sorted already."""
    return tl.load(order.to(tl.pointer_type(tl.int32)) + place, tl.where(keep, order, 0) != 0, place)


@triton.jit
def period_ends(header, step):  # type: ignore[no-untyped-def]
    return (step + 1) % tl.load(header + Header.period) == 0


@triton.jit
def sum_weights(header, task, clock):  # type: ignore[no-untyped-def]
    """Each target's total weight. A thread adds up one target's, in their order."""
    if period_ends(header, clock + tl.load(header + Header.step_offset)):
        size, order = field(header + Header.size), tl.load(header + Header.order)
        begin, stride = blocks_of(task)
        for first in range(begin, size, stride):
            target = first + tl.arange(0, LANES)
            start, length = synapses_of(integers(header + Header.starts), target, target < size)
            total = tl.zeros((LANES,), tl.float32)
            for k in range(tl.max(length)):
                own = synapse_at(order, start + k, k < length) * tl.load(header + Header.weight_stride)
                total += tl.load(floats(header + Header.weights) + own, k < length, 0.0)
            tl.store(floats(header + Header.weight_sums) + target, total, target < size)


@triton.jit
def copy(header, task, call, trial, t, clock):  # type: ignore[no-untyped-def]
    step, row, count = (
        clock + tl.load(header + Copy.step_offset),
        tl.load(header + Copy.width),
        field(header + Copy.size),
    )
    to = floats(header + Copy.to) + step % tl.load(header + Copy.to_days) * row
    days = tl.load(header + Copy.origin_days)
    origin = floats(header + Copy.origin) + (step + days - tl.load(header + Copy.lag)) % days * row
    unit_stride = tl.full((), 1, tl.int64)
    if tl.load(header + Copy.origin) == 0:
        rates = longs(call + Call.rates) + tl.load(header + Copy.input) * Rates.length
        unit_stride = tl.load(rates + Rates.unit_stride)
        place = trial * tl.load(rates + Rates.trial_stride) + t * tl.load(rates + Rates.step_stride)
        origin = floats(rates + Rates.values) + place + tl.load(header + Copy.start) * unit_stride
    begin, stride = blocks_of(task)
    for first in range(begin, count, stride):
        unit = first + tl.arange(0, LANES)
        tl.store(to + unit, tl.load(origin + unit * unit_stride, unit < count, 0.0), unit < count)


@triton.jit
def record(task, call, trial, t):  # type: ignore[no-untyped-def]
    begin, stride = blocks_of(task)
    for number in range(field(call + Call.probe_count)):
        probe = longs(call + Call.probes) + number * Probe.length
        interval, size = field(probe + Probe.interval), field(probe + Probe.size)
        if (t + 1) % interval == 0:
            array = floats(probe + Probe.array) + trial * tl.load(probe + Probe.trial_stride)
            out = floats(probe + Probe.out) + trial * tl.load(probe + Probe.out_stride)
            out += t // interval * tl.load(probe + Probe.size)
            for first in range(begin, size, stride):
                k = first + tl.arange(0, LANES)
                place = tl.load(longs(probe + Probe.places) + k, k < size, 0) * tl.load(probe + Probe.unit_stride)
                tl.store(out + k, tl.load(array + place, k < size, 0.0), k < size)
