"""What the user has said about a recording's files, and the units of time and length in them."""

from __future__ import annotations

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cortorch._util import checks as check
from cortorch.data._headings import LENGTHS, SAMPLES, TIMES, key_of, parse, time_unit_in

TIME_UNITS = ("auto", "s", "ms", "us", SAMPLES)
LAYOUTS = ("auto", "rows", "columns")
TIME_UNIT_NAMES = ("time_unit", "time_units", "t_unit", "unit", "units")  #: of a column or an array that may say "ms"


@dataclass(frozen=True)
class Options:
    """The arguments of `read_recording` that choose a reading, and the flags of the same names."""

    sample_rate: float = 0.0
    """In Hz, for times in samples. 0 looks in the file, or in a Kilosort folder's params.py."""
    time_unit: Literal["auto", "s", "ms", "us", "samples"] = "auto"
    """Of times whose heading names no unit. auto takes seconds, and asks if in doubt."""
    units_table: str = ""
    """Which table of an NWB file, sheet of a workbook or variable of a .mat has the spikes."""
    trials_table: str = ""
    """Which has the trials."""
    unit_column: str = ""
    """The column that tells units apart. Several go with commas between them: channel,unit."""
    time_column: str = ""
    """The column of spike times."""
    trial_column: str = ""
    """The column that tells trials apart, where times count from each trial's start. It may be several."""
    onset_column: str = ""
    """The column at which a trial begins."""
    stimulus_column: str = ""
    """The column that says what was shown. Several go with commas between them."""
    category_column: str = ""
    """The column with each stimulus's category, for the read-out."""
    layout: Literal["auto", "rows", "columns"] = "auto"
    """Whether a table or a matrix has one unit's times in each of its rows, or in each of its columns."""
    keep_units: str = ""
    """The units to read, even if they look like events or unsorted spikes: 'sig*,Event04'. * stands for any letters."""

    def keeps(self, unit: str) -> bool:
        """Whether `keep_units` names this unit."""
        patterns = [pattern.strip() for pattern in self.keep_units.split(",") if pattern]
        return any(unit == pattern or fnmatch.fnmatchcase(unit, pattern) for pattern in patterns)


class TimeUnit(NamedTuple):
    name: str
    ms: float  #: how long one is
    source: str  #: "heading", "remark", "flag" or "assumed"

    def __str__(self) -> str:
        name = f"samples at {1000 / self.ms:g} Hz" if self.name == SAMPLES else self.name
        why = {"flag": " (by --time-unit)", "remark": " (as the file says)", "assumed": " (assumed)"}
        return name + why.get(self.source, "")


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
    unit = SAMPLES if unit is None and key.startswith(("sample", "spikesample", "spikeindexesseg")) else unit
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


def stated_unit(owner: str, words: Iterable[str], options: Options) -> TimeUnit | None:
    """The unit of time that a file names apart from its headings. --time-unit counts before it."""
    names = sorted({name for word in words if (name := time_unit_in(word))})
    if not names or options.time_unit != "auto":
        return None
    if len(names) > 1:
        raise check.fail(owner, f"it names several units of time: {', '.join(names)}. Choose with --time-unit.")
    return unit_named(owner, names[0], "remark", options.sample_rate)


def length_unit_of(owner: str, heading: str, names: Iterable[str]) -> str | None:
    unit = parse(heading, [key_of(name) for name in names]).unit
    if unit is not None and unit not in LENGTHS:
        raise check.fail(owner, f"the unit of {heading!r} is not one of {', '.join(LENGTHS)}. Convert it to one.")
    return unit
