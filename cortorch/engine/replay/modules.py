"""Replaying the calls of a rate circuit that consists of our own parts.

Our parts' code reads only their attributes and tensors, so watching those misses nothing. A user's may do anything.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks

from cortorch._util import checks as check
from cortorch._util.capture import GRAPHS
from cortorch._util.ranks import world_size
from cortorch.engine.replay.recording import Changed, Recording, Work, can_replay, form_of, modes, record
from cortorch.engine.replay.slots import Slots
from cortorch.engine.trace.watch import Watch

_MOST_VALUES = 2**24  # A larger call keeps the GPU busy, and its graph would hold much memory.
_MOST_GRAPHS = 4
_CONTAINERS = (nn.ModuleDict, nn.ModuleList)
_NEVER_RUN = ("__init__", "__annotate__", "__annotate_func__", "extra_repr")


class _Graph:
    def __init__(self, recording: Recording, tensors: list[Tensor], learns: bool) -> None:
        self.recording = recording
        self.kept = [tensor.detach() for tensor in tensors]  # their memory, whatever becomes of their `data`
        self.changed = [tensor for tensor in tensors if learns and not tensor.is_inference()]

    def replay(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        torch.autograd.graph.increment_version(self.changed)  # autograd must know, as of any change in place
        return self.recording.replay(inputs)


def replayed(
    circuit: nn.Module,
    work: Work,
    inputs: Sequence[Tensor],
    values: int,
    options: Hashable = (),
    is_suited: Callable[[], bool] = lambda: True,
) -> Sequence[Tensor]:
    """What ``work(*inputs)`` gives and does, from a graph once the same call has come three times.

    It works on about so many `values`. `options` stands for what else it depends on, beside inputs and circuit.
    """
    kind, device = type(circuit).__name__, inputs[0].device
    if not can_replay(kind, device) or not 0 < values <= _MOST_VALUES or not _is_plain(inputs, device):
        return work(*inputs)
    slots: Slots[_Graph] | None = vars(circuit).get(GRAPHS)
    if slots is None or slots.owner() is not circuit:
        slots = vars(circuit)[GRAPHS] = Slots(circuit, _MOST_GRAPHS)
    if not slots.lock.acquire(blocking=False):
        return work(*inputs)
    try:
        learns = bool(circuit.learning)
        form = (learns, options, modes(device), *map(form_of, inputs))
        if (slot := slots.find(form, partial(_watch, circuit, device, is_suited))) is None:
            return work(*inputs)
        with torch.no_grad():
            if slot.graph is not None:
                return slot.graph.replay(inputs)
            tensors = _tensors(circuit)
            outputs, recording = record(kind, device, work, inputs, Changed(tensors if learns else [], []))
        if recording is None:
            slot.give_up()
        else:
            slot.graph = _Graph(recording, tensors, learns)
        return outputs
    finally:
        slots.lock.release()


def _is_plain(inputs: Sequence[Tensor], device: torch.device) -> bool:
    """Whether the call needs no gradient, no other rank, and no one else's code."""
    if world_size() > 1 or hooks._global_forward_hooks or hooks._global_forward_pre_hooks:  # noqa: SLF001 (torch's)
        return False
    for tensor in inputs:
        if tensor.device != device or tensor.layout != torch.strided or not check.has_values(tensor):
            return False
        if tensor.requires_grad and torch.is_grad_enabled():
            return False
        if type(tensor) is not Tensor and tensor.__torch_function__ is not torch._C._disabled_torch_function_impl:
            return False
    return True


def _tensors(circuit: nn.Module) -> list[Tensor]:
    return [*circuit.buffers(), *circuit.parameters()]


def _watch(circuit: nn.Module, device: torch.device, is_suited: Callable[[], bool]) -> Watch | None:
    parts, tensors = list(circuit.modules())[1:], _tensors(circuit)
    classes = {cls for module in circuit.modules() for cls in type(module).__mro__} - {object, nn.Module, *_CONTAINERS}
    hooked = any(part._forward_hooks or part._forward_pre_hooks for part in parts)  # its own run around the graph
    if hooked or not all(map(_runs_our_code, classes)) or any(map(_has_odd_attributes, circuit.modules())):
        return None
    if any(isinstance(tensor, nn.Parameter) or tensor.requires_grad or tensor.device != device for tensor in tensors):
        return None
    if not is_suited():
        return None

    watch = Watch()
    watch.reading(partial(_attributes, weakref.ref(circuit)))  # with no cycle, its memory is freed when it ends
    for part in parts:
        watch.equal(vars(part))
        watch.attribute(part, "__class__")
        watch.contents(part._forward_hooks)
        watch.contents(part._forward_pre_hooks)
    for module in circuit.modules():
        lists: list[Any] = [
            value for name, value in vars(module).items() if type(value) in (dict, list) and name[0] != "_"
        ]
        lists += [module._buffers, module._parameters, module._modules]
        for items in lists:
            watch.contents(items)
            watch.contents(items.values() if isinstance(items, dict) else ())
    for cls in classes:
        watch.contents(vars(cls).values())
    for tensor in tensors:
        watch.attribute(tensor, "requires_grad")
        for read in (tensor.data_ptr, tensor.size, tensor.stride):
            watch.reading(read)
    return watch.ready()


def _attributes(circuit: weakref.ref[nn.Module]) -> dict[str, object]:
    return vars(circuit()) | {GRAPHS: None, "__class__": type(circuit())}


def _has_odd_attributes(module: nn.Module) -> bool:
    """A method of its own, or a setting that is a tensor or an array, whose values cannot be watched."""
    return any(callable(value) or isinstance(value, Tensor | np.ndarray) for value in vars(module).values())


def _runs_our_code(cls: type) -> bool:
    """A user's subclass does, if it adds only a constructor, data, and methods that our code does not know of."""
    is_ours = cls.__module__.startswith("cortorch.")

    def is_harmless(name: str, value: object) -> bool:
        function = value.fget if isinstance(value, property) else getattr(value, "__func__", value)
        if name in _NEVER_RUN or not (callable(function) or isinstance(value, Tensor)):
            return True
        if is_ours:  # unless it was replaced
            code = getattr(function, "__code__", None)
            return code is not None and code.co_filename.startswith(check.LIBRARIES)
        return name != "learn" and not name.startswith("__") and not any(hasattr(base, name) for base in cls.__bases__)

    return all(is_harmless(name, value) for name, value in vars(cls).items())
