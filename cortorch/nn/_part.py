"""What neurons and synapses share: settings that may be tensors, and learning in several trials at once."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import CodeType, FunctionType
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch.nn._settings import Setting
from cortorch.nn.base import FixedSettingError, PlasticModule, is_from_outside

_EQUATIONS = ("step", "on_arrival", "on_spike", "on_period", "on_step", "forward", "threshold")
_RENAMED = {"on_pre": "on_arrival", "on_post": "on_spike"}  # as other simulators have them
_held: ContextVar[frozenset[int]] = ContextVar("held", default=frozenset())


class Part(PlasticModule):
    """A module whose equations are traced. A tensor that is assigned to it becomes a buffer."""

    frozen = False
    _registers_tensors: ClassVar[bool] = True
    _CALLED: ClassVar[tuple[str, ...]] = ()  #: the methods that hold the equations

    def __init__(self) -> None:
        super().__init__()
        _warn_of_idle_methods(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if (inner := self._inner_with(name)) is not None and is_from_outside():
            setattr(inner, name, value)
            return
        if not self._registers_tensors or "_buffers" not in vars(self) or hasattr(type(self), name):
            super().__setattr__(name, value)
            return
        known = name in vars(self) or name in self._buffers or name in self._parameters
        if (rule := self._SETTINGS.get(name)) is not None:
            value = rule(self, name, value, first=not known)
        if isinstance(value, np.ndarray):
            value = torch.tensor(value)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter) and name not in self._parameters:
            vars(self).pop(name, None)
            self._buffers[name] = value
            return
        if isinstance(value, int | float):
            self._buffers.pop(name, None)
        (super().__setattr__ if rule is None else partial(nn.Module.__setattr__, self))(name, value)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if (inner := self._inner_with(name)) is None:
                raise
            return getattr(inner, name)

    def _has_on_settled(self) -> bool:
        return defines(self, "on_settled")

    def _inner_with(self, name: str) -> nn.Module | None:
        """For one of our wrappers, the module inside it that has this setting, unless it has it itself."""
        if not vars(self).get("_modules") or name.startswith(("_", "initial_")) or _holds(self, name):
            return None
        if not type(self).__module__.startswith("cortorch.") or hasattr(type(self), name):
            return None
        found = [module for module in self.modules() if _holds(module, name) and name not in module._modules]
        if len(found) > 1:
            kinds = " and its ".join(type(module).__name__ for module in found)
            raise FixedSettingError(
                f"{type(self).__name__}: its {kinds} each have a {name}. Set it on the one you mean."
            )
        return found[0] if found else None

    def __getstate__(self) -> dict[str, Any]:
        """A setting that was computed from a Parameter is copied as its values."""
        buffers = {
            name: value if value is None or value.is_leaf else value.detach() for name, value in self._buffers.items()
        }
        return {**super().__getstate__(), "_buffers": buffers}

    @property
    def learning(self) -> bool:
        """Whether what is learned may change: in training mode, not frozen, and not in a network that is."""
        return self._may_learn()

    def _may_learn(self) -> bool:
        """Subclasses call this, because torch 2.11 cannot compile ``super().learning``."""
        is_held = not torch.compiler.is_compiling() and id(self) in _held.get()
        return self.training and not self.frozen and not is_held


def _holds(module: nn.Module, name: str) -> bool:
    return any(name in space for space in (vars(module), module._buffers, module._parameters, module._modules))


def has_our_equations(part: nn.Module) -> bool:
    """Whether no step or handler in it is a user's."""
    methods = (getattr(module, name, None) for module in part.modules() for name in _EQUATIONS)
    return all(
        (getattr(method, "__module__", "") or "").startswith("cortorch.") for method in methods if callable(method)
    )


def learns_when_settled(part: nn.Module) -> bool:
    return isinstance(part, Part) and part.learning and part._has_on_settled()


def defines(part: object, handler: str) -> bool:
    """Whether it has such a handler of its own, beside its base class's empty one."""
    return handler in vars(part) or sum(handler in vars(cls) for cls in type(part).__mro__) > 1


def overrides(part: object, method: str) -> bool:
    """Whether a user has replaced this method of ours, in a subclass or on the instance."""
    if callable(vars(part).get(method)):
        return True
    function = getattr(type(part), method, None)
    if not callable(function):
        return False
    homes = (
        getattr(function, "__module__", None),
        getattr(function, "__globals__", {}).get("__name__"),
    )  # it may wrap ours
    return not all((home or "").startswith("cortorch.") for home in homes)


def require_forward(neuron: nn.Module) -> None:
    """In the `forward` of one of our neurons, which has the equation as arguments and cannot call a `step`."""
    if overrides(neuron, "step") and not overrides(neuron, "forward"):
        raise check.fail(neuron, "it has a step of its own, which only a circuit can call.")


def mentions(part: nn.Module, name: str) -> bool:
    """Whether any method of its own or of its parts has this name in it."""
    classes = {cls for module in part.modules() for cls in type(module).__mro__} - {nn.Module, object}
    spaces = [*map(vars, part.modules()), *map(vars, classes)]
    return any(name in _names_in(value) for space in spaces for value in space.values() if callable(value))


def _users_classes(part: nn.Module) -> list[type]:
    return [cls for cls in type(part).__mro__ if not cls.__module__.startswith(("cortorch.", "torch.", "builtins"))]


def _warn_of_idle_methods(part: Part) -> None:
    """Other simulators have other names for the equations, and a method of such a name would never be called."""
    classes = _users_classes(part)
    methods = {name: value for cls in classes for name, value in vars(cls).items() if isinstance(value, FunctionType)}
    called = {name for cls in classes for value in vars(cls).values() for name in _names_in(value)}
    for name in methods.keys() - called - set(part._CALLED):
        takes_scope = methods[name].__code__.co_varnames[1:2] == ("s",) and not name.startswith("_")
        ours = any(name in vars(cls) for cls in type(part).__mro__ if cls not in classes)
        problem = f"nothing calls its method {name}. Write the equations in {' or '.join(part._CALLED)}."
        if name in _RENAMED and _RENAMED[name] in part._CALLED:
            raise check.fail(part, f"nothing calls its method {name}. Name it {_RENAMED[name]}.")
        if name.startswith("on_") and takes_scope and not ours:
            raise check.fail(part, problem)
        if (name.startswith("on_") or takes_scope) and not ours:
            check.warn(part, problem)


def _names_in(value: object) -> set[str]:
    """The names and strings in a function, or in its code."""
    code = getattr(getattr(value, "fget", None) or inspect.unwrap(value), "__code__", value)  # type: ignore[arg-type]
    if not isinstance(code, CodeType):
        return set()
    strings = {constant for constant in code.co_consts if isinstance(constant, str)}
    return strings.union(code.co_names, *map(_names_in, code.co_consts))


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
