"""Spikes from a table with a row for each."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import Labels, is_number, joined, name_of
from cortorch.data._headings import TIMES, key_of, parse
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings import checks, cut_trials, trial_table
from cortorch.data.recordings.options import Options, TimeUnit, time_unit_of, unit_named
from cortorch.data.recordings.units import (
    OTHER_TIMES,
    QUALITY_NAMES,
    SPIKE_WORDS,
    UNIT_NAMES,
    UNIT_RANKS,
    by_unit,
    judges_units,
    leave_out_noise,
    noise_labels,
    set_aside,
)
from cortorch.data.tables import Table, places_of

_TIME_RANKS = (
    ("spike_time", "spike_times", "spike_timestamps", "spike_indexes_seg0", "spike_indexes_seg1"),
    ("time", "times", "timestamp", "timestamps", "t", "ts", "spikes", "st"),
    ("sample", "samples", "sample_index", "spike_samples"),
)
TIME_NAMES = tuple(name for rank in _TIME_RANKS for name in rank)
_CHANNEL_NAMES = ("channel", "chan", "ch", "channel_id", "channel_name", "electrode", "electrode_id", "tetrode", "tt")
_POPULATION_NAMES = ("population", "pop", "population_name")
_PROBE_NAMES = ("probe", "probe_id", "shank", "shank_id", "array", "area", "region", "well")
_NO_UNITS = ("-1", "noise", "unsorted", "total", "sum")
_SONATA = {"timestamps", "population", "node_ids"}  # whose specification has the times in ms
_GLANCE, _MOST_GROUPS = 2000, 300  # a column may group the spikes if its first rows have so few values


def _has(headings: list[str], names: tuple[str, ...], chosen: str) -> bool:
    return bool(chosen in headings or places_of(headings, chosen.split(",")) if chosen else places_of(headings, names))


def has_spikes(headings: list[str], options: Options) -> bool:
    return _has(headings, UNIT_NAMES, options.unit_column) and _has(headings, TIME_NAMES, options.time_column)


def same_times(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether these are the same times, perhaps in two units."""
    if one.shape != other.shape or not one.size:
        return False
    coarse, fine = sorted((one.astype(float), other.astype(float)), key=lambda times: np.abs(times).max())
    return bool(np.allclose(coarse, fine * (coarse.sum() / fine.sum()), rtol=1e-6, atol=1e-3))


def vagueness(heading: str, times: np.ndarray) -> tuple[bool, bool]:
    """Of the same times under several headings, the least vague are read: those with a unit, or else with fractions."""
    return parse(heading, [key_of(name) for name in TIME_NAMES]).unit not in TIMES, bool((times % 1 == 0).all())


def glance(table: Table, place: int) -> list[str]:
    """A column's first cells."""
    column = table.columns[place]
    return column.names if isinstance(column, Labels) else list(map(name_of, itertools.islice(column, _GLANCE)))


def _time_column(table: Table, options: Options) -> int:
    def holds_numbers(place: int) -> bool:
        return all(map(is_number, glance(table, place)))

    def same(one: int, other: int) -> bool:
        return same_times(table.numbers(one, gaps=True), table.numbers(other, gaps=True))

    if options.time_column:
        return table.chosen("--time-column", options.time_column)[0]
    found = table.only("--time-column", _TIME_RANKS, same, holds_numbers)
    assert found is not None
    twins = [
        place for place in table.find(TIME_NAMES) if place != found and holds_numbers(place) and same(found, place)
    ]
    return min([found, *twins], key=lambda own: vagueness(table.headings[own], table.numbers(own))) if twins else found


def _restart_within(units: Labels, channels: Labels) -> bool:
    """Whether units are numbered within each channel. Otherwise a unit's spikes merely stray to nearby channels."""
    pairs = np.unique(units.codes.astype(np.int64) * len(channels.names) + channels.codes)
    most = np.bincount(pairs // len(channels.names)).max()
    return most > 1 and most >= len(channels.names) / 2


def _unit_columns(table: Table, options: Options) -> list[int]:
    """The columns that together name a unit: its number, and what it is numbered within."""

    def groups_rows(place: int) -> bool:
        return 1 < len(table.labels(place).names) < len(table.lines)

    if options.unit_column:
        places, outer = table.chosen("--unit-column", options.unit_column), table.find(_POPULATION_NAMES)
    else:
        places = [table.only("--unit-column", UNIT_RANKS, table.same_groups, groups_rows) or 0]
        outer = table.find(_CHANNEL_NAMES)[:1] + table.find((*_PROBE_NAMES, *_POPULATION_NAMES))
        if len(table.labels(places[0]).names) == len(table.lines) > 20:
            advice = "Name the units' column with --unit-column. A row must be one spike."
            raise check.fail(table.owner, f"{table.quoted(places)} numbers the rows. {advice}")
    for place in outer:
        units, sites = joined([table.labels(own) for own in places], "-"), table.labels(place)
        if not _of_each_unit(units, sites) and (
            place not in table.find(_CHANNEL_NAMES) or _restart_within(units, sites)
        ):
            note = f"Units are numbered within each {table.quoted([place])}, and are named by both."
            if place in table.find(_CHANNEL_NAMES):
                note += f" If not, give --unit-column '{table.headings[places[-1]]}'."
                note += " Some systems number the unsorted spikes 0; those count as a unit here."
            table.notes.append(note)
            places = [place, *places]
    return places


def _of_each_unit(units: Labels, column: Labels) -> dict[str, str]:
    """The value that each unit has in `column`, if every unit has only one."""
    some_row = np.zeros(len(units.names), np.int64)
    some_row[units.codes] = np.arange(len(units.codes))
    values = column.codes[some_row]
    if (values[units.codes] != column.codes).any():
        return {}
    return {name: column.names[code] for name, code in zip(units.names, values, strict=True)}


def _restarts(times: np.ndarray, trains: Labels) -> bool:
    order = np.argsort(trains.codes, kind="stable")
    falls = (np.diff(times[order]) < 0) & (np.diff(trains.codes[order]) == 0)
    return bool(falls.any()) and any(map(checks.starts_again, by_unit("", times, trains).values()))


def _mind_other_columns(table: Table, options: Options, times: np.ndarray, key: list[int], used: list[int]) -> None:
    """Whatever its name, a column that parts a train into pieces that lie over each other may change the meaning.

    `key` has the columns that name a train: those of the unit, and perhaps those of the trial.
    """
    trains = joined([table.labels(place) for place in key], "\0")
    for place in (place for place, heading in enumerate(table.headings) if heading and place not in used):
        first = glance(table, place)
        if len(set(first)) > min(len(first) / 2, _MOST_GROUPS):
            continue
        groups = table.labels(place)
        if _of_each_unit(trains, groups) or not trial_table.overlap(times, groups):
            continue
        heading, trials = table.headings[place], cut_trials.trial_columns(table, options)
        if heading.startswith("level_") and len(joined([trains, groups], "\0").names) > len(times) / 2:
            continue  # the level of a pandas index that numbers the rows
        as_unit = ",".join([heading, *(table.headings[own] for own in key if own not in trials)])
        as_trial = ",".join([heading, *(table.headings[own] for own in trials)])
        advice = f"If it tells units apart, give --unit-column '{as_unit}'; if trials, --trial-column '{as_trial}'."
        if (
            not options.unit_column
            and _restarts(times, trains)
            and not _restarts(times, joined([trains, groups], "\0"))
        ):
            neither = f"If neither, give --unit-column '{as_unit.removeprefix(heading + ',')}'."
            raise check.fail(table.owner, f"a unit's times start again with each {heading!r}. {advice} {neither}")
        table.notes.append(f"A unit's spikes have several values of {heading!r}, which was not used. {advice}")


def _is_sampled(recording: Recording) -> bool:
    """Whether all units have the same, even times."""
    trains = recording.trains
    return checks.is_time_axis(trains.values()) and checks.identical(trains) == [list(trains)]


def _words_for_units(table: Table, units: Labels, used: list[int]) -> dict[int, dict[str, str]]:
    """The unused columns of text that have one value for each unit, with those values."""
    free = (place for place in range(len(table.headings)) if place not in used)
    texts = (place for place in free if not any(map(is_number, glance(table, place))))
    return {place: own for place in texts if (own := _of_each_unit(units, table.labels(place)))}


def _quality_columns(table: Table, words: dict[int, dict[str, str]], used: list[int]) -> list[int]:
    named, stimuli = table.find(QUALITY_NAMES), table.find(trial_table.STIMULUS_NAMES)
    others = [place for place, own in words.items() if judges_units(table.headings[place], own.values())]
    return [place for place in named if place not in used] + [own for own in others if own not in named + stimuli]


def _events_among(names: Collection[str]) -> set[str]:
    """Those that are named as events are, unless all are."""
    events = {name for name in names if OTHER_TIMES.match(name) and not SPIKE_WORDS.search(name)}
    return events if len(events) < len(names) else set()


def _mind_kinds(table: Table, words: dict[int, dict[str, str]], recording: Recording, options: Options) -> None:
    """Units that a column calls "stim" are left out if it calls others "spike". Else they may be cells of that kind."""
    for place, kind_of in words.items():
        kinds = set(kind_of.values())
        events = _events_among(kinds)
        marked = {name for name in recording.trains if kind_of[name] in events}
        why = f"{table.quoted([place])} calls them {listed(events)}"
        if any(re.fullmatch("spikes?|units?|neurons?", kind, re.I) for kind in kinds):
            set_aside(recording, marked, why, options)
        elif marked:
            recording.notes.append(f"Units {listed(marked)} are kept, though {why}. --keep-units chooses.")


def _leave_out_noise(table: Table, units: Labels, places: list[int], recording: Recording) -> None:
    """A label may be a unit's, or each spike's own."""
    noisy = np.zeros(len(units.codes), bool)
    for place in places:
        if not _of_each_unit(units, table.labels(place)):
            noisy |= table.labels(place).where(noise_labels(table.headings[place], table.labels(place).names))
    if noisy.any():
        for name, own in by_unit("", noisy, units).items():
            recording.trains[name] = recording.trains[name][~own]
        recording.notes.append(f"Spikes that {table.quoted(places)} marks as noise, left out: {noisy.sum():,}.")
    for place in places:
        leave_out_noise(recording, _of_each_unit(units, table.labels(place)), table.quoted([place]))


def read_rows(table: Table, options: Options, fixed: TimeUnit | None = None) -> tuple[Recording, TimeUnit]:
    """The recording, and the unit of its table's times. That is `fixed` if the format says so."""
    time = _time_column(table, options)
    if set(table.headings) == _SONATA and options.time_unit == "auto":
        fixed = unit_named(table.owner, "ms", "heading", 0)
    unit = time_unit_of(table.owner, table.headings[time], TIME_NAMES, options, fixed)
    times, key = table.numbers(time, "time"), _unit_columns(table, options)
    units = joined([table.names(place, "unit") for place in key], "-")
    table.note_lookalikes(key)
    read = f"Spikes: {table.owner}, with units {table.quoted(key)} and times {table.quoted([time])} in {unit}."
    trials, used = cut_trials.trial_columns(table, options), [time, *key]
    words = _words_for_units(table, units, used)
    quality = _quality_columns(table, words, used)
    if not options.trial_column:
        trial_table.refuse_sessions(table, times)
    if trials and trial_table.overlap(times, joined([table.labels(place) for place in trials], "-")):
        trial = joined([table.names(place, "trial") for place in trials], "-")
        recording: Recording = (cut := cut_trials.lay_end_to_end(table.owner, unit.ms * times, trial, units))
        if table.find(trial_table.STIMULUS_NAMES) or options.stimulus_column in table.headings:
            cut_trials.label_cut_trials(cut, table, options, trial)
            used += trial_table.stimuli_of(table, options).places
        key, used = key + trials, used + trials
        if _restarts(times, joined([units, trial], "\0")):
            cut.notes.append("Times start again within a trial, and were sorted. Do two trials share a number?")
    else:
        recording = Recording(by_unit(table.owner, times, units, unit.ms))
    if channel := table.find(_CHANNEL_NAMES)[:1]:
        sites = table.find(_PROBE_NAMES)[:1] + channel
        recording.channels = _of_each_unit(units, joined([table.labels(place) for place in sites], "-"))
        used += sites if recording.channels else []
    if not options.time_column and table.unused(used) and _is_sampled(recording):
        problem = "every unit has the same even times, so they are the axis of a signal or of bins"
        raise check.fail(table.owner, f"{problem}. If they are spikes, give --time-column '{table.headings[time]}'.")
    _mind_other_columns(table, options, times, key, used + trials)
    recording.notes[:0] = table.notes
    recording.summary[:0] = [read, *table.unused(used + quality)]
    _leave_out_noise(table, units, quality, recording)
    unsorted = [name for name in recording.trains if name.casefold() in _NO_UNITS]
    set_aside(recording, unsorted, "such a name stands for unsorted spikes, noise or a sum", options)
    set_aside(recording, _events_among(recording.trains), "their names are not those of units", options)
    _mind_kinds(table, words, recording, options)
    return recording, unit
