"""A projection's wiring, sorted into bundles, and the queues of its spikes in flight."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._sorting import delivery_order
from cortorch.functional.time import to_steps
from cortorch.kernels.cpu.spiking.printer import entry
from cortorch.kernels.cpu.spiking.tables import BUNDLE, FLIGHT, QUEUE

if TYPE_CHECKING:
    from cortorch.nn import Synapse

Array = np.ndarray


class Axons(NamedTuple):
    """The bundles that reach one share of the targets."""

    first: Array  #: (sources + 1,) each source's first bundle
    bundles: Array


class Delivery(NamedTuple):
    post: Array  #: each synapse's target, as int32
    order: Array | None  #: the synapses by source, delay and target. None if they are stored so.
    targets: Array  #: `post` in that order
    shares: list[Axons]
    shortest: int
    longest: int


class Incoming(NamedTuple):
    starts: Array  #: (targets + 1,) each target's part of `members`
    members: Array  #: the synapses, by target


def delivery_of(synapse: Synapse, bounds: tuple[int, ...]) -> Delivery:
    """The synapse's bundles, for targets that are dealt out to threads at `bounds`."""
    routes = synapse._routes()
    if routes.derived.get("bounds") != bounds:
        routes.derived["delivery"] = _sort(synapse, bounds, routes.timing.shortest, routes.timing.longest)
        routes.derived["bounds"] = bounds
    return routes.derived["delivery"]


def _sort(synapse: Synapse, bounds: tuple[int, ...], shortest: int, longest: int) -> Delivery:
    post = synapse.post.int().contiguous().numpy()
    shares, delays = len(bounds) - 1, synapse.delays.detach()
    share_of = np.repeat(np.arange(shares, dtype=np.int16), np.diff(bounds))

    def keys(pre: Array, lags: Array, targets: Array) -> Array:
        """Equal within a bundle, and rising from bundle to bundle in the order of delivery."""
        key = pre * (longest + 1) + lags
        return key if shares == 1 else key * shares + share_of[targets]

    def stored() -> Iterator[Array]:
        for part, pre in synapse._pieces():
            yield keys(pre.numpy(), to_steps(delays[part] if delays.ndim else delays, synapse.dt).numpy(), post[part])

    order, targets, found = None, post, _find_bundles(stored())
    if found is None:
        pre, lags = synapse.pre.numpy(), synapse.lags.numpy()
        order = delivery_order(pre, lags, post).astype(np.int32)
        targets = post[order]
        pieces = np.split(order, range(2**20, len(order), 2**20))
        found = _find_bundles(keys(pre[part].astype(np.int64), lags[part], post[part]) for part in pieces)
    assert found is not None
    starts, key = found
    stops = np.append(starts[1:], len(post))[: len(starts)]
    key, share = np.divmod(key, shares)
    axons = []
    for own in (np.flatnonzero(share == k) for k in range(shares)):
        source, delay = np.divmod(key[own], longest + 1)
        bundles = np.empty(len(own), BUNDLE)
        bundles["start"], bundles["stop"], bundles["delay"] = starts[own], stops[own], delay
        axons.append(Axons(np.searchsorted(source, np.arange(synapse.in_features + 1)).astype(np.int32), bundles))
    return Delivery(post, order, targets, axons, shortest, longest)


def _find_bundles(pieces: Iterator[Array]) -> tuple[Array, Array] | None:
    """Where each run of equal keys starts, and its key. None if the keys ever fall."""
    starts, keys, last, done = [np.zeros(0, np.int32)], [np.zeros(0, np.int64)], -1, 0
    for piece in pieces:
        rise = np.diff(piece, prepend=last)
        new = np.flatnonzero(rise != 0)
        if (rise[new] < 0).any():
            return None
        starts.append((new + done).astype(np.int32))
        keys.append(piece[new])
        last, done = piece[-1], done + len(piece)
    return np.concatenate(starts), np.concatenate(keys)


def incoming_of(synapse: Synapse, post: Array) -> Incoming:
    derived = synapse._routes().derived
    if "incoming" not in derived:
        starts = np.zeros(synapse.out_features + 1, np.int32)
        starts[1:] = torch.from_numpy(post).bincount(minlength=synapse.out_features).cumsum(0).numpy()
        members, following = np.empty(len(post), np.int32), starts.copy()
        entry("list_by_target", 4)(post.ctypes.data, len(post), following.ctypes.data, members.ctypes.data)
        derived["incoming"] = Incoming(starts, members)
    return derived["incoming"]


class Queues:
    """A projection's spikes in flight, for each trial and share. They last from call to call."""

    def __init__(self, delivery: Delivery, sources: int, trials: int, clock: int, spikes: Tensor) -> None:
        """`spikes` are in flight already, after `clock` steps, as `in_flight` lists them and oldest first."""
        self.delivery = delivery
        self.sources = sources
        self.clock = clock
        self.user: object = None  #: stands for the engine whose step the table counts from
        shares = len(delivery.shares)
        self.table = np.zeros((trials, shares), QUEUE)
        self.table["axons"] = [share.first.ctypes.data for share in delivery.shares]
        self.table["bundles"] = [share.bundles.ctypes.data for share in delivery.shares]
        self.table["shortest"] = delivery.shortest
        self.table["one_delay"] = delivery.shortest == delivery.longest
        self.flights = np.empty((trials, shares, 0), FLIGHT)
        trial, age, source = spikes.numpy()
        self.make_room(int(np.bincount(trial, minlength=1).max()))
        for number, share in enumerate(delivery.shares if len(trial) else ()):
            self._requeue(number, share, trial, age, source)

    def _requeue(self, number: int, share: Axons, trial: Array, age: Array, source: Array) -> None:
        span = self.delivery.longest + 1
        keys = np.repeat(np.arange(self.sources) * span, np.diff(share.first)) + share.bundles["delay"]
        flights = np.empty(len(age), FLIGHT)
        flights["bundle"] = np.searchsorted(keys, source * span + age, "right")
        flights["end"] = share.first[source + 1]
        flights["birth"] = (self.clock - 1 - age).astype(np.int32)
        flights["source"] = source
        live = flights["bundle"] < flights["end"]
        trial, flights = trial[live], flights[live]
        self.flights[trial, number, np.arange(len(trial)) - np.searchsorted(trial, trial)] = flights
        self.table["tail"][:, number] = np.bincount(trial, minlength=len(self.table))

    def make_room(self, spikes: int = 0) -> None:
        """Have twice the room that the fullest queue, or `spikes`, and two more steps would take."""
        used = int(self.table["tail"].max(initial=0))
        needed = max(spikes, used) + 2 * self.sources + 1
        if 4 * needed < 3 * self.flights.shape[2]:
            return
        old, self.flights = self.flights, np.empty((*self.table.shape, 2 * needed), FLIGHT)
        self.flights[..., :used] = old[..., :used]
        self.runs = np.empty((*self.flights.shape, 2), np.int32)
        self.table["room"] = 2 * needed
        self.table["flights"] = addresses(self.flights)
        self.table["runs"] = addresses(self.runs)

    def in_flight(self) -> Tensor:
        found = [np.zeros((3, 0), np.int64)]
        for (trial, share), queue in np.ndenumerate(self.table):
            own = self.flights[trial, share]
            flights = np.concatenate([own[: queue["active"]], own[queue["head"] : queue["tail"]]])
            age = (self.clock - 1 - flights["birth"].astype(np.int64)).astype(np.int32)
            found.append(np.stack([np.full(len(age), trial), age, flights["source"]]))
        return torch.from_numpy(np.concatenate(found, 1))


def addresses(array: Array) -> Array:
    """The address of each job's part of an array (trials, shares, ...)."""
    trials, shares = (np.arange(array.shape[k]) * array.strides[k] for k in (0, 1))
    return array.ctypes.data + trials[:, None] + shares
