"""When to capture a call, and when its graph is out of date."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cortorch.engine.trace.reach import VOLATILE
from cortorch.engine.trace.watch import Watch

G = TypeVar("G")
_MOST_SLOTS = 64
_IDLE = 50  # calls without a graph's use, after which it may make room for another
_MOST_PATIENCE = 64
_LOOK_AGAIN = 256  # calls after which what was in the way, such as a hook, may be gone


class Slot(Generic[G]):
    """Calls of one form. After `patience` of them it watches what they read, and after as many more it is due."""

    def __init__(self, patience: int = 1) -> None:
        self.patience = patience
        self.calls = 0
        self.last_used = 0
        self.watch: Watch | None = None
        self.graph: G | None = None

    def is_stale(self) -> bool:
        if self.watch is None or not self.watch.changed():
            return False
        self.watch.forgive(VOLATILE)
        return self.watch.changed()

    def give_up(self) -> None:
        """After a capture that failed. It is tried again much later."""
        self.watch = self.graph = None

    def successor(self) -> Slot[G]:
        """A capture costs some plain calls, so settings that keep changing make it wait longer."""
        paid_off = self.calls > 2 * self.patience + 8
        return Slot(1 if paid_off else min(2 * self.patience, _MOST_PATIENCE))


class Slots(Generic[G]):
    """One owner's graphs. Each holds the memory of its call, so there are `most` of them at a time."""

    def __init__(self, owner: object, most: int) -> None:
        self.owner = weakref.ref(owner)  #: a shallow copy of it must not use them
        self.most = most
        self.lock = threading.Lock()  #: a thread that finds it taken uses plain launches
        self._slots: dict[Hashable, Slot[G]] = {}
        self._calls = 0

    def find(self, form: Hashable, look: Callable[[], Watch | None]) -> Slot[G] | None:
        """The slot, if it has a graph that holds or is due to get one.

        `look` watches all else that such a graph freezes. It gives None where no graph is safe.
        """
        if (slot := self._slots.get(form)) is None:
            if len(self._slots) >= _MOST_SLOTS:
                self._slots = {key: each for key, each in self._slots.items() if each.graph is not None}
            slot = self._slots[form] = Slot()
        elif slot.is_stale():
            slot = self._slots[form] = slot.successor()
        slot.calls += 1
        slot.last_used = self._calls = self._calls + 1
        if slot.watch is None:
            slot.watch = look() if slot.calls % _LOOK_AGAIN == slot.patience + 1 else None
            return None
        return slot if slot.graph is not None or (slot.calls > 2 * slot.patience and self._make_room()) else None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle of their owner has none."""
        return type(None), ()

    def _make_room(self) -> bool:
        holders = [slot for slot in self._slots.values() if slot.graph is not None]
        if len(holders) < self.most:
            return True
        oldest = min(holders, key=lambda slot: slot.last_used)
        if self._calls - oldest.last_used > _IDLE:
            oldest.graph = None
        return oldest.graph is None
