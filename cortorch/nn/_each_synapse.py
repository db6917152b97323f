"""Code for ``on_step`` and ``on_settled`` is written for one synapse, and runs on a flat list of them all.

Torch would let code that takes that list for a matrix run, and give a wrong result. It gets an error here.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cortorch._util import checks as check

_ACROSS = {"sum", "mean", "nanmean", "median", "prod", "max", "min", "amax", "amin", "argmax", "argmin", "var", "std"}
_ACROSS |= {"norm", "linalg_norm", "linalg_vector_norm", "normalize", "softmax", "log_softmax", "logsumexp", "matmul"}
_ACROSS |= {"cumsum", "sort", "topk"}
_IN_PLACE = ("add_", "sub_", "mul_", "div_")


class _Guard(TorchFunctionMode):
    def __init__(self, synapse: Any) -> None:
        super().__init__()
        self.synapse, self.count = synapse, synapse._count()
        shape = (synapse.out_features, synapse.in_features)
        settings = (*synapse._buffers.items(), *synapse._parameters.items()) if shape[0] > 1 else ()
        self.matrices = {id(value): name for name, value in settings if value is not None and value.shape == shape}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, tensors = getattr(function, "__name__", ""), [x for x in args if isinstance(x, Tensor)]
        lists = [x for x in tensors if x.ndim == 2 and x.shape[1] == self.count and id(x) not in self.matrices]
        if lists and not sys._getframe(1).f_globals.get("__name__", "").startswith("cortorch."):
            self._check(name, tensors, lists[0])
        return function(*args, **(kwargs or {}))

    def _check(self, name: str, tensors: list[Tensor], values: Tensor) -> None:
        if name in _ACROSS and self.count > 1 and (name not in ("max", "min") or len(tensors) == 1):
            advice = "on_settled has s.sum_by_target, s.batch_mean, s.source_mean, s.target_max and s.target_sum"
            raise check.fail(self.synapse, f"`{name}` would run over all its synapses, which are no matrix. {advice}.")
        if setting := next((self.matrices[id(x)] for x in tensors if id(x) in self.matrices), None):
            advice = f"Set {setting} = {setting}[synapse.post, synapse.pre]"
            raise check.fail(
                self.synapse, f"{setting} is a matrix, and must have one value for each synapse. {advice}."
            )
        if name in _IN_PLACE and any(x.ndim == 2 and len(x) > len(values) for x in tensors):
            problem = "what all rows share cannot be changed in place by what differs between them"
            raise check.fail(self.synapse, f"{problem}. Write s.weight = s.weight + ...")


def guarding(synapse: Any, handler: Callable[..., Any]) -> AbstractContextManager[object]:
    """Around the call of a `handler`, if that is a user's."""
    is_ours = (getattr(handler, "__module__", "") or "").startswith("cortorch.")
    return nullcontext() if is_ours or torch.compiler.is_compiling() else _Guard(synapse)
