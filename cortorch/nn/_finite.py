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

from cortorch._util import checks as check
from cortorch._util.random import Device


def diverged(owner: object) -> check.InputError:
    problem = "this update would give huge values or NaN, and was not made: the rule has diverged, or its input is huge"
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


def in_reach(weight: Tensor) -> Tensor:
    """For `accept`: not finite where a weight is beyond 1e8, from where a few more updates would overflow."""
    return weight / (weight.abs() < 1e8)


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    """Those that a rule can change. They share their values, but changing them disturbs no backward pass."""
    named = (*module.named_buffers(), *module.named_parameters())
    return {name: t.data for name, t in named if t.is_floating_point() and t.layout == torch.strided}


@contextmanager
def kept_finite(module: nn.Module) -> Iterator[None]:
    """Around a user's own ``learn``, which is undone if it spoils a finite value in the module or its parts."""
    if torch.compiler.is_compiling():
        yield
        return
    before = {name: tensor.clone() for name, tensor in _tensors(module).items()}
    yield
    after = _tensors(module)
    if all(check.readable(new) and math.isfinite(new.sum()) for new in after.values()):
        return
    pairs = [(before[name], new) for name, new in after.items() if name in before and _is_like(new, before[name])]
    if not pairs:
        return
    device = pairs[0][0].device
    spoilt = torch.stack([(old.isfinite() & ~new.isfinite()).any().to(device) for old, new in pairs]).any()
    for old, new in pairs:
        new.copy_(torch.where(spoilt.to(new.device), old, new))
    if not check.readable(spoilt):
        vars(module)["_skipped"] = spoilt.long() + vars(module).get("_skipped", 0)
    elif spoilt:
        raise diverged(module)


def _is_like(new: Tensor, old: Tensor) -> bool:
    """Whether `old` can be copied back into `new`."""
    return (new.shape, new.dtype, new.device) == (old.shape, old.dtype, old.device) and 0 not in new.stride()


def take_skips(module: nn.Module) -> int:
    """The updates that were left out since the last time. A user's rule has no buffer for the count."""
    skips = int(vars(module).pop("_skipped", 0))
    if (counter := module._buffers.get("skipped")) is not None:
        skips += int(counter)
        counter.zero_()
    return skips


def first_nan(module: nn.Module) -> str | None:
    """The name of a tensor in `module` that holds a NaN."""
    return next((name for name, t in _tensors(module).items() if check.has_values(t) and t.isnan().any()), None)
