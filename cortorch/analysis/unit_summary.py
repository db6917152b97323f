"""The table of units: how each fires, and how it is tuned."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.analysis._arrays import Data
from cortorch.analysis._times import TICKS_PER_MS, as_ms, as_trains, named_trains, to_ticks
from cortorch.analysis.tuning import reliability, sparseness
from cortorch.analysis.units import UnitResponse
from cortorch.circuits.activity import Activity

_SHORT = 2 * TICKS_PER_MS  # one neuron seldom fires twice in this time
_LEAST_INTERVALS = 4  # as in `interval_cv`


def _firing(train: np.ndarray, spans: np.ndarray) -> dict[str, Any]:
    """Within `spans` (count, 2). An interval between spikes counts if one span holds both."""
    span = np.searchsorted(spans[:, 0], train, "right") - 1
    inside = train <= np.append(spans[:, 1], np.iinfo(np.int64).min)[span]
    gaps = np.diff(train[inside])[np.diff(span[inside]) == 0]
    spikes, seconds = int(inside.sum()), int(np.diff(spans).sum()) / TICKS_PER_MS / 1000
    return {
        "spikes": spikes,
        "rate_hz": spikes / seconds if seconds else math.nan,
        "interval_cv": float(gaps.std() / gaps.mean()) if len(gaps) >= _LEAST_INTERVALS and gaps.any() else math.nan,
        "short_intervals_percent": 100 * float(np.mean(gaps < _SHORT)) if len(gaps) else math.nan,
    }


def _tuning(unit: UnitResponse) -> dict[str, Any]:
    repeated = int((unit.shown.bincount() >= 2).sum())
    return {
        "preferred": unit.preferred,
        "preferred_hz": float(unit.tuning.max()),
        "p": unit.p,
        "sparseness": float(sparseness(unit.tuning[None])) if len(unit.stimuli) > 1 else math.nan,
        "reliability": float(reliability(unit.rates[None], unit.shown.tolist())) if repeated >= 3 else math.nan,
    }


def _spans(name: str, observed: Data) -> np.ndarray:
    spans = to_ticks(as_ms("unit_table", f"observed[{name!r}]", observed, ("intervals", 2)))
    if (np.diff(spans.ravel()) < 0).any():
        raise check.fail("unit_table", f"the intervals of observed[{name!r}] must be in order, and must not overlap.")
    return spans


def unit_table(
    trains: Any, responses: Mapping[str, UnitResponse] | None = None, *, observed: Mapping[str, Data] | None = None
) -> list[dict[str, Any]]:
    """A row for each unit, which ``pandas.DataFrame`` and ``csv.DictWriter`` take. What is not defined is NaN.

    A row has the unit's name, spikes and rate, the CV of its intervals, and the share of them below 2 ms.

    Args:
        trains: as for :func:`unit_responses`.
        responses: from that function. They add the preferred stimulus and its rate, p, sparseness and reliability.
        observed: by name, when a unit was recorded, as (intervals, 2) in ms. The default is each trial of an Activity,
            and otherwise the time from the first spike of any unit to the last.

    >>> unit_table({"a": [0.0, 250.0, 500.0]}, observed={"a": [[0, 1000]]})[0]["rate_hz"]
    3.0
    """
    named = named_trains("unit_table", trains)
    ticks = dict(zip(map(str, named), as_trains("unit_table", named), strict=True))
    responses, observed = responses or {}, observed or {}
    if strangers := [name for name in (*responses, *observed) if name not in ticks]:
        raise check.fail("unit_table", f"trains has no unit {strangers[0]!r}.")
    if isinstance(trains, Activity):
        whole = to_ticks(trains.duration * (np.arange(trains.trials)[:, None] + [0, 1]))
    else:
        ends = [tick for train in ticks.values() for tick in (*train[:1], *train[-1:])] or [0]
        whole = np.array([[min(ends), max(ends)]])
    rows = []
    for name, train in ticks.items():
        firing = _firing(train, _spans(name, observed[name]) if name in observed else whole)
        rows.append({"unit": name, **firing, **(_tuning(responses[name]) if name in responses else {})})
    return rows
