"""How far the host runs ahead of the GPU. Ctrl-C has to sit out all that is queued."""

from __future__ import annotations

from collections import deque
from typing import Any

import torch

from cortorch.engine.cuda import launch

_MOST_STEPS = 256  # in a stretch, in case the network should suddenly fire far more


class Lead:
    """At most two stretches of steps are queued. Each is to last `launch.LONGEST`, by the GPU's own clock."""

    def __init__(self, device: torch.device, stretch: int) -> None:
        self.device = device
        self.stretch = min(stretch, _MOST_STEPS)
        self.begin()

    def begin(self) -> None:
        """At the start of a call. One of less than three stretches never waits."""
        self._open = 0
        self._marks: deque[tuple[Any, int]] = deque()  # an event at the end of each stretch, and its steps

    def queued(self, steps: int) -> None:
        self._open += steps
        if self._open < self.stretch:
            return
        event = torch.cuda.Event(enable_timing=True)
        event.record(torch.cuda.current_stream(self.device))
        self._marks.append((event, self._open))
        self._open = 0
        if len(self._marks) == 3:
            (began, _), (ended, length) = self._marks.popleft(), self._marks[0]
            ended.synchronize()
            seconds = max(began.elapsed_time(ended) / 1000 / length, 1e-9)
            self.stretch = min(max(int(launch.LONGEST / seconds), 1), _MOST_STEPS)
