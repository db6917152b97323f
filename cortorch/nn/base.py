"""The base class of everything that learns, and the switches that act on a whole model."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from cortorch._util import checks
from cortorch._util.capture import GRAPHS
from cortorch._util.precision import full_precision, is_lowered, warn_if_compiled_coarsely
from cortorch._util.transforms import refuse_learning, refuse_repeating
from cortorch.nn._finite import first_nan, kept_finite, take_skips
from cortorch.nn._settings import Number, Rules

M = TypeVar("M", bound=nn.Module)
F = TypeVar("F", bound=Callable[..., None])
_COUNTERS = ("skipped", "probes")
# Calls in training mode with no `learn`, after which a rule warns: at once, and when its training is over.
_MANY_CALLS, _SOME_CALLS = 250, 10


class _Untaught(NamedTuple):
    """A rule's calls in training mode, while nothing has called its ``learn``."""

    calls: int = 0
    changes: int = 0  #: of its tensors, before the first of them


def _only_while_learning(learn: Callable[..., None], is_ours: bool) -> Callable[..., None]:
    """Our own rules look at an update before they store it. A user's is watched from outside."""

    @functools.wraps(learn)
    def guarded(self: PlasticModule, *args: Any, **kwargs: Any) -> None:
        if not torch.compiler.is_compiling():
            vars(self).pop("_untaught", None)
        elif self.learning and torch.compiler.is_dynamo_compiling():
            warn_if_compiled_coarsely(type(self).__name__)
        if self.learning:
            refuse_learning(self)
            with torch.no_grad(), full_precision(), nullcontext() if is_ours else kept_finite(self):
                learn(self, *args, **kwargs)

    return guarded


def also_when_not_learning(learn: F) -> F:
    """Mark a ``learn`` that has fast state to advance in ``eval()`` too, and so looks at `learning` itself."""
    learn._always = True  # type: ignore[attr-defined]
    return learn


class FixedSettingError(checks.InputError, AttributeError):
    """A constructor's argument was set on a finished module, where it would do nothing."""


@functools.cache
def _arguments(cls: Any) -> frozenset[str]:
    """Of one of our own classes. Those that users like to keep on a module for themselves are left out."""
    if not cls.__module__.startswith("cortorch."):
        return frozenset()
    return frozenset(inspect.signature(cls).parameters) - {"generator", "device", "dtype"}


def is_from_outside() -> bool:
    """Whether the attribute that is being set or fetched was asked for by a user's code."""
    frame: Any = sys._getframe(1)
    while frame.f_code.co_name in ("__setattr__", "__getattr__"):
        frame = frame.f_back
    return not frame.f_globals.get("__name__", "").startswith(("cortorch.", "torch."))


class BaseModule(nn.Module):
    """The base of our modules. ``torch.fx`` records a call of one whole, as it does for torch's own."""

    _SETTINGS: Rules = {}  #: by name. A subclass adds to those of its bases.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        tables = (vars(base).get("_SETTINGS", {}) for base in reversed(cls.__mro__))
        cls._SETTINGS = {name: rule for table in tables for name, rule in table.items()}

    def _check_together(self) -> None:
        """Check settings that limit each other. They are set one by one, so this waits for the next run."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else None
        first = next(iter(first.values()), None) if isinstance(first, dict) else first
        if not isinstance(first, Proxy):
            return super().__call__(*args, **kwargs)
        tracer: Any = first.tracer
        is_leaf = tracer.is_leaf_module
        tracer.is_leaf_module = lambda module, name: module is self or is_leaf(module, name)
        try:
            return super().__call__(*args, **kwargs)
        finally:
            tracer.is_leaf_module = is_leaf

    def __setattr__(self, name: str, value: Any) -> None:
        kind: Any = type(self)
        if (rule := self._SETTINGS.get(name)) is not None:
            own = vars(self)
            known = name in own or name in own.get("_buffers", ()) or name in own.get("_parameters", ())
            value = rule(self, name, value, first=not known)
        elif name in _arguments(kind) and not hasattr(self, name) and is_from_outside():
            advice = "Make a new one, or change the part that keeps it: print the module to see its parts."
            raise FixedSettingError(f"{type(self).__name__}: it reads {name} only when it is made. {advice}")
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        vars(self).pop(GRAPHS, None)  # they would hold on to the old tensors
        return super()._apply(fn, recurse)

    def _review(self) -> None:
        """For :func:`check`: say what is amiss, also where finding out means waiting for a device."""

    def _load_from_state_dict(self, *args: Any) -> None:
        """Counters are not in ``state_dict``, so a module that was made on the meta device has none yet."""
        super()._load_from_state_dict(*args)
        if (anchor := self._buffers.get("anchor")) is not None and anchor.is_meta:
            loaded = next((value for name, value in args[0].items() if name.startswith(args[1])), None)
            self._buffers["anchor"] = torch.zeros(
                0, dtype=anchor.dtype, device="cpu" if loaded is None else loaded.device
            )
        stored = [b for name, b in self._buffers.items() if name not in self._non_persistent_buffers_set]
        for name in _COUNTERS if stored and stored[0] is not None else ():
            if name not in self._non_persistent_buffers_set:
                continue
            counter, device = getattr(self, name), stored[0].device  # type: ignore[union-attr]
            if counter.device == device and not counter.is_inference():
                counter.zero_()  # in place, where a CUDA graph may count
            else:
                self._buffers[name] = torch.zeros((), dtype=torch.long, device=device)


class PlasticModule(BaseModule):
    """A module that learns by a local rule, in place and outside autograd.

    Keep what is learned in buffers and write the rule as a method named ``learn``. That method then runs
    without gradients or autocast, and does nothing in ``eval()`` or after :func:`cortorch.freeze`. An update that
    would store a NaN or an infinity is undone. A circuit calls the ``learn`` of its parts. Anywhere else, as in
    ``nn.Sequential``, you call it, and the module warns if you never do.

    >>> class Counter(PlasticModule):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.register_buffer("total", torch.zeros(()))
    ...     def learn(self, x):
    ...         self.total.add_(x.sum())
    >>> counter = freeze(Counter())
    >>> counter.learn(torch.ones(3))
    >>> counter.total
    tensor(0.)
    """

    skipped: Tensor
    _lowers_its_output = False  # under autocast, as the layer of torch's that it stands in for does
    _untaught: _Untaught | None = None  # from its making until something calls or takes charge of `learn`

    def __init__(self) -> None:
        super().__init__()
        self.frozen = False
        if (learn := getattr(type(self), "learn", None)) and not hasattr(learn, "_always"):
            self._untaught = _Untaught()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "learn" in vars(cls) and not hasattr(vars(cls)["learn"], "_always"):
            is_ours = cls.__module__.startswith("cortorch.")
            cls.learn = _only_while_learning(vars(cls)["learn"], is_ours)  # type: ignore[attr-defined]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if hasattr(type(self), "learn") and self.learning:
            refuse_repeating(self)
            if not torch.compiler.is_compiling():
                self._count_call()
        if self._lowers_its_output or not is_lowered():
            return super().__call__(*args, **kwargs)
        with full_precision():
            return super().__call__(*args, **kwargs)

    def _changes(self) -> int:
        """It grows with every change in place, however that is made."""
        return sum(t._version for t in (*self.buffers(), *self.parameters()) if not t.is_inference())

    def _count_call(self) -> None:
        if (untaught := self._untaught) is not None:
            self._untaught = _Untaught(untaught.calls + 1, untaught.changes if untaught.calls else self._changes())
            self._warn_if_untaught(_MANY_CALLS)

    def _warn_if_untaught(self, least_calls: int) -> None:
        if (untaught := self._untaught) is None or untaught.calls < least_calls:
            return
        del self._untaught
        if untaught.changes == self._changes():
            problem = "it is called in training mode and learns nothing, because nothing calls its learn"
            advice = "A circuit does that for its own parts only, so call learn yourself"
            checks.warn(self, f"{problem}. {advice}. If it is not meant to learn, call cortorch.freeze on it first.")

    def _review(self) -> None:
        self._warn_if_untaught(1)

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._warn_if_untaught(_SOME_CALLS)
        return super().train(mode)

    @property
    def learning(self) -> bool:
        """Whether ``learn`` has any effect: in training mode and not frozen."""
        return self.training and not self.frozen


def check_settings(part: nn.Module) -> None:
    """Before a run: settings may have been changed in place, as by an optimiser, or loaded. It waits for no device."""
    for module in (module for module in part.modules() if isinstance(module, BaseModule)):
        for name, rule in module._SETTINGS.items():
            if (value := getattr(module, name, None)) is None:
                continue
            if not isinstance(value, Tensor):
                rule(module, name, value, first=False)
            elif isinstance(rule, Number) and checks.readable(value) and (rule.above or not value.requires_grad):
                rule.require(module, name, value)  # training may take a value a little past a bound that does no harm
        module._check_together()


def adopt(part: object) -> None:
    """Called by a circuit on a part whose ``learn`` it sees to. The part then never warns that nothing calls that."""
    if isinstance(part, nn.Module):
        vars(part).pop("_untaught", None)


def _set_frozen(model: M, frozen: bool) -> M:
    if isinstance(model, PlasticModule):
        model.frozen = frozen
        model._warn_if_untaught(_SOME_CALLS)
    for child in model.children():
        _set_frozen(child, frozen)
    return model


def freeze(model: M) -> M:
    """Stop every local rule in `model`, whatever its mode, and return it. ``train()`` does not undo this."""
    return _set_frozen(model, True)


def unfreeze(model: M) -> M:
    """Undo :func:`freeze`, so that `model` learns again in training mode, and return it."""
    return _set_frozen(model, False)


def check(model: nn.Module) -> None:
    """Raise if a device skipped a batch since the last check, and warn of a network that is not learning well.

    On the CPU a NaN raises at once. A GPU would have to stop and wait to do that, so it leaves the
    weights alone and counts the batch, and on CUDA a later update warns. The warnings here are of a circuit that has
    collapsed, and of a rule whose ``learn`` nothing calls. This call waits for the device; make it once an epoch.
    """
    for module in model.modules():
        if isinstance(module, BaseModule):
            module._review()
    skips = [f"{name or 'it'} skipped {count}" for name, part in model.named_modules() if (count := take_skips(part))]
    if skips:
        problem = "some batches held a NaN or an infinity, or made a rule diverge, and were not learned"
        raise checks.fail(model, f"{problem} ({'; '.join(skips)}). Check the input and its scale.")
    for part in model.modules():
        if hasattr(part, "learn") and (name := first_nan(part)):  # under torch.compile nothing watches a user's rule
            advice = "Scale the input to a length of about 1, or lower the rate, and start anew."
            raise checks.fail(part, f"its {name} holds a NaN, so its rule has diverged. {advice}")
