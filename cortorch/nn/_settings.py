"""What a setting may be. A module lists these in `_SETTINGS`, and each is checked whenever it is set."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch._util.transforms import active_transform

Setting = float | Tensor  #: a number, or a tensor with one for each neuron or synapse


class Number(NamedTuple):
    """In [low, high], or in (low, high] with `above`. Once the module is made, a tensor of such numbers will do."""

    low: float = -math.inf
    high: float = math.inf
    above: bool = False
    each: bool = False  #: whether the constructor takes one for each neuron too
    also: tuple[float | None, ...] = ()  #: further values, such as None or an infinity

    def __call__(self, owner: Any, name: str, value: Any, first: bool) -> Any:
        """The value to store. The `first` is the constructor's, which gets a copy of a tensor."""
        if isinstance(value, np.ndarray | list | tuple) and (self.each or not first):
            value = torch.tensor(value, dtype=torch.float64)
        if not isinstance(value, Tensor) or (first and not self.each):
            if isinstance(value, float | None) and value in self.also:
                return value
            return check.number(owner, name, value, self.low, self.high, above=self.above)
        if first and value.ndim:
            check.shape(owner, name, value, (owner.size,) if value.ndim == 1 else ("trials", owner.size))
        self.require(owner, name, value)
        if not value.is_floating_point():
            return as_float64(value)
        return value.clone() if first and not isinstance(value, nn.Parameter) else value

    def require(self, owner: object, name: str, values: Tensor) -> None:
        if torch.compiler.is_compiling() or active_transform() or not check.has_values(values):
            return
        values = values.detach()
        for other in filter(None, self.also):
            values = values[values != other]
        check.bounded(owner, name, values, self.low, self.high)
        if self.above and bool((values == self.low).any()):
            raise check.fail(owner, f"{name} must be above {self.low:g}.")


class Count(NamedTuple):
    low: int = 1
    high: float = 2**63 - 1

    def __call__(self, owner: object, name: str, value: Any, first: bool) -> int:
        return check.count(owner, name, value, self.low, self.high)


class Choice(NamedTuple):
    options: Iterable[Any]

    def __call__(self, owner: object, name: str, value: Any, first: bool) -> Any:
        if None in self.options:  # a switch that may be left open
            if not any(value is option for option in self.options):
                raise check.fail(owner, f"{name} must be True, False or None, got {value!r}.")
            return value
        return check.choice(owner, name, value, self.options)


Rule = Number | Count | Choice
Rules = Mapping[str, Rule]
POSITIVE = Number(0, above=True)
STEP_LENGTH = Number(1e-4)


def each(low: float = -math.inf, high: float = math.inf, **more: Any) -> Number:
    """A setting of which each neuron may have its own."""
    return Number(low, high, each=True, **more)


def checked_setting(owner: object, name: str, value: Any, size: int, low: float = -math.inf) -> Setting:
    """A copy of `value`, as a number, (size,) or (trials, size). A Parameter stays itself."""
    if isinstance(value, np.ndarray | list | tuple):
        value = torch.tensor(value, dtype=torch.float64)
    if isinstance(value, Tensor) and value.ndim:
        check.shape(owner, name, value, (size,) if value.ndim == 1 else ("trials", size))
    value = Number(low)(owner, name, value, first=False)
    return value.clone() if type(value) is Tensor else value


def require_order(owner: object, lower: str, upper: str) -> None:
    low, high = getattr(owner, lower), getattr(owner, upper)
    if isinstance(low, float) and isinstance(high, float) and high < low:
        raise check.fail(owner, f"{upper} must be at least {low:g}, got {high!r}.")
