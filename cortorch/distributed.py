"""Learning across the processes of ``torch.distributed``.

Once a process group exists, the rules that learn from batch statistics sum them over all ranks, as
``SyncBatchNorm`` does. Every rank must then make the same calls in training mode; a shard may be empty.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch.distributed as dist

__all__ = ["local", "rank", "shard", "world_size"]

_alone: ContextVar[bool] = ContextVar("alone", default=False)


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
