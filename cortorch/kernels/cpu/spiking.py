"""An event-driven spiking network: each trial's state into flat arrays, through the time loop, and back."""

from __future__ import annotations

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch.functional.spiking import NEVER, STDPConstants, STDPState
from cortorch.kernels.cpu.simd import REGISTER, aligned
from cortorch.kernels.cpu.spike_queue import Plan, new_queue, plan, requeue
from cortorch.kernels.cpu.spike_steps import advance
from cortorch.kernels.cpu.threads import team
from cortorch.kernels.spiking import Circuit

__all__ = ["plan", "run"]

Array = np.ndarray
_REACH = 40  # time constants after which a trace is below rounding
_SHORTEST_BUFFER = 2**18


@functools.lru_cache(maxsize=4)
def _curves(rules: tuple[STDPConstants | None, ...], dtype: np.dtype) -> Array:
    """Each learning rule's two windows and two decays, by age. The last entry, for all greater ages, is 0."""
    slowest = min((min(c.pre_decay, c.post_decay) for c in rules if c), default=_REACH)
    ages = np.arange(int(_REACH / slowest) + 1)
    curves = np.zeros((len(rules), 4, len(ages) + 1), dtype)
    for rows, c in zip(curves, rules, strict=True):
        if c:
            before, after = np.exp(-c.pre_decay * ages), np.exp(-c.post_decay * ages)
            rows[:, :-1] = c.potentiation * before, c.depression * after, before, after
    return curves


def _tables(circuit: Circuit, dtype: np.dtype) -> tuple[tuple[Array, ...], Array, int]:
    """The settings that `advance` reads; each neuron's place in a padded row; and that row's length."""
    sizes, lanes = np.array([population.size for population in circuit.populations]), REGISTER // dtype.itemsize
    firsts, padded = np.cumsum(sizes) - sizes, np.append(0, np.cumsum(-(-sizes // lanes) * lanes))
    places, row = np.arange(sizes.sum()) + np.repeat(padded[:-1] - firsts, sizes), int(padded[-1])
    constants = np.array([population._constants() for population in circuit.populations], dtype)
    below = np.nextafter(constants[:, 6], dtype.type(-np.inf))  # "above this" is "at or above threshold"

    rules = [link.synapse._constants() for link in circuit.links]
    curves = _curves(tuple(c if link.learning else None for c, link in zip(rules, circuit.links, strict=True)), dtype)
    links, slot = np.zeros((len(rules), 5), np.int64), 0
    for k, (c, link) in enumerate(zip(rules, circuit.links, strict=True)):
        sink, size = (1 + link.inhibitory) * row + places[link.target], link.synapse.out_features
        links[k] = sink, c.pairing if link.learning else -1, link.target, link.target + size, slot
        slot += size
    bounds = np.array([(c.w_min, c.w_max) for c in rules], dtype).reshape(-1, 2)
    return (np.stack([firsts, sizes, padded[:-1]], 1), constants, below, links, bounds, curves), places, row


def _trial(circuit: Circuit, wiring: Plan, tables: Any, trial: int, events: Array, steps: int, course: Array) -> Array:
    """One trial, from and to events numbered step × units + unit. The rules' state changes in place."""
    links, dtype = circuit.links, course.dtype
    parts = [slice(a, b) for a, b in zip(wiring.first, wiring.first[1:], strict=False)]
    ends = np.cumsum([0] + [link.synapse.out_features for link in links])
    learning = [link.synapse for link in links if link.learning]
    synapses = np.empty(len(wiring.order), [("weight", dtype), ("arrival", np.int32), ("neuron", np.uint32)])
    weight, arrival, synapses["neuron"] = synapses["weight"], synapses["arrival"], wiring.target
    pre_trace = np.empty(len(wiring.order) * any(synapse.pairing == "all" for synapse in learning), dtype)
    spike, post_trace = np.empty(ends[-1], np.int32), np.empty(ends[-1], dtype)
    longest = max((link.synapse.longest for link in links), default=0)
    queue = new_queue(wiring, longest)

    def own(k: int) -> tuple[Any, Array, slice]:
        state = STDPState(*(field[trial].numpy() for field in links[k].synapse._state()))  # type: ignore[arg-type]
        return state, wiring.order[parts[k]], slice(ends[k], ends[k + 1])

    for k, link in enumerate(links):
        requeue(wiring, k, link.sources.numpy(), link.synapse.sent[trial].numpy(), queue)
        if not link.learning:
            weight[parts[k]] = link.synapse.weight.numpy()[wiring.order[parts[k]]]
            continue
        state, order, neurons = own(k)
        weight[parts[k]], arrival[parts[k]] = state.trial_weight[order], -1 - state.pre_age[order]
        spike[neurons], post_trace[neurons] = -1 - state.post_age, state.post_trace
        if len(state.pre_trace):
            pre_trace[parts[k]] = state.pre_trace[order]

    fixed, places, row = tables
    fields = [field[trial].numpy() for field in circuit.state]
    flat = aligned(4 * row, post_trace)
    cells = flat.reshape(4, row)
    cells[:, places] = fields
    cells[1:3, places] += circuit.arrived[trial].numpy()
    variable, neuron = np.divmod(circuit.watched.numpy(), len(places))
    rule, out = (synapses, pre_trace, spike, post_trace), np.empty(_SHORTEST_BUFFER + 4 * row, np.int64)
    t, fired, io = 0, [out[:0]], (events, out, variable * row + places[neuron], course)
    while t < steps:
        t, count = advance(t, steps, wiring, fixed, cells, flat, rule, queue, io)
        fired.append(out[:count].copy())
    spikes = np.concatenate(fired)
    cells[1:3] *= cells[3] == 0
    circuit.arrived[trial].numpy()[:] = 0
    for field, values in zip(fields, cells[:, places], strict=True):
        field[:] = values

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
    tables, given = _tables(circuit, course.numpy().dtype), events.numpy()
    edges = np.searchsorted(given, span * np.arange(trials + 1))

    def one(trial: int) -> Array:
        own = given[edges[trial] : edges[trial + 1]] - trial * span
        return _trial(circuit, wiring, tables, trial, own, steps, course[trial].numpy()) + trial * span

    with team(trials) as threads, ThreadPoolExecutor(threads) as pool:
        spikes = list((pool.map if threads > 1 else map)(one, range(trials)))
    return torch.from_numpy(np.concatenate([given[:0], *spikes])), course
