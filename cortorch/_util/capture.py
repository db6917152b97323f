"""What code must mind while a CUDA graph is being captured, whether by `engine.replay` or by a user.

Nothing runs in a capture. A replay repeats the device's work, with the same numbers and addresses, and no Python.
"""

from __future__ import annotations

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from cortorch._util import checks as check

T = TypeVar("T")
GRAPHS = "_graphs"  #: the attribute in which a circuit has its own
_kept_for_good: dict[int, object] = {}  # for users' graphs, whose end cannot be known


class Notes(NamedTuple):
    """What one of our own graphs needs beside the device's work."""

    kept: list[object]
    afterwards: list[Callable[[], object]]


class _Now(threading.local):
    notes: Notes | None = None


_now = _Now()


def capturing() -> bool:
    if torch.compiler.is_compiling():
        return False
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """Around a capture of our own."""
    _now.notes = Notes([], [])
    try:
        yield _now.notes
    finally:
        _now.notes = None


def keep(small: T) -> T:
    """Return `small`, whose tensors a graph that is being captured may go on reading."""
    if _now.notes is not None:
        _now.notes.kept.append(small)
    elif capturing():
        _kept_for_good[id(small)] = small
    return small


def cached(store: dict[str, Any], name: str, key: object, make: Callable[[], T]) -> T:
    """What `make` gave for this `key`. What it makes in a capture has no values yet, so that is not stored."""
    found = store.get(name)
    if found is None or found[0] != key:
        found = key, make()
        if not capturing():
            store[name] = found
    return keep(found[1])


def afterwards(action: Callable[..., object], *args: object) -> None:
    """The host's part of a call: done now, or after each replay of our own graph. A user's graph goes without.

    It should not refer to the circuit, or that will outlive its last use until Python collects the cycle.
    """
    if _now.notes is not None:
        _now.notes.afterwards.append(partial(action, *args))
    elif not capturing():
        action(*args)


class DeviceCount(NamedTuple):
    """A count that a user's graph advances without the host."""

    tensor: Tensor
    offset: int
    at_capture: int

    def __int__(self) -> int:
        return self.at_capture if capturing() else int(self.tensor) + self.offset


class _FromDevice:
    def __get__(self, owner: Any, kind: type) -> Any:
        return self if owner is None else int(owner.device_count)


def count() -> int:
    """A class attribute. An instance's own number hides it, except from `leave_to_device` until it is next set."""
    return cast(int, _FromDevice())


def leave_to_device(owner: object, name: str, counted: DeviceCount) -> None:
    vars(owner).pop(name, None)
    vars(owner)["device_count"] = counted


@contextmanager
def no_collection() -> Iterator[None]:
    """Python's collector may run anyone's code at any moment, which neither a capture nor a trace should meet."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def can_look(tensor: Tensor) -> bool:
    """Whether the host can read its values, if need be by waiting for a device."""
    if tensor.device.type == "cpu" or torch.compiler.is_compiling():
        return check.readable(tensor)
    return check.has_values(tensor) and not capturing()
