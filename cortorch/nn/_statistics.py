"""The batch statistics that a rule learns from: gathered over small batches, and over ranks."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
import torch.distributed as dist
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch._util.random import Device
from cortorch._util.ranks import world_size
from cortorch.functional.statistics import Moments, correlation, merge_moments, moments, shift_moments
from cortorch.nn._finite import accept, count_skips, report_skips
from cortorch.nn.base import BaseModule


class Kernels(Protocol):
    """A GPU's own versions of the functions here."""

    def covers(self, waiting: Moments, pre: Tensor) -> bool: ...
    def moments(self, pre: Tensor, post: Tensor) -> Moments: ...
    def pool(self, waiting: Moments, batch: Moments, skipped: Tensor, min_samples: int) -> tuple[Tensor, Moments]: ...
    def correlation(self, of: Moments) -> Tensor: ...


class Gathering(NamedTuple):
    """How a circuit wants its rules' statistics taken. A user's `learn` lies between, so it cannot be an argument."""

    kernels: Kernels | None = None
    earlier: dict[nn.Module, Moments] | None = None  #: the pieces so far of a batch that comes in pieces
    more_to_come: bool = False  #: whether to keep this piece there too, and make no update yet
    unit_contrast: bool = False  #: whether each row of the input is known to have a mean square of 1 at most


class _Now(threading.local):  # torch.compile can follow this, and no ContextVar
    gathering = Gathering()


_now = _Now()


def _over_ranks(local: Moments) -> Moments:
    """One all-reduce of raw sums, in float64 so that taking the means out again loses nothing."""
    wide = Moments(*map(as_float64, local))
    raw = shift_moments(wide, wide.pre_mean, wide.post_mean, wide.samples)
    raw = raw._replace(pre_mean=raw.pre_mean * raw.samples, post_mean=raw.post_mean * raw.samples)
    flat = torch.cat([part.flatten() for part in raw])
    dist.all_reduce(flat)
    pieces = flat.split([part.numel() for part in raw])
    total = Moments(*(piece.view_as(part) for piece, part in zip(pieces, raw, strict=True)))
    size = total.samples.clamp(min=1)
    total = total._replace(pre_mean=total.pre_mean / size, post_mean=total.post_mean / size)
    total = shift_moments(total, total.pre_mean, total.post_mean, -total.samples)
    return Moments(*(part.to(local.cross) for part in total))


class BatchStatistics(BaseModule):
    """Moments that wait, in ``state_dict``, until they cover `min_samples`."""

    samples: Tensor
    skipped: Tensor

    def __init__(self, pre: int, post: int, min_samples: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.min_samples = check.count("learning rule", "min_samples", min_samples)
        sizes = [(), (pre,), (post,), (pre,), (post,), (post, pre)]
        for name, size in zip(Moments._fields, sizes, strict=True):
            self.register_buffer(name, torch.zeros(size, device=device, dtype=dtype))
        count_skips(self, device)

    def _waiting(self) -> Moments:
        return Moments(*(getattr(self, name) for name in Moments._fields))

    def reset(self) -> None:
        for part in self._waiting():
            part.zero_()

    def forward(self, pre: Tensor, post: Tensor) -> tuple[Tensor, Moments]:
        """Add a batch. Returns whether there are now enough samples, and their moments; enough are used up."""
        waiting = self._waiting()
        wide = torch.promote_types(pre.dtype, torch.float32)
        kernels, earlier, more_to_come, _ = _now.gathering
        kernels = kernels if kernels is not None and kernels.covers(waiting, pre) else None
        batch = (kernels.moments if kernels else moments)(pre.to(wide), post.to(wide))
        if earlier is not None:
            batch = merge_moments(earlier.pop(self), batch) if self in earlier else batch
            if more_to_come:
                earlier[self] = batch
                return torch.zeros_like(batch.samples, dtype=torch.bool), batch
        if world_size() > 1:
            batch = _over_ranks(batch)
        if kernels:
            pooled = kernels.pool(waiting, batch, self.skipped, self.min_samples)
            report_skips(self, self.skipped, "learning rule")
            return pooled
        good = accept(self, batch.pre_square, batch.post_square, owner="learning rule")
        batch = Moments(*(torch.where(good, part, 0.0) for part in batch))
        total = merge_moments(Moments(*(part.to(wide) for part in waiting)), batch)
        ready = total.samples >= self.min_samples
        for stored, part in zip(waiting, total, strict=True):
            stored.copy_(torch.where(ready, 0.0, part))
        return ready, total

    def correlation(self, of: Moments) -> Tensor:
        """Pearson's r as (post, pre), from what a call returned."""
        if (kernels := _now.gathering.kernels) is not None and kernels.covers(of, of.post_mean):
            return kernels.correlation(of)
        return correlation(of)


def has_unit_contrast() -> bool:
    return _now.gathering.unit_contrast


@contextmanager
def gathering(**changes: Any) -> Iterator[None]:
    """Inside this, every rule takes its statistics with these fields of `Gathering` changed."""
    before = _now.gathering
    _now.gathering = before._replace(**changes)
    try:
        yield
    finally:
        _now.gathering = before
