"""No update stores a NaN or an infinity.

On the CPU such an update raises. A GPU would have to wait to do that, so it leaves the update out and counts it.
A later update warns of that.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.capture import afterwards, capturing
from cortorch._util.random import Device
from cortorch._util.relay import Relay

_POLL_EVERY = 0.002  # seconds. A poll takes the host a good part of what a replayed update takes the GPU.


def diverged(owner: object) -> check.InputError:
    problem = "this update would give huge values or NaN, and was not made: the rule has diverged, or its input is huge"
    return check.fail(owner, f"{problem}. Scale the input to a length of about 1, or lower the rate, and start anew.")


def count_skips(module: nn.Module, device: Device) -> None:
    """Give `module` the counter that `accept` adds to and :func:`cortorch.check` reads."""
    module.register_buffer("skipped", torch.zeros((), dtype=torch.long, device=device), persistent=False)


def accept(module: Any, *tensors: Tensor, owner: object = None) -> Tensor:
    """Whether all of `tensors` are finite, as a tensor that gates the update. Errors name `owner`, or the module."""
    good = torch.stack([tensor.isfinite().all() for tensor in tensors]).all()
    if check.readable(good):
        if not good:
            raise diverged(owner or module)
        return good
    module.skipped.add_(~good)
    report_skips(module, module.skipped, owner)
    return good


class _Skips:
    """Brings a device's count of skipped updates to the host."""

    def __init__(self, name: str) -> None:
        self.name, self.relay, self.said = name, Relay(), 0
        self.next_poll = 0.0

    def listen(self, counter: Tensor) -> None:
        if counter.is_cuda and time.monotonic() < self.next_poll:
            return
        self.next_poll = time.monotonic() + _POLL_EVERY
        if (count := self.relay.poll(counter) or 0) > self.said:
            self.said = count
            problem = "an earlier batch held a NaN or an infinity, or made the rule diverge, and was not learned"
            check.warn(self.name, f"{problem}. cortorch.check(model) says how many were skipped, and where.")


_skips: WeakKeyDictionary[nn.Module, _Skips] = WeakKeyDictionary()


def report_skips(module: nn.Module, counter: Tensor, owner: object = None) -> None:
    """After an update on a device: warn of those that `counter` is known to have counted, without a wait."""
    if torch.compiler.is_compiling() or check.readable(counter) or not check.has_values(counter):
        return
    if module not in _skips:
        _skips[module] = _Skips(owner if isinstance(owner, str) else type(owner or module).__name__)
    afterwards(_skips[module].listen, counter)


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
        report_skips(module, _own_counter(module, device).add_(spoilt))
    elif spoilt:
        raise diverged(module)


def _own_counter(module: nn.Module, device: torch.device) -> Tensor:
    """A user's rule has no buffer for the count. It stays in its place, where a CUDA graph can add to it."""
    counter = vars(module).get("_skipped", 0)
    if not isinstance(counter, Tensor) or counter.device != device:
        with torch.inference_mode(False):
            counter = torch.full((), int(counter), device=device)
        if not capturing():
            vars(module)["_skipped"] = counter
    return counter


def _is_like(new: Tensor, old: Tensor) -> bool:
    """Whether `old` can be copied back into `new`."""
    return (new.shape, new.dtype, new.device) == (old.shape, old.dtype, old.device) and 0 not in new.stride()


def take_skips(module: nn.Module) -> int:
    """The updates that were left out since the last time."""
    skips = 0
    for counter in (vars(module).get("_skipped"), module._buffers.get("skipped")):
        if counter is not None:
            skips += int(counter)
            counter.zero_()
    if module in _skips:
        _skips[module].relay.clear()
        _skips[module].said = 0
    return skips


def first_nan(module: nn.Module) -> str | None:
    """The name of a tensor in `module` that holds a NaN."""
    return next((name for name, t in _tensors(module).items() if check.has_values(t) and t.isnan().any()), None)
