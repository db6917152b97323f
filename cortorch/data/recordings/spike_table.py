"""Spikes from a table: a row for each spike, or a column for each unit."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import Labels, joined, labels, name_of
from cortorch.data._headings import parse
from cortorch.data.photos import listed
from cortorch.data.recording import Recording, Trials
from cortorch.data.recordings import trial_table
from cortorch.data.recordings.options import Options, TimeUnit, time_unit_of
from cortorch.data.recordings.units import QUALITY_NAMES, UNIT_NAMES, by_unit, leave_out, leave_out_noise
from cortorch.data.table_files import find_table
from cortorch.data.tables import Table, places_of

TIME_NAMES = (
    *("time", "times", "spike_time", "spike_times", "timestamp", "timestamps", "t", "ts", "spikes", "st"),
    *("sample", "samples", "sample_index", "spike_samples"),
)
TRIAL_NAMES = ("trial", "trial_id", "trial_number", "trial_num", "trial_index", "trials", "sweep")
GAP = 100  #: ms put between trials that were cut out of their recording
_CHANNEL_NAMES = ("channel", "chan", "ch", "channel_id", "channel_name", "electrode", "electrode_id", "tetrode", "tt")
_PROBE_NAMES = ("probe", "probe_id", "shank", "shank_id", "array", "area", "region")
_SESSION_NAMES = ("session", "session_id", "recording", "recording_id", "segment_index", "segment", "animal", "subject")
_NO_UNITS = ("noise", "unsorted", "total", "sum")
_ROW_NUMBERS = ("", "unnamed0", "index", "row")


@dataclass
class CutRecording(Recording):
    """Trials whose times count from their own starts, laid end to end."""

    starts: dict[str, float] = field(default_factory=dict)  #: where time 0 of each lies, by its name
    length: float = 0.0  #: from there to its end


def label_cut_trials(recording: CutRecording, table: Table, options: Options, trial: Labels | None = None) -> None:
    """Give cut trials the stimuli of `table`, which has a row for each, or with their `trial` a row for each spike."""
    if trial is None and (place := table.first(TRIAL_NAMES)) is not None:
        trial = table.names(place, "trial")
    if trial is None and len(table.lines) == len(recording.starts):
        trial = labels(sorted(recording.starts, key=recording.starts.__getitem__))
        recording.notes.append(f"{table.owner} has no column 'trial', so its rows were taken in the trials' order.")
    if trial is None:
        problem = "the spikes' times count from each trial's start, so the trials need the same column 'trial'"
        raise check.fail(table.owner, f"{problem}.")
    stimuli = trial_table.stimuli_of(table, options, recording.notes)
    if len(joined([trial, stimuli.labels], "\0").names) > len(trial.names):
        raise check.fail(table.owner, f"a trial has several values of {stimuli.columns}.")
    rows = np.zeros(len(trial.codes), bool)
    rows[np.unique(trial.codes, return_index=True)[1]] = True
    rows &= ~stimuli.missing
    names = trial.take(rows).each()
    if not recording.starts.keys() & set(names):
        raise check.fail(
            table.owner, f"none of its trials is among those of the spikes: {listed(recording.starts, 5)}."
        )
    if unlisted := recording.starts.keys() - set(names):
        recording.notes.append(f"Trials with no stimulus, left out: {listed(unlisted)}.")
    window = next(iter(recording.intervals.values()))[0] - min(recording.starts.values())
    for name in (name for name in names if name not in recording.starts):  # no unit fired in it
        recording.starts[name] = max(recording.starts.values()) + np.ceil(window[1] - window[0]) + GAP
    observed = np.sort(list(recording.starts.values()))[:, None] + window
    recording.intervals = dict.fromkeys(recording.intervals, observed)
    onset = np.array([recording.starts[name] for name in names])
    category = trial_table.categories_of(table, options, stimuli.labels, rows, recording.notes)
    recording.trials = Trials(onset, onset + recording.length, stimuli.labels.take(rows).each(), category)
    recording.summary.append(f"Trials: {len(names):,} from {table.owner}, with stimulus {stimuli.columns}.")


def _overlap(ms: np.ndarray, groups: Labels) -> bool:
    """Whether the groups' spikes lie over each other, as they do if each group has a clock of its own."""
    spans = [np.ptp(own) for own in by_unit("", ms, groups).values() if len(own)]
    return len(spans) > 1 and sum(spans) > 1.3 * np.ptp(ms)


def _lay_end_to_end(owner: str, ms: np.ndarray, trial: Labels, units: Labels) -> CutRecording:
    first, last = np.floor(min(ms.min(), 0)), np.floor(ms.max()) + 1
    if last <= 0:
        raise check.fail(owner, "its times count from each trial's start, and all lie before that.")
    order = np.argsort(np.argsort([float(name) if name.isdigit() else np.inf for name in trial.names], kind="stable"))
    starts = order * (last - first + GAP) - first
    recording = CutRecording(by_unit(owner, ms + starts[trial.codes], units), length=last)
    recording.starts = dict(zip(trial.names, starts.tolist(), strict=True))
    recording.intervals = dict.fromkeys(recording.trains, np.sort(starts)[:, None] + np.array([first, last]))
    recording.notes.append(
        f"The times count from each trial's start. The {len(starts):,} trials were laid end to end, each from "
        f"{first:g} to {last:g} ms."
    )
    return recording


def _restart_within(units: Labels, channels: Labels) -> bool:
    """Whether units are numbered within each channel. Otherwise a unit's spikes merely stray to nearby channels."""
    pairs = np.unique(units.codes.astype(np.int64) * len(channels.names) + channels.codes)
    most = np.bincount(pairs // len(channels.names)).max()
    return most > 1 and most >= len(channels.names) / 2


def _units(table: Table, options: Options, notes: list[str]) -> tuple[Labels, list[int]]:
    """Each spike's unit, and the columns that name it."""
    if options.unit_column:
        places = table.chosen("--unit-column", options.unit_column)
        return joined([table.names(place, "unit") for place in places], "-"), places
    table.first(UNIT_NAMES)
    place, *rivals = table.find(UNIT_NAMES)
    units, places = table.names(place, "unit"), [place]
    if len(units.names) == len(units.codes) > 20:
        raise check.fail(
            table.owner, f"{table.quoted(places)} numbers the rows. Name the units' column with --unit-column."
        )
    if rivals := [p for p in rivals if len(units.names) != len(table.labels(p).names) < len(units.codes)]:
        notes.append(
            f"Units are told apart by {table.quoted(places)}, not {table.quoted(rivals)}. --unit-column chooses."
        )
    for outer in table.find(_CHANNEL_NAMES)[:1] + table.find(_PROBE_NAMES)[:1]:
        sites = table.labels(outer)
        if len(joined([sites, units], "-").names) == len(units.names):
            continue
        flag, name = ",".join(table.headings[p] for p in places), table.quoted([outer])
        if _restart_within(units, sites) or outer in table.find(_PROBE_NAMES):
            units, places = joined([sites, units], "-"), [outer, *places]
            notes.append(
                f"Units are numbered within each {name}, and are named by both. If not, give --unit-column '{flag}'. "
                "Some systems number the unsorted spikes 0; those count as a unit here."
            )
        else:
            both = f"{table.headings[outer]},{flag}"
            notes.append(
                f"Some units have spikes on more than one {name}. If those differ, give --unit-column '{both}'."
            )
    return units, places


def _of_each_unit(units: Labels, column: Labels) -> dict[str, str]:
    """The value that each unit has in `column`, if every unit has only one."""
    some_row = np.zeros(len(units.names), np.int64)
    some_row[units.codes] = np.arange(len(units.codes))
    values = column.codes[some_row]
    if (values[units.codes] != column.codes).any():
        return {}
    return {name: column.names[code] for name, code in zip(units.names, values, strict=True)}


def _one_row_a_spike(table: Table, options: Options) -> tuple[Recording, TimeUnit]:
    notes = list(table.notes)
    time = table.chosen("--time-column", options.time_column)[0] if options.time_column else table.first(TIME_NAMES)
    assert time is not None
    if not options.time_column and (rivals := table.find(TIME_NAMES)[1:]):
        notes.append(f"The times are {table.quoted([time])}, not {table.quoted(rivals)}. --time-column chooses.")
    unit = time_unit_of(table.owner, table.headings[time], TIME_NAMES, options)
    times = table.numbers(time, "time")
    units, places = _units(table, options, notes)
    for place in table.find(_SESSION_NAMES):
        if _overlap(times, table.labels(place)):
            problem = f"it holds several of {table.quoted([place])}, each with its own clock"
            raise check.fail(table.owner, f"{problem}. Give each a file of its own.")
    trial = None if (numbered := table.first(TRIAL_NAMES)) is None else table.labels(numbered)
    if trial is not None and _overlap(times, trial):
        recording: Recording = (cut := _lay_end_to_end(table.owner, unit.ms * times, trial, units))
        if table.find(trial_table.STIMULUS_NAMES) or options.stimulus_column in table.headings:
            label_cut_trials(cut, table, options, trial)
    else:
        recording = Recording(by_unit(table.owner, times, units, unit.ms))
    recording.notes[:0] = notes
    recording.summary.insert(
        0, f"Spikes: {table.owner}, with units {table.quoted(places)} and times {table.quoted([time])} in {unit}."
    )
    if channel := table.find(_CHANNEL_NAMES)[:1]:
        sites = joined([table.labels(place) for place in table.find(_PROBE_NAMES)[:1] + channel], "-")
        recording.channels = _of_each_unit(units, sites)
    for place in table.find(QUALITY_NAMES):
        leave_out_noise(recording, _of_each_unit(units, table.labels(place)), table.quoted([place]))
    leave_out(recording, {"-1"}, "-1 stands for spikes that were not sorted")
    leave_out(recording, {name for name in recording.trains if name.casefold() in _NO_UNITS}, "of their name")
    return recording, unit


def _is_rising(values: np.ndarray) -> bool:
    return bool((np.diff(values[~np.isnan(values)]) >= 0).all())


def _name_two_columns(table: Table, columns: list[np.ndarray]) -> bool:
    """Head a table of two columns "unit" and "time", if one repeats a few whole numbers and the other does not."""
    if len(columns) != 2 or np.isnan(columns).any():
        return False
    repeats = [(own % 1 == 0).all() and len(labels(own).names) <= len(own) / 2 for own in columns]
    if repeats[0] == repeats[1]:
        return False
    table.notes.append(f"The columns have no telling names. Column {repeats.index(True) + 1} was taken for the units.")
    table.headings = ["unit" if own else "time" for own in repeats]
    return True


def _one_column_a_unit(table: Table, options: Options, columns: list[np.ndarray]) -> tuple[Recording, TimeUnit]:
    if not all(map(_is_rising, columns)):
        have = ", ".join(table.headings[:20]) if table.named else "no header"
        raise check.fail(
            table.owner,
            "no column 'unit' or 'time', and its columns are not each one unit's rising times. Name them with "
            f"--unit-column and --time-column. It has: {have}.",
        )
    units = [time_unit_of(table.owner, heading, (), options) for heading in table.headings]
    names = [name_of(h.partition("(")[0] if parse(h).unit else h) for h in table.headings]
    if len(set(names)) < len(names):
        raise check.fail(table.owner, f"it has two columns for {max(names, key=names.count)!r}. Remove or rename one.")
    trains = {name: unit.ms * own[~np.isnan(own)] for name, unit, own in zip(names, units, columns, strict=True)}
    summary = f"Spikes: {table.owner}, with a column for each unit, and times in {units[0]}."
    return Recording(trains, notes=list(table.notes), summary=[summary]), units[0]


def _has(headings: list[str], names: tuple[str, ...], chosen: str) -> bool:
    return bool(chosen in headings or places_of(headings, chosen.split(",")) if chosen else places_of(headings, names))


def has_spikes(headings: list[str], options: Options) -> bool:
    return _has(headings, UNIT_NAMES, options.unit_column) and _has(headings, TIME_NAMES, options.time_column)


def query_assumed_seconds(owner: str, recording: Recording) -> None:
    """Refuse times whose unit nobody has stated, if they do not look like seconds."""
    gaps = np.concatenate([np.zeros(0), *(np.diff(np.sort(train[:10_000])) for train in recording.trains.values())])
    if len(gaps) < 10:
        return
    whole = all((train[:10_000] % 1000 == 0).all() for train in recording.trains.values())
    if whole or np.quantile(gaps, 0.05) > 500 or np.median(gaps) > 5000:
        clue = "all are whole numbers" if whole else f"a unit would fire every {np.median(gaps) / 1000:,.0f} s"
        raise check.fail(
            owner,
            f"the times look like milliseconds or samples, not seconds: {clue}. Say which, with --time-unit ms, "
            "--time-unit samples --sample-rate HZ, or --time-unit s.",
        )


def _without_row_numbers(table: Table) -> None:
    """Drop the index that pandas writes."""
    if table.named and len(table.headings) > 1 and parse(table.headings[0]).key in _ROW_NUMBERS:
        del table.headings[0], table.columns[0]


def spikes_of(table: Table, options: Options) -> Recording:
    for flag, chosen in (("--unit-column", options.unit_column), ("--time-column", options.time_column)):
        if chosen:
            table.chosen(flag, chosen)
    if has_spikes(table.headings, options):
        recording, unit = _one_row_a_spike(table, options)
    elif table.find(UNIT_NAMES) or table.find(TIME_NAMES):
        lacking = "time" if table.find(UNIT_NAMES) else "unit"
        have = ", ".join(table.headings[:20])
        raise check.fail(table.owner, f"no column {lacking!r}. Name it with --{lacking}-column. It has: {have}.")
    else:
        _without_row_numbers(table)
        columns = [table.numbers(place, gaps=True) for place in range(len(table.headings))]
        named = _name_two_columns(table, columns)
        recording, unit = _one_row_a_spike(table, options) if named else _one_column_a_unit(table, options, columns)
    if unit.source == "assumed":
        query_assumed_seconds(table.owner, recording)
    elif unit.source == "heading" and options.time_unit not in ("auto", unit.name):
        recording.notes.append(f"The spikes' heading says {unit.name}, which counts before --time-unit.")
    return recording


def read_spike_table(path: Path, options: Options) -> Recording:
    def is_header(cells: list[str]) -> bool:
        return has_spikes(cells, options)

    if table := find_table(path, is_header, sheet=options.units_table, flag="--units-table", bare=True):
        return spikes_of(table, options)
    advice = "Its header must name: unit, time. --unit-column and --time-column name others."
    raise check.fail(str(path), f"no column 'unit' or 'time', and no table of numbers. {advice}")
