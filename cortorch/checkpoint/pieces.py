"""Checkpoints of networks that are dealt out to ranks.

Each rank writes what it holds to a file of its own, beside the checkpoint. Then rank 0 writes the checkpoint itself,
which names those files. Until that moment the old checkpoint and its files stand. Any number of ranks can read
it: each goes through the files one by one, and keeps the synapses that it needs.
"""

from __future__ import annotations

import glob
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torch import nn

from cortorch._util import ranks
from cortorch._util.locks import TakenError, locked
from cortorch.circuits import Network
from cortorch.circuits._spiking import partition
from cortorch.circuits.network import parts_of
from cortorch.distributed import rank, world_size


def networks(module: nn.Module) -> list[Network]:
    return [part for part in module.modules() if isinstance(part, Network)]


def is_partitioned(module: nn.Module) -> bool:
    return any(net.dealt is not None for net in networks(module))


@contextmanager
def locked_by_rank_0(path: Path) -> Iterator[None]:
    """If it cannot have the lock, every rank raises."""
    with ExitStack() as stack:
        try:
            if rank() == 0:
                stack.enter_context(locked(path))
        except (TakenError, OSError):
            ranks.from_first([True])
            raise
        if ranks.from_first([False])[0]:
            raise TakenError(f"{path}: rank 0 cannot write it.")
        yield


def write_together(path: Path, write_own: Callable[[Path], None], write_index: Callable[[list[str]], None]) -> None:
    (token,) = ranks.from_first([secrets.randbits(32)])
    names = [f"{path.name}.{token:08x}.rank{number}" for number in range(world_size())]
    write_own(path.with_name(names[rank()]))
    ranks.from_first([0])  # all pieces are whole
    if rank() == 0:
        write_index(names)
        remove_stale(path, names)
    ranks.from_first([0])


def remove_stale(path: Path, current: list[str]) -> None:
    for piece in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.rank[0-9]*"):
        if piece.name not in current:
            piece.unlink(missing_ok=True)


def read_together(path: Path, names: list[str], read_one: Callable[[Path], nn.Module]) -> nn.Module:
    """The module whose pieces have these `names`, with this rank's part of each network that is dealt out."""
    if not names or any(Path(name).name != name for name in names):
        raise ValueError("the names of its pieces are not plain file names")
    ranks.join()
    modules = []
    for name in names:
        if not path.with_name(name).is_file():
            raise ValueError(f"its piece {name} is missing. A checkpoint from several ranks is copied with its pieces")
        modules.append(read_one(path.with_name(name)))
        for net in networks(modules[-1]):
            if net.distributed:
                partition.narrow(parts := parts_of(net), partition.own_shard(parts))
    for pieces in zip(*map(networks, modules), strict=True):
        if pieces[0].distributed:
            shard = partition.own_shard(parts_of(pieces[0]))
            partition.merge(list(map(parts_of, pieces)), shard)
            pieces[0].dealt = shard and shard._asdict()
    return modules[0]
