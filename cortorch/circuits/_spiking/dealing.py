"""Dealing a network out to ranks, building a rank's synapses, and putting the pieces together again.

Every rank has all the modules, and between calls the state of all neurons. Of the synapses it has only those onto its
own neurons. A population that all synapses may read, or that looks at all of its neurons, is not cut: every rank
runs the whole of it.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch import _ranks
from cortorch._progress import progress
from cortorch._sorting import delivery_order
from cortorch.circuits._spiking.assembly import links_of, variables_of
from cortorch.distributed import rank, shard, world_size
from cortorch.kernels.spiking import Span
from cortorch.kernels.tracing.graph import POOLS
from cortorch.kernels.tracing.programs import trace_neuron
from cortorch.kernels.tracing.symbols import UntraceableError
from cortorch.nn import Neuron, Synapse
from cortorch.nn._connections import WIRING
from cortorch.nn._memory import Listed

if TYPE_CHECKING:
    from cortorch.circuits.spiking_network import SpikingNetwork

_MANY = 2e7  # synapses to draw, from which there is a progress bar
_NO_SPIKES = torch.zeros(3, 0, dtype=torch.int64, device="cpu")


def _is_whole(population: nn.Module, size: int) -> bool:
    if size == 1 and "level" in variables_of(population):
        return True
    with contextlib.suppress(UntraceableError, RuntimeError), torch.no_grad():
        return isinstance(population, Neuron) and trace_neuron(population, 1, torch.zeros(0), ()).code.uses(*POOLS)
    return False


def hand(net: SpikingNetwork) -> dict[str, Any]:
    """This rank's part of the network: by population, the start and the stop of its `neurons`."""
    whole = [name for name, population in net.populations.items() if _is_whole(population, population.size)]
    neurons = {}
    for name, population in net.populations.items():
        own = slice(0, population.size) if name in whole else shard(population.size)
        neurons[name] = (own.start, own.stop)
    return {"rank": rank(), "ranks": world_size(), "neurons": neurons, "whole": whole}


def targets_in(net: SpikingNetwork, held: dict[str, Any] | None, target: Span) -> range:
    """The part of a projection's target that the hand `held` has, counted from the target's start."""
    start, stop = (0, target.stop) if held is None else held["neurons"][list(net.populations)[target.group]]
    start, stop = (min(max(end, target.start), target.stop) - target.start for end in (start, stop))
    return range(start, stop)


def deal(net: SpikingNetwork) -> None:
    """Keep this rank's part of a whole network. Wiring that is still to draw takes rank 0's seeds."""
    _ranks.join()
    if world_size() == 1 or net.dealt is not None:
        return
    drawn = [link.synapse for link in net.projections if getattr(link.synapse, "_recipe", None)]
    net.seed, *seeds = _ranks.from_first([net.seed, *(synapse._recipe.seed for synapse in drawn)])
    for synapse, seed in zip(drawn, seeds, strict=True):
        synapse._recipe = synapse._recipe._replace(seed=seed)
    held = hand(net)
    narrow(net, held)
    net.dealt = held


def build(net: SpikingNetwork, dtype: torch.dtype | None) -> None:
    """Draw the wiring that is still to draw, once it is known that all of it fits."""
    links = [link for link in links_of(net)[0] if getattr(link.part, "_recipe", None)]
    if not links:
        return
    parts = [(link.part, targets_in(net, net.dealt, link.target)) for link in links]
    shares = [(synapse, len(own) / synapse.out_features) for synapse, own in parts]
    count = sum(share * synapse._recipe.expected for synapse, share in shares)
    size = sum(share * synapse._bytes_to_run(dtype or synapse._recipe.dtype) for synapse, share in shares)
    neighbours = 1 if net.dealt is None else int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    check.fits(net, f"its {count:,.0f} synapses", size, spare=True, shared_by=neighbours)
    with progress(show=count >= _MANY, total=round(count), desc="wiring", unit=" synapses", unit_scale=True) as bar:
        for synapse, own in parts:
            synapse._build(dtype, own, bar.update)


def _each_synapse(synapse: Synapse) -> dict[str, Tensor]:
    """The weights, the delays and the settings that have a value for each synapse."""
    tensors = {**synapse._buffers, **synapse._parameters, **vars(synapse)}
    count = len(synapse.post)
    return {
        name: tensor
        for name, tensor in tensors.items()
        if isinstance(tensor, Tensor) and name != "pre_start" and tensor.ndim and tensor.shape[-1] == count
        if count > 1 or name in (*WIRING, "weight", "number")
    }


def _assign(
    synapse: Synapse, tensors: dict[str, Tensor], pre: Tensor, arrays: dict[Any, Tensor], spikes: Tensor
) -> None:
    """Give a synapse other synapses: their `tensors`, sources and fast state."""
    memory = synapse._memory
    for name, values in tensors.items():
        old = getattr(synapse, name)
        setattr(synapse, name, nn.Parameter(values, old.requires_grad) if isinstance(old, nn.Parameter) else values)
    if "pre_start" in synapse._buffers:
        synapse.pre_start = nn.functional.pad(pre.bincount(minlength=synapse.in_features).cumsum(0), (1, 0))
    memory.trial_weight = arrays.pop("trial_weight", None)
    memory.arrays = arrays
    memory.sent, memory.queue = None, Listed(spikes) if memory.trials is not None else None
    synapse._cache = None


def _fast_arrays(synapse: Synapse) -> dict[Any, Tensor]:
    memory = synapse._memory
    return {**memory.arrays, **({} if memory.trial_weight is None else {"trial_weight": memory.trial_weight})}


def _by_target(key: Any) -> bool:
    return key != "trial_weight" and key.kind == "target"


def keep_targets(synapse: Synapse, own: range) -> None:
    """Drop the synapses onto all other targets. Listed synapses remember their places in the list, as `number`."""
    if "pre" in synapse._buffers and "number" not in synapse._buffers:
        synapse.register_buffer("number", torch.arange(len(synapse.post), dtype=torch.int32), persistent=False)
    keep = (synapse.post >= own.start) & (synapse.post < own.stop)
    if bool(keep.all()):
        return
    spikes = synapse._memory.in_flight(synapse._routes().timing.reach)
    tensors = {name: tensor.detach()[..., keep] for name, tensor in _each_synapse(synapse).items()}
    arrays = {key: array if _by_target(key) else array[:, keep] for key, array in _fast_arrays(synapse).items()}
    _assign(synapse, tensors, synapse.pre[keep], arrays, spikes)


def narrow(net: SpikingNetwork, held: dict[str, Any] | None) -> None:
    """Of the synapses that the network has, keep those of the hand `held`. None is all of them."""
    for link in links_of(net)[0]:
        if not isinstance(link.part, Synapse):
            raise check.fail(net, f"a {type(link.part).__name__} cannot be dealt out to ranks, as it is no Synapse.")
        wanted = targets_in(net, held, link.target)
        if (
            net.dealt is not None
            and net.dealt["rank"]
            and list(net.populations)[link.target.group] in net.dealt["whole"]
        ):
            wanted = range(0)  # rank 0's piece has the same ones
        if link.part._recipe is None:
            keep_targets(link.part, wanted)


def merge(pieces: Sequence[SpikingNetwork], held: dict[str, Any] | None) -> None:
    """Put the synapses of all `pieces` into the first, in the order that one process would hold them in."""
    net = pieces[0]
    for number, link in enumerate(links_of(net)[0]):
        parts = [piece.projections[number].synapse for piece in pieces]
        ranges = [targets_in(net, piece.dealt, link.target) for piece in pieces]
        if len({(p._memory.trials, p._memory.clock, tuple(p._memory.arrays)) for p in parts}) > 1:
            raise ValueError(f"the ranks' pieces of projection {number} are from different times")
        names = dict.fromkeys(name for part in parts for name in _each_synapse(part))
        tensors = {name: torch.cat([getattr(part, name).detach() for part in parts], -1) for name in names}
        pre = torch.cat([part.pre for part in parts])
        if "number" in tensors:
            order = tensors["number"].argsort()
        else:
            lags = torch.cat([part.lags for part in parts])
            order = torch.from_numpy(delivery_order(pre.numpy(), lags.numpy(), tensors["post"].numpy()))
        arrays = _fast_arrays(link.part)
        for key in arrays:
            own = [_fast_arrays(part)[key] for part in parts]
            if not _by_target(key):
                arrays[key] = torch.cat(own, 1)[:, order]
            for array, targets in zip(own, ranges, strict=True) if _by_target(key) else ():
                arrays[key][:, targets.start : targets.stop] = array[:, targets.start : targets.stop]
        spikes = torch.cat([part._memory.queue.in_flight() for part in parts if part._memory.queue] or [_NO_SPIKES], 1)
        _assign(link.part, {name: values[..., order] for name, values in tensors.items()}, pre, arrays, spikes)
        if held is None and "number" in link.part._buffers:
            del link.part.number
    net.dealt = held
