"""Sharing a network among ranks, building a rank's synapses, and putting the pieces together again.

Every rank has all the modules, and between calls the state of all neurons. Of the synapses it has only those onto its
own neurons. A population that all synapses may read, or that looks at all of its neurons, is not cut: every rank
runs the whole of it.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial

import torch
from torch import nn

from cortorch._compat.spiking import equations_of, learned_of, variables_of
from cortorch._util import checks as check
from cortorch._util import ranks
from cortorch._util.progress import progress
from cortorch.circuits._spiking.parts import Parts, Shard, routes_of, twins_of
from cortorch.engine.graph import POOLS
from cortorch.engine.spec import Span
from cortorch.engine.trace.attempt import traced
from cortorch.engine.trace.programs import trace_neuron
from cortorch.nn import Neuron, Synapse
from cortorch.nn import _partition as synapses
from cortorch.nn.neuron import is_rate
from cortorch.nn.synapse import is_continuous, leave_out, lender_of

NOT_ON_RANKS = (
    "ranks pass only spikes between them, so one with rates, on_step, s.source, shared weights or episodes cannot be "
    "dealt out. Run it in one process, on several threads or a GPU"
)
_MANY = 2e7  # synapses to draw, from which there is a progress bar


def _is_whole(population: nn.Module, size: int) -> bool:
    if size == 1 and "level" in (*variables_of(population), *learned_of(population)):
        return True
    if isinstance(population, Neuron):
        trace = partial(trace_neuron, equations_of(population), (1, size), torch.zeros(0), ())
        step = traced(type(population).__name__, population, trace).result
        return step is not None and step.code.uses(*POOLS)
    return False


def own_shard(parts: Parts) -> Shard | None:
    """This rank's. A lone process has None, which stands for the whole network."""
    if ranks.world_size() == 1:
        return None
    links = (link.synapse for link in parts.projections)
    if any(map(is_rate, parts.populations.values())) or any(is_continuous(s) or lender_of(s) for s in links):
        raise check.fail(parts.owner, NOT_ON_RANKS)
    whole = [name for name, population in parts.populations.items() if _is_whole(population, population.size)]
    neurons = {}
    for name, population in parts.populations.items():
        own = slice(0, population.size) if name in whole else ranks.shard(population.size)
        neurons[name] = (own.start, own.stop)
    return Shard(ranks.rank(), ranks.world_size(), neurons, whole)


def _targets_in(parts: Parts, shard: Shard | None, target: Span) -> range:
    """The part of a projection's target that `shard` has, counted from the target's start."""
    start, stop = (0, target.stop) if shard is None else shard.neurons[parts.name(target)]
    return range(*(min(max(end, target.start), target.stop) - target.start for end in (start, stop)))


def agree_on_seeds(parts: Parts, seed: int) -> int:
    """Rank 0's `seed`. Wiring that is still to draw takes rank 0's seeds too."""
    undrawn = [(link.synapse, found.seed) for link in parts.projections if (found := synapses.undrawn(link.synapse))]
    seed, *seeds = ranks.from_first([seed, *(own for _, own in undrawn)])
    for (synapse, _), first in zip(undrawn, seeds, strict=True):
        synapses.reseed(synapse, first)
    return seed


def build(parts: Parts, dtype: torch.dtype | None) -> None:
    """Draw the wiring that is still to draw, once it is known that all of it fits."""
    wanted, count, size = [], 0.0, 0.0
    for route in routes_of(parts).projections:
        if isinstance(route.module, Synapse):
            leave_out(route.module, twins_of(route))
        if undrawn := synapses.undrawn(route.module, dtype):
            own = _targets_in(parts, parts.shard, route.target)
            wanted.append((route, own))
            count += undrawn.synapses * len(own) / route.target.size
            size += undrawn.bytes * len(own) / route.target.size
    if not wanted:
        return
    neighbours = 1 if parts.shard is None else int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    check.fits(parts.owner, f"its {count:,.0f} synapses", size, spare=True, shared_by=neighbours)
    with progress(show=count >= _MANY, total=round(count), desc="wiring", unit=" synapses", unit_scale=True) as bar:
        for route, own in wanted:
            synapses.draw(route.module, dtype, own, bar.update)
            leave_out(route.module, twins_of(route))  # a function in it may have kept it from being drawn anew


def narrow(parts: Parts, shard: Shard | None) -> None:
    """Of the synapses that the network has, keep those of `shard`."""
    for synapse, _, target, _ in routes_of(parts).projections:
        if not isinstance(synapse, Synapse):
            kind = type(synapse).__name__
            raise check.fail(parts.owner, f"a {kind} cannot be dealt out to ranks, as it is no Synapse.")
        rank_0_has_them = parts.shard is not None and parts.shard.rank and parts.name(target) in parts.shard.whole
        synapses.keep_targets(synapse, range(0) if rank_0_has_them else _targets_in(parts, shard, target))


def merge(pieces: Sequence[Parts], shard: Shard | None) -> None:
    """Put the synapses of all `pieces` into the first, which is to be `shard`."""
    for number, route in enumerate(routes_of(pieces[0]).projections):
        ranges = [_targets_in(piece, piece.shard, route.target) for piece in pieces]
        synapses.join([piece.projections[number].synapse for piece in pieces], ranges, whole=shard is None)
