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
