"""Keeping a long run answerable: a progress bar, and a Ctrl-C that waits for the state to be whole."""

from __future__ import annotations

import signal
import sys
import threading
from types import FrameType
from typing import Any, Self

from cortorch._util.progress import progress

_PATIENCE = 2.0  # seconds before a bar appears by itself


class Pace:
    """Within it, Ctrl-C takes effect at the next call of `advance`, or at the end."""

    def __init__(self, steps: int, dt: float, show: bool | None) -> None:
        self._bar: Any = None
        if show or (show is None and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
            style = "{l_bar}{bar}| {n:,.0f}/{total:,.0f} ms [{elapsed}<{remaining}]"
            delay = 0 if show else _PATIENCE
            self._bar = progress(total=steps * dt, desc="simulated", bar_format=style, delay=delay, leave=bool(show))
        self._dt = dt
        self._handler: Any = None
        self._caught: list[FrameType | None] = []

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            self._handler = signal.signal(signal.SIGINT, lambda number, frame: self._caught.append(frame))
        return self

    @property
    def interrupted(self) -> bool:
        return bool(self._caught)

    def show(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(min(steps * self._dt, self._bar.total - self._bar.n))

    def advance(self, steps: int) -> None:
        self.show(steps)
        if self._caught:
            self._handler(signal.SIGINT, self._caught.pop())

    def __exit__(self, kind: object, *details: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        if self._bar is not None:
            self._bar.close()
        if self._caught and kind is None:
            self._handler(signal.SIGINT, self._caught.pop())
