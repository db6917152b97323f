"""A synapse as one of several ranks holds it: drawing a part of its wiring, dropping the rest, and joining parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cortorch.functional.connectivity import delivery_order
from cortorch.functional.keys import STAMPS
from cortorch.functional.synapse_state import Listed
from cortorch.nn import _rule
from cortorch.nn._connections import WIRING
from cortorch.nn._generate import is_shared
from cortorch.nn.synapse import Synapse

_NO_SPIKES = torch.zeros(3, 0, dtype=torch.int64, device="cpu")


class Undrawn(NamedTuple):
    """Wiring that is still to draw."""

    seed: int
    synapses: float  #: about how many it will have
    bytes: float  #: of its own arrays, those of its rule, and a kernel's tables


def undrawn(synapse: nn.Module, dtype: torch.dtype | None = None) -> Undrawn | None:
    if not isinstance(synapse, Synapse) or (recipe := synapse._recipe) is None:
        return None
    dtype, count = dtype or recipe.dtype, recipe.expected
    sizes = [4 if key in STAMPS.values() else dtype.itemsize for key in _rule.arrays(synapse) if key.kind == "synapse"]
    bundles = min(count, synapse.in_features * (1 if is_shared(recipe.delays) else 50))
    of_rule = count * (sum(sizes) + 4 * _rule.defines(synapse, "spike"))
    return Undrawn(recipe.seed, count, synapse._bytes_to_build(dtype) + of_rule + 12 * bundles)


def reseed(synapse: Synapse, seed: int) -> None:
    if synapse._recipe is not None:
        synapse._recipe = synapse._recipe._replace(seed=seed)


def draw(synapse: Synapse, dtype: torch.dtype | None, own: range, advance: Callable[[int], object]) -> None:
    """Draw the synapses onto the targets `own`, and tell `advance` of each block of them."""
    synapse._build(dtype, own, advance)


def _each_synapse(synapse: Synapse) -> dict[str, Tensor]:
    """The weights, the delays and the settings that have a value for each synapse."""
    tensors = {**synapse._buffers, **synapse._parameters, **vars(synapse)}
    count = synapse._count()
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
    fast = synapse._fast_state
    for name, values in tensors.items():
        old = getattr(synapse, name)
        setattr(synapse, name, nn.Parameter(values, old.requires_grad) if isinstance(old, nn.Parameter) else values)
    if "pre_start" in synapse._buffers:
        synapse.pre_start = nn.functional.pad(pre.bincount(minlength=synapse.in_features).cumsum(0), (1, 0))
    fast.trial_weight = arrays.pop("trial_weight", None)
    fast.arrays = arrays
    fast.sent, fast.queue = None, Listed(spikes) if fast.trials is not None else None
    synapse._cache = None


def _fast_arrays(synapse: Synapse) -> dict[Any, Tensor]:
    fast = synapse._fast_state
    return {**fast.arrays, **({} if fast.trial_weight is None else {"trial_weight": fast.trial_weight})}


def _by_target(key: Any) -> bool:
    return key != "trial_weight" and key.kind == "target"


def keep_targets(synapse: Synapse, own: range) -> None:
    """Drop the synapses onto all other targets. Listed synapses remember their places in the list, as `number`."""
    if synapse._recipe is not None:
        return
    if "pre" in synapse._buffers and "number" not in synapse._buffers:
        synapse.register_buffer("number", torch.arange(len(synapse.post), dtype=torch.int32), persistent=False)
    keep = (synapse.post >= own.start) & (synapse.post < own.stop)
    if bool(keep.all()):
        return
    spikes = synapse._fast_state.in_flight(synapse._routes().timing.reach)
    tensors = {name: tensor.detach()[..., keep] for name, tensor in _each_synapse(synapse).items()}
    arrays = {key: array if _by_target(key) else array[:, keep] for key, array in _fast_arrays(synapse).items()}
    _assign(synapse, tensors, synapse.pre[keep], arrays, spikes)


def join(parts: Sequence[Synapse], ranges: Sequence[range], whole: bool) -> None:
    """Put the synapses of all `parts` into the first, in the order that one process would hold them in.

    `ranges` has the targets of each. `whole` says that no rank has further ones.
    """
    if len({(part._fast_state.trials, part._fast_state.clock, tuple(part._fast_state.arrays)) for part in parts}) > 1:
        raise ValueError("the ranks' pieces of a projection are from different times")
    names = dict.fromkeys(name for part in parts for name in _each_synapse(part))
    tensors = {name: torch.cat([getattr(part, name).detach() for part in parts], -1) for name in names}
    pre = torch.cat([part.pre for part in parts])
    if "number" in tensors:
        order = tensors["number"].argsort()
    else:
        lags = torch.cat([part.lags for part in parts])
        order = torch.from_numpy(delivery_order(pre.numpy(), lags.numpy(), tensors["post"].numpy()))
    arrays = _fast_arrays(parts[0])
    for key in arrays:
        own = [_fast_arrays(part)[key] for part in parts]
        if _by_target(key):
            for array, targets in zip(own, ranges, strict=True):
                arrays[key][:, targets.start : targets.stop] = array[:, targets.start : targets.stop]
        else:
            arrays[key] = torch.cat(own, 1)[:, order]
    spikes = torch.cat([_NO_SPIKES, *(queue.in_flight() for part in parts if (queue := part._fast_state.queue))], 1)
    _assign(parts[0], {name: values[..., order] for name, values in tensors.items()}, pre, arrays, spikes)
    if whole and "number" in parts[0]._buffers:
        del parts[0].number
