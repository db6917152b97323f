"""How spikes find their synapses, in compiled code.

A source's synapses are sorted by delay into bundles. When it fires, each of its bundles is entered in a calendar, under
the step in which it is due. Entries keep their order, so every neuron adds up its input in one order, however the work
is split.
"""

from __future__ import annotations

from typing import Any

from numba import int32, int64

from cortorch.engine.cpu.spiking.raw import BURST, count_from, inlined, pointer, prefetch, run
from cortorch.engine.cpu.spiking.tables import BATCH


@inlined
def send(queue: Any, source: int, today: int) -> bool:
    """Enter the bundles of a source that fires. Says whether some day of the calendar is getting full."""
    axons, spans, delays = pointer(queue.axons, int32), pointer(queue.spans, int64), pointer(queue.delays, int32)
    entries, counts, days, width = pointer(queue.entries, int64), pointer(queue.counts, int32), queue.days, queue.width
    fullest = 0
    for bundle in range(int64(axons[source]), int64(axons[source + 1])):
        day = (today + delays[bundle]) & (days - 1)
        count = int64(counts[day])
        entries[count * width + day] = spans[bundle]
        counts[day] = count + 1
        fullest = max(fullest, count)
    return fullest >= queue.crowded


@inlined
def visit(projection: Any, width: int, program: int, t: int, batch: int, listed: int) -> int:
    """Run `program` on the synapses of the bundles that are due.

    With many delays, bundles are small and of every size. Listing their synapses end to end, a fixed number at a time,
    spares a mispredicted branch for each, and gives time to fetch them. It returns how many are listed in `batch`, if
    that is all of them; a second visit passes this as `listed`, and otherwise 0.
    """
    runs_at, count = projection.due_at, projection.due
    if projection.long_runs:
        run(program, t, runs_at, count, 2 * width, 0)
        return 0
    filled, whole = listed, True
    if not listed:
        runs, places, targets = pointer(runs_at, int32), pointer(batch, int32), pointer(projection.targets, int32)
        beside, stride = pointer(projection.beside, int32), projection.beside_stride
        for k in range(count):
            start, stop = int64(runs[2 * width * k]), int64(runs[2 * width * k + 1])
            while True:
                prefetch(targets, start)
                prefetch(beside, start * stride)
                count_from(places, filled, start)
                filled += min(stop - start, BURST)
                start += BURST
                if filled >= BATCH:
                    run(program, t, 0, filled, 0, batch)
                    filled, whole = 0, False
                if start >= stop:
                    break
    run(program, t, 0, filled, 0, batch)
    return filled if whole else 0
