"""The object `s` that a neuron's step and a synapse's rule work on.

A scope knows names and nothing else. Its values come from a `World`: real tensors on the torch back end, and
symbols while a kernel is being traced. So both run the same code.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional import noise
from cortorch.functional.keys import Key
from cortorch.functional.world import Alarm, Outcome, World


class Scope:
    """Variables by name, such as ``s.v``, and the few functions that need to know where and when they run."""

    __slots__ = ("_alarms", "_derived", "_draws", "_held", "_owner", "_read", "_values", "_variables", "_world")

    def __init__(
        self,
        owner: object,
        world: World,
        variables: Mapping[str, Key],
        held: Collection[str] = (),
        derived: Mapping[str, Callable[[], Any]] | None = None,
    ) -> None:
        """Assignments to the `held` variables have no effect. The `derived` values can only be read."""
        self._owner = owner
        self._world = world
        self._variables = variables
        self._held = held
        self._derived = derived or {}
        self._values: dict[str, Tensor] = {}
        self._read: dict[str, Tensor] = {}  # as they were first read
        self._alarms: list[Alarm] = []
        self._draws = 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in self._derived:
            return self._derived[name]()
        if name not in self._variables:
            known = [*self._variables, *self._derived]
            raise check.fail(self._owner, f"s.{name} does not exist. {check.suggest(name, known)}")
        if name in self._held:
            return self._world.read(self._variables[name])
        if name not in self._values:
            self._values[name] = self._read[name] = self._counting(self._variables[name])
        return self._values[name]

    def _counting(self, key: Key) -> Tensor:
        """A tensor that counts its changes in place, as one that is made in inference mode does not."""
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return self._world.read(key)
        with torch.inference_mode(False), torch.no_grad():
            return self._world.read(key)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Scope.__slots__:
            object.__setattr__(self, name, value)
        elif name in self._derived:
            raise check.fail(self._owner, f"s.{name} can be read here, but not set.")
        elif name not in self._variables:
            hint = check.suggest(name, self._variables)
            raise check.fail(self._owner, f"s.{name} cannot be set, because no such variable is declared. {hint}")
        elif name not in self._held:
            self._values[name] = self._number(f"s.{name}", value)

    def _number(self, what: str, value: Any) -> Tensor:
        if not isinstance(value, Tensor | int | float):
            raise check.fail(self._owner, f"{what} must be a tensor or a number, got {type(value).__name__}.")
        return self._world.fill(value)

    def _outcome(self, result: Any) -> Outcome:
        changes = {self._variables[name]: value for name, value in self._values.items()}
        return Outcome(None if result is None else self._number("the result", result), changes, self._alarms)

    def _assigned(self) -> dict[Key, Tensor]:
        """The variables that were set, or changed in place, and not merely read."""
        return {
            self._variables[name]: value
            for name, value in self._values.items()
            if value is not self._read.get(name) or torch.compiler.is_compiling() or value._version
        }

    def _next_draw(self) -> int:
        self._draws += 1
        return self._draws

    @property
    def time(self) -> Tensor:
        """The start of this step, in ms since the last reset."""
        return self._world.time()

    @property
    def dt(self) -> float:
        """The step, in ms."""
        return self._owner.dt  # type: ignore[attr-defined]

    def uniform(self) -> Tensor:
        """Fresh noise in [0, 1) for each neuron or synapse."""
        return self._world.uniform(self._next_draw())

    def normal(self) -> Tensor:
        """Fresh Gaussian noise of mean 0 and variance 1."""
        return noise.normal(self.uniform())

    def rough_normal(self) -> Tensor:
        """Fresh noise of mean 0 and variance 1 that is nearly Gaussian, ends at ±3.45, and costs far less."""
        return self._world.bell(self._next_draw())

    def poisson(self, mean: Tensor | float) -> Tensor:
        """Fresh Poisson counts."""
        return self._world.poisson(self._number("the mean", mean), self._next_draw())

    def warn_if(self, condition: Tensor, message: str) -> None:
        """Warn, once, with the population and the time, if `condition` holds for any neuron."""
        self._alarms.append(Alarm(self._number("the condition", condition) > 0, message))


RESERVED = frozenset(name for name in vars(Scope) if not name.startswith("_")) | {"self", "s", "dt"}


def check_names(owner: object, what: str, names: Collection[str], reserved: Collection[str] = ()) -> None:
    """Names must work as ``s.name``, and be distinct."""
    names = list(names)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise check.fail(owner, f"{name!r} cannot name a {what}. Use a Python name with no leading underscore.")
        if name in RESERVED or name in reserved:
            raise check.fail(owner, f"{name!r} cannot name a {what}, because it has a meaning already.")
        if names.count(name) > 1:
            raise check.fail(owner, f"the name {name!r} is declared twice.")
