"""What neurons and synapses share: settings that may be tensors, and learning in several trials at once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch.nn.base import PlasticModule

Setting = float | Tensor  #: a number, or a tensor with one for each neuron or synapse
_held: ContextVar[frozenset[int]] = ContextVar("held", default=frozenset())


class Part(PlasticModule):
    """A module whose equations are traced. A tensor that is assigned to it becomes a buffer."""

    frozen = False
    _registers_tensors: ClassVar[bool] = True

    def __setattr__(self, name: str, value: Any) -> None:
        if not self._registers_tensors or "_buffers" not in vars(self) or hasattr(type(self), name):
            super().__setattr__(name, value)
            return
        if isinstance(value, np.ndarray):
            value = torch.tensor(value)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter) and name not in self._parameters:
            vars(self).pop(name, None)
            self._buffers[name] = value
            return
        if isinstance(value, int | float):
            self._buffers.pop(name, None)
        super().__setattr__(name, value)

    @property
    def learning(self) -> bool:
        """Whether what is learned may change: in training mode, not frozen, and not in a network that is."""
        return super().learning and (torch.compiler.is_compiling() or id(self) not in _held.get())


def checked_setting(
    owner: object,
    name: str,
    value: Any,
    size: int,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
) -> Setting:
    """`value` as a finite setting in [low, high], or in (low, high] with `above`."""
    if isinstance(value, np.ndarray | list | tuple):
        value = torch.tensor(value, dtype=torch.float64)
    if not isinstance(value, Tensor):
        return check.number(owner, name, value, low, high, above=above)
    if value.ndim:
        check.shape(owner, name, value, (size,) if value.ndim == 1 else ("trials", size))
    check.bounded(owner, name, value, low, high)
    if above and check.has_values(value) and bool((value == low).any()):
        raise check.fail(owner, f"{name} must be above {low:g}.")
    if isinstance(value, nn.Parameter):
        return value
    return value.detach().clone() if value.is_floating_point() else as_float64(value)


@contextmanager
def not_learning(parts: Iterable[nn.Module]) -> Iterator[None]:
    """Keeps `parts` from learning for a while, as a network does that is not learning itself."""
    token = _held.set(_held.get().union(map(id, parts)))
    try:
        yield
    finally:
        _held.reset(token)


def trial_mean(copies: Tensor) -> Tensor:
    """The mean over trials. Rounding never takes it past the trials' own values, and so past no bound of theirs."""
    return copies.mean(0).clamp(copies.amin(0), copies.amax(0))


def trial_copies(shared: Tensor, copies: Tensor | None, trials: int) -> Tensor:
    """Each trial's own copy of the learned values `shared`, going on from the `copies` of the last call.

    A value that was set from outside since then holds for every trial.
    """
    if copies is None or copies.shape != (trials, len(shared)):
        return shared.detach().repeat(trials, 1)
    return copies.copy_(torch.where(trial_mean(copies) == shared, copies, shared.detach()))


def exp(x: Setting) -> Setting:
    """The exponential of a setting, which may be a number."""
    return x.exp() if isinstance(x, Tensor) else math.exp(x)
