"""What differs between devices and precisions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

HALF = (torch.float16, torch.bfloat16)


def _keeps_sources(device: torch.device) -> bool:
    """CUDA keeps the source of a copy for as long as it needs it. Apple's MPS reads it later, when it may be freed."""
    return device.type == "cuda"


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`, without a wait where that is safe."""
    return tensor.to(device, non_blocking=_keeps_sources(device))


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


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast, if it is on. Settling and learning add up small steps, which half precision would lose."""
    if torch.is_autocast_enabled("cpu"):
        with torch.autocast("cpu", enabled=False), full_precision():
            yield
    elif torch.is_autocast_enabled("cuda"):
        with torch.autocast("cuda", enabled=False):
            yield
    else:
        yield
