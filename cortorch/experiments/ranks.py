"""The process group of a command started by torchrun."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from cortorch._util import checks as check
from cortorch._util.ranks import RankLostError, start_group
from cortorch.distributed import rank, world_size
from cortorch.engine.device import resolve
from cortorch.engine.work import Work

_PEER_GONE = re.compile(
    "connection (closed|reset|refused)|broken pipe|remote process exited|ncclRemoteError|read error|failed to recv",
    re.I,
)


def is_first_rank() -> bool:
    """Whether this process is the one that writes, also before it has joined the others."""
    if dist.is_available() and dist.is_initialized():
        return rank() == 0
    return not are_several() or int(os.environ.get("RANK", 0)) == 0


def are_several() -> bool:
    """Whether torchrun has started several ranks, also before they have joined."""
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def own_device(name: str, work: Callable[[], Work]) -> torch.device:
    """This rank's device. Each rank on a machine needs a GPU of its own."""
    local = int(os.environ.get("LOCAL_RANK", 0))
    ranks = max(int(os.environ.get("LOCAL_WORLD_SIZE", 1)), local + 1)
    gpus = torch.cuda.device_count() if ranks > 1 else 0
    if ranks > 1 and name.startswith("cuda:"):
        advice = "Use --device cuda, which gives each its own, and choose among GPUs with CUDA_VISIBLE_DEVICES."
        raise check.fail("device", f"all {ranks} ranks would run on {name}. {advice}")
    if ranks > gpus > 0 and name in ("auto", "cuda"):
        problem = f"there are {ranks} ranks on this machine and only {gpus} GPU{'s' * (gpus > 1)}"
        if name == "cuda":
            raise check.fail("device", f"{problem}. Use --nproc-per-node {gpus}, or --device cpu.")
        if local == 0:
            check.warn("device", f"{problem}. Using the CPU; --nproc-per-node {gpus} may use the GPU.")
        return torch.device("cpu")
    return resolve(name, work, local)


def _explained(error: RuntimeError) -> Exception | None:
    """A failure of the ranks' communication, with its own words. None for any other error."""
    text = " ".join(str(error).split())
    if not (isinstance(error, dist.DistError) or re.search("gloo|nccl", text, re.I)):
        return None
    if _PEER_GONE.search(text):
        return RankLostError(f"another rank stopped. Run the same command with --resume to go on. ({text})")
    return RankLostError(f"the ranks could not communicate: {text}")


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other ranks, if torchrun started any. Without NCCL, gloo carries a GPU's tensors too."""
    if not are_several() or dist.is_initialized():
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    try:
        start_group("cpu:gloo,cuda:nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo")
        yield
    except RuntimeError as error:
        if isinstance(error, RankLostError) or (explained := _explained(error)) is None:
            raise
        raise explained from error
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def highest(value: int) -> int:
    """The largest `value` of any rank. All ranks wait here for each other."""
    if world_size() == 1:
        return value
    shared = torch.tensor(value)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return int(shared)


def from_all(value: Any) -> list[Any]:
    """Each rank's `value`, in order."""
    if world_size() == 1:
        return [value]
    values = [None] * world_size()
    dist.all_gather_object(values, value)
    return values
