"""What each unit does under each stimulus.

Times are in ms from a trial's onset, and rates in Hz. Stimuli are in natural order, with angles sorted as numbers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads each of its parts at the first use
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import varies
from cortorch.analysis._stimuli import stimuli_shown, trials_of
from cortorch.analysis._times import TICKS_PER_MS, as_trains, named_trains, to_ticks
from cortorch.analysis.tuning import trial_rates, tuning_curves
from cortorch.circuits.activity import Activity
from cortorch.data import Trials

_BINS = 25  # in a PSTH, at least
UNEQUAL = "the response window's length depends on the stimulus, which can pass for tuning in p and in decoding"


class UnitResponse(NamedTuple):
    """One unit's raster, PSTH and tuning curve."""

    stimuli: list[str]
    shown: Tensor  #: (trials,) each trial's place in `stimuli`
    spike_time: Tensor  #: (spikes,) from the onset of its trial
    spike_trial: Tensor  #: (spikes,)
    edges: Tensor  #: (bins + 1,) of the PSTH
    psth: Tensor  #: (stimuli, bins) the mean over the trials that last through the bin, or NaN if none does
    rates: Tensor  #: (trials,) in the response window
    tuning: Tensor  #: (stimuli,) the mean of those
    error: Tensor  #: (stimuli,) its standard error, or NaN for a stimulus that was shown once
    preferred: str | None  #: the stimulus with the highest mean, or None if the curve is flat
    p: float  #: the chance of such differences between the stimuli if there were none, by Kruskal and Wallis's test


def _round_width(longest: float) -> float:
    """The widest of 1, 2 or 5 times a power of ten that is not longer."""
    power = 10.0 ** math.floor(math.log10(longest))
    return max(factor * power for factor in (1, 2, 5) if factor * power <= longest * (1 + 1e-9))


def _raster(train: np.ndarray, onset: np.ndarray, first: int, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ticks from `first` up to `last` after each onset, and their trials."""
    begin, end = np.searchsorted(train, onset + first), np.searchsorted(train, onset + last)
    trial = np.repeat(np.arange(len(onset)), end - begin)
    place = begin[trial] + np.arange(len(trial)) - np.searchsorted(trial, trial)
    return train[place] - onset[trial], trial


def _differences(rates: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """Each unit's p-value. It is NaN where no stimulus is repeated, or there is only one."""
    if not 1 < shown.max() + 1 < len(shown):
        return np.full(len(rates), np.nan)
    p, live = np.ones(len(rates)), varies(torch.from_numpy(rates), 1).numpy()
    if live.any():
        p[live] = scipy.stats.kruskal(*(rates[live][:, shown == s] for s in range(shown.max() + 1)), axis=1).pvalue
    return p


def depends_on_stimulus(lengths: np.ndarray, shown: np.ndarray) -> bool:
    """Whether some stimuli have clearly longer windows. Equal rates then differ in spread, and so in rank."""
    means = np.bincount(shown, lengths) / np.bincount(shown)
    return bool(means.max() > 1.02 * means.min() and _differences(lengths[None], shown)[0] < 0.01)


def unit_responses(
    trains: Any,
    trials: Any,
    *,
    start: float = 0.0,
    stop: float | None = None,
    before: float = 0.0,
    bin_width: float | None = None,
) -> dict[str, UnitResponse]:
    """Each unit's response to any number of stimuli, by its name. :func:`cortorch.plot.unit_responses` draws it.

    Args:
        trains: as for :func:`synchrony_test`. The units of an Activity are named as "E 0", "E 1" and so on.
        trials: :class:`~cortorch.data.Trials`. For an Activity, the stimulus of each of its trials will do.
        start, stop: the response window. By default it ends with each trial.
        before: the raster and the PSTH begin so long before the onset. They end with a trial of median length.
        bin_width: of the PSTH. The default is a round number that gives 25 bins or more.

    >>> trials = Trials([0, 100], [100, 200], ["left", "right"])
    >>> unit_responses({"a": [5.0, 110.0, 120.0]}, trials)["a"].tuning.tolist()
    [10.0, 20.0]
    """
    owner = "unit_responses"
    first = min(-check.number(owner, "before", before, 0), check.number(owner, "start", start))
    if stop is not None:
        check.number(owner, "stop", stop, start, above=True)
    if not isinstance(trials, Trials):
        if not isinstance(trains, Activity):
            raise check.fail(owner, f"trials must be a cortorch.data.Trials, got {type(trials).__name__}.")
        if first < 0 or to_ticks(stop or 0) > to_ticks(trains.duration):
            raise check.fail(owner, f"a trial of this run has no time outside 0 to {trains.duration:g} ms.")
        trials = trials_of(owner, trains, trials)
    stimuli, shown = stimuli_shown(owner, trials.stimulus)
    named = named_trains(owner, trains)
    ticks = as_trains(owner, named)
    stops = trials.offset if stop is None else trials.onset + stop
    rates = trial_rates(trains if isinstance(trains, Activity) else named, trials.onset + start, stops)[..., 0]
    if depends_on_stimulus(stops - trials.onset - start, shown):
        check.warn(owner, f"{UNEQUAL}. Give `stop`.")
    tuning, repeats = tuning_curves(rates, shown.tolist()), torch.from_numpy(np.bincount(shown))
    error = (tuning_curves((rates - tuning[:, shown]).square(), shown.tolist()) / (repeats - 1)).sqrt()

    onset = to_ticks(trials.onset)
    lengths = to_ticks(np.maximum(trials.offset, stops)) - onset
    last = float(np.median(lengths)) / TICKS_PER_MS
    width = _round_width((last - first) / _BINS) if bin_width is None else bin_width
    check.number(owner, "bin_width", width, 0.001, last)
    edges = width * np.arange(math.ceil(first / width - 1e-9), math.floor(last / width + 1e-9) + 1)
    edge_ticks, shape = to_ticks(edges), (len(stimuli), len(edges) - 1)
    check.fits(owner, "the PSTHs", 8 * shape[1] * (len(named) * shape[0] + len(onset)))
    whole = edge_ticks[1:] <= lengths[:, None]  # (trials, bins)
    seconds = np.stack([whole[shown == place].sum(0) for place in range(len(stimuli))]) * width / 1000

    responses = {}
    for index, (name, p) in enumerate(zip(named, _differences(rates.numpy(), shown), strict=True)):
        tick, trial = _raster(ticks[index], onset, edge_ticks[0], edge_ticks[whole.sum(1)])
        counts = np.zeros(shape)
        np.add.at(counts, (shown[trial], np.searchsorted(edge_ticks, tick, "right") - 1), 1)
        responses[str(name)] = UnitResponse(
            stimuli=stimuli,
            shown=torch.from_numpy(shown),
            spike_time=torch.from_numpy(tick / TICKS_PER_MS),
            spike_trial=torch.from_numpy(trial),
            edges=torch.from_numpy(edges),
            psth=torch.from_numpy(counts) / torch.from_numpy(seconds),
            rates=rates[index],
            tuning=tuning[index],
            error=error[index].where(repeats > 1, torch.nan),
            preferred=stimuli[int(tuning[index].argmax())] if varies(tuning[index], 0) else None,
            p=float(p),
        )
    return responses
