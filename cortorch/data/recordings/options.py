"""What the user has said about a recording's files, and the units of time and length in them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from cortorch._util import checks as check
from cortorch.data._headings import LENGTHS, SAMPLES, TIMES, key_of, parse

TIME_UNITS = ("auto", "s", "ms", "us", SAMPLES)


@dataclass(frozen=True)
class Options:
    """The arguments of `read_recording`."""

    sample_rate: float | None = None
    time_unit: str = "auto"
    units_table: str = ""
    trials_table: str = ""
    unit_column: str = ""
    time_column: str = ""
    onset_column: str = ""
    stimulus_column: str = ""
    category_column: str = ""


class TimeUnit(NamedTuple):
    name: str
    ms: float  #: how long one is
    source: str  #: "heading", "flag" or "assumed"

    def __str__(self) -> str:
        name = f"samples at {1000 / self.ms:g} Hz" if self.name == SAMPLES else self.name
        return name + {"flag": " (by --time-unit)", "assumed": " (assumed)"}.get(self.source, "")


SECONDS = TimeUnit("s", 1000.0, "heading")


def unit_named(owner: str, name: str, source: str, sample_rate: float | None) -> TimeUnit:
    if name != SAMPLES:
        name = "µs" if name == "us" else name
        return TimeUnit(name, TIMES[name], source)
    if not sample_rate:
        advice = "Give one, such as --sample-rate 30000."
        raise check.fail(owner, f"its times are in samples and it gives no sample rate. {advice}")
    return TimeUnit(name, 1000 / sample_rate, source)


def time_unit_of(
    owner: str, heading: str, names: Iterable[str], options: Options, like: TimeUnit | None = None
) -> TimeUnit:
    """The heading's own unit; else that of a column that it is `like`; else the user's; else seconds."""
    key, unit = parse(heading, [key_of(name) for name in names])
    unit = SAMPLES if unit is None and key.startswith(("sample", "spikesample")) else unit
    if unit in TIMES or unit == SAMPLES:
        return unit_named(owner, str(unit), "heading", options.sample_rate)
    if like and unit is None:
        return like
    if options.time_unit != "auto":
        return unit_named(owner, options.time_unit, "flag", options.sample_rate)
    if unit is not None:
        advice = "Say which it is with --time-unit, or --time-unit samples --sample-rate HZ."
        raise check.fail(owner, f"the unit of {heading!r} is not one of {', '.join(TIMES)} or samples. {advice}")
    return SECONDS._replace(source="assumed")


def length_unit_of(owner: str, heading: str, names: Iterable[str]) -> str | None:
    unit = parse(heading, [key_of(name) for name in names]).unit
    if unit is not None and unit not in LENGTHS:
        raise check.fail(owner, f"the unit of {heading!r} is not one of {', '.join(LENGTHS)}. Convert it to one.")
    return unit
