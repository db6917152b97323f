"""What the runs of a sweep share, such as their data."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_made: ContextVar[dict[Hashable, Any] | None] = ContextVar("made", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    token = _made.set({})
    try:
        yield
    finally:
        _made.reset(token)


def once(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gives. Within `remembering` it is made once for each key, so nobody may change it."""
    if (made := _made.get()) is None:
        return make()
    if key not in made:
        made[key] = make()
    return made[key]
