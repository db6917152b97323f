"""Checks on the spikes that were read, whatever their format. Each finding is a sentence for the user."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from cortorch.data.photos import listed

_ENOUGH = 10  # spikes, to judge a train by
_FASTEST = 500.0  # Hz. No neuron keeps that up through a recording.
_SLOWEST = 1 / 600  # Hz, of a recording's busiest unit

Trains = Mapping[str, np.ndarray]  #: in ms


def is_even(times: np.ndarray) -> bool:
    """Whether all the intervals are equal, give or take the rounding of written numbers."""
    if len(times) < _ENOUGH:
        return False
    for part in (times[:_ENOUGH], times):  # the first few settle it for nearly every train
        steps = np.diff(part.astype(float))
        if not np.ptp(steps) < 0.05 * steps.mean():
            return False
    return True


def counts_up(values: np.ndarray) -> bool:
    """Whether these are 0, 1, 2 ... or 1, 2, 3 ..., as the numbers of rows are."""
    return len(values) >= _ENOUGH and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_time_axis(series: Iterable[np.ndarray]) -> bool:
    """Whether all these series have the same even steps, as the axis of a waveform or of bins has."""
    steps = []
    for times in (times for times in series if len(times)):
        if not is_even(times):
            return False
        steps.append((float(times[-1]) - float(times[0])) / (len(times) - 1))
    return bool(steps) and bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def starts_again(times: np.ndarray) -> int:
    """How often the times, in the file's order, fall back by over half of their span. A falling list does not count."""
    if len(times) < 3 or not (falls := times[1:] < times[:-1]).any() or not (times[1:] > times[:-1]).any():
        return 0
    at = np.flatnonzero(falls)
    reached = times[at] - times.min()
    return int(((times[at] - times[at + 1] > reached / 2) & (reached > np.ptp(times) / 20)).sum())


def identical(trains: Trains) -> list[list[str]]:
    """The groups of units that have the very same spikes."""
    groups: dict[tuple[float, ...], list[list[str]]] = defaultdict(list)
    for name, train in trains.items():
        if len(train) >= _ENOUGH:
            alike = groups[len(train), train[0], train[len(train) // 2], train[-1]]
            if group := next((own for own in alike if np.array_equal(trains[own[0]], train)), None):
                group.append(name)
            else:
                alike.append([name])
    return [group for alike in groups.values() for group in alike if len(group) > 1]


def of_order(trains: Trains) -> list[str]:
    """The finding on trains that are still in their file's order."""
    if not (restarts := {name: count for name, train in trains.items() if (count := starts_again(train))}):
        return []
    return [
        f"Times start again, up to {max(restarts.values()):,} times, in units {listed(restarts)}. They were sorted. "
        "If they count from each trial's start, the trials now lie on top of each other, and any synchrony is false. "
        "Then give a table with a column 'trial'."
    ]


def of_trains(trains: Trains) -> list[str]:
    """The findings on sorted trains."""
    findings = []
    if copies := identical(trains):
        groups = listed(
            (" = ".join(group[:5]) + f" = {len(group) - 5:,} more" * (len(group) > 5) for group in copies), 10
        )
        findings.append(f"Identical trains, which are perfectly synchronous: {groups}. --keep-units chooses units.")
    judged = {name: train for name, train in trains.items() if len(train) >= _ENOUGH}
    rates = {name: 1000 * (len(train) - 1) / (train[-1] - train[0]) for name, train in judged.items()}
    if fast := [name for name, rate in rates.items() if rate > _FASTEST]:
        problem = f"Impossible rates, of up to {max(rates.values()):,.0f} Hz, in units {listed(fast)}"
        findings.append(f"{problem}. Is the unit of time right, and are these one neuron's spikes each?")
    if rates and max(rates.values()) < _SLOWEST:
        problem = f"Impossible rates: the busiest unit fires once in {1 / max(rates.values()):,.0f} s"
        findings.append(f"{problem}. Is the unit of time right?")
    if doubled := [name for name, train in judged.items() if (train[1:] == train[:-1]).mean() > 0.05]:
        problem = f"Impossible intervals of 0 ms are common in units {listed(doubled)}"
        findings.append(f"{problem}. Are rows there twice, or were the times rounded?")
    if even := [name for name, train in judged.items() if is_even(train)]:
        findings.append(f"Intervals are all equal in units {listed(even)}. A clock or a stimulus gives such times.")
    return findings
