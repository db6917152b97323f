"""Spike-time correlations of all pairs at once (Lin, Chen and Hung 2014).

`trains` is a list or dict of arrays of spike times in ms, or of Neo's or pynapple's trains; or a SpikeInterface
sorting; or the Activity of a spiking network's run, whose trials are laid end to end. Pairs are in the
order of ``torch.triu_indices(units, units, 1)``. At a positive lag the pair's *second* unit fires later.
Bins are counted from time 0, as Elephant's are, so a shift of the clock by whole bins changes no correlogram or test.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.progress import progress
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, codes
from cortorch.analysis._times import as_ms, as_trains, named_trains, to_ticks
from cortorch.circuits.activity import Activity
from cortorch.data import Trials
from cortorch.engine.choice import load
from cortorch.functional import to_steps


class _Binned:
    """All spikes in order of time, each with its bin and its jitter window."""

    def __init__(
        self,
        owner: str,
        trains: Any,
        bin_width: float,
        window: float,
        trials: Trials | None = None,
        observed: Data | None = None,
        from_first_spike: bool = False,
    ) -> None:
        if trials is not None and not isinstance(trials, Trials):
            raise check.fail(owner, f"trials must be a cortorch.data.Trials, got {type(trials).__name__}.")
        self.kernel = load("numba", "correlograms")
        ticks = as_trains(owner, trains)
        self.size, self.counts = len(ticks), np.array([len(train) for train in ticks], np.int64)
        self.first, self.second = np.triu_indices(self.size, 1)
        self.width = int(to_ticks(check.number(owner, "bin_width", bin_width, 0.001)))
        self.window = to_steps(check.number(owner, "window", window, bin_width, 1e6 * bin_width), bin_width)
        bins = np.concatenate([np.zeros(0, np.int64), *ticks]) // self.width
        order = np.argsort(bins, kind="stable")
        self.bins, self.units = bins[order], np.repeat(np.arange(self.size, dtype=np.int32), self.counts)[order]
        origin = self.bins[0] if from_first_spike and len(bins) else 0
        self.starts, self.lengths = (
            self.bins - (self.bins - origin) % self.window,
            np.full(len(bins), self.window, np.int32),
        )
        self.pooled = self.pool_start = np.zeros(0, np.int64)
        if trials is not None:
            self._pool(trials)
        if observed is not None:
            intervals = to_ticks(as_ms(owner, "observed", observed, ("intervals", 2)))
            if not len(intervals) or (intervals[:, 1] < intervals[:, 0]).any():
                raise check.fail(owner, "observed needs at least one interval, and each must stop after it starts.")
            self._keep_within(intervals)
            if trials is not None:
                self._pool(trials)

    def _keep_within(self, intervals: np.ndarray) -> None:
        """Drop the spikes whose window is not wholly observed. Jitter would move them into time that had none."""
        first, last = intervals[np.argsort(intervals[:, 0])].T
        first, last = first // self.width, np.append(np.maximum.accumulate(-(-last // self.width)), -(2**62))
        kept = self.starts + self.lengths <= last[np.searchsorted(first, self.starts, "right") - 1]
        self.bins, self.units = self.bins[kept], self.units[kept]
        self.starts, self.lengths = self.starts[kept], self.lengths[kept]
        self.counts = np.bincount(self.units, minlength=self.size)

    def _pool(self, trials: Trials) -> None:
        """Count windows from each onset. Inside a trial, a pool is one unit's spikes in one window of one stimulus."""
        onset, offset = to_ticks(trials.onset) // self.width, -(-to_ticks(trials.offset) // self.width)
        trial = np.maximum(np.searchsorted(onset, self.bins, "right") - 1, 0)
        number = (self.bins - onset[trial]) // self.window
        self.starts = onset[trial] + number * self.window
        self.lengths = np.minimum(np.append(onset[1:], 2**62)[trial] - self.starts, self.window).astype(np.int32)
        inside = np.flatnonzero((number >= 0) & (self.starts < offset[trial]))
        keys = np.stack([self.units, codes("Trials", "stimulus", trials.stimulus)[trial], number, self.lengths])[
            :, inside
        ]
        order = np.lexsort(keys)
        new = np.diff(keys[:, order], axis=1, prepend=-1).any(0)
        self.pooled, self.pool_start = inside[order], np.maximum.accumulate(np.arange(len(order)) * new)

    def jittered(self, seed: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        draws = np.random.default_rng([seed, index]).random(len(self.bins))
        offsets = self.kernel.redraw(draws, self.bins - self.starts, self.lengths, self.pooled, self.pool_start)
        return self.kernel.arrange(self.starts, offsets, self.units, self.window)

    def count(self, bins: np.ndarray, units: np.ndarray, reach: int) -> np.ndarray:
        return self.kernel.sweep(bins, units, self.first, self.second, self.size, reach)

    def scale(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.counts[self.first] * self.counts[self.second], 1))[:, None]


def _reach(owner: str, units: int, max_lag: float, bin_width: float, copies: int) -> int:
    reach = int(check.number(owner, "max_lag", max_lag, 0) / check.number(owner, "bin_width", bin_width, 0.001) + 1e-4)
    check.fits(owner, f"the correlograms of {units:,} units", 2 * units**2 * (2 * reach + 1) * copies)
    return reach


def correlograms(trains: Any, max_lag: float = 50.0, bin_width: float = 1.0, *, normalize: bool = False) -> Tensor:
    """Cross-correlograms (pairs, lags) from −`max_lag` to `max_lag` ms, of trains binned from time 0.

    An Activity gives the sum over its trials. They are counts, or with `normalize`, counts over √(N₁N₂).
    Here the second unit fires 2 ms later:

    >>> correlograms([[10.0, 20.0], [12.0, 22.0]], max_lag=2).tolist()
    [[0, 0, 0, 0, 2]]
    """
    reach = _reach("correlograms", len(named_trains("correlograms", trains)), max_lag, bin_width, 4)
    if isinstance(trains, Activity):
        trains = copy.copy(trains)  # with room between the trials, so that no spike meets one of the next
        trains.duration = (to_steps(trains.duration, bin_width) + reach + 2) * bin_width
    spikes = _Binned("correlograms", trains, bin_width, bin_width)
    counts = spikes.count(spikes.bins, spikes.units, reach)
    return torch.from_numpy(counts / spikes.scale() if normalize else counts)


def jitter(
    trains: Any, window: float = 25.0, bin_width: float = 1.0, *, trials: Trials | None = None, generator: Seed = None
) -> list[Tensor]:
    """One surrogate of `trains`, with each spike at the start of a bin drawn anew inside its own fixed window.

    Windows run from time 0, and each keeps its count. With `trials`, they run from each onset, and inside trials
    a unit's spikes trade places with its spikes in the same window of the other trials of that stimulus, which
    keeps the PSTH exactly.
    """
    spikes = _Binned("jitter", trains, bin_width, window, trials)
    bins, units = spikes.jittered(draw_seed(generator), 0)
    return [torch.from_numpy(bins[units == unit] * (spikes.width / 1e6)) for unit in range(spikes.size)]


class Synchrony(NamedTuple):
    """The test of every pair. Correlograms are counts over √(N₁N₂), after any smoothing."""

    pairs: Tensor  #: (pairs, 2) the two units
    significant: Tensor  #: above all surrogates at some lag, in both halves of the recording
    strength: Tensor  #: the most that `raw` exceeds `predictor` by
    chance_strength: Tensor  #: the mean strength of the surrogates: what noise alone gives this pair
    duplicate: Tensor  #: has the one-bin peak of a single unit seen on two channels
    lags: Tensor  #: in ms
    raw: Tensor  #: (pairs, lags)
    predictor: Tensor  #: (pairs, lags) the median of the surrogates
    ceiling: Tensor  #: (pairs, lags) their maximum
    level: float  #: at most this share of independent pairs is significant


def _boxcar(counts: np.ndarray, width: int, reach: int) -> np.ndarray:
    """Sums over `width` bins, for the lags within `reach`."""
    first = counts.shape[-1] // 2 - reach - width // 2
    return functools.reduce(np.add, (counts[..., first + k :][..., : 2 * reach + 1] for k in range(width)))


def synchrony_test(
    trains: Any,
    *,
    trials: Trials | None = None,
    surrogates: int = 220,
    window: float = 25.0,
    max_lag: float = 5.0,
    bin_width: float = 1.0,
    smoothing: int = 1,
    generator: Seed = None,
    show_progress: bool = False,
    observed: Data | None = None,
) -> Synchrony:
    """Test every pair for coincidences faster than `window`, against :func:`jitter` surrogates.

    A pair is significant if a bin within ±`max_lag` is strictly above every surrogate, in the first half
    of the recording and again in the second. With the defaults the level is (11/221)² ≈ 0.0025; ties
    between counts make the true rate lower. The result does not depend on the number of threads.
    Without `trials`, the windows run from the first spike's bin, or from the start of an Activity.

    Args:
        smoothing: the width of a boxcar, in bins. It must be odd. The paper's fig. 3 has 7.
        observed: (intervals, 2) when all the units were being recorded. Other times do not count.
    """
    owner = "synchrony_test"
    check.count(owner, "surrogates", surrogates)
    if check.count(owner, "smoothing", smoothing, 1, 1001) % 2 == 0:
        raise check.fail(owner, f"smoothing must be an odd number of bins, got {smoothing}.")
    reach = _reach(owner, len(named_trains(owner, trains)), max_lag, bin_width, surrogates + 40 + 4 * smoothing)
    spikes = _Binned(owner, trains, bin_width, window, trials, observed, not isinstance(trains, Activity))
    seed = draw_seed(generator)
    if spikes.window < 2:
        raise check.fail(owner, f"window ({window:g} ms) must hold two bins of {bin_width:g} ms, or no spike can move.")
    wide = max(reach + smoothing // 2, 2)
    # The halves meet at the edge of a window, so that no spike changes sides.
    middle = spikes.bins[[0, -1]].sum() // 2 if len(spikes.bins) else 0
    cut = np.searchsorted(spikes.starts, middle, "right")
    if min(cut, len(spikes.bins) - cut) < len(spikes.bins) // 20:
        advice = "Leave out stray spikes and long gaps, or give `observed`."
        check.warn(owner, f"one half of the recording has almost no spikes, so few pairs can pass in both. {advice}")
    if trials is None and isinstance(trains, Activity) and trains.trials > 1:
        check.warn(owner, "what is locked to the start of the run's trials will pass for synchrony. Give `trials`.")

    def halves(bins: np.ndarray, units: np.ndarray) -> np.ndarray:
        return np.stack([spikes.count(bins[part], units[part], wide) for part in (slice(cut), slice(cut, None))])

    def each_surrogate() -> Iterator[np.ndarray]:
        threads = torch.get_num_threads()
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, surrogates, threads):
                turn = range(first, min(first + threads, surrogates))
                yield from pool.map(
                    lambda index: _boxcar(halves(*spikes.jittered(seed, index)), smoothing, reach), turn
                )

    counted = halves(spikes.bins, spikes.units)
    raw = _boxcar(counted, smoothing, reach)
    highest, totals = np.zeros_like(raw), np.empty((surrogates, *raw.shape[1:]), np.int32)
    for index, counts in enumerate(progress(each_surrogate(), show=show_progress, desc="surrogates", total=surrogates)):
        np.maximum(highest, counts, out=highest)
        totals[index] = counts.sum(0)
    chunks = [totals[:, first : first + 1024] for first in range(0, max(raw.shape[1], 1), 1024)]
    medians = [np.median(chunk, axis=0) for chunk in chunks]
    chance = np.concatenate([(chunk - median).max(2).mean(0) for chunk, median in zip(chunks, medians, strict=True)])
    scale = spikes.scale() * smoothing
    whole, predictor, ceiling = raw.sum(0) / scale, np.concatenate(medians) / scale, totals.max(0) / scale
    centre = _boxcar(counted.sum(0), 1, 2)
    narrow = (centre[:, 1:4] > centre[:, :3] + centre[:, 2:]) & (centre[:, 1:4] > 0.05 * spikes.scale())
    fields = [np.stack([spikes.first, spikes.second], 1), (raw > highest).any(2).all(0), (whole - predictor).max(1)]
    fields += [chance / scale[:, 0], narrow.any(1), np.arange(-reach, reach + 1) * bin_width, whole, predictor, ceiling]
    tensors: list[Any] = [torch.from_numpy(field) for field in fields]
    return Synchrony._make([*tensors, min((2 * reach + 1) / (surrogates + 1), 1.0) ** 2])
