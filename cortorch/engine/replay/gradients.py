"""Replaying a computation and its backward pass, as two graphs behind one node of autograd's."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._pytree import tree_flatten, tree_unflatten

from cortorch._util import checks as check
from cortorch._util.swaps import Swaps
from cortorch.engine.replay.recording import Recording, can_replay, form_of, modes, record
from cortorch.engine.replay.slots import Slot, Slots
from cortorch.engine.trace.tensors import LightMode
from cortorch.engine.trace.watch import Watch

In = TypeVar("In")
Out = TypeVar("Out")
_FORWARD, _BACKWARD = "SpikingNetwork with gradients", "SpikingNetwork's backward pass"
_WAITING = ("_local_scalar_dense", "nonzero", "equal", "masked_select")
_MOST_GRAPHS = 2  # each holds all that a backward pass needs


class _NoWaits(LightMode):
    """It stops a user's code that reads the device's values, before that can spoil a capture."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = function.overloadpacket.__name__, kwargs or {}
        leaves = name == "_to_copy" and options.get("device", self.device) != self.device
        by_mask = name == "index" and any(x is not None and x.dtype == torch.bool for x in args[1])
        if (name in _WAITING or leaves or by_mask) and args[0].device == self.device:
            raise RuntimeError(f"{name} waits for the device")
        return function(*args, **options)


def _with_others(
    work: Callable[..., Any], given: Sequence[Tensor], trained: Sequence[Tensor], others: Sequence[Tensor]
) -> Any:
    """``work(*given)``, with `others` in the place of the `trained` tensors that it reads."""
    swaps = Swaps()
    for tensor, other in zip(trained, others, strict=True):
        swaps.add(tensor, other)
    with swaps:
        return work(*given)


def _leaves_behind(output: Tensor) -> set[int]:
    """The ids of the tensors that its gradient goes to."""
    nodes = [output.grad_fn] if output.grad_fn else []
    seen, found = set(nodes), {id(output)} if output.requires_grad and not nodes else set()
    for node in nodes:
        found |= {id(node.variable)} if hasattr(node, "variable") else set()
        earlier = {before for before, _ in node.next_functions if before is not None} - seen
        seen |= earlier
        nodes += earlier
    return found


class _Pair:
    """The backward graph reads what the forward one has left, so one call at a time can be under way."""

    forward: Recording | None = None
    backward: Recording | None = None

    def __init__(self, work: Callable[..., Any], inputs: list[Tensor], trained: Sequence[Tensor]) -> None:
        self.in_use: StorageWeakRef | None = None
        self.kept = [tensor.detach() for tensor in trained]
        runs: list[tuple[list[Tensor], list[Tensor]]] = []  # outputs and sources: the plain one's, and the captured

        def forward(*given: Tensor) -> list[Tensor]:
            # Autograd ties a Parameter to the stream of its first use, and a capture must not touch that stream.
            leaves = [tensor.detach().requires_grad_() for tensor in trained]
            outputs, self.structure = tree_flatten(_with_others(work, given, trained, leaves))
            runs.append((outputs, [*given, *leaves]))
            return outputs

        def backward(*gradients: Tensor) -> list[Tensor]:
            outputs, sources = runs.pop(0)
            ends, starts = [outputs[k] for k in self.ends], [sources[k] for k in self.starts]
            with _NoWaits(inputs[0].device):
                return list(torch.autograd.grad(ends, starts, gradients, retain_graph=True, materialize_grads=True))

        self.forward = record(_FORWARD, inputs[0].device, forward, inputs)[1]
        outputs, sources = runs[0]
        places = {id(source): k for k, source in enumerate(sources)}
        behind = {k: _leaves_behind(output) for k, output in enumerate(outputs) if output.requires_grad}
        if self.forward is None or not behind or any(own - places.keys() for own in behind.values()):
            return
        self.ends = {k: {places[leaf] for leaf in own} for k, own in behind.items()}  #: outputs, with their sources
        self.starts = sorted(set().union(*self.ends.values()))
        self.forward.graph.replay()
        self.backward = record(_BACKWARD, inputs[0].device, backward, [torch.ones_like(outputs[k]) for k in behind])[1]

    def is_free(self) -> bool:
        return self.in_use is None or self.in_use.expired()


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slot: Slot[_Pair], work: Callable[..., Any], count: int, *sources: Tensor) -> Any:
        pair = ctx.pair = slot.graph
        assert pair is not None and pair.forward is not None
        ctx.slot, ctx.work, ctx.count, ctx.trained = slot, work, count, sources[count:]
        ticket = torch.empty(1, device="cpu")  # autograd lets go of it when no backward pass can come any more
        pair.in_use = StorageWeakRef(ticket.untyped_storage())
        ctx.save_for_backward(ticket, *(x if x.requires_grad else x.clone() for x in sources))
        ctx.set_materialize_grads(False)
        outputs = pair.forward.replay(sources[:count])
        ctx.mark_non_differentiable(*(output for k, output in enumerate(outputs) if k not in pair.ends))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        pair, sources = ctx.pair, ctx.saved_tensors[1:]  # this raises if a weight was changed since
        used = [k for k in pair.ends if gradients[k] is not None]
        reached = set().union(*(pair.ends[k] for k in used))
        if torch.is_grad_enabled():  # a graph of the gradient itself is wanted
            if ctx.slot.is_stale():
                raise check.fail("SpikingNetwork", "it was changed between a call and backward(create_graph=True).")
            sources = [x.view_as(x) for x in sources]  # one may have been computed from another
            outputs = tree_flatten(_with_others(ctx.work, sources[: ctx.count], ctx.trained, sources[ctx.count :]))[0]
            ends, starts = [outputs[k] for k in used], [sources[k] for k in pair.starts]
            given: Any = [gradients[k] for k in used]
            found = torch.autograd.grad(ends, starts, given, create_graph=True, allow_unused=True)
        else:
            found = pair.backward.replay([gradients[k] for k in pair.ends])
        by_source = {k: gradient for k, gradient in zip(pair.starts, found, strict=True) if k in reached}
        return None, None, None, *map(by_source.get, range(len(sources)))


class GradientGraphs(Generic[In, Out]):
    """A network's. Before each call it is told what wants a gradient, and how to watch all else."""

    def __init__(self) -> None:
        self.slots = Slots[_Pair](self, _MOST_GRAPHS)
        self.trained: Sequence[Tensor] = ()

    def replayed(
        self, work: Callable[[In], Out], given: In, options: Hashable, look: Callable[[], Watch | None]
    ) -> Out | None:
        """``work(given)``, both nests of tensors, or None if it has to run plainly. `work` must change nothing."""
        inputs, structure = tree_flatten(given)
        device, trained = inputs[0].device, list({id(tensor): tensor for tensor in self.trained}.values())
        if not can_replay(_FORWARD, device) or not can_replay(_BACKWARD, device) or _is_autograd_watched(device):
            return None
        form = (options, structure, modes(device), *map(form_of, inputs), *map(id, trained))
        if (slot := self.slots.find(form, look)) is None:
            return None

        def on_tensors(*tensors: Tensor) -> Out:
            return work(tree_unflatten(tensors, structure))

        if slot.graph is None:
            with suppress(Exception):  # the plain call will say what is wrong, if anything is
                slot.graph = _Pair(on_tensors, inputs, trained)
        if slot.graph is None or slot.graph.backward is None:
            slot.give_up()
            return None
        if not slot.graph.is_free():
            return None
        return tree_unflatten(_Replayed.apply(slot, on_tensors, len(inputs), *inputs, *trained), slot.graph.structure)


def _is_autograd_watched(device: torch.device) -> bool:
    """By hooks on what it saves, as under a checkpoint, or for anomalies. Autocast would cache a captured cast."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)  # noqa: SLF001 (torch's)
    return hooks is not None or torch.is_anomaly_enabled() or torch.is_autocast_enabled(device.type)
