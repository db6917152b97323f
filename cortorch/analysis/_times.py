"""Spike times as whole ns, or *ticks*. A spike on the edge of a bin then stays on one side, however late it is."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.times import in_ms, library_of, trains_of_sorting
from cortorch.analysis._arrays import Data, as_double, as_whole
from cortorch.circuits.activity import Activity
from cortorch.data.recording import as_meant, dtype_of
from cortorch.functional.spikes import Spikes

TICKS_PER_MS = 10**6
_LATEST = 4e12  # ms: the difference of two such times still fits in 64 bits


def as_ms(owner: str, name: str, times: Data, shape: Sequence[int | str] = ("...",), bin_width: float = 1.0) -> Tensor:
    """`as_double` for times, which may carry a unit of their own, or be short floats."""
    dtype = dtype_of(times)
    if dtype == "bool":
        raise check.fail(owner, f"{name} must be times, got booleans. to_events turns a dense raster into times.")
    plain = times if isinstance(times, Spikes) else in_ms(owner, name, times)
    ms = as_double(owner, name, plain, shape, may_be_empty=True)
    check.bounded(owner, name, ms, -_LATEST, _LATEST)
    return torch.from_numpy(as_meant(owner, ms.numpy(), dtype, bin_width))


def to_ticks(ms: Any) -> np.ndarray:
    """Times as large as a calendar's are only good to the µs, and are rounded to that."""
    ms = np.asarray(ms, float)
    step = np.where(np.abs(ms) > 1e9, 1000, 1)
    return np.rint(ms * (TICKS_PER_MS / step)).astype(np.int64) * step


class Events(NamedTuple):
    """A population's spikes, checked."""

    tick: np.ndarray
    unit: np.ndarray
    trial: np.ndarray


def as_events(owner: str, spikes: Spikes, size: int, bin_width: float = 1.0) -> Events:
    if not isinstance(spikes, Spikes):
        raise check.fail(
            owner, f"give one population's Spikes, such as activity.spikes['E'], got {type(spikes).__name__}."
        )
    time = as_ms(owner, "spikes.time", spikes.time, ("events",), bin_width)
    unit = as_whole(owner, "unit", spikes.unit, time.shape, 0, check.count(owner, "size", size) - 1)
    trial = torch.zeros_like(unit) if spikes.trial is None else as_whole(owner, "trial", spikes.trial, time.shape, 0)
    return Events(to_ticks(time), unit.numpy(), trial.numpy())


def _are_events(given: Any) -> bool:
    """Whether these are Spikes, or their first fields, as ``spikes[:2]`` gives them."""
    if isinstance(given, Spikes):
        return True
    if not (isinstance(given, tuple) and len(given) in (2, 3) and all(hasattr(field, "dtype") for field in given)):
        return False
    time, unit = given[:2]
    return time.shape == unit.shape and "float" in str(time.dtype) and "int" in str(unit.dtype)


def _is_table(given: Any) -> bool:
    """Whether an array has a few long lines, of which one holds the same few whole numbers again and again."""
    if getattr(given, "ndim", 0) != 2 or min(given.shape) not in (2, 3) or max(given.shape) < 20:
        return False
    lines = np.asarray(given.detach().cpu().double() if isinstance(given, Tensor) else given, float)
    lines = lines if len(lines) <= 3 else lines.T
    repeating = [not (line % 1).any() and len(np.unique(line)) <= len(line) / 2 for line in lines]
    return any(repeating) and not all(repeating)


def named_trains(owner: str, trains: Any) -> dict[Any, Any]:
    """Each unit's times as they were given, by its name or else its number."""
    if isinstance(trains, Activity):
        names = [f"{name} {unit}" for name in trains.spikes for unit in range(trains.sizes[name])]
        return dict(zip(names, trains.trains(), strict=True))
    if "spikeinterface" in library_of(trains):
        trains = trains_of_sorting(owner, trains)
    elif hasattr(trains, "trains"):  # a Recording
        trains = trains.trains() if callable(trains.trains) else trains.trains
    if isinstance(trains, str) or not isinstance(trains, Iterable):
        raise check.fail(owner, f"trains must hold an array of spike times for each unit, got {type(trains).__name__}.")
    has_names = isinstance(trains, Mapping) or ("pandas" in library_of(trains) and hasattr(trains, "to_frame"))
    named = dict(trains.items() if has_names else enumerate(trains))  # type: ignore[attr-defined]
    if len(set(map(str, named))) < (len(trains) if has_names else 0):  # type: ignore[arg-type]
        raise check.fail(owner, "two of the trains have the same name.")
    if _are_events(trains) or any(map(_are_events, named.values())):
        advice = "Give the run's Activity, or activity.trains('E') for one population."
        raise check.fail(owner, f"it takes a train for each unit, and Spikes do not say how many there are. {advice}")
    if isinstance(trains, Tensor | np.ndarray) and trains.ndim == 2 and trains.shape[1] > 2:
        if ((trains == 0) | (trains == 1)).all():
            raise check.fail(
                owner, "trains holds booleans or counts in bins. to_events turns a dense raster into times."
            )
        if ((trains[:, 0] > 0) & (trains[:, -1] == 0)).any():
            check.warn(
                owner, "rows of trains end in 0, which counts as a spike. If it is padding, give a list without it."
            )
    if _is_table(trains):
        check.warn(
            owner, "each row of trains is taken as one unit's times, but it looks like a table of time and unit."
        )
    if not named:
        raise check.fail(owner, "trains is empty.")
    return named


def as_trains(owner: str, trains: Any) -> list[np.ndarray]:
    """Each unit's sorted ticks, from a list or dict of arrays in ms or of arrays with a unit of their own.

    Those are Neo's, pynapple's and others'. An Activity or a SpikeInterface sorting will do for the whole.
    """
    ticks = []
    for name, train in named_trains(owner, trains).items():
        times = as_ms(owner, f"train {name}", train, ("spikes",))
        if len(times) > 10 and times.min() == 0 and times.equal(times.round()) and times.eq(0).double().mean() > 0.5:
            advice = "to_events turns a dense raster into times."
            raise check.fail(owner, f"train {name} is mostly 0, so it holds counts in bins and not times. {advice}")
        ticks.append(np.sort(to_ticks(times)))
    too_fast = [gaps.mean() < TICKS_PER_MS and gaps.std() > 1000 for gaps in map(np.diff, ticks) if len(gaps) > 100]
    if 2 * sum(too_fast) > len(too_fast):  # an even grid is made on purpose
        check.warn(owner, "the trains have over 1,000 spikes a second. They must be times in ms, not in s or counts.")
    return ticks
