"""The two things that all else is built on: each unit's tuning, and each pair's synchrony."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch import analysis
from cortorch._util.progress import progress
from cortorch._util.random import derive
from cortorch.analysis._stimuli import in_order
from cortorch.data import Recording, Trials
from cortorch.data.recordings.units import common, covers
from cortorch.experiments.synchrony.config import AnalyzeConfig

_APART = 0.4  # mm: two sites farther apart than this do not see one unit
_FOREVER = 4e12  # ms


class SkippedError(Exception):
    """The data do not allow this part of the analysis."""


class Group(NamedTuple):
    """Units that were recorded at the same times."""

    intervals: np.ndarray
    members: list[str]


def when(recording: Recording, name: str) -> np.ndarray:
    """The intervals in which a unit was recorded."""
    session = np.array([recording.observed.get(name, (-np.inf, np.inf))], float)
    return common(session, recording.intervals[name]) if name in recording.intervals else session


def groups_of(recording: Recording, names: Iterable[str]) -> list[Group]:
    groups: dict[bytes, Group] = {}
    for name in names:
        intervals = when(recording, name)
        groups.setdefault(intervals.tobytes(), Group(intervals, [])).members.append(name)
    return list(groups.values())


def covered(recording: Recording, group: Group, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The trials in which the group was recorded, from each one's `first` to its `last` moment."""
    assert recording.trials is not None
    if group.members[0] in recording.intervals:
        return covers(group.intervals, first, last)
    onset, (begin, end) = recording.trials.onset, group.intervals[0]
    return (onset >= begin) & (onset < end)  # its session's trials


def response_window(trials: Trials, config: AnalyzeConfig) -> tuple[np.ndarray, np.ndarray]:
    stop = trials.onset + config.response_stop if config.response_stop else trials.offset
    return trials.onset + config.response_start, stop


def baseline_rates(recording: Recording, group: Group, which: np.ndarray, config: AnalyzeConfig) -> Tensor | None:
    """The group's rates (units, trials, 1) in the baseline of the trials `which`, as far as that was recorded."""
    assert recording.trials is not None
    start, stop = (recording.trials.onset + edge for edge in config.baseline_window())
    if not (which := which & covered(recording, group, start, stop)).any():
        return None
    return analysis.trial_rates([recording.trains[name] for name in group.members], start[which], stop[which])


def _apart(places: Mapping[str, tuple[float, ...]], names: list[str], axes: slice, wrap: float | None) -> np.ndarray:
    width = max(map(len, places.values()), default=2)
    points = np.array([places.get(name, [np.nan] * width) for name in names], float).reshape(-1, width)
    apart = np.abs(points[:, None] - points)
    if wrap:
        apart[..., 0] = np.minimum(apart[..., 0], wrap - apart[..., 0])
    return np.linalg.norm(apart[..., axes], axis=2) / 1000


def distances(recording: Recording, names: list[str], axes: slice = slice(None)) -> np.ndarray:
    """In mm, and NaN where that is not known. On one probe, they are taken along the probe."""
    apart = _apart(recording.positions, names, axes, recording.circumference)
    if not recording.probes:
        return apart
    probe = np.array([recording.probes[name][0] if name in recording.probes else f"of {name}" for name in names])
    along = _apart({name: place for name, (_, place) in recording.probes.items()}, names, axes, None)
    return np.where(probe[:, None] == probe, along, apart)


@dataclass
class Tuning:
    names: list[str]
    stimuli: list[str]
    rates: Tensor  #: (units, stimuli)
    scores: Tensor  #: (units, stimuli), z-scored
    reliability: Tensor  #: (units,), or empty if stimuli were not repeated
    flat: list[str]  #: units left out, for not responding
    absent: list[str]  #: units left out, for not being recorded under all the stimuli

    def of(self, units: np.ndarray) -> Tuning:
        """That of the units at these places."""
        names, steady = [self.names[unit] for unit in units], self.reliability
        return Tuning(
            names, self.stimuli, self.rates[units], self.scores[units], steady[units] if len(steady) else steady, [], []
        )


def shared_stimuli(seen: list[set[str]], sizes: list[int], least: int = 3) -> set[str]:
    """Those that every group saw. If that loses most of them, the set that keeps the most responses."""
    shared = set.intersection(*seen)
    if len(shared) >= max(least, max(map(len, seen)) / 2):
        return shared

    def kept(stimuli: set[str]) -> int:
        return len(stimuli) * sum(size for own, size in zip(seen, sizes, strict=True) if stimuli <= own)

    return max((stimuli for stimuli in [shared, *seen] if len(stimuli) >= least), key=kept, default=shared)


def measure_tuning(recording: Recording, config: AnalyzeConfig) -> Tuning:
    if (trials := recording.trials) is None:
        raise SkippedError("there are no trials (see --trials)")
    groups, labels = groups_of(recording, recording.trains), np.array(trials.stimulus)
    start, stop = response_window(trials, config)
    during = [covered(recording, group, start, stop) for group in groups]
    seen = [set(labels[which].tolist()) for which in during]
    stimuli = in_order(shared_stimuli(seen, [len(group.members) for group in groups]))
    if len(stimuli) < 3:
        raise SkippedError(
            f"a correlation between tuning curves needs 3 stimuli that all units saw, and there are {len(stimuli)}"
        )
    place = {stimulus: index for index, stimulus in enumerate(stimuli)}
    names, rates, curves, reliable, absent = [], [], [], [torch.zeros(0)], []
    for group, which, own in zip(groups, during, seen, strict=True):
        if not own >= set(stimuli):
            absent += group.members
            continue
        which, trains = which & np.isin(labels, stimuli), [recording.trains[name] for name in group.members]
        shown = [place[label] for label in labels[which]]
        binned = analysis.trial_rates(trains, start[which], stop[which], config.temporal_bins)
        rest = baseline_rates(recording, group, which, config)
        names += group.members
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
        absent,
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


def shared_time(recording: Recording, one: str, other: str) -> np.ndarray | None:
    """When both units were recorded, or None if that is all of their session."""
    if one not in recording.intervals and other not in recording.intervals:
        return None
    return common(when(recording, one), when(recording, other)).clip(-_FOREVER, _FOREVER)


def _jobs(recording: Recording, names: list[str], least: int) -> list[tuple[list[str], list[str]]]:
    """Each group with itself and with each other that it overlaps: their units that fired enough in that time."""
    groups, jobs = groups_of(recording, names), []
    for one, other in itertools.combinations_with_replacement(groups, 2):
        if not len(both := common(one.intervals, other.intervals)):
            continue
        if one is not other and not recording.intervals:  # sessions are never compared
            continue
        sides = [
            [name for name in group.members if covers(both, *[recording.trains[name]] * 2).sum() >= least]
            for group in (one, other)
        ]
        if sides[0] and sides[1] and len({*sides[0], *sides[1]}) > 1:
            jobs.append((sides[0], sides[1]))
    return jobs


def test_pairs(recording: Recording, config: AnalyzeConfig) -> Pairs:
    names = [name for name, train in recording.trains.items() if len(train) >= config.min_spikes]
    if not (jobs := _jobs(recording, names, config.min_spikes)):
        raise SkippedError(f"no two units recorded together have {config.min_spikes:,} spikes each (see --min-spikes)")
    fields, number = np.zeros((5, len(names), len(names))), {name: index for index, name in enumerate(names)}
    for index, (left, right) in enumerate(progress(jobs, show=len(jobs) > 1, desc="sets of pairs")):
        members = sorted({*left, *right}, key=number.__getitem__)
        found = analysis.synchrony_test(
            [recording.trains[name] for name in members],
            trials=recording.trials,
            surrogates=config.surrogates,
            window=config.jitter_window,
            smoothing=config.smoothing,
            generator=derive(config.seed, "jitter", index),
            show_progress=len(jobs) == 1,
            observed=shared_time(recording, left[0], right[0]),
        )
        on_left = np.isin(members, left)[found.pairs.numpy().T]
        wanted = (on_left[0] != on_left[1]) | (left == right)
        first, second = np.array([number[name] for name in members])[found.pairs.numpy().T[:, wanted]]
        measured = np.stack([found.significant, found.strength, found.chance_strength, found.duplicate])
        fields[0, first, second], fields[1:, first, second] = 1, measured[:, wanted]
    distance = distances(recording, names)
    channel = np.array([recording.channels.get(name, f"of {name}") for name in names])
    duplicate, same_channel = (
        (fields[4] > 0) & ~(distance > _APART) & (not recording.simulated),
        channel[:, None] == channel,
    )
    return Pairs(
        names, fields[0] > 0, fields[1] > 0, fields[2], fields[3], duplicate, same_channel, distance, found.level
    )
