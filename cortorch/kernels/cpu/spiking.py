"""An event-driven spiking network.

The synapses of one source in one projection are an axon, sorted by delay into groups. A spike in flight
is one node, which waits in the bucket of its next group's arrival and then moves on to the next. So work
follows the arrivals, and memory the synapses: at most one node for each step of each axon's longest delay.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit, uint64
from torch import Tensor

from cortorch.functional.spiking import NEVER, STDPState
from cortorch.kernels.cpu.threads import team
from cortorch.kernels.spiking import Circuit

Array = np.ndarray
_jit = njit(cache=True, nogil=True, error_model="numpy")
_REACH = 40  # time constants after which a trace is below rounding
_SHORTEST_BUFFER = 2**18


class Plan(NamedTuple):
    """The wiring, sorted for delivery. Synapses are numbered in that order, across projections."""

    order: Array  #: each synapse's place in its own module
    first: Array  #: (projections + 1,) each projection's first synapse
    target: Array  #: each synapse's neuron
    groups: Array  #: (groups + 1, 4) first synapse, projection, delay, and steps to the axon's next group or 0
    axon_start: Array  #: (units + 1,) each unit's part of `axons`
    axons: Array  #: (axons, 2) first group, and the source's number in its module
    incoming_start: Array  #: each (projection, neuron)'s part of `incoming`
    incoming: Array  #: the synapses, by projection and neuron
    nodes: int  #: the most spikes that can be in flight


def plan(circuit: Circuit) -> Plan:
    first = np.cumsum([0] + [len(link.synapse.pre) for link in circuit.links])
    order, target, incoming = (np.empty(first[-1], np.int32) for _ in range(3))
    groups, axons, counts, nodes = [np.zeros((0, 4), np.int32)], [np.zeros((0, 3), np.int64)], [np.zeros(1, int)], 0
    for k, (synapse, sources, neuron, *_) in enumerate(circuit.links):
        part, span = slice(first[k], first[k + 1]), synapse.longest + 1
        key = synapse.pre.numpy().astype(np.int64) * span + synapse.lags.numpy()
        order[part] = np.argsort(key, kind="stable")
        key = key[order[part]]
        begins = np.flatnonzero(np.diff(key, prepend=-1))
        source, delay = np.divmod(key[begins], span)
        del key
        last = np.diff(source, append=-1) != 0
        heads = np.flatnonzero(np.roll(last, 1))
        axons.append(np.stack([sources.numpy()[source[heads]], heads + sum(map(len, groups)), source[heads]], 1))
        columns = [begins + first[k], np.full_like(delay, k), delay, np.where(last, 0, np.diff(delay, append=0))]
        groups.append(np.stack(columns, 1, dtype=np.int32, casting="unsafe"))
        nodes += int((delay[last] + 1).sum())
        post = synapse.post.numpy()[order[part]]
        target[part], incoming[part] = post + neuron, np.argsort(post, kind="stable") + first[k]
        counts.append(np.bincount(post, minlength=synapse.out_features))
    every = np.concatenate(axons)
    every = every[np.argsort(every[:, 0], kind="stable")]
    axon_start = np.searchsorted(every[:, 0], np.arange(circuit.units + 1))
    table = np.concatenate([*groups, np.array([[first[-1], 0, 0, 0]], np.int32)])
    incoming_start = np.cumsum(np.concatenate(counts))
    return Plan(order, first, target, table, axon_start, every[:, 1:].copy(), incoming_start, incoming, nodes)


@njit(inline="always")
def _launch(group: int, due: int, buckets: Array, nodes: Array, pool: Array) -> None:
    """Queue a spike for `group` at step `due`. `pool` is the first free node, and the first never used."""
    node = pool[0]
    if node < 0:
        node, pool[1] = pool[1], pool[1] + 1
    else:
        pool[0] = nodes[uint64(node), 1]
    bucket = uint64(due & (len(buckets) - 1))
    nodes[uint64(node), 0], nodes[uint64(node), 1] = group, buckets[bucket]
    buckets[bucket] = node


@_jit
def _requeue(wiring: Plan, link: int, sources: Array, sent: Array, queue: Any) -> None:
    """Queue the spikes that one projection had in flight when the last run ended."""
    groups, axons = wiring.groups, wiring.axons
    for age in range(len(sent) - 1):
        for source in np.flatnonzero(sent[age]):
            for axon in range(wiring.axon_start[sources[source]], wiring.axon_start[sources[source] + 1]):
                group = axons[axon, 0]
                if groups[group, 1] == link and axons[axon, 1] == source:
                    while groups[group, 2] <= age and groups[group, 3]:
                        group += 1
                    if groups[group, 2] > age:
                        _launch(group, groups[group, 2] - age - 1, queue[0], queue[1], queue[2])


@njit(inline="always")
def _integrate(first: int, last: int, c: Array, k: int, state: Any, arrived: Array) -> Any:
    """`functional.lif_step` short of firing, for the population `k`. Returns how many will fire."""
    v, g_e, g_i, refractory = state
    leak, keep_e, keep_i, rest, v_e, v_i, threshold = c[k, 0], c[k, 1], c[k, 2], c[k, 3], c[k, 4], c[k, 5], c[k, 6]
    zero, faint, firing = v.dtype.type(0), v.dtype.type(1e-30), np.int32(0)
    for i in range(uint64(first), uint64(last)):
        e = g_e[i] + (arrived[0, i] if refractory[i] == 0 else zero)
        h = g_i[i] + (arrived[1, i] if refractory[i] == 0 else zero)
        arrived[0, i] = arrived[1, i] = zero
        u = v[i] + leak * ((rest - v[i]) + e * (v_e - v[i]) + h * (v_i - v[i]))
        left = np.int32(max(refractory[i] - 1, 0))
        v[i], refractory[i] = u, left
        g_e[i], g_i[i] = e * keep_e if e > faint else zero, h * keep_i if h > faint else zero  # no slow subnormals
        firing += np.int32((u >= threshold) & (left == 0))
    return firing


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _advance(
    t: int, steps: int, wiring: Plan, fixed: Any, state: Any, arrived: Array, rule: Any, queue: Any, io: Any
) -> tuple[int, int]:
    """Run from step `t` until `steps`, or until the output is nearly full. Returns the step, and the events."""
    target, groups, axon_start, axons = wiring.target, wiring.groups, wiring.axon_start, wiring.axons
    incoming_start, incoming = wiring.incoming_start, wiring.incoming
    starts, cells, rests, links, bounds, curves = fixed
    v, g_e, g_i, refractory = state
    weight, arrival, pre_trace, spike, post_trace = rule
    buckets, nodes, pool = queue
    events, out, watched, course = io
    neurons, units, mask, oldest = len(v), len(axon_start) - 1, len(buckets) - 1, curves.shape[2] - 1
    zero, one = v.dtype.type(0), v.dtype.type(1)
    # What reaches a neuron as it fires counts only if it has no refractory time. Then it must be
    # delivered before that spike's potentiation, in a pass of its own.
    early = False
    for k in range(len(rests)):
        early |= rests[k] == 0
    count, event = 0, pool[2]
    while t < steps and count + neurons <= len(out):
        begin = count
        for k in range(len(rests)):
            firing, i = _integrate(starts[k], starts[k + 1], cells, k, state, arrived), starts[k]
            while firing:
                if v[uint64(i)] >= cells[k, 6] and refractory[uint64(i)] == 0:
                    v[i], g_e[i], g_i[i], refractory[i] = cells[k, 7], zero, zero, rests[k]
                    out[count], count, firing = t * units + i, count + 1, firing - 1
                i += 1
        for j in range(len(watched)):
            kind, i = divmod(watched[j], neurons)
            course[t, j] = v[i] if kind == 0 else g_e[i] if kind == 1 else g_i[i]

        j = begin
        while j < count or (event < len(events) and events[event] < (t + 1) * units):
            if j < count:
                unit, j = out[j] - t * units, j + 1
            else:
                unit, event = events[event] - t * units, event + 1
            for axon in range(axon_start[unit], axon_start[unit + 1]):
                _launch(axons[axon, 0], t + groups[axons[axon, 0], 2], buckets, nodes, pool)

        node = buckets[t & mask] if early else -1
        while node >= 0:
            group = nodes[node, 0]
            for s in range(groups[group, 0], groups[group + 1, 0]):
                arrived[links[groups[group, 1], 0], target[s]] += weight[s]
            node = nodes[node, 1]

        for j in range(begin, count):
            neuron = out[j] - t * units
            for k in range(len(links)):
                if links[k, 1] < 0 or not links[k, 2] <= neuron < links[k, 3]:
                    continue
                at, highest = neuron + links[k, 4], bounds[k, 1]
                since = spike[at] if links[k, 1] == 0 else -2 * NEVER
                for m in range(uint64(incoming_start[at]), uint64(incoming_start[at + 1])):
                    s = uint64(incoming[m])
                    gain = curves[k, 0, uint64(min(t - arrival[s], oldest) if arrival[s] >= since else oldest)]
                    weight[s] = min(weight[s] + (gain * pre_trace[s] if links[k, 1] == 2 else gain), highest)
                left = post_trace[at] * curves[k, 3, min(t - spike[at], oldest)]
                post_trace[at], spike[at] = left + one if links[k, 1] == 2 else one, t

        node, buckets[t & mask] = buckets[t & mask], -1
        while node >= 0:
            group, following = uint64(nodes[uint64(node), 0]), nodes[uint64(node), 1]
            k, gap = uint64(groups[group, 1]), groups[group, 3]
            side, pairing, shift, lowest = uint64(links[k, 0]), links[k, 1], links[k, 4], bounds[k, 0]
            synapses = range(uint64(groups[group, 0]), uint64(groups[group + uint64(1), 0]))
            if pairing < 0:
                if not early:
                    for s in synapses:
                        arrived[side, uint64(target[s])] += weight[s]
            elif pairing == 0 and not early:  # the paper's rule, kept free of the others' work
                for s in synapses:
                    w, fired = weight[s], spike[uint64(target[s] + shift)]
                    arrived[side, uint64(target[s])] += w
                    loss = curves[k, 1, uint64(min(t - fired, oldest) if arrival[s] < fired else oldest)]
                    weight[s], arrival[s] = max(w - loss, lowest), t
            else:
                for s in synapses:
                    at = target[s] + shift
                    if not early:
                        arrived[side, uint64(target[s])] += weight[s]
                    if pairing or arrival[s] < spike[at]:
                        weight[s] = max(weight[s] - curves[k, 1, min(t - spike[at], oldest)] * post_trace[at], lowest)
                    if pairing == 2:
                        pre_trace[s] = pre_trace[s] * curves[k, 2, min(t - arrival[s], oldest)] + one
                    arrival[s] = t
            if gap:
                nodes[uint64(node), 0], nodes[uint64(node), 1] = group + uint64(1), buckets[uint64((t + gap) & mask)]
                buckets[uint64((t + gap) & mask)] = node
            else:
                nodes[uint64(node), 1], pool[0] = pool[0], node
            node = following
        t += 1
    pool[2] = event
    return t, count


def _tables(circuit: Circuit, dtype: np.dtype) -> tuple[Array, ...]:
    """The settings of the populations and of the rules, with each rule's windows and decays by age."""
    cells = [population._constants() for population in circuit.populations]
    starts = np.cumsum([0] + [population.size for population in circuit.populations])
    rules = [link.synapse._constants() for link in circuit.links]
    used = [min(c.pre_decay, c.post_decay) for c, link in zip(rules, circuit.links, strict=True) if link.learning]
    ages = np.arange(int(_REACH / min(used, default=_REACH)) + 2)
    curves, links, shift = np.zeros((len(rules), 4, len(ages)), dtype), np.zeros((len(rules), 5), np.int64), 0
    for k, (c, link) in enumerate(zip(rules, circuit.links, strict=True)):
        end = link.target + link.synapse.out_features
        links[k] = link.inhibitory, c.pairing if link.learning else -1, link.target, end, shift - link.target
        shift += link.synapse.out_features
        if link.learning:
            before, after = np.exp(-c.pre_decay * ages[:-1]), np.exp(-c.post_decay * ages[:-1])
            curves[k, :, :-1] = c.potentiation * before, c.depression * after, before, after
    bounds = np.array([(c.w_min, c.w_max) for c in rules], dtype).reshape(-1, 2)
    return (
        starts,
        np.array([c[:8] for c in cells], dtype),
        np.array([c.refractory for c in cells]),
        links,
        bounds,
        curves,
    )


def _trial(circuit: Circuit, wiring: Plan, fixed: Any, trial: int, events: Array, steps: int, course: Array) -> Array:
    """One trial, from and to events numbered step × units + unit. The rules' state changes in place."""
    links, dtype = circuit.links, course.dtype
    parts = [slice(a, b) for a, b in zip(wiring.first, wiring.first[1:], strict=False)]
    ends = np.cumsum([0] + [link.synapse.out_features for link in links])
    learning = [link.synapse for link in links if link.learning]
    weight, arrival = np.empty(len(wiring.order), dtype), np.empty(len(wiring.order) * bool(learning), np.int32)
    pre_trace = np.empty(len(wiring.order) * any(synapse.pairing == "all" for synapse in learning), dtype)
    spike, post_trace = np.empty(ends[-1], np.int32), np.empty(ends[-1], dtype)
    longest = max((link.synapse.longest for link in links), default=0)
    queue = (
        np.full(1 << longest.bit_length(), -1, np.int32),
        np.empty((wiring.nodes, 2), np.int32),
        np.array([-1, 0, 0]),
    )

    def own(k: int) -> tuple[Any, Array, slice]:
        state = STDPState(*(field[trial].numpy() for field in links[k].synapse._state()))  # type: ignore[arg-type]
        return state, wiring.order[parts[k]], slice(ends[k], ends[k + 1])

    for k, link in enumerate(links):
        _requeue(wiring, k, link.sources.numpy(), link.synapse.sent[trial].numpy(), queue)
        if not link.learning:
            weight[parts[k]] = link.synapse.weight.numpy()[wiring.order[parts[k]]]
            continue
        state, order, neurons = own(k)
        weight[parts[k]], arrival[parts[k]] = state.trial_weight[order], -1 - state.pre_age[order]
        spike[neurons], post_trace[neurons] = -1 - state.post_age, state.post_trace
        if len(state.pre_trace):
            pre_trace[parts[k]] = state.pre_trace[order]

    cells, arrived = tuple(field[trial].numpy() for field in circuit.state), circuit.arrived[trial].numpy()
    rule, out = (
        (weight, arrival, pre_trace, spike, post_trace),
        np.empty(_SHORTEST_BUFFER + 4 * len(cells[0]), np.int64),
    )
    t, fired = 0, [out[:0]]
    while t < steps:
        io = (events, out, circuit.watched.numpy(), course)
        t, count = _advance(t, steps, wiring, fixed, cells, arrived, rule, queue, io)
        fired.append(out[:count].copy())
    spikes = np.concatenate(fired)

    for k, link in enumerate(links):
        sent = link.synapse.sent[trial].numpy()
        recent = min(steps, len(sent))
        sent[recent:] = sent[: len(sent) - recent].copy()
        raster = np.zeros((recent, circuit.units), bool)
        for train in (events, spikes):
            step, unit = np.divmod(train[np.searchsorted(train, (steps - recent) * circuit.units) :], circuit.units)
            raster[steps - 1 - step, unit] = True
        sent[:recent] = raster[:, link.sources.numpy()]
        if link.learning:
            state, order, neurons = own(k)
            state.trial_weight[order] = weight[parts[k]]
            state.pre_age[order] = np.minimum(steps - 1 - arrival[parts[k]], NEVER)
            state.post_age[:], state.post_trace[:] = np.minimum(steps - 1 - spike[neurons], NEVER), post_trace[neurons]
            if len(state.pre_trace):
                state.pre_trace[order] = pre_trace[parts[k]]
    return spikes


def run(circuit: Circuit, wiring: Plan, events: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Spikes for the sorted input `events`, both as places in (trials, steps, units); and the watched values."""
    trials, span = len(circuit.arrived), steps * circuit.units
    course = circuit.arrived.new_empty(trials, steps, len(circuit.watched))
    fixed, given = _tables(circuit, course.numpy().dtype), events.numpy()
    edges = np.searchsorted(given, span * np.arange(trials + 1))

    def one(trial: int) -> Array:
        own = given[edges[trial] : edges[trial + 1]] - trial * span
        return _trial(circuit, wiring, fixed, trial, own, steps, course[trial].numpy()) + trial * span

    with team(trials) as threads, ThreadPoolExecutor(threads) as pool:
        spikes = list((pool.map if threads > 1 else map)(one, range(trials)))
    return torch.from_numpy(np.concatenate([given[:0], *spikes])), course
