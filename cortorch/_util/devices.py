"""What differs between devices and precisions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from cortorch._util.capture import capturing, keep

P = ParamSpec("P")
T = TypeVar("T")
HALF = (torch.float16, torch.bfloat16)


def _keeps_sources(device: torch.device) -> bool:
    """CUDA keeps the source of a copy for as long as it needs it. Apple's MPS reads it later, when it may be freed."""
    return device.type == "cuda"


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`, without a wait where that is safe."""
    if tensor.is_cpu and device.type == "cuda" and capturing():  # each replay reads the host's memory again
        tensor = keep(torch.empty_like(tensor, pin_memory=True).copy_(tensor))
    return tensor.to(device, non_blocking=_keeps_sources(device))


def on_the_host(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that makes data: its tensors are on the CPU, whatever torch's default device is."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return function(*args, **kwargs)

    return wrapped


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, and nor have some of Intel's GPUs."""
    if device.type == "cpu" or torch.compiler.is_compiling():
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def with_float64(tensor: Tensor) -> Tensor:
    """`tensor` where it can be turned into float64: on its own device if that has it, and otherwise on the CPU."""
    return tensor if has_float64(tensor.device) else tensor.cpu()


def as_float64(value: object) -> Tensor:
    """A number, an array or a tensor in float64. A tensor stays on its device if it can."""
    return with_float64(value).double() if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.float64)
