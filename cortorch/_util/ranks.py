"""The processes of ``torch.distributed``, and what they say to each other through gloo, on the CPU."""

from __future__ import annotations

import atexit
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

PATIENCE = timedelta(seconds=45)  #: for a rank that falls silent during a run
_alone: ContextVar[bool] = ContextVar("alone", default=False)
_gloo: dict[Any, Any] = {}


class RankLostError(RuntimeError):
    """Another rank stopped, so this one cannot go on."""


def world_size() -> int:
    """The number of ranks that learn together: 1 without a process group, or inside :func:`local`."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() and not _alone.get() else 1


def rank() -> int:
    """This process's place among those ranks."""
    return dist.get_rank() if world_size() > 1 else 0


def shard(size: int) -> slice:
    """This rank's part of a batch of `size`. The parts differ in length by at most one."""
    return slice(size * rank() // world_size(), size * (rank() + 1) // world_size())


@contextmanager
def local() -> Iterator[None]:
    """Let this rank learn from its own batches alone, to train a different network on each rank."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def start_group(backend: str) -> None:
    # Imported later, as a custom operator's first call does, this keeps the group alive in default arguments.
    # Its threads would then outlive `destroy_process_group`, and can abort the process as Python exits.
    importlib.import_module("torch.distributed.nn")
    dist.init_process_group(backend)


def join() -> None:
    """Join the other ranks, if torchrun started any and the program has not done so itself."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        start_group("gloo")
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)


def _group() -> Any:
    if "gloo" in dist.get_backend():
        return None
    if dist.group.WORLD not in _gloo:
        _gloo[dist.group.WORLD] = dist.new_group(backend="gloo")
    return _gloo[dist.group.WORLD]


def _finish(start: Callable[[], Any], patient: bool) -> None:
    try:
        work = start()
        work.wait() if patient else work.wait(PATIENCE)
    except RuntimeError as error:
        raise RankLostError(
            f"another rank stopped or does not answer. The last checkpoint is whole. ({error})"
        ) from None


def gather(values: Tensor, patient: bool = False) -> Tensor:
    """Every rank's `values`, stacked. A `patient` call waits as long as the process group allows."""
    found = values.new_empty(world_size(), *values.shape)
    _finish(lambda: dist.all_gather(list(found), values, _group(), async_op=True), patient)
    return found


def total(values: Tensor) -> None:
    """Replace `values` by their sum over the ranks."""
    _finish(lambda: dist.all_reduce(values, group=_group(), async_op=True), patient=False)


def from_first(numbers: list[int]) -> list[int]:
    """Rank 0's `numbers`. All ranks wait here for each other."""
    return gather(torch.tensor(numbers, dtype=torch.int64, device="cpu"), patient=True)[0].tolist()


class Exchange:
    """Lists of any length from every rank, mostly in one message each."""

    def __init__(self) -> None:
        self.room = 256

    def __call__(self, values: np.ndarray, flags: int) -> tuple[np.ndarray, int]:
        """All ranks' `values` end to end, and the union of their `flags`."""
        while True:
            message = np.zeros(2 + self.room, np.int64)
            message[:2] = len(values), flags
            message[2 : 2 + len(values)] = values[: self.room]
            rows = gather(torch.from_numpy(message)).numpy()
            longest, room = int(rows[:, 0].max()), self.room
            self.room = max(2 * longest, room - room // 64, 256)
            if longest <= room:
                return np.concatenate([row[2 : 2 + row[0]] for row in rows]), int(np.bitwise_or.reduce(rows[:, 1]))
