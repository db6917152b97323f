"""A projection's wiring, sorted into bundles, and the queues of its spikes in flight."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.engine.cpu.spiking.printer import entry
from cortorch.engine.cpu.spiking.tables import QUEUE
from cortorch.functional.connectivity import Connectivity, delivery_order
from cortorch.functional.time import to_steps

Array = np.ndarray


class Axons(NamedTuple):
    """The bundles that reach one share of the targets."""

    first: Array  #: (sources + 1,) each source's first bundle
    spans: Array  #: (bundles, 2) each one's start and stop in the order of delivery
    delays: Array


class Delivery(NamedTuple):
    post: Array  #: each synapse's target, as int32
    order: Array | None  #: the synapses by source, delay and target. None if they are stored so.
    targets: Array  #: `post` in that order
    shares: list[Axons]
    longest: int


class Incoming(NamedTuple):
    starts: Array  #: (targets + 1,) each target's part of `members`
    members: Array  #: the synapses, by target


def delivery_of(wiring: Connectivity, bounds: tuple[int, ...]) -> Delivery:
    """Its bundles, for targets that are shared among threads at `bounds`."""
    if wiring.derived.get("bounds") != bounds:
        wiring.derived.pop("delivery", None)
        wiring.derived["bounds"] = bounds
    return wiring.table("delivery", lambda: _sort(wiring, bounds))


def _sort(wiring: Connectivity, bounds: tuple[int, ...]) -> Delivery:
    post, longest = wiring.post.int().contiguous().numpy(), wiring.timing.longest
    shares, delays = len(bounds) - 1, wiring.delays.detach()
    share_of = np.searchsorted(bounds[1:-1], np.arange(wiring.targets), "right").astype(np.int16)

    def keys(pre: Array, lags: Array, targets: Array) -> Array:
        """Equal within a bundle, and rising from bundle to bundle in the order of delivery."""
        key = pre * (longest + 1) + lags
        return key if shares == 1 else key * shares + share_of[targets]

    def stored() -> Iterator[Array]:
        for part, pre in wiring.pre.pieces():
            yield keys(pre.numpy(), to_steps(delays[part] if delays.ndim else delays, wiring.dt).numpy(), post[part])

    if len(post) and not bounds[0] <= post.min() <= post.max() < bounds[-1]:
        raise check.fail("SpikingNetwork", "it has synapses onto another rank's neurons. Load it with cortorch.load.")
    sizes = (wiring.sources, longest + 1, shares)
    order, targets, axons = None, post, _bundle(stored(), *sizes)
    if axons is None:
        pre, lags = wiring.pre.each().numpy(), wiring.lags().numpy()
        order = delivery_order(pre, lags, post).astype(np.int32)
        targets = post[order]
        pieces = np.split(order, range(2**20, len(order), 2**20))
        axons = _bundle((keys(pre[part].astype(np.int64), lags[part], post[part]) for part in pieces), *sizes)
    assert axons is not None
    return Delivery(post, order, targets, axons, longest)


class _Bundles:
    """One share's bundles, in two arrays that grow. An array for each piece would scatter the heap."""

    def __init__(self) -> None:
        self.spans, self.delays, self.count = np.empty((0, 2), np.int32), np.empty(0, np.int32), 0

    def add(self, starts: Array, stops: Array, delays: Array) -> None:
        new = slice(self.count, self.count + len(delays))
        if new.stop > len(self.delays):
            self._resize(new.stop * 5 // 4)
        self.spans[new, 0], self.spans[new, 1], self.delays[new] = starts, stops, delays
        self.count = new.stop

    def finish(self, first: Array) -> Axons:
        self._resize(self.count)
        return Axons(first, self.spans, self.delays)

    def _resize(self, count: int) -> None:
        self.spans.resize((count, 2), refcheck=False)
        self.delays.resize(count, refcheck=False)


def _bundle(pieces: Iterator[Array], sources: int, delays: int, shares: int) -> list[Axons] | None:
    """Each share's runs of equal keys. None if the keys ever fall."""
    counts, found = np.zeros((shares, sources + 1), np.int32), [_Bundles() for _ in range(shares)]
    last, done = -1, 0
    for piece in pieces:
        rise = np.diff(piece, prepend=last)
        new = np.flatnonzero(rise != 0)
        if (rise[new] < 0).any():
            return None
        edges = np.append(new, len(piece)) + done
        if last >= 0:  # the last piece's last run may reach into this one
            unfinished = found[last % shares]
            unfinished.spans[unfinished.count - 1, 1] = edges[0]
        key, share = np.divmod(piece[new], shares)
        source, delay = np.divmod(key, delays)
        np.add.at(counts, (share, source + 1), 1)
        for number, bundles in enumerate(found):
            own = np.flatnonzero(share == number)
            bundles.add(edges[own], edges[own + 1], delay[own])
        last = piece[-1] if len(piece) else last
        done += len(piece)
    return [bundles.finish(first) for bundles, first in zip(found, counts.cumsum(1, dtype=np.int32), strict=True)]


def incoming_of(targets: int, post: Array) -> Incoming:
    starts = np.zeros(targets + 1, np.int32)
    starts[1:] = torch.from_numpy(post).bincount(minlength=targets).cumsum(0).numpy()
    members, following = np.empty(len(post), np.int32), starts.copy()
    entry("list_by_target", 4)(post.ctypes.data, len(post), following.ctypes.data, members.ctypes.data)
    return Incoming(starts, members)


class Queues:
    """A projection's spikes in flight, in a calendar for each trial and share. They last from call to call."""

    def __init__(self, delivery: Delivery, sources: int, trials: int, clock: int, spikes: Tensor) -> None:
        """`spikes` are in flight already, after `clock` steps, as `in_flight` lists them and oldest first."""
        self.delivery = delivery
        self.sources = sources
        self.clock = clock
        self.user: object = None  #: stands for the engine whose step the table counts from
        self.days = 1 << delivery.longest.bit_length()
        self.width = self.days + 8 * (self.days > 8)  # rows a power of two apart would crowd the same cache lines
        self.table = np.zeros((trials, len(delivery.shares)), QUEUE)
        self.counts = np.zeros((*self.table.shape, self.days + 16), np.int32)
        self.entries = np.empty((*self.table.shape, 0, self.width, 2), np.int32)
        self.table["days"], self.table["width"], self.table["counts"] = self.days, self.width, addresses(self.counts)
        for field, name in (("axons", "first"), ("spans", "spans"), ("delays", "delays")):
            self.table[field] = [getattr(share, name).ctypes.data for share in delivery.shares]
        self.make_room()
        for number, share in enumerate(delivery.shares if spikes.numel() else ()):
            self._enter(number, share, *spikes.numpy())

    def _enter(self, number: int, share: Axons, trial: Array, age: Array, source: Array) -> None:
        """Enter the bundles that these spikes have yet to reach."""
        counts = np.diff(share.first)[source]
        spike = np.repeat(np.arange(len(source)), counts)
        bundle = share.first[source][spike] + np.arange(len(spike)) - (counts.cumsum() - counts)[spike]
        wait = share.delays[bundle] - age[spike]
        bundle, trial, day = bundle[wait > 0], trial[spike][wait > 0], (self.clock - 1 + wait[wait > 0]) % self.days
        order = np.argsort(trial * self.days + day, kind="stable")
        bundle, trial, day = bundle[order], trial[order], day[order]
        column = trial * self.days + day
        self.make_room(int(np.bincount(column, minlength=1).max()))
        self.entries[trial, number, np.arange(len(column)) - np.searchsorted(column, column), day] = share.spans[bundle]
        np.add.at(self.counts, (trial, number, day), 1)

    def empty(self) -> None:
        """As before the first step."""
        self.counts.fill(0)
        self.clock = 0

    def make_room(self, entries: int = 0) -> None:
        """Have room in each day for twice what the fullest holds, or `entries`, and for two more steps' spikes.

        Rows that are never reached take no memory. No day can hold a bundle twice.
        """
        used, bundles = int(self.counts.max(initial=0)), max(len(share.delays) for share in self.delivery.shares)
        rows, margin = self.entries.shape[2], 2 * self.sources + 1
        if rows and (rows >= bundles or max(used, entries) * 3 // 2 + margin < rows):
            return
        rows = max(min(2 * max(used, entries, 32) + margin, bundles), 1)
        shape = (*self.table.shape, rows, self.width, 2)
        what = f"{len(self.table):,} trials with delays of up to {self.delivery.longest:,} steps"
        check.fits("SpikingNetwork", what, 4 * math.prod(shape))
        old, self.entries = self.entries, np.empty(shape, np.int32)
        self.entries[:, :, :used] = old[:, :, :used]
        self.table["entries"] = addresses(self.entries)
        self.table["crowded"] = rows if rows >= bundles else rows - margin

    def in_flight(self) -> Tensor:
        found = [np.zeros((3, 0), np.int64)]
        for number, share in enumerate(self.delivery.shares):
            counts = self.counts[:, number, None, : self.days]
            trial, row, day = np.nonzero(np.arange(counts.max(initial=0))[:, None] < counts)
            bundle = np.searchsorted(share.spans[:, 0], self.entries[trial, number, row, day, 0])
            age = share.delays[bundle] - 1 - (day - self.clock) % self.days
            found.append(np.stack([trial, age, np.searchsorted(share.first, bundle, "right") - 1]))
        return torch.from_numpy(np.concatenate(found, 1))


def addresses(array: Array) -> Array:
    """The address of each job's part of an array (trials, shares, ...)."""
    trials, shares = (np.arange(array.shape[k]) * array.strides[k] for k in (0, 1))
    return array.ctypes.data + trials[:, None] + shares
