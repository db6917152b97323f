"""The two things that all else is built on: each unit's tuning, and each pair's synchrony."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cortorch import analysis
from cortorch._progress import progress
from cortorch._random import derive
from cortorch.data import Recording
from cortorch.experiments.synchrony.config import AnalyzeConfig

_APART = 0.4  # mm: two sites farther apart than this do not see one unit


class SkippedError(Exception):
    """The data do not allow this part of the analysis."""


def sessions(recording: Recording, names: Iterable[str]) -> dict[tuple[float, float], list[str]]:
    """The units that were recorded together, by when."""
    groups = defaultdict(list)
    for name in names:
        groups[recording.observed.get(name, (-np.inf, np.inf))].append(name)
    return groups


def distances(recording: Recording, names: list[str], axes: slice = slice(None)) -> np.ndarray:
    """In mm, with NaN for a unit that has no position."""
    width = max(map(len, recording.positions.values()), default=2)
    places = np.array([recording.positions.get(name, [np.nan] * width) for name in names], float).reshape(-1, width)
    apart = np.abs(places[:, None] - places)
    if recording.circumference:
        apart[..., 0] = np.minimum(apart[..., 0], recording.circumference - apart[..., 0])
    return np.linalg.norm(apart[..., axes], axis=2) / 1000


@dataclass
class Tuning:
    names: list[str]
    stimuli: list[str]
    rates: Tensor  #: (units, stimuli)
    scores: Tensor  #: (units, stimuli), z-scored
    reliability: Tensor  #: (units,), or empty if stimuli were not repeated
    flat: list[str]  #: units left out


def measure_tuning(recording: Recording, config: AnalyzeConfig) -> Tuning:
    if (trials := recording.trials) is None:
        raise SkippedError("there are no trials (see --trials)")
    groups, labels = sessions(recording, recording.trains), np.array(trials.stimulus)
    during = {span: (trials.onset >= span[0]) & (trials.onset < span[1]) for span in groups}
    stimuli = sorted(set.intersection(*(set(labels[which].tolist()) for which in during.values())))
    if len(stimuli) < 3:
        raise SkippedError(f"it needs 3 stimuli that all units saw, and there are {len(stimuli)}")
    names, rates, curves, reliable = [], [], [], [torch.zeros(0)]
    for span, members in groups.items():
        which, trains = during[span] & np.isin(labels, stimuli), [recording.trains[name] for name in members]
        onset, shown = trials.onset[which], labels[which].tolist()
        stop = onset + config.response_stop if config.response_stop else trials.offset[which]
        binned = analysis.trial_rates(trains, onset + config.response_start, stop, config.temporal_bins)
        rest = analysis.trial_rates(trains, onset - config.baseline, onset)
        names += members
        rates.append(analysis.tuning_curves(binned.mean(2), shown))
        curves.append(analysis.temporal_pca(analysis.tuning_curves(binned, shown, rest)))
        if (np.unique(shown, return_counts=True)[1] >= 2).sum() >= 3:
            reliable.append(analysis.reliability(binned.mean(2), shown))
    scores, steady = analysis.z_scores(torch.cat(curves)), torch.cat(reliable)
    tuned = (scores.abs().sum(1) > 0) & (torch.cat(rates).std(1) > 1e-9)
    if tuned.sum() < 2:
        raise SkippedError("fewer than two units respond differently to the stimuli")
    kept, flat = (np.array(names)[mask.numpy()].tolist() for mask in (tuned, ~tuned))
    return Tuning(
        kept,
        stimuli,
        torch.cat(rates)[tuned],
        scores[tuned],
        steady[tuned] if len(steady) == len(names) else steady[:0],
        flat,
    )


@dataclass
class Pairs:
    """Every pair that was tested, as (units, units) matrices with entries above the diagonal."""

    names: list[str]
    tested: np.ndarray
    significant: np.ndarray
    strength: np.ndarray
    chance: np.ndarray
    duplicate: np.ndarray
    same_channel: np.ndarray
    distance: np.ndarray
    level: float

    @property
    def sound(self) -> np.ndarray:
        """The pairs whose coincidences cannot be an effect of spike sorting."""
        return self.tested & ~self.duplicate & ~self.same_channel


def test_pairs(recording: Recording, config: AnalyzeConfig) -> Pairs:
    names = [name for name, train in recording.trains.items() if len(train) >= config.min_spikes]
    groups = [members for members in sessions(recording, names).values() if len(members) > 1]
    if not groups:
        raise SkippedError(f"no two units recorded together have {config.min_spikes:,} spikes each (see --min-spikes)")
    results = [
        analysis.synchrony_test(
            [recording.trains[name] for name in members],
            trials=recording.trials,
            surrogates=config.surrogates,
            window=config.jitter_window,
            smoothing=config.smoothing,
            generator=derive(config.seed, "jitter", index),
            show_progress=len(groups) == 1,
        )
        for index, members in enumerate(progress(groups, show=len(groups) > 1, desc="sessions"))
    ]
    fields = np.zeros((5, len(names), len(names)))
    for members, found in zip(groups, results, strict=True):
        first, second = np.array([names.index(name) for name in members])[found.pairs.numpy().T]
        fields[:, first, second] = (
            np.ones(len(first)),
            found.significant,
            found.strength,
            found.chance_strength,
            found.duplicate,
        )
    distance = distances(recording, names)
    channel = np.array([recording.channels.get(name, f"of {name}") for name in names])
    duplicate, same_channel = (
        (fields[4] > 0) & ~(distance > _APART) & (not recording.simulated),
        channel[:, None] == channel,
    )
    return Pairs(
        names, fields[0] > 0, fields[1] > 0, fields[2], fields[3], duplicate, same_channel, distance, results[0].level
    )
