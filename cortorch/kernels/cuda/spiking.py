"""A spiking network, learning included: one program takes one trial through every step.

It is clock-driven. Each neuron looks through its own synapses for arrivals, so sums have a fixed order
and need no atomics. A step advances the neurons, waits at a barrier, and then visits the synapses.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from cortorch.functional.spiking import NEVER, STDPState
from cortorch.kernels.cuda.launch import launch
from cortorch.kernels.spiking import Circuit


@triton.jit
def _advance(cells, v, g_e, g_i, refractory, arrived, fired, first, neurons, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    """`functional.lif_step` for a block of neurons. `cells` is (9, neurons), each neuron's constants."""
    i = first + tl.arange(0, BLOCK)
    here, c = i < neurons, cells + i
    left, u = tl.load(refractory + i, here, 0), tl.load(v + i, here, 0.0)
    e = tl.load(g_e + i, here, 0.0) + tl.load(arrived + i, here & (left == 0), 0.0)
    h = tl.load(g_i + i, here, 0.0) + tl.load(arrived + neurons + i, here & (left == 0), 0.0)
    rest, v_e, v_i = (
        tl.load(c + 3 * neurons, here, 0.0),
        tl.load(c + 4 * neurons, here, 0.0),
        tl.load(c + 5 * neurons, here, 0.0),
    )
    u += tl.load(c, here, 0.0) * ((rest - u) + e * (v_e - u) + h * (v_i - u))
    left = tl.maximum(left - 1, 0)
    spike = (u >= tl.load(c + 6 * neurons, here, 0.0)) & (left == 0)
    tl.debug_barrier()
    tl.store(v + i, tl.where(spike, tl.load(c + 7 * neurons, here, 0.0), u), here)
    tl.store(g_e + i, tl.where(spike, 0.0, e * tl.load(c + neurons, here, 0.0)), here)
    tl.store(g_i + i, tl.where(spike, 0.0, h * tl.load(c + 2 * neurons, here, 0.0)), here)
    tl.store(refractory + i, tl.where(spike, tl.load(c + 8 * neurons, here, 0.0).to(tl.int32), left), here)
    tl.store(arrived + i, 0.0, here)
    tl.store(arrived + neurons + i, 0.0, here)
    tl.store(fired + i, spike.to(tl.uint8), here)


@triton.jit
def _deliver(  # type: ignore[no-untyped-def]
    link, rule, starts, order, source, lag, past, sent, fired, arrived, weight, arrival, pre_trace,
    last_spike, post_trace,
    first, t, neurons, units, NEURONS: tl.constexpr, SYNAPSES: tl.constexpr,
):  # fmt: skip
    """Arrivals and `functional.stdp_step` for one projection onto a block of its neurons. `fired` is this "
    "step's row."""
    i = first + tl.arange(0, NEURONS)
    here, neuron, slot = i < tl.load(link + 1), tl.load(link) + i, tl.load(link + 2) + i
    width, pairing = tl.load(link + 3), tl.load(link + 5)
    learns, summed = pairing >= 0, pairing == 2
    begin, end = tl.load(starts + slot, here, 0), tl.load(starts + slot + 1, here, 0)
    spike = (tl.load(fired + neuron, here, 0) != 0) & learns
    earlier = tl.load(last_spike + slot, here & learns, 0)
    after = tl.load(post_trace + slot, here & learns, 0.0) * tl.exp(tl.load(rule + 3) * (earlier - t).to(tl.float32))
    after = tl.where(spike, tl.where(summed, after, 0.0) + 1, after)
    latest, total = tl.where(spike, t, earlier), tl.zeros((NEURONS,), tl.float32)
    for offset in range(0, tl.max(end - begin), SYNAPSES):
        k = begin[:, None] + offset + tl.arange(0, SYNAPSES)[None, :]
        there = k < end[:, None]
        s, delay = tl.load(order + k, there, 0), tl.load(lag + k, there, 0)
        now = tl.load(fired - delay.to(tl.int64) * units + tl.load(source + k, there, 0), there & (delay <= t), 0)
        carried = tl.load(sent + tl.load(past + k, there, 0) - t * width, there & (delay > t), 0)
        arrives = (now | carried) != 0
        touched = there & (arrives | spike[:, None])
        w = tl.load(weight + s, touched, 0.0)
        total += tl.sum(tl.where(arrives, w, 0.0), 1)
        if learns:
            last = tl.load(arrival + s, touched, 0)
            before = tl.load(pre_trace + s, touched & summed, 1.0) * tl.exp(
                tl.load(rule + 2) * (last - t).to(tl.float32)
            )
            paired = spike[:, None] & ((last >= earlier[:, None]) | (pairing > 0))
            w = tl.where(paired, tl.minimum(w + tl.load(rule) * before, tl.load(rule + 5)), w)
            paired = arrives & ((last < latest[:, None]) | (pairing > 0))
            w = tl.where(paired, tl.maximum(w - tl.load(rule + 1) * after[:, None], tl.load(rule + 4)), w)
            tl.debug_barrier()
            tl.store(weight + s, w, touched)
            tl.store(arrival + s, t, arrives)
            tl.store(pre_trace + s, before + 1, arrives & summed)
    into = arrived + tl.load(link + 4) * neurons + neuron
    total += tl.load(into, here, 0.0)
    tl.debug_barrier()
    tl.store(into, total, here)
    tl.store(last_spike + slot, t, spike)
    tl.store(post_trace + slot, after, spike)


@triton.jit
def steps_kernel(  # type: ignore[no-untyped-def]
    cells, links, rules, starts, order, source, lag, past, watched, v, g_e, g_i, refractory, arrived, raster, sent,
    weight, arrival, pre_trace, last_spike, post_trace, course, steps, projections, neurons, units, synapses, slots,
    carried, watching, BLOCK: tl.constexpr, NEURONS: tl.constexpr, SYNAPSES: tl.constexpr,
):  # fmt: skip
    trial = tl.program_id(0).to(tl.int64)
    own, shift = trial * neurons, trial * synapses
    for t in range(steps):
        fired = raster + (trial * steps + t) * units
        for first in range(0, neurons, BLOCK):
            _advance(
                cells, v + own, g_e + own, g_i + own, refractory + own, arrived + 2 * own, fired, first, neurons, BLOCK
            )
        tl.debug_barrier()
        for first in range(0, watching, BLOCK):
            j = first + tl.arange(0, BLOCK)
            place = tl.load(watched + j, j < watching, -1)
            value = tl.load(v + own + place, (place >= 0) & (place < neurons), 0.0)
            value += tl.load(g_e + own + place - neurons, (place >= neurons) & (place < 2 * neurons), 0.0)
            value += tl.load(g_i + own + place - 2 * neurons, place >= 2 * neurons, 0.0)
            tl.store(course + (trial * steps + t) * watching + j, value, j < watching)
        for k in range(projections):
            for first in range(0, tl.load(links + 6 * k + 1), NEURONS):
                _deliver(
                    links + 6 * k, rules + 6 * k, starts, order, source, lag, past, sent + trial * carried, fired,
                    arrived + 2 * own, weight + shift, arrival + shift, pre_trace + shift, last_spike + trial * slots,
                    post_trace + trial * slots, first, t, neurons, units, NEURONS, SYNAPSES,
                )  # fmt: skip
            tl.debug_barrier()
        tl.debug_barrier()


class Plan(NamedTuple):
    """The synapses of all projections, sorted by neuron. A slot is one neuron of one projection."""

    starts: Tensor  #: (slots + 1,) each slot's first synapse
    order: Tensor  #: each synapse's place among the modules' own, end to end
    source: Tensor  #: its unit
    lag: Tensor
    past: Tensor  #: where, in the spikes carried over from the last run, it looks in this one's first step


def plan(circuit: Circuit) -> Plan:
    device = circuit.arrived.device
    empty = torch.zeros(0, dtype=torch.long, device=device)
    parts, synapses, carried = [[empty.new_zeros(1), empty, empty, empty, empty]], 0, 0
    for synapse, sources, *_ in circuit.links:
        post, order = synapse.post.long().sort(stable=True)
        pre, lag = synapse.pre[order].long(), synapse.lags[order].long()
        ends = torch.searchsorted(post, torch.arange(1, synapse.out_features + 1, device=device))
        past = carried + (lag - 1) * synapse.in_features + pre
        parts.append([synapses + ends, synapses + order, sources.to(device)[pre], lag, past])
        synapses, carried = synapses + len(order), carried + (synapse.longest + 1) * synapse.in_features
    return Plan(*(torch.cat(field).int() for field in zip(*parts, strict=True)))


def run(circuit: Circuit, wiring: Plan, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The spikes (trials, steps, neurons) for the inputs `x` end to end, and the watched values."""
    like, links = circuit.arrived, circuit.links
    trials, _, neurons = like.shape
    raster = torch.cat([x.new_zeros(trials, steps, neurons), x], 2)
    course = like.new_empty(trials, steps, len(circuit.watched))

    def table(rows: list[Any], dtype: torch.dtype) -> Tensor:
        return torch.tensor(rows, dtype=dtype).to(like.device, non_blocking=True)

    def join(parts: list[Tensor], dtype: torch.dtype) -> Tensor:
        return torch.cat([like.new_zeros(trials, 0, dtype=dtype), *parts], 1)

    routes, rules, states, slots = [], [], [], 0
    for synapse, _, target, inhibitory, learning in links:
        c, weight = synapse._constants(), synapse.weight.expand(trials, -1)
        routes.append(
            [target, synapse.out_features, slots, synapse.in_features, inhibitory, c.pairing if learning else -1]
        )
        rules.append(list(c[:6]))
        slots += synapse.out_features
        zeros = like.new_zeros(trials, synapse.out_features)
        state = synapse._state() if learning else STDPState(weight, weight.int(), weight, zeros.int(), zeros)
        states.append(state if state.pre_trace.shape == weight.shape else state._replace(pre_trace=weight))
    kinds = (like.dtype, torch.int32, like.dtype, torch.int32, like.dtype)
    weight, pre_age, pre_trace, post_age, post_trace = (
        join([s[i] for s in states], kind) for i, kind in enumerate(kinds)
    )
    arrival, last_spike = -1 - pre_age, -1 - post_age
    sent = join([link.synapse.sent.flatten(1) for link in links], torch.bool)
    cells = torch.cat([table([list(p._constants())], like.dtype).T.expand(-1, p.size) for p in circuit.populations], 1)
    launch(
        steps_kernel, (trials,), cells.contiguous(), table(routes, torch.int32), table(rules, like.dtype), *wiring,
        circuit.watched.to(like.device, non_blocking=True), *circuit.state, like, raster.view(torch.uint8),
        sent.view(torch.uint8), weight, arrival, pre_trace, last_spike, post_trace, course, steps, len(links), neurons,
        circuit.units, weight.shape[1], slots, sent.shape[1], len(circuit.watched), BLOCK=256, NEURONS=32, SYNAPSES=64,
    )  # fmt: skip

    ages = ((steps - 1 - times).clamp(max=NEVER) for times in (arrival, last_spike))
    fields = STDPState(weight, next(ages), pre_trace, next(ages), post_trace)
    pieces = [field.split([s[i].shape[1] for s in states] or [0], 1) for i, field in enumerate(fields)]
    for (synapse, sources, *_, learning), *new in zip(links, *pieces, strict=False):
        recent = raster[:, -synapse.longest - 1 :].flip(1)[:, :, sources.to(like.device, non_blocking=True)]
        synapse.sent = torch.cat([recent, synapse.sent], 1)[:, : synapse.longest + 1].contiguous()
        for own, values in zip(synapse._state(), new, strict=True) if learning else ():
            if own.shape == values.shape:
                own.copy_(values)
    return raster[..., :neurons], course
