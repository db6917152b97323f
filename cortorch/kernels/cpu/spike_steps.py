"""The event-driven time loop of one trial.

`cells` has a row for each of v, g_excitatory, g_inhibitory and the refractory steps left, with each
population padded to whole vectors. What arrives goes straight into the conductances. A refractory neuron's
are 0 anyway, so they are simply cleared again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit, uint32, uint64

from cortorch.functional.spiking import NEVER
from cortorch.kernels.cpu.simd import REGISTER, above, any_above, pick, store, vectors
from cortorch.kernels.cpu.spike_queue import Plan, collect, launch

Array = np.ndarray
load, _ = vectors(1)
#: The columns of the table of links. A slot is one neuron of one projection; pairing is -1 for no learning.
SINK, PAIRING, FIRST, END, SLOT = range(5)
#: The rows of a rule's curves, by age: the two windows, and the two traces' decay.
GAIN, LOSS, PRE_DECAY, POST_DECAY = range(4)

# Nothing here allocates, so nothing need count references to its arrays.
_OPTIONS = {"error_model": "numpy", "fastmath": {"nnan", "nsz"}, "_nrt": False}
_inlined = njit(forceinline=True, **_OPTIONS)


@_inlined
def _fire(cells: Array, populations: Array, constants: Array, below: Array, base: int, out: Array, count: int) -> int:
    """`functional.lif_step`. Appends `base` + neuron to `out` for each spike, and returns the new count."""
    row, lanes = cells.shape[1], REGISTER // cells.itemsize
    zero, one, faint = cells.dtype.type(0), cells.dtype.type(1), cells.dtype.type(1e-30)
    for k in range(len(populations)):
        first, size, place = populations[k, 0], populations[k, 1], populations[k, 2]
        leak, keep_e, keep_i, rest = constants[k, 0], constants[k, 1], constants[k, 2], constants[k, 3]
        v_e, v_i, level = constants[k, 4], constants[k, 5], below[k]
        for i in range(place, place + size, lanes):
            v, e, h, left = load(cells, i), load(cells, row + i), load(cells, 2 * row + i), load(cells, 3 * row + i)
            e, h = above(left, zero, zero, e), above(left, zero, zero, h)
            v = v + ((rest - v) + e * (v_e - v) + h * (v_i - v)) * leak
            store(cells, i, v)
            store(cells, row + i, above(e, faint, e * keep_e, zero))  # subnormal numbers are slow
            store(cells, 2 * row + i, above(h, faint, h * keep_i, zero))
            store(cells, 3 * row + i, above(left, zero, left - one, zero))
            if any_above(v, level):
                for j in range(i, min(i + lanes, place + size)):
                    if cells[0, j] > level and cells[3, j] == 0:
                        cells[0, j], cells[1, j], cells[2, j], cells[3, j] = (
                            constants[k, 7],
                            zero,
                            zero,
                            constants[k, 8],
                        )
                        out[count], count = base + first + j - place, count + 1
    return count


@_inlined
def _age(since: int, paired: bool, oldest: int) -> Any:
    """Where a curve is read: at the age, or at its last entry, which is 0."""
    return uint64(pick(paired & (since < oldest), since, oldest))


@_inlined
def _potentiate(neuron: int, t: int, wiring: Plan, links: Array, bounds: Array, curves: Array, rule: Any) -> None:
    synapses, pre_trace, spike, post_trace = rule
    oldest, one = curves.shape[2] - 1, curves.dtype.type(1)
    for k in range(len(links)):
        pairing = links[k, PAIRING]
        if pairing < 0 or not links[k, FIRST] <= neuron < links[k, END]:
            continue
        slot, highest, gains = neuron - links[k, FIRST] + links[k, SLOT], bounds[k, 1], curves[k, GAIN]
        since = spike[slot] if pairing == 0 else -2 * NEVER
        incoming = range(uint64(wiring.incoming_start[slot]), uint64(wiring.incoming_start[slot + 1]))
        if pairing == 2:
            for m in incoming:
                s = uint32(wiring.incoming[m])
                gain = gains[_age(t - synapses[s].arrival, True, oldest)] * pre_trace[s]
                synapses[s].weight = min(synapses[s].weight + gain, highest)
        else:
            for m in incoming:
                synapse = synapses[uint32(wiring.incoming[m])]
                gain = gains[_age(t - synapse.arrival, synapse.arrival >= since, oldest)]
                synapse.weight = min(synapse.weight + gain, highest)
        left = post_trace[slot] * curves[k, POST_DECAY, min(t - spike[slot], oldest)]
        post_trace[slot], spike[slot] = left + one if pairing == 2 else one, t


@_inlined
def _deliver(due: Array, synapses: Array, sinks: Array) -> None:
    for s in due:
        sinks[synapses[s].neuron] += synapses[s].weight


@_inlined
def _deliver_and_depress(
    due: Array, t: int, synapses: Array, sinks: Array, spike: Array, losses: Array, lowest: float
) -> None:
    """The paper's pairing, in one pass."""
    for s in due:
        synapse = synapses[s]
        neuron, weight = synapse.neuron, synapse.weight
        loss = losses[_age(t - spike[neuron], synapse.arrival < spike[neuron], len(losses) - 1)]
        sinks[neuron] += weight
        synapse.weight, synapse.arrival = max(weight - loss, lowest), t


@_inlined
def _depress(due: Array, t: int, pairing: int, slot: int, rule: Any, curves: Array, lowest: float) -> None:
    synapses, pre_trace, spike, post_trace = rule
    oldest = curves.shape[1] - 1
    for s in due:
        synapse = synapses[s]
        at = uint64(slot + synapse.neuron)
        loss = curves[LOSS, _age(t - spike[at], (pairing > 0) | (synapse.arrival < spike[at]), oldest)]
        if pairing == 2:
            pre_trace[s] = pre_trace[s] * curves[PRE_DECAY, min(t - synapse.arrival, oldest)] + curves.dtype.type(1)
        synapse.weight, synapse.arrival = max(synapse.weight - loss * post_trace[at], lowest), t


@njit(cache=True, nogil=True, **_OPTIONS)
def advance(
    t: int, steps: int, wiring: Plan, fixed: Any, cells: Array, flat: Array, rule: Any, queue: Any, io: Any
) -> tuple[int, int]:
    """Run from step `t` until `steps`, or until the output is nearly full. Returns the step, and the spikes.

    `flat` is `cells` as one row.
    """
    groups, axon_start, axons = wiring.groups, wiring.axon_start, wiring.axons
    populations, constants, below, links, bounds, curves = fixed
    buckets, nodes, pool, due, lists = queue
    synapses, _, spike, _ = rule
    events, out, watched, course = io
    units = len(axon_start) - 1
    # What reaches a neuron as it fires counts only if it has no refractory time. Then it must be
    # delivered before that spike's potentiation, in a pass of its own.
    early = False
    for k in range(len(constants)):
        early |= constants[k, 8] == 0
    count, event = 0, pool[2]
    while t < steps and count + cells.shape[1] <= len(out):
        begin, base = count, t * units
        count = _fire(cells, populations, constants, below, base, out, count)
        for j in range(len(watched)):
            course[t, j] = flat[watched[j]]

        j = begin
        while j < count or (event < len(events) and events[event] < base + units):
            if j < count:
                unit, j = out[j] - base, j + 1
            else:
                unit, event = events[event] - base, event + 1
            for axon in range(axon_start[unit], axon_start[unit + 1]):
                launch(axons[axon, 0], t + groups[axons[axon, 0], 2], buckets, nodes, pool)

        collect(t, wiring, queue)
        for k in range(len(links) * early):
            _deliver(due[lists[k, 0] : lists[k, 1]], synapses, flat[links[k, SINK] :])
        for j in range(begin, count):
            _potentiate(out[j] - base, t, wiring, links, bounds, curves, rule)
        for k in range(len(links)):
            if lists[k, 1] == lists[k, 0]:
                continue
            own, sinks, pairing = due[lists[k, 0] : lists[k, 1]], flat[links[k, SINK] :], links[k, PAIRING]
            lists[k, 1] = lists[k, 0]
            if pairing == 0 and not early:
                _deliver_and_depress(own, t, synapses, sinks, spike[links[k, SLOT] :], curves[k, LOSS], bounds[k, 0])
                continue
            if not early:
                _deliver(own, synapses, sinks)
            if pairing >= 0:
                _depress(own, t, pairing, links[k, SLOT], rule, curves[k], bounds[k, 0])
        t += 1
    pool[2] = event
    return t, count
