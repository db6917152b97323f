"""How a spike finds its synapses: a log of the spikes in flight, and the synapses sorted into bundles."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.capture import count
from cortorch._util.devices import send
from cortorch.engine.cuda.spiking.tables import LANES
from cortorch.functional.connectivity import Connectivity
from cortorch.functional.equations import Synapses


def power_of_two(least: float) -> int:
    return 1 << max(-int(-least // 1) - 1, 0).bit_length()


class Bundles(NamedTuple):
    """A projection's synapses in groups that are visited together."""

    starts: Tensor  #: (bundles + 1,) each one's first place, as int32
    order: Tensor | None  #: the synapse at each place. None if the module holds them in this order.
    synapses: int

    @property
    def mean_length(self) -> float:
        return self.synapses / (len(self.starts) - 1)

    @property
    def fan(self) -> int:
        """The lanes that go along one bundle."""
        return min(power_of_two(self.mean_length), LANES)


def _sorted_by(keys: Tensor, bundles: int) -> Bundles:
    keys, order = keys.sort(stable=True)
    starts = torch.searchsorted(keys, torch.arange(bundles + 1, dtype=keys.dtype, device=keys.device), out_int32=True)
    return Bundles(starts, order.int(), len(keys))


def by_arrival(wiring: Connectivity) -> Bundles:
    """A bundle for each delay, from the shortest, and each source."""

    def sort() -> Bundles:
        lags = wiring.timing.longest - wiring.timing.shortest + 1
        if lags == 1 and wiring.pre.is_sorted:
            return Bundles(wiring.pre.values.int().contiguous(), None, wiring.synapses)
        keys = (wiring.lags() - wiring.timing.shortest) * wiring.sources + wiring.pre.each().int()
        return _sorted_by(keys, lags * wiring.sources)

    return wiring.table("by arrival", sort)


def by_target(wiring: Connectivity) -> Bundles:
    return wiring.table("by target", lambda: _sorted_by(wiring.post.int(), wiring.targets))


class Log:
    """The recent spikes of `width` units, with room for every unit to fire in every step.

    A trial's row of int32 holds the count of all entries so far; that count at the end of each of the last `days`
    steps; and a ring of the entries. An entry is unit - step × width, so that adding a later step × width gives
    age × width + unit. All of it may wrap around. The order within a step varies from run to run, and changes nothing.
    """

    clock = count()  #: the next step to be entered

    def __init__(self, trials: int, width: int, longest: int, clock: int, device: torch.device) -> None:
        self.width, self.longest = width, longest
        self.clock = clock
        self.days = power_of_two(longest + 2)
        self.room = power_of_two(width * (longest + 1))
        shape = (trials, 1 + self.days + self.room)
        if device.type == "cpu":
            check.fits("SpikingNetwork", f"{trials:,} trials with delays of {longest:,} steps", 4 * trials * shape[1])
        self.rows = torch.zeros(shape, dtype=torch.int32, device=device)

    @staticmethod
    def of(synapses: Synapses, trials: int, device: torch.device) -> Log:
        """The log of their sources. It takes over the spikes in flight, whichever back end left them."""
        state, timing = synapses.state, synapses.heard.timing
        log = state.queue
        if not isinstance(log, Log) or log.rows.device != device or log.longest != timing.longest:
            log = Log(trials, synapses.connectivity.sources, timing.longest, state.clock, device)
            log.begin_with(state.in_flight(timing.reach))
        state.queue, state.sent = log, None
        return log

    def begin_with(self, spikes: Tensor) -> None:
        """`spikes` are as `SynapseState.in_flight` gives them: by trial, and then oldest first."""
        if not spikes.shape[1]:
            return
        trial, age, unit = spikes
        head = torch.zeros(len(self.rows), 1 + self.days, dtype=torch.int64, device="cpu")
        by_age = head.new_zeros(len(head), self.longest + 1).index_put_((trial, age), torch.ones_like(age), True)
        head[:, 0] = counts = by_age.sum(1)
        steps = torch.arange(self.clock - self.longest - 1, self.clock, device="cpu")
        head[:, 1 + steps % self.days] = by_age.flip(1).cumsum(1)
        place = torch.arange(len(trial), device="cpu") - (counts.cumsum(0) - counts)[trial]
        entry = unit - (self.clock - 1 - age) % 2**32 * self.width
        head, trial, place, entry = (send(part, self.rows.device) for part in (head, trial, place, entry.int()))
        self.rows[:, : 1 + self.days] = head
        self.rows[trial, 1 + self.days + place] = entry

    def in_flight(self) -> Tensor:
        """(3, spikes) on the CPU: each one's trial, the steps since it set out, and its source."""
        head = self.rows[:, : 1 + self.days].cpu().long()
        oldest = head[:, 1 + (self.clock - self.longest - 2) % self.days]
        counts = (head[:, 0] - oldest) % 2**32
        trial = torch.arange(len(head), device="cpu").repeat_interleave(counts)
        number = torch.arange(len(trial), device="cpu") + (oldest - counts.cumsum(0) + counts)[trial]
        entry = self.rows[trial, 1 + self.days + number % self.room].cpu().long()
        place = (entry + (self.clock - 1) * self.width % 2**32) % 2**32
        return torch.stack([trial, place // self.width, place % self.width])
