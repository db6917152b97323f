"""Everyday measures of a population's spikes. Times are in ms and rates in Hz.

Each takes the :class:`~cortorch.functional.Spikes` of one population, and looks at those from `start` up to `stop`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch.functional.spikes import Spikes

_SLACK = 1e-7  # ms: a step's time may be a hair below the edge that it lies on


class Curve(NamedTuple):
    x: Tensor
    y: Tensor


def _window(owner: str, spikes: Spikes, size: int, start: float, stop: float, trials: int | None) -> tuple[Spikes, int]:
    """The spikes in the window, checked and on the CPU, and the number of trials."""
    if not isinstance(spikes, Spikes):
        raise check.fail(
            owner, f"give one population's Spikes, such as activity.spikes['E'], got {type(spikes).__name__}."
        )
    check.number(owner, "stop", stop, check.number(owner, "start", start), above=True)
    time = as_float64(spikes.time).cpu() + _SLACK
    unit = torch.as_tensor(spikes.unit).long().cpu()
    trial = torch.zeros_like(unit) if spikes.trial is None else torch.as_tensor(spikes.trial).long().cpu()
    if trials is None:
        trials = int(trial.max()) + 1 if len(trial) else 1
    check.bounded(owner, "unit", unit, 0, check.count(owner, "size", size) - 1)
    check.bounded(owner, "trial", trial, 0, check.count(owner, "trials", trials) - 1)
    inside = (time >= start) & (time < stop)
    return Spikes(time[inside], unit[inside], trial[inside]), trials


def firing_rates(spikes: Spikes, size: int, start: float, stop: float, *, trials: int | None = None) -> Tensor:
    """Each of `size` units' rate, as a mean over trials. Give `trials` if the last ones may be silent.

    >>> firing_rates(Spikes(torch.tensor([10.0, 30.0, 900.0]), torch.tensor([0, 0, 1])), 3, 0, 500)
    tensor([4., 0., 0.], dtype=torch.float64)
    """
    inside, trials = _window("firing_rates", spikes, size, start, stop, trials)
    return inside.unit.bincount(minlength=size).double() * 1000 / ((stop - start) * trials)


def interval_cv(spikes: Spikes, size: int, start: float, stop: float, *, min_spikes: int = 5) -> Tensor:
    """Each unit's coefficient of variation: the standard deviation of its intervals over their mean.

    It is 0 for a clock and near 1 for a Poisson train. Intervals lie within a trial. A unit with fewer intervals than
    `min_spikes` spikes would give has NaN, so take ``nanmean()``.
    """
    (time, unit, trial), _ = _window("interval_cv", spikes, size, start, stop, None)
    assert trial is not None
    order = time.argsort(stable=True)
    order = order[(trial * size + unit)[order].argsort(stable=True)]
    time, unit, trial = time[order], unit[order], trial[order]
    same = (unit.diff() == 0) & (trial.diff() == 0)
    gaps, owner = time.diff()[same], unit[1:][same]
    count = owner.bincount(minlength=size)
    mean = time.new_zeros(size).index_add_(0, owner, gaps) / count
    variance = time.new_zeros(size).index_add_(0, owner, (gaps - mean[owner]).square()) / count
    enough = count >= check.count("interval_cv", "min_spikes", min_spikes, 3) - 1
    return torch.where(enough, variance.sqrt() / mean, torch.nan)


def _binned(
    owner: str, spikes: Spikes, size: int, start: float, stop: float, width: float, trials: int | None
) -> Tensor:
    """The rate for one unit, (trials, bins). A last bin that is not whole is left out."""
    (time, _, trial), trials = _window(owner, spikes, size, start, stop, trials)
    bins = math.floor((stop - start) / check.number(owner, "bin_width", width, 0, stop - start, above=True) + 1e-9)
    check.fits(owner, f"{bins:,} bins", 32 * bins * trials)
    place = ((time - start) / width).long()
    counts = (trial * bins + place)[place < bins].bincount(minlength=trials * bins)  # type: ignore[operator]
    return counts.view(trials, bins).double() * 1000 / (width * size)


def psth(
    spikes: Spikes, size: int, start: float, stop: float, *, bin_width: float = 1.0, trials: int | None = None
) -> Curve:
    """The peristimulus time histogram: the bins' centres, and the rate in each as a mean over units and trials."""
    rates = _binned("psth", spikes, size, start, stop, bin_width, trials).mean(0)
    return Curve(start + bin_width * (torch.arange(len(rates), dtype=torch.float64) + 0.5), rates)


def rate_spectrum(
    spikes: Spikes, size: int, start: float, stop: float, *, bin_width: float = 1.0, segment: float | None = None
) -> Curve:
    """Frequencies, and the one-sided power density of the population's rate in Hz²/Hz, as a mean over trials.

    It is Welch's estimate from Hann windows of `segment` ms, which trades resolution for less noise. The default is
    one window. The mean rate is removed first.
    """
    from scipy.signal import welch

    rates = _binned("rate_spectrum", spikes, size, start, stop, bin_width, None)
    length = rates.shape[1]
    if segment is not None:
        length = min(round(check.number("rate_spectrum", "segment", segment, 2 * bin_width) / bin_width), length)
    frequency, power = welch(rates.numpy(), 1000 / bin_width, nperseg=length)
    return Curve(torch.from_numpy(frequency), torch.from_numpy(power.mean(0)))
