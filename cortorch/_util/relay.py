"""Hearing from a device without waiting for it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class Relay:
    """One copy at a time is on its way to the host. Only CUDA can say that it has come, so other GPUs stay silent."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._copy: Tensor | None = None
        self._came: Any = None

    @classmethod
    def of(cls, tensor: Tensor) -> Relay:
        """With the values that `tensor` has now on their way."""
        relay = cls()
        if tensor.device.type in ("cpu", "cuda"):
            relay.poll(tensor)
        else:
            relay._copy = tensor.clone()
        return relay

    def take(self, wait: bool) -> Any:
        """Those values, as ``tolist`` gives them. None if they have not come, and `wait` is off."""
        assert self._copy is not None
        if self._came is not None and wait:
            self._came.synchronize()
        has_come = self._copy.device.type == "cpu" and (self._came is None or self._came.query())
        return self._copy.tolist() if wait or has_come else None

    def poll(self, tensor: Tensor) -> Any:
        """The values that `tensor` had at an earlier poll, as ``tolist`` gives them, or None while none have come."""
        if self._came is not None and not self._came.query():
            return None
        values = None if self._copy is None else self._copy.tolist()
        if tensor.device.type == "cuda":
            self._copy = tensor.to("cpu", non_blocking=True)
            self._came = torch.cuda.current_stream(tensor.device).record_event()
        elif tensor.device.type == "cpu":
            self._copy = tensor.clone()
        return values
