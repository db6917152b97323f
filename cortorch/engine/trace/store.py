"""Keeping parts' traces from call to call. Each is made again only when something that it read has changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from cortorch.engine.trace.attempt import Outcome, traced
from cortorch.engine.trace.reach import VOLATILE
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.engine.trace.watch import Watch

T = TypeVar("T")
_noted: ContextVar[list[Watch] | None] = ContextVar("noted", default=None)


class _Entry(NamedTuple):
    part: nn.Module
    conditions: Hashable  #: all else that its trace depends on
    outcome: Outcome[Any]


class Traces:
    """A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, _Entry] = {}

    @contextmanager
    def noting(self) -> Iterator[list[Watch]]:
        """It gives the watches of the traces that this thread gets within it."""
        token = _noted.set(watches := list[Watch]())
        try:
            yield watches
        finally:
            _noted.reset(token)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(
        self,
        place: Hashable,
        part: nn.Module,
        conditions: Hashable,
        trace: Callable[[], T],
        learned: frozenset[int] = frozenset(),
        anew: bool = False,
    ) -> T:
        """What `trace` gives, or an UntraceableError. `learned` is from `places_of`. `anew` trusts no old trace."""
        entry, kind = self.entries.get(place), type(part).__name__
        known = entry.outcome if entry is not None and entry.part is part else None
        if entry is None or known is None or anew or entry.conditions != conditions or _is_stale(known):
            entry = self.entries[place] = _Entry(part, conditions, traced(kind, part, trace, known and known.result))
        if entry.outcome.result is None:
            raise UntraceableError(entry.outcome.refusal)
        if entry.outcome.read and learned & places_of(entry.outcome.read):
            why = "it computes with a tensor that learning changes in each step. Read it from `s`, as in s.weight"
            raise UntraceableError(f"{kind} cannot be traced: {why}")
        if (noted := _noted.get()) is not None:
            noted.append(entry.outcome.watch)
        return entry.outcome.result

    def refresh(self, place: Hashable) -> None:
        """Before a call of a kernel: on a device, work out again what follows from tensors of settings."""
        for refresh in self.entries[place].outcome.watch.refreshers:
            refresh()


def _is_stale(outcome: Outcome[Any]) -> bool:
    """Code that was refused may print or count, so it is run with symbols again only if something has changed."""
    outcome.watch.forgive(VOLATILE)
    return outcome.watch.changed() if outcome.result is None else outcome.watch.stale()


def places_of(tensors: Iterable[Tensor]) -> frozenset[int]:
    """Where they lie."""

    def place_of(tensor: Tensor) -> int:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.numel()
        return tensor.untyped_storage().data_ptr() if is_plain else id(tensor)

    return frozenset(map(place_of, tensors))
