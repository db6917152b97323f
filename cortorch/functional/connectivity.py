"""Who reaches whom in a spiking projection, and how late."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from cortorch._util.capture import capturing
from cortorch.functional.sheets import Windows
from cortorch.functional.time import to_steps

T = TypeVar("T")
#: How weights lie. All pairs are a matrix, target by target in "rows" or source by source in "columns", and need no
#: indices. Nor do "windows" between sheets. Any other wiring is "listed".
Layout = Literal["rows", "columns", "windows", "listed"]
_PIECE = 2**18  # synapses that are worked on at once


class Timing(NamedTuple):
    """A summary of the delays, in steps."""

    shortest: int
    longest: int
    reach: Tensor  #: (in_features,) each source's longest delay, on the CPU
    checksum: int  #: differs if any delay does


class Sources(NamedTuple):
    """Each synapse's source. Synapses that are sorted by it hold only where each source's begin."""

    values: Tensor  #: (synapses,), or if sorted (sources + 1,)
    is_sorted: bool
    synapses: int

    def each(self) -> Tensor:
        """(synapses,)"""
        if not self.is_sorted:
            return self.values
        numbers = torch.arange(len(self.values) - 1, dtype=torch.int32, device=self.values.device)
        return numbers.repeat_interleave(self.values.diff(), output_size=self.synapses)

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """Consecutive slices of the synapses, each with its sources, so that large wiring is never copied whole."""
        for first in range(0, self.synapses, _PIECE):
            part = slice(first, min(first + _PIECE, self.synapses))
            if self.is_sorted:
                counts = self.values.clamp(part.start, part.stop).diff()
                yield part, torch.arange(len(counts), device=counts.device).repeat_interleave(counts)
            else:
                yield part, self.values[part].long()


class Connectivity(NamedTuple):
    sources: int
    targets: int
    pre: Sources
    post: Tensor  #: (synapses,). It and `pre` are empty unless the layout is listed.
    delays: Tensor  #: in ms, (synapses,) or one for all. It may want a gradient.
    dt: float
    timing: Timing
    derived: dict[str, object]  #: each back end's own tables, for as long as the rest stays the same
    layout: Layout = "listed"
    windows: Windows | None = None
    takes_largest: bool = False  #: whether a target gets the largest of what an on_step sends, and not the sum

    @property
    def is_matrix(self) -> bool:
        return self.layout in ("rows", "columns")

    @property
    def shares_weights(self) -> bool:
        return self.windows is not None and self.windows.outline.shared

    @property
    def is_convolution(self) -> bool:
        return self.shares_weights and not self.takes_largest

    @property
    def synapses(self) -> int:
        if self.windows:
            return self.windows.synapses
        return len(self.post) if self.layout == "listed" else self.sources * self.targets

    def matrix(self, weights: Tensor) -> Tensor:
        """A matrix's weights (synapses,) as a view (sources, targets)."""
        return weights.view(self.targets, -1).T if self.layout == "rows" else weights.view(self.sources, -1)

    def ends(self, synapses: Tensor) -> tuple[Tensor, Tensor]:
        """The sources and the targets of a few synapses, all on the CPU."""
        if self.windows:
            sides = self.windows.indices("source", synapses.device), self.windows.indices("target", synapses.device)
            return sides[0][synapses].long(), sides[1][synapses].long()
        if self.layout == "rows":
            return synapses % self.sources, synapses // self.sources
        if self.layout == "columns":
            return synapses // self.targets, synapses % self.targets
        there, pre = synapses.to(self.post.device), self.pre.values
        sources = torch.searchsorted(pre, there.to(pre.dtype), right=True) - 1 if self.pre.is_sorted else pre[there]
        return sources.long().cpu(), self.post[there].long().cpu()

    def unwired(self) -> Connectivity:
        """What spikes find of a projection that does not listen to them."""

        def make() -> Connectivity:
            none, timing = self.post.new_zeros(0), Timing(0, 0, torch.zeros_like(self.timing.reach), 0)
            delays = self.delays.new_zeros(())
            return Connectivity(self.sources, self.targets, Sources(none, False, 0), none, delays, self.dt, timing, {})

        return self.table("unwired", make)

    def lags(self) -> Tensor:
        """The delays in steps, (synapses,)."""
        return to_steps(self.delays.detach(), self.dt).int().expand(len(self.post))

    def table(self, name: str, make: Callable[[], T]) -> T:
        """The derived table of this name, which is made once."""
        if name not in self.derived:
            if capturing():  # what is made now has no values yet
                return make()
            self.derived[name] = make()
        return cast(T, self.derived[name])


def delivery_order(pre: np.ndarray, lags: np.ndarray, post: np.ndarray) -> np.ndarray:
    """The stable order by source, delay and target, in which kernels deliver. `lags` may be one for all."""
    if not len(pre):
        return np.zeros(0, np.int64)
    fields = [(field, int(field.max()).bit_length()) for field in (pre, lags, post)]
    place = (len(pre) - 1).bit_length()
    if place + sum(bits for _, bits in fields) > 63:
        return np.lexsort((post, np.broadcast_to(lags, pre.shape), pre))
    key = np.zeros(len(pre), np.int64)
    for field, bits in [*fields, (np.arange(len(pre)), place)]:  # sorting values is far faster than argsort
        key <<= bits
        key |= field
    key.sort()
    key &= (1 << place) - 1
    return key
