"""How many threads a Numba kernel may use."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numba
import torch

_parent = os.getpid()
_pool_in_use = threading.Lock()


@contextmanager
def team(jobs: int) -> Iterator[int]:
    """The threads for `jobs` independent jobs, following ``torch.get_num_threads``.

    A caller that gets 1 must keep out of Numba's pool. That pool does not survive a fork, as into a
    DataLoader worker, and on some platforms it aborts when two Python threads enter it at once.
    """
    wanted = torch.get_num_threads()
    threads = min(wanted, jobs, numba.config.NUMBA_NUM_THREADS)
    in_child = os.getpid() != _parent or torch.utils.data.get_worker_info() is not None
    if threads <= 1 or in_child or not _pool_in_use.acquire(blocking=False):
        yield 1
        return
    before = numba.get_num_threads()
    try:
        numba.set_num_threads(threads)
        yield threads
    finally:
        numba.set_num_threads(before)
        if torch.get_num_threads() != wanted:  # starting the pool resets OpenMP's count, which torch shares
            torch.set_num_threads(wanted)
        _pool_in_use.release()
