"""Replaying a computation and its backward pass, as two graphs behind one node of autograd's."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

from cortorch._util import checks as check
from cortorch.engine.replay.recording import Recording, can_replay, form_of, modes, record
from cortorch.engine.replay.slots import Slot, Slots
from cortorch.engine.trace.watch import Watch

In = TypeVar("In")
Out = TypeVar("Out")
_FORWARD, _BACKWARD = "SpikingNetwork with gradients", "SpikingNetwork's backward pass"
_MOST_GRAPHS = 2  # each holds all that a backward pass needs


class _StandingIn(TorchFunctionMode):
    """Puts new leaves in the place of tensors that want a gradient.

    Autograd ties a Parameter to the stream of its first use, and a capture must not touch that stream.
    """

    def __init__(self, trained: Sequence[Tensor]) -> None:
        super().__init__()
        self.leaves = {id(tensor): tensor.detach().requires_grad_() for tensor in trained}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(lambda value: self.leaves.get(id(value), value), (args, kwargs or {}))
        return function(*args, **kwargs)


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
            with _StandingIn(trained) as mode:
                outputs, self.structure = tree_flatten(work(*given))
            runs.append((outputs, [*given, *mode.leaves.values()]))
            return outputs

        def backward(*gradients: Tensor) -> list[Tensor]:
            outputs, sources = runs.pop(0)
            ends, starts = [outputs[k] for k in self.ends], [sources[k] for k in self.starts]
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
        return self.backward is not None and (self.in_use is None or self.in_use.expired())


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slot: Slot[_Pair], work: Callable[..., Any], count: int, *sources: Tensor) -> Any:
        pair = ctx.pair = slot.graph
        assert pair is not None and pair.forward is not None
        ctx.slot, ctx.work, ctx.count = slot, work, count
        ticket = torch.empty(1, device="cpu")  # autograd lets go of it when no backward pass can come any more
        pair.in_use = StorageWeakRef(ticket.untyped_storage())
        ctx.save_for_backward(ticket, *sources)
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
            outputs = tree_flatten(ctx.work(*sources[: ctx.count]))[0]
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
            slot.graph = _Pair(on_tensors, inputs, trained)
        if not slot.graph.is_free():
            return None
        return tree_unflatten(_Replayed.apply(slot, on_tensors, len(inputs), *inputs, *trained), slot.graph.structure)


def _is_autograd_watched(device: torch.device) -> bool:
    """By hooks on what it saves, as under a checkpoint, or for anomalies. Autocast would cache a captured cast."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)  # noqa: SLF001 (torch's)
    return hooks is not None or torch.is_anomaly_enabled() or torch.is_autocast_enabled(device.type)
