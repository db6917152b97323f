"""Noticing, in a few microseconds, that something which a trace read has changed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from itertools import chain, repeat
from operator import call, getitem, iadd, is_
from typing import Any

MISSING = object()


def _alike(now: Any, then: Any) -> bool:
    return now is then or (type(now) is type(then) and type(now) in (int, float, str) and now == then)


class Watch:
    """Each method notes something as it is now. The lists lie side by side, so that `changed` runs no Python loop."""

    def __init__(self) -> None:
        self.unknown = False  #: the trace read something that cannot be watched, such as a file or the clock
        self.refreshers: list[Callable[[], None]] = []  #: to be called before each call of a kernel
        self._entries: dict[tuple[int, str], tuple[Mapping[str, Any], str, Any]] = {}
        self._attributes: list[tuple[object, str, Any]] = []
        self._contents: list[tuple[Collection[Any], list[Any]]] = []
        self._lengths: dict[int, tuple[Collection[Any], int]] = {}
        self._empty: list[Collection[Any]] = []
        self._dicts: list[dict[str, Any]] = []
        self._copies: list[dict[str, Any]] = []
        self._readers: list[Callable[[], object]] = []
        self._readings: list[object] = []

    def entry(self, owner: object, space: Mapping[str, Any], key: str) -> None:
        """`key` must keep its object in `space`, which is the namespace of `owner`."""
        self._entries[id(owner), key] = space, key, space[key]

    def attribute(self, owner: object, name: str) -> None:
        self._attributes.append((owner, name, getattr(owner, name, MISSING)))

    def length(self, owner: object, space: Collection[Any]) -> None:
        self._lengths[id(owner)] = space, len(space)

    def contents(self, items: Collection[Any]) -> None:
        """It must keep the very same objects, in their order."""
        if items:
            self.length(items, items)
            self._contents.append((items, list(items)))
        else:
            self._empty.append(items)

    def equal(self, space: dict[str, Any]) -> None:
        """Its values must stay equal, which is the quickest to find out."""
        if space:
            self._dicts.append(space)
            self._copies.append(space.copy())
        else:
            self._empty.append(space)

    def reading(self, read: Callable[[], object]) -> None:
        """`read` must go on giving an equal value."""
        self._readings.append(read())
        self._readers.append(read)

    def forgive(self, keys: Iterable[str]) -> None:
        """Take the present values of these keys for the ones that were noted."""
        for space, copy in zip(self._dicts, self._copies, strict=True):
            copy.update({key: space[key] for key in keys if key in space})
        self._values = _values_of(self._copies)

    def absorb(self, others: Iterable[Watch]) -> Watch:
        """Watch all that the `others` do too, which is quicker than asking each. It returns itself."""
        for other in others:
            self.unknown |= other.unknown
            for name, own in vars(self).items():
                if isinstance(own, list | dict):
                    (own.extend if isinstance(own, list) else own.update)(vars(other)[name])
        # What several of them watch is compared once, with what the last has seen.
        self._dicts, self._copies = map(
            list, _columns({id(a): (a, b) for a, b in zip(self._dicts, self._copies, strict=True)}.values(), 2)
        )
        self._empty = list({id(each): each for each in self._empty}.values())
        self._attributes = list(
            {(id(owner), name): (owner, name, value) for owner, name, value in self._attributes}.values()
        )
        return self.ready()

    def ready(self) -> Watch:
        """Call it once all is noted. It returns itself."""
        self._spaces, self._keys, values = _columns(self._entries.values(), 3)
        self._owners, self._names, attributes = _columns(self._attributes, 3)
        self._views, contents = _columns(self._contents, 2)
        self._sized, self._sizes = _columns(self._lengths.values(), 2)
        self._objects = (*values, *attributes, *chain.from_iterable(contents))
        self._values = _values_of(self._copies)
        return self

    def changed(self) -> bool:
        try:
            if any(self._empty) or tuple(map(len, self._sized)) != self._sizes:
                return True
            if _values_of(self._dicts) != self._values:
                return True
            objects = [
                *map(getitem, self._spaces, self._keys),
                *map(getattr, self._owners, self._names, repeat(MISSING)),
                *chain.from_iterable(self._views),
            ]
            if len(objects) != len(self._objects):
                return True
            same = all(map(is_, objects, self._objects)) or all(map(_alike, objects, self._objects))
            return not same or list(map(call, self._readers)) != self._readings
        except Exception:  # a name is gone, or what has taken a number's place cannot be compared with it
            return True

    def stale(self) -> bool:
        """Whether a trace from before may no longer hold."""
        return self.unknown or self.changed()


def _values_of(dicts: list[dict[str, Any]]) -> list[Any]:
    return reduce(iadd, map(dict.values, dicts), [])


def _columns(rows: Collection[tuple[Any, ...]], count: int) -> list[tuple[Any, ...]]:
    return list(zip(*rows, strict=True)) if rows else [()] * count
