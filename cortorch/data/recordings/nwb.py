"""NWB files, in the schema's layouts and in those of the Allen Institute and the IBL."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import labels
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings import trial_table
from cortorch.data.recordings.nwb_positions import place_units
from cortorch.data.recordings.nwb_tables import NwbTable, find_tables
from cortorch.data.recordings.options import SECONDS, Options
from cortorch.data.recordings.units import gaps, judges_units, leave_out_noise, merged, restrict
from cortorch.data.tables import places_of

_INVALID = "invalid_times"


@contextmanager
def _optional(recording: Recording, what: str) -> Iterator[None]:
    """A flaw in a part that is not the spikes is noted, and refuses nothing."""
    try:
        yield
    except Exception as error:  # HDF5 has many, and a file can hold anything
        recording.notes.append(f"{what} could not be read, and were not used ({str(error)[:150].rstrip('.')}).")


def _choose(owner: str, tables: list[NwbTable], flag: str, name: str) -> NwbTable:
    found = [table for table in tables if name.strip("/") == table.path] or [t for t in tables if name == t.name]
    if len(found) != 1:
        raise check.fail(owner, f"{flag} {name!r} must be one of: {listed(t.path for t in tables) or 'none'}.")
    return found[0]


def _units_table(owner: str, tables: list[NwbTable], options: Options, notes: list[str]) -> NwbTable:
    if options.units_table:
        return _choose(owner, tables, "--units-table", options.units_table)
    tables = [table for table in tables if len(table)]
    if not tables:
        raise check.fail(owner, "it has no units table with spike times. Sort the spikes first.")
    main = next((table for table in tables if table.path == "units"), tables[0])
    others = listed(table.path for table in tables if table is not main)
    if others and main.path != "units":
        raise check.fail(owner, f"it has several tables of units. Choose with --units-table: {main.path}, {others}.")
    if others:
        notes.append(f"Other tables of units were not read: {others}. --units-table chooses one.")
    return main


def _names(units: NwbTable, notes: list[str]) -> list[str]:
    ids = labels(units.read("id"))
    if len(ids.names) == len(units):
        return ids.each()
    notes.append("Several units have the same id, so each is named by its id and its row.")
    return [f"{name}-{row}" for row, name in enumerate(ids.each())]


def _observe(units: NwbTable, names: list[str], recording: Recording) -> None:
    rows = [merged(1000 * own.astype(float).reshape(-1, 2)) for own in units.rows("obs_intervals")]
    if unstated := [
        name for name, own in zip(names, rows, strict=True) if not len(own) and len(recording.trains[name])
    ]:
        recording.notes.append(
            f"Units with spikes and no obs_intervals count as observed throughout: {listed(unstated)}."
        )
    if stated := {name: own for name, own in zip(names, rows, strict=True) if len(own)}:
        restrict(recording, stated, "obs_intervals")


def _without_invalid_times(table: NwbTable, recording: Recording) -> None:
    starts, stops = (1000 * table.read(name).astype(float) for name in ("start_time", "stop_time"))
    if np.isnan(starts + stops).any():
        recording.notes.append(f"Rows of {_INVALID} with no start or no stop were not used.")
    if len(invalid := merged(np.stack([starts, stops], 1))):
        restrict(recording, dict.fromkeys(recording.trains, gaps(invalid)), _INVALID)


def _trials_table(owner: str, tables: list[NwbTable], options: Options, notes: list[str]) -> NwbTable | None:
    if options.trials_table:
        return _choose(owner, tables, "--trials-table", options.trials_table)
    tables = [table for table in tables if len(table)]
    wanted = options.stimulus_column.split(",") if options.stimulus_column else trial_table.STIMULUS_NAMES
    telling = [table for table in tables if places_of(table.columns, wanted)]
    trials = [table for table in tables if table.name == "trials"]
    likeliest = [table for table in telling if table in trials] or telling or trials
    chosen = likeliest[0] if len(likeliest) == 1 else None
    if others := listed(table.path for table in tables if table is not chosen):
        start = "Other tables of intervals were not read" if chosen else "No trials were read, and they could be in"
        notes.append(f"{start}: {others}. --trials-table chooses one.")
    return chosen


def read_nwb(owner: str, file: Any, options: Options, want_trials: bool) -> Recording:
    tables, notes = find_tables(owner, file), list[str]()
    units = _units_table(owner, [table for table in tables if "spike_times" in table.columns], options, notes)
    names = _names(units, notes)
    trains = {name: own.astype(float, copy=False) for name, own in zip(names, units.rows("spike_times"), strict=True)}
    for train in trains.values():
        train *= 1000
    if padded := sum(int(np.isnan(train).sum()) for train in trains.values()):
        notes.append(f"Spike times that are NaN, left out: {padded:,}.")
        trains = {name: train[~np.isnan(train)] for name, train in trains.items()}
    recording = Recording(trains, notes=notes, summary=[f"Spikes: table {units.path!r} of {owner}, with times in s."])
    if "obs_intervals" in units.columns:
        with _optional(recording, "The obs_intervals"):
            _observe(units, names, recording)
    intervals = [table for table in tables if "start_time" in table.columns and "spike_times" not in table.columns]
    for table in (table for table in intervals if table.name == _INVALID):
        with _optional(recording, f"The {_INVALID}"):
            _without_invalid_times(table, recording)
    with _optional(recording, "The units' positions"):
        place_units(units, names, recording)
    for column in filter(units.may_hold_labels, units.columns):
        with _optional(recording, f"The labels in {column!r}"):
            if judges_units(column, (found := labels(units.read(column))).names):
                leave_out_noise(recording, dict(zip(names, found.each(), strict=True)), repr(column))
    intervals = [table for table in intervals if table.name != _INVALID]
    if want_trials and (chosen := _trials_table(owner, intervals, options, recording.notes)):
        plain = None
        with _optional(recording, f"The trials in {chosen.path}"):
            plain = chosen.plain()
        if plain:
            with trial_table.optional(options, recording):
                trial_table.read_trials(plain, options, recording, SECONDS)
    return recording
