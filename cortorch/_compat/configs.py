"""Configs of format 1, which differs only in the memory's defaults."""

from __future__ import annotations

from typing import Any

from cortorch._util import checks as check

_NEW_IN_FORMAT_2 = (
    *("train_views", "merge_views", "priming", "cycles_per_person", "least_cycles", "window"),
    *("sleep", "keep_level", "least_units", "damping", "imagine", "defaults"),
)
MEMORY_DEFAULTS: dict[str, object] = {
    "train_views": 1,
    "cycles_per_person": 800,
    "least_cycles": 20_000,
    "window": 2000,
    "sleep": 0,
    "parts": 20,
    "least_units": 1,
    "damping": 0.5,
    "imagine": False,
    "jitter": 2.0,
    "bottom_up_strength": 0.6,
    "lateral_strength": 0.1,
    "top_down_strength": 0.1,
    "threshold_rate": 3e-5,
    "integrator": "fast",
}


#: by experiment
_FORMER_DEFAULTS: dict[str, dict[str, object]] = {
    "memory": MEMORY_DEFAULTS,
    "reproduce-memory": {"defaults": "format-1"},
}


def from_format_1(owner: str, experiment: str, base: object, changes: dict[str, Any], stated: bool) -> dict[str, Any]:
    """A setting that a format-1 file leaves out has the default of that time, so the file keeps its meaning."""
    if not stated and changes.keys() & set(_NEW_IN_FORMAT_2):
        return changes
    defaults = _FORMER_DEFAULTS.get(experiment, {})
    former = {name: value for name, value in defaults.items() if name not in changes}
    if not stated and (differing := [name for name, value in former.items() if getattr(base, name) != value]):
        advice = "For today's, add the line: format_version = 2"
        check.warn(owner, f"it states no format, so {', '.join(differing)} keep the defaults of format 1. {advice}")
    return former | changes
