"""Noticing, in a few microseconds, that anything has changed which a trace may have read."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Collection, Iterable, Sequence
from itertools import chain, starmap
from operator import attrgetter, is_
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_MOST = 5000  # objects. What can reach more is traced anew for every call.
_LARGEST = 2**18  # values of a setting that are compared. A larger one is known to change by its version alone.
_LIBRARIES = {*sys.stdlib_module_names, "cortorch", "numpy", "scipy", "torch"}
_NOT_ENTERED = {"_cache", "_fast_state", *vars(nn.Module())}
_PLAIN = (int, float, str, bytes, type(None))
_CONTENTS, _VERSION = attrgetter("cell_contents"), attrgetter("_version")


def _from_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None) or ""
    return name.partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


class Watch:
    """A module's attributes and classes, and the globals and closures that its methods name.

    Args:
        module: what is watched.
        apart: objects that are watched only for being replaced.
        moving: tensors whose values may change freely, because a kernel reads them where they lie.
        versioned: tensors whose values are too many to compare.
        code: whether to look into the module's classes.
    """

    def __init__(
        self,
        module: nn.Module,
        apart: Iterable[object] = (),
        moving: Iterable[Tensor] = (),
        versioned: Iterable[Tensor] = (),
        code: bool = True,
    ) -> None:
        self._dicts: list[dict[Any, Any]] = []  # whose values are compared
        self._entries: list[tuple[Any, Any]] = []  # a dict and a key, whose object must stay the same one
        self._views: list[Collection[Any]] = []  # whose objects must all stay the same ones
        self._cells: list[CellType] = []
        self._tensors: list[Tensor] = list(moving)
        self._versioned: list[Tensor] = [tensor for tensor in versioned if not tensor.is_inference()]
        self._tensors += self._versioned
        self._arrays: list[np.ndarray] = []
        self._seen = {id(thing): thing for thing in (*apart, *self._tensors, *versioned)}
        self._code = code
        self._enter(module)
        self.boundless = len(self._seen) > _MOST
        self._seen.clear()
        self._copies = [own.copy() for own in self._dicts]
        self._objects, self._marks = self._look()

    def absorb(self, others: Sequence[Watch]) -> Watch:
        """Watch all that the `others` do too, which is quicker than asking each. It returns itself."""
        for name, own in vars(self).items():
            if isinstance(own, list):
                own += [item for other in others for item in vars(other)[name]]
        self.boundless |= any(other.boundless for other in others)
        self._objects, self._marks = self._look()
        return self

    def _look(self) -> tuple[list[Any], list[Any]]:
        objects = [*chain.from_iterable(self._views), *starmap(dict.get, self._entries), *map(_CONTENTS, self._cells)]
        marks = [*map(Tensor.data_ptr, self._tensors), *map(_VERSION, self._versioned)]
        marks += map(np.ndarray.tobytes, self._arrays)
        return objects, marks

    def changed(self) -> bool:
        objects, marks = self._look()
        if marks != self._marks or len(objects) != len(self._objects) or not all(map(is_, objects, self._objects)):
            return True
        try:
            return self._dicts != self._copies
        except (RuntimeError, ValueError):  # an array has taken a number's place
            return True

    def stale(self) -> bool:
        """Whether a trace from before may no longer hold."""
        return self.boundless or self.changed()

    def _enter(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN) or id(thing) in self._seen or len(self._seen) > _MOST:
            return
        self._seen[id(thing)] = thing
        if isinstance(thing, Tensor):
            self._enter_tensor(thing)
        elif isinstance(thing, np.ndarray):
            self._arrays += [thing] if thing.size <= _LARGEST else []
        elif isinstance(thing, dict | list | set | tuple):
            items = thing.values() if isinstance(thing, dict) else thing
            self._views += [] if isinstance(thing, tuple) else [items]
            self._enter_all(items)
        elif isinstance(thing, MethodType):
            self._enter_all([thing.__self__, thing.__func__])
        elif isinstance(thing, property):
            self._enter(thing.fget)
        elif isinstance(thing, staticmethod | classmethod):
            self._enter(thing.__func__)
        elif isinstance(thing, functools.partial):
            self._enter_all([thing.func, thing.args, thing.keywords])
        elif isinstance(thing, FunctionType):
            self._enter_function(thing)
        elif isinstance(thing, type):
            self._enter_class(thing)
        elif hasattr(thing, "__dict__") and not isinstance(thing, ModuleType):
            self._enter_object(thing)

    def _enter_all(self, things: Iterable[Any]) -> None:
        for thing in list(things):
            self._enter(thing)

    def _enter_tensor(self, tensor: Tensor) -> None:
        if tensor.layout != torch.strided or type(tensor) not in (Tensor, nn.Parameter):
            return
        self._tensors.append(tensor)
        self._versioned += [] if tensor.is_inference() else [tensor]
        if tensor.is_cpu and 0 < tensor.numel() <= _LARGEST and tensor.dtype != torch.bfloat16:
            self._arrays.append(tensor.detach().numpy())  # a change through .data leaves the version as it is

    def _enter_object(self, thing: Any) -> None:
        attributes = vars(thing)
        self._dicts.append(attributes)
        if isinstance(thing, nn.Module):
            self._enter(attributes["_buffers"])
            self._enter(attributes["_parameters"])
            self._dicts += [attributes[name] for name in ("_modules", "_forward_hooks", "_forward_pre_hooks")]
            self._enter_all(attributes["_modules"].values())
        for name, value in list(attributes.items()):
            if name not in _NOT_ENTERED and not isinstance(value, _PLAIN):
                self._entries.append((attributes, name))
                self._enter(value)
        self._enter(type(thing))

    def _enter_class(self, cls: type) -> None:
        for base in cls.__mro__ if self._code else ():
            if not _from_library(base):
                self._views.append(vars(base).values())
                self._enter_all(value for name, value in vars(base).items() if not name.startswith("__"))

    def _enter_function(self, function: FunctionType) -> None:
        if _from_library(function):
            return
        names = _names(function.__code__)
        spaces = [function.__globals__]
        for space in spaces:
            for name in names & space.keys():
                self._entries.append((space, name))
                value = space[name]
                if not isinstance(value, ModuleType):
                    self._enter(value)
                elif not _from_library(value) and not any(vars(value) is known for known in spaces):
                    spaces.append(vars(value))  # as in `settings.RATE`
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                self._enter(cell.cell_contents)
                self._cells.append(cell)
        self._enter_all([function.__defaults__, function.__kwdefaults__])
