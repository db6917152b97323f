"""Everyday measures of a population's spikes. Times are in ms and rates in Hz.

Each takes the :class:`~cortorch.functional.Spikes` of one population, and looks at those from `start` up to `stop`.
Spikes do not show a last trial in which nothing fired, so give `trials`. The Activity of a network with one population
will do for the Spikes, and knows its trials.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._times import TICKS_PER_MS, Events, as_events, as_ms, to_ticks
from cortorch.circuits.activity import Activity
from cortorch.data.recording import rounding_of
from cortorch.functional.spikes import Spikes

_FEW = 5  # spikes: where trials have fewer on average, more than one in 150 is silent by chance


class Curve(NamedTuple):
    x: Tensor
    y: Tensor


class _Window(NamedTuple):
    events: Events  #: those inside it
    start: float
    length: float


def _ms(owner: str, name: str, value: float) -> float:
    check.number(owner, name, value)
    return float(as_ms(owner, name, value, ()))


def _population(owner: str, activity: Activity, size: int, start: float, stop: float) -> Spikes:
    if len(activity.spikes) != 1:
        advice = "Give one's Spikes, such as activity.spikes['E'], with trials=activity.trials."
        raise check.fail(owner, f"the Activity has {len(activity.spikes)} spiking populations. {advice}")
    ((name, spikes),) = activity.spikes.items()
    if size != activity.sizes[name]:
        raise check.fail(owner, f"size is {size}, but {name!r} has {activity.sizes[name]} neurons.")
    if start < 0 or to_ticks(stop) > to_ticks(activity.duration):
        raise check.fail(owner, f"start and stop must lie within the run, from 0 to {activity.duration:g} ms.")
    return spikes


def _window(
    owner: str, spikes: Spikes | Activity, size: int, start: float, stop: float, bin_width: float = 1.0
) -> _Window:
    start, stop = _ms(owner, "start", start), _ms(owner, "stop", stop)
    check.number(owner, "stop", stop, start, above=True)
    if isinstance(spikes, Activity):
        spikes = _population(owner, spikes, size, start, stop)
    events, (first, last) = as_events(owner, spikes, size, bin_width), to_ticks([start, stop])
    inside = (events.tick >= first) & (events.tick < last)
    return _Window(Events(*(field[inside] for field in events)), start, int(last - first) / TICKS_PER_MS)


def _count_trials(owner: str, spikes: Spikes | Activity, trials: int | None) -> int:
    if isinstance(spikes, Activity):
        if trials not in (None, spikes.trials):
            raise check.fail(owner, f"trials is {trials}, but the run had {spikes.trials}.")
        return spikes.trials
    trial = torch.as_tensor([] if spikes.trial is None else spikes.trial).long()
    if trials is not None:
        check.bounded(owner, "trial", trial, 0, check.count(owner, "trials", trials) - 1)
        return trials
    seen = int(trial.max()) + 1 if len(trial) else 1
    if seen > 1 and (len(trial) < _FEW * seen or len(trial.unique()) < seen):
        doubt = "but some have few spikes or none, so silent ones may follow. Give trials="
        check.warn(owner, f"the spikes show {seen} trials, {doubt}.")
    return seen


def firing_rates(
    spikes: Spikes | Activity, size: int, start: float, stop: float, *, trials: int | None = None
) -> Tensor:
    """Each of `size` units' rate, as a mean over trials.

    >>> firing_rates(Spikes(torch.tensor([10.0, 30.0, 900.0]), torch.tensor([0, 0, 1])), 3, 0, 500)
    tensor([4., 0., 0.], dtype=torch.float64)
    """
    window = _window("firing_rates", spikes, size, start, stop)
    counts = np.bincount(window.events.unit, minlength=size)
    return torch.from_numpy(counts * 1000 / (window.length * _count_trials("firing_rates", spikes, trials)))


def interval_cv(spikes: Spikes | Activity, size: int, start: float, stop: float, *, min_spikes: int = 5) -> Tensor:
    """Each unit's coefficient of variation: the standard deviation of its intervals over their mean.

    It is 0 for a clock and near 1 for a Poisson train. Intervals lie within a trial. A unit with fewer intervals than
    `min_spikes` spikes would give has NaN, so take ``nanmean()``.
    """
    events = _window("interval_cv", spikes, size, start, stop).events
    order = np.lexsort(events)
    tick, unit, trial = (torch.from_numpy(field[order]) for field in events)
    same = (unit.diff() == 0) & (trial.diff() == 0)
    gaps, owner = tick.diff()[same].double(), unit[1:][same]
    count = owner.bincount(minlength=size)
    mean = gaps.new_zeros(size).index_add_(0, owner, gaps) / count
    variance = gaps.new_zeros(size).index_add_(0, owner, (gaps - mean[owner]).square()) / count
    enough = count >= check.count("interval_cv", "min_spikes", min_spikes, 3) - 1
    return torch.where(enough, variance.sqrt() / mean, torch.nan)


def _binned(
    owner: str, spikes: Spikes | Activity, size: int, start: float, stop: float, width: float, trials: int | None
) -> Curve:
    """The bins' centres, and the rate for one unit, (trials, bins). A last bin that is not whole is left out."""
    width = check.positive(owner, "bin_width", _ms(owner, "bin_width", width))
    (tick, _, trial), start, length = _window(owner, spikes, size, start, stop, width)
    trials = _count_trials(owner, spikes, trials)
    if not (bins := math.floor((length + 0.5 / TICKS_PER_MS) / width)):
        raise check.fail(owner, f"bin_width must be at most {length:g}, the time from start to stop, got {width:g}.")
    check.fits(owner, f"{bins:,} bins", 32 * bins * trials)
    edges = start + width * np.arange(bins + 1)
    # Short floats are read as decimals, which a width such as 1/3 has not. Its edges allow for their rounding instead.
    slack = 2 * rounding_of(spikes.time) if isinstance(spikes, Spikes) and round(width, 6) != width else 0
    place = np.searchsorted(to_ticks(edges - slack * np.abs(edges)), tick, "right") - 1
    counts = np.bincount((trial * bins + place)[place < bins], minlength=trials * bins).reshape(trials, bins)
    return Curve(torch.from_numpy(edges[:-1] + width / 2), torch.from_numpy(counts * 1000 / (width * size)))


def psth(
    spikes: Spikes | Activity,
    size: int,
    start: float,
    stop: float,
    *,
    bin_width: float = 1.0,
    trials: int | None = None,
) -> Curve:
    """The peristimulus time histogram: the bins' centres, and the rate in each as a mean over units and trials.

    A spike on an edge counts in the bin that starts there. A last bin that is not whole is left out.
    """
    centres, rates = _binned("psth", spikes, size, start, stop, bin_width, trials)
    return Curve(centres, rates.mean(0))


def rate_spectrum(
    spikes: Spikes | Activity,
    size: int,
    start: float,
    stop: float,
    *,
    bin_width: float = 1.0,
    segment: float | None = None,
    trials: int | None = None,
) -> Curve:
    """Frequencies, and the one-sided power density of the population's rate in Hz²/Hz, as a mean over trials.

    It is Welch's estimate from Hann windows of `segment` ms, which trades resolution for less noise. The default is
    one window. The mean rate is removed first.
    """
    from scipy.signal import welch

    owner = "rate_spectrum"
    rates = _binned(owner, spikes, size, start, stop, bin_width, trials).y
    length = bins = check.count(owner, "the number of bins from start to stop", rates.shape[1], 2)
    if segment is not None:
        length = round(check.number(owner, "segment", segment, 2 * bin_width) / bin_width)
    if length > bins:
        check.warn(owner, f"segment is cut from {segment:g} to {bins * bin_width:g} ms, the time from start to stop.")
    frequency, power = welch(rates.numpy(), 1000 / bin_width, nperseg=min(length, bins))
    return Curve(torch.from_numpy(frequency), torch.from_numpy(power.mean(0)))
