"""How spikes find their synapses, in compiled code.

A source's synapses are sorted by delay into bundles. A spike in flight waits out its projection's shortest delay in a
plain queue. From then on it is looked at in each step, until its last bundle is done. Spikes keep their order
throughout, so every neuron adds up its input in one order, however the work is split.
"""

from __future__ import annotations

from typing import Any

from numba import int32, int64

from cortorch.kernels.cpu.simd import REGISTER
from cortorch.kernels.cpu.spiking.lanes import counting, first_lanes, load, store_all, zeros
from cortorch.kernels.cpu.spiking.raw import inlined, pointer, prefetch, row, run
from cortorch.kernels.cpu.spiking.tables import BATCH, BUNDLE, FLIGHT

_LANES = REGISTER // 4


@inlined
def send(queue: Any, source: int, t: int) -> None:
    """Queue a spike that sets out in step `t`."""
    axons = pointer(queue.axons, int32)
    flight = row(queue.flights, FLIGHT, queue.tail)
    flight.bundle = axons[source]
    flight.end = axons[source + 1]
    flight.birth = t + queue.step_offset
    flight.source = source
    prefetch(pointer(queue.bundles, int32), 3 * axons[source])
    queue.tail += axons[source] < axons[source + 1]


@inlined
def _move(flights: int, to: int, origin: int) -> None:
    words = pointer(flights, int64)
    words[2 * to], words[2 * to + 1] = words[2 * origin], words[2 * origin + 1]


@inlined
def collect(queue: Any, t: int) -> int:
    """List in `runs` the start and stop of each bundle that a spike reaches in step `t`. Returns their number."""
    flights, bundles, runs = queue.flights, queue.bundles, pointer(queue.runs, int32)
    now, active, head = t + queue.step_offset, queue.active, queue.head
    while head < queue.tail and int32(now - row(flights, FLIGHT, head).birth) >= queue.shortest:
        _move(flights, active, head)
        active += 1
        head += 1
    count = kept = 0
    for k in range(active):  # without a branch: whether a bundle is due cannot be predicted
        flight = row(flights, FLIGHT, k)
        number, end = flight.bundle, flight.end
        bundle = row(bundles, BUNDLE, number)
        due = int64(bundle.delay == int32(now - flight.birth))
        runs[2 * count], runs[2 * count + 1] = bundle.start, bundle.stop
        count += due
        _move(flights, kept, k)
        row(flights, FLIGHT, kept).bundle = number + due
        kept += number + due < end
    queue.active, queue.head = kept, head
    return count


@inlined
def tidy(queue: Any, sources: int) -> bool:
    """Close the gap before the waiting spikes once that is worth it. Says whether there is room for two more steps."""
    waiting = queue.tail - queue.head
    crowded = queue.tail + 2 * sources >= queue.room
    if crowded or queue.head - queue.active >= 4 * waiting:
        for k in range(waiting):
            _move(queue.flights, queue.active + k, queue.head + k)
        queue.head, queue.tail = queue.active, queue.active + waiting
    return not crowded or 4 * (queue.tail + 2 * sources) < 3 * queue.room


@inlined
def visit(projection: Any, queue: Any, count: int, program: int, t: int, batch: int) -> None:
    """Run `program` on the synapses of the `count` bundles that are due.

    With many delays, bundles are small and of every size. Copying them end to end, a whole vector at a time, spares a
    mispredicted branch for each, and lets their cache misses overlap.
    """
    if queue.one_delay:
        run(program, t, queue.runs, count, projection.order, projection.targets)
        return
    runs, targets, order = (
        pointer(queue.runs, int32),
        pointer(projection.targets, int32),
        pointer(projection.order, int32),
    )
    places_at, targets_at = batch + 64, batch + 64 + 4 * (BATCH + _LANES)
    whole, places, gathered = pointer(batch, int32), pointer(places_at, int32), pointer(targets_at, int32)
    like, sorted_already, filled = zeros(runs), projection.order == 0, 0
    for k in range(count):
        start, stop = int64(runs[2 * k]), int64(runs[2 * k + 1])
        while True:
            keep = first_lanes(stop - start, like)
            store_all(gathered, filled, load(targets, start, keep))
            store_all(places, filled, counting(start, like) if sorted_already else load(order, start, keep))
            filled += min(stop - start, _LANES)
            start += _LANES
            if filled >= BATCH:
                whole[1] = filled
                run(program, t, batch, 1, places_at, targets_at)
                filled = 0
            if start >= stop:
                break
    whole[1] = filled
    run(program, t, batch, 1, places_at, targets_at)
