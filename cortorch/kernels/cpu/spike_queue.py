"""How spikes find their synapses.

The synapses of one source in one projection are an axon, sorted by delay into groups. A spike in flight
is one node, which waits in the bucket of its next group's arrival and then moves on to the next. So work
follows the arrivals, and memory the synapses: at most one node for each step of each axon's longest delay.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, uint32, uint64

from cortorch.kernels.spiking import Circuit

Array = np.ndarray
_BURST = 8


class Plan(NamedTuple):
    """The wiring, sorted for delivery. Synapses are numbered in that order, across projections."""

    order: Array  #: each synapse's place in its own module
    first: Array  #: (projections + 1,) each projection's first synapse
    target: Array  #: each synapse's neuron, in its population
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
    for k, (synapse, sources, *_) in enumerate(circuit.links):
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
        target[part], incoming[part] = post, np.argsort(post, kind="stable") + first[k]
        counts.append(np.bincount(post, minlength=synapse.out_features))
    every = np.concatenate(axons)
    every = every[np.argsort(every[:, 0], kind="stable")]
    axon_start = np.searchsorted(every[:, 0], np.arange(circuit.units + 1))
    table = np.concatenate([*groups, np.array([[first[-1], 0, 0, 0]], np.int32)])
    incoming_start = np.cumsum(np.concatenate(counts))
    return Plan(order, first, target, table, axon_start, every[:, 1:].copy(), incoming_start, incoming, nodes)


@njit(inline="always")
def launch(group: int, due: int, buckets: Array, nodes: Array, pool: Array) -> None:
    """Queue a spike for `group` at step `due`. `pool` is the first free node, and the first never used."""
    node = pool[0]
    if node < 0:
        node, pool[1] = pool[1], pool[1] + 1
    else:
        pool[0] = nodes[uint64(node), 1]
    bucket = uint64(due & (len(buckets) - 1))
    nodes[uint64(node), 0], nodes[uint64(node), 1] = group, buckets[bucket]
    buckets[bucket] = node


@njit(forceinline=True, _nrt=False)
def collect(t: int, wiring: Plan, queue: Any) -> None:
    """List, by projection, the synapses that a spike reaches at step `t`, and send each spike on.

    Groups are small and of every size. Writing a fixed number at a time, and looping over the whole
    list later, spares a mispredicted branch for each of them.
    """
    buckets, nodes, pool, due, lists = queue
    groups, mask = wiring.groups, len(buckets) - 1
    following = buckets[t & mask]
    buckets[t & mask] = -1
    while following >= 0:
        node = uint32(following)
        group, following = uint32(nodes[node, 0]), nodes[node, 1]
        first, link, gap = groups[group, 0], uint32(groups[group, 1]), groups[group, 3]
        size, end, done = groups[group + uint32(1), 0] - first, lists[link, 1], 0
        while True:
            for i in range(_BURST):
                due[uint64(end + done + i)] = first + done + i
            done += _BURST
            if done >= size:
                break
        lists[link, 1] = end + size
        if gap:
            bucket = uint64((t + gap) & mask)
            nodes[node, 0], nodes[node, 1], buckets[bucket] = group + 1, buckets[bucket], node
        else:
            nodes[node, 1], pool[0] = pool[0], node


def new_queue(wiring: Plan, longest: int) -> tuple[Array, ...]:
    """Buckets, nodes, the pool (first free node, first unused, next input event), and the lists with their ends."""
    starts = wiring.first + _BURST * np.arange(len(wiring.first))
    buckets, nodes = np.full(1 << longest.bit_length(), -1, np.int32), np.empty((wiring.nodes, 2), np.int32)
    return buckets, nodes, np.array([-1, 0, 0]), np.empty(starts[-1], np.uint32), np.stack([starts, starts], 1)


@njit(cache=True, nogil=True)
def requeue(wiring: Plan, link: int, sources: Array, sent: Array, queue: Any) -> None:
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
                        launch(group, groups[group, 2] - age - 1, queue[0], queue[1], queue[2])
