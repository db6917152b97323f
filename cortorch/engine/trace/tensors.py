"""What a trace does with real tensors, such as working out ``exp(-dt / self.tau)``.

A kernel reads a tensor of settings where it lies. What was worked out from one must follow it too. On the CPU its
values are compared in each call. On a device that would be a wait, so there the work is done again in each call.
"""

from __future__ import annotations

from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cortorch._util.precision import full_precision
from cortorch.engine.trace.watch import Watch

current: ContextVar[TensorReads | None] = ContextVar("current", default=None)
_WAITS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class UntraceableError(Exception):
    """Code that no kernel can be generated from. The message says what it does."""


class Traced(Tensor):
    """The base of the tensors that hold no values."""

    is_symbol = True  #: so that no check of an input looks for any


class _Work(NamedTuple):
    function: Any
    args: Any
    options: dict[str, Any]
    results: list[Tensor]


def _tensors(*values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class LightMode(TorchDispatchMode):
    """The base of our dispatch modes."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds


class TensorReads(LightMode):
    def __init__(self) -> None:
        super().__init__()
        self.read: dict[int, Tensor] = {}  #: the tensors from outside whose values were used
        self.unknown = False
        self.noise: tuple[str, Tensor] | None = None  #: what drew from torch's generator, and its state before
        self._made: dict[int, Tensor] = {}  # by the trace
        self._views: dict[int, Tensor] = {}  # of tensors from outside
        self._live: set[int] = set()  # those of both that follow from a device's tensor from outside
        self._work: list[_Work] = []

    def is_live(self, tensor: Tensor) -> bool:
        """Whether its values are on a device, and may be others in the next call."""
        return id(tensor) in self._live or not (tensor.is_cpu or id(tensor) in self._made)

    def use(self, tensor: Tensor) -> None:
        if id(tensor) not in self._made and id(tensor) not in self._views:
            self.read[id(tensor)] = tensor

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options, name = kwargs or {}, function.overloadpacket.__name__
        if any(issubclass(kind, Traced) for kind in types):
            return function(*args, **options)
        given = [] if name == "lift_fresh" else _tensors(args, options)  # that is how torch.tensor makes one
        written = _tensors(args[0] if name.endswith("_") and not name.endswith("__") else options.get("out"))
        if any(id(tensor) not in self._made for tensor in written):
            raise UntraceableError(f"`{name}` changes a tensor that is not one of the variables of `s`")
        if torch.Tag.nondeterministic_seeded in function.tags and self.noise is None:
            self.noise = name, torch.get_rng_state()
        live = any(map(self.is_live, given))
        for tensor in given:
            self.use(tensor)
        result = function(*args, **options)
        results = _tensors(result)
        from_outside = function.is_view and given and id(given[0]) not in self._made
        (self._views if from_outside else self._made).update({id(tensor): tensor for tensor in results})
        if live:
            self._live.update(map(id, results))
            self.unknown |= bool(written or _WAITS & {*function.tags} or any(each.is_cpu for each in results))
            self._work += [] if function.is_view else [_Work(function, args, options, results)]
        return result

    def note(self, watch: Watch) -> None:
        """Once the trace is over."""
        watch.unknown |= self.unknown
        watch.refreshers += [self._work_again] if self._work and not self.unknown else []
        for tensor in self.read.values():
            if tensor.is_cpu:
                try:
                    watch.reading(tensor.detach().numpy().tobytes)
                except (TypeError, RuntimeError):  # NumPy has no such array
                    watch.unknown = True

    def _work_again(self) -> None:
        with torch.no_grad(), full_precision():
            for function, args, options, results in self._work:
                for old, new in zip(results, _tensors(function(*args, **options)), strict=True):
                    old.copy_(new)
