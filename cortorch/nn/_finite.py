"""No update stores a NaN or an infinity.

On the CPU such an update raises. A GPU would have to wait to do that, so it leaves the update out and counts it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._random import Device


def diverged(owner: object) -> check.InputError:
    problem = "this update would overflow or give NaN, so it was not made: the rule has diverged, or its input is huge"
    return check.fail(owner, f"{problem}. Scale the input to a length of about 1, or lower the rate, and start anew.")


def count_skips(module: nn.Module, device: Device) -> None:
    """Give `module` the counter that `accept` adds to and :func:`cortorch.check` reads."""
    module.register_buffer("skipped", torch.zeros((), dtype=torch.long, device=device), persistent=False)


def accept(module: Any, *tensors: Tensor, owner: object = None) -> Tensor:
    """Whether all of `tensors` are finite, as a tensor that gates the update. Errors name `owner`, or the module."""
    good = torch.stack([tensor.isfinite().all() for tensor in tensors]).all()
    if check.readable(good) and not good:
        raise diverged(owner or module)
    module.skipped.add_(~good)
    return good


def squared(weight: Tensor) -> Tensor:
    """For `accept`. Weights whose squares overflow are finite, but the next output or update would not be."""
    return weight.to(torch.promote_types(weight.dtype, torch.float32)).square()


@contextmanager
def kept_finite(module: nn.Module) -> Iterator[None]:
    """Around a user's own ``learn``, which is undone if it spoils a finite value of the module's own tensors."""
    if torch.compiler.is_compiling():
        yield
        return
    before = [
        (store, name, tensor.detach().clone())
        for store in (module._buffers, module._parameters)
        for name, tensor in store.items()
        if tensor is not None and tensor.is_floating_point() and tensor.layout == torch.strided
    ]
    yield
    after = [(old, store.get(name)) for store, name, old in before]
    pairs = [(old, new.detach()) for old, new in after if new is not None and _is_like(new, old)]
    if not pairs or all(check.readable(new) and math.isfinite(new.sum()) for _, new in pairs):
        return
    device = pairs[0][0].device
    spoilt = torch.stack([(old.isfinite() & ~new.isfinite()).any().to(device) for old, new in pairs]).any()
    for old, new in pairs:
        new.copy_(torch.where(spoilt.to(new.device), old, new))
    if check.readable(spoilt):
        if spoilt:
            raise diverged(module)
        return
    if not hasattr(module, "skipped"):
        count_skips(module, device)
    if (counter := module._buffers.get("skipped")) is not None:
        counter.add_(spoilt)


def _is_like(new: Tensor, old: Tensor) -> bool:
    return (new.shape, new.dtype, new.device) == (old.shape, old.dtype, old.device)
