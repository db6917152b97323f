"""Which of a file's arrays hold the spikes. Every array is weighed, and a tie is refused."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import Labels, labels, name_of
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings import checks, layouts, spike_table
from cortorch.data.recordings.array_contents import (
    Beside,
    Contents,
    all_times,
    field_of,
    is_numbers,
    is_vector,
    struct_of,
)
from cortorch.data.recordings.cut_trials import TRIAL_NAMES
from cortorch.data.recordings.options import SECONDS, Options, time_unit_of
from cortorch.data.recordings.spike_table import TIME_NAMES
from cortorch.data.recordings.trial_table import SESSION_NAMES, STIMULUS_NAMES
from cortorch.data.recordings.units import (
    OTHER_TIMES,
    SPIKE_WORDS,
    UNIT_NAMES,
    other_times,
    set_aside,
)
from cortorch.data.tables import Table, several

Ids = list[str] | None  #: the units' names, in the order of the file's arrays
_WAVE_CLUS = "cluster_class"  # a matrix of clusters and times in ms
_ID_NAMES = ("unit_ids", "UID", "cluID", *UNIT_NAMES, "name", "names")


def _near(key: str) -> str:
    """A field's name with that of the struct that holds it."""
    return ".".join(key.split(".")[-2:])


def _is_other(key: str) -> bool:
    """Whether its name says that it holds events, waveforms, or a cell for each trial."""
    if SPIKE_WORDS.search(field_of(key)):  # "stim.spikes" are spikes all the same
        return bool(re.search("trial|wave|_wf", _near(key), re.I))
    return bool(OTHER_TIMES.search(_near(key)))


def _from_trains(contents: Contents, key: str, heading: str, trains: Mapping[str, Any], options: Options) -> Recording:
    owner, source = contents.owner, repr(key) if key else "its arrays"
    for name, train in trains.items():
        if not is_numbers(train):
            advice = "Spikes that are cut into trials go in a table with the columns trial, unit and time."
            raise check.fail(owner, f"unit {name} of {source} is not a row of times. {advice}")
    unit = time_unit_of(owner, heading, TIME_NAMES, options, contents.time_unit(key, options))
    recording = Recording({name: unit.ms * train.astype(float).ravel() for name, train in trains.items()})
    set_aside(recording, () if heading else other_times(trains), "their names are not those of units", options)
    layouts.settle_unit(owner, recording, unit, options)
    recording.summary.append(f"Spikes: {owner}, with a train for each unit in {source}, in {unit}.")
    return recording


def _ids(contents: Contents, names: tuple[str, ...], count: int | None = None, struct: str | None = None) -> Ids:
    """The units' names, from an array with one for each."""
    for key in contents.find(names):
        value = contents.arrays[key]
        fits = is_vector(value) and count in (None, len(value)) and struct in (None, struct_of(key))
        if fits and len(labels(value).names) == len(value):
            contents.used.add(key)
            return labels(value).each()
    return None


def _units_within(contents: Contents, key: str, options: Options, has_ids: bool) -> Beside | None:
    """The field that says which unit each spike is of. Cells that have names need it only if it parts one of them."""
    unit = contents.for_each_spike(key, contents.find(UNIT_NAMES, options.unit_column))
    if unit is None or not has_ids:
        return unit
    numbers = contents.arrays[unit.key]
    return unit if isinstance(numbers, list) and any(len(np.unique(own)) > 1 for own in numbers) else None


def _refuse_other_cells(contents: Contents, key: str) -> None:
    """Cells that each have a stimulus are trials, and those of several sessions share no clock."""
    for other in contents.find(tuple(name for name in (*STIMULUS_NAMES, *SESSION_NAMES) if name != "label")):
        value = contents.arrays[other]
        is_beside = struct_of(other) == struct_of(key) and is_vector(value) and len(value) == len(contents.arrays[key])
        if is_beside and len(labels(value).names) > 1:
            problem = f"the cells of {key!r} differ in {other!r}, so they may be trials or sessions, and not units"
            raise check.fail(contents.owner, f"{problem}. If they are units, give --units-table {key}.")


def _from_cells(contents: Contents, key: str, options: Options) -> tuple[Recording, Ids]:
    """A cell is a unit, unless a field beside it says which trial or which unit its spikes belong to."""
    cells, owner, field = contents.arrays[key], contents.owner, field_of(key)
    is_fieldtrip = contents.is_fieldtrip(struct_of(key))
    ids = _ids(contents, ("label",) if is_fieldtrip else _ID_NAMES, len(cells), struct_of(key))
    names = ids or [str(number + 1) for number in range(len(cells))]
    trial = contents.for_each_spike(key, contents.find(TRIAL_NAMES, options.trial_column))
    unit = _units_within(contents, key, options, bool(ids))
    if trial is None and options.units_table != key:
        _refuse_other_cells(contents, key)
    if trial is None and unit is None:
        if not ids and options.units_table != key:
            advice = "If the cells are trials, give a table with unit, trial and time."
            contents.notes.append(f"Each cell of {key!r} was taken for a unit. {advice}")
        return _from_trains(contents, key, field, dict(zip(names, cells, strict=True)), options), names
    each_cell = Labels(np.repeat(np.arange(len(cells)), [cell.size for cell in cells]), names)
    columns: dict[str, Any] = {field: all_times(cells), "unit": unit.values if unit else each_cell}
    cells_are_trials = trial is not None and is_vector(contents.arrays[trial.key]) and not ids
    if trial:
        columns["trial"] = trial.values
    if cells_are_trials and not unit:
        columns["unit"] = np.ones_like(each_cell.codes)
    if unit:  # which is numbered within its channel, or else within its cell, as a tetrode's are
        channel = contents.for_each_spike(key, contents.find(("channel", "electrode")))
        if channel or not cells_are_trials:
            columns["array"] = channel.values if channel else each_cell
    named = dataclasses.replace(options, time_column=field, unit_column="", trial_column="")
    fixed = SECONDS if is_fieldtrip and field == "time" else contents.time_unit(key, options)
    recording = layouts.spikes_of(Table.of(f"{owner} [{key}]", columns), named, fixed)
    return recording, None if unit or cells_are_trials else names


def _from_matrix(contents: Contents, key: str, options: Options) -> Recording:
    options = dataclasses.replace(options, time_column="") if options.time_column in (key, field_of(key)) else options
    table = layouts.table_of_matrix(f"{contents.owner} [{key}]", contents.arrays[key], options)
    if field_of(key) != _WAVE_CLUS:
        stated = time_unit_of(table.owner, field_of(key), TIME_NAMES, options, contents.time_unit(key, options))
        return layouts.spikes_of(table, options, stated if stated.source in ("heading", "remark") else None)
    table.headings[:2] = ["cluster", "time (ms)"]
    recording = layouts.spikes_of(table, options)
    set_aside(recording, ["0"], "Wave_clus numbers the unsorted spikes 0", options)
    return recording


def _is_binned(value: Any) -> bool:
    """Whether cells, or an array, are full of zeros or of a few small whole numbers."""
    values = all_times(value)
    if isinstance(value, list):
        return (
            len({cell.size for cell in value}) == 1
            and layouts.repeats(values)
            and values.min() == 0
            and values.max() < 50
        )
    return bool((values == 0).mean() > 0.3)


def _could_be_spikes(contents: Contents, key: str, options: Options) -> bool:
    """By its values: a cell array of trains, a matrix, or a vector of times with one of units beside it."""
    value, is_named = contents.arrays[key], key in contents.timed
    if isinstance(value, list):
        if not value or not all(map(is_numbers, value)) or not any(cell.size > 1 for cell in value):
            return False
        trains = [cell.ravel() for cell in value]
        if checks.is_time_axis(trains) and not SPIKE_WORDS.search(field_of(key)):
            return False
        return (is_named and not _is_binned(value)) or all(map(layouts.could_be_train, trains))
    if value.ndim == 2 and value.dtype.kind in "iuf":
        return (is_named or bool(SPIKE_WORDS.search(field_of(key)))) and layouts.could_be_spikes(value)
    return (
        is_named
        and is_numbers(value)
        and is_vector(value)
        and spike_table.has_spikes(contents.table(key, use=False).headings, options)
    )


def _only_spikes(contents: Contents, keys: list[str], options: Options) -> str | None:
    """The one of `keys` that holds the spikes. Two that fit equally well, and differ, are refused."""

    def evidence(key: str) -> int:
        if field_of(key) == _WAVE_CLUS or (field_of(key) == "time" and contents.is_fieldtrip(struct_of(key))):
            return 3  # these formats say so
        return (key in contents.timed) + bool(SPIKE_WORDS.search(_near(key)))

    fitting = [key for key in keys if _could_be_spikes(contents, key, options)]
    fitting = [key for key in fitting if options.units_table or is_vector(contents.arrays[key]) or not _is_other(key)]
    if len(fitting) < 2:
        return next(iter(fitting), None)
    times = {key: all_times(contents.arrays[key]) for key in fitting}
    fitting.sort(key=lambda key: (-evidence(key), spike_table.vagueness(field_of(key), times[key])))
    fitting = [
        key
        for index, key in enumerate(fitting)
        if not any(
            struct_of(key) == struct_of(own) and spike_table.same_times(times[key], times[own])
            for own in fitting[:index]
        )
    ]
    if len(best := [key for key in fitting if evidence(key) == evidence(fitting[0])]) > 1:
        raise several(contents.owner, "arrays of spikes", "--units-table", best)
    if fitting[1:]:
        contents.notes.append(f"{best[0]!r} was read, and not {listed(fitting[1:])}. --units-table chooses.")
    return best[0]


def _from_vectors(contents: Contents, keys: list[str], options: Options) -> Recording | None:
    """Arrays with no telling names: one for each unit, or two that hold the units and the times."""
    short = len({field_of(key) for key in keys}) == len(keys)
    series = {name_of(field_of(key) if short else key): key for key in keys}
    vectors = {name: contents.arrays[key] for name, key in series.items() if is_numbers(contents.arrays[key])}

    def is_train(name: str) -> bool:
        if name not in vectors:
            return False
        is_axis = checks.counts_up(vectors[name]) or (series[name] in contents.timed and checks.is_even(vectors[name]))
        return options.keeps(name) or (layouts.could_be_train(vectors[name]) and not is_axis)

    wanted = set(filter(options.keeps, vectors)) or series.keys() - other_times(series)
    if wanted and all(map(is_train, wanted)):
        contents.used.update(series[name] for name in vectors)
        heading = next(iter(vectors)) if len(vectors) == 1 else ""  # which may state the unit of time
        recording = _from_trains(contents, "", heading, vectors, options)
        if not options.keep_units and not all(name.isdigit() or SPIKE_WORDS.search(name) for name in wanted):
            recording.notes.append(f"Each array was taken for a unit: {listed(wanted)}. --keep-units chooses.")
        return recording
    if len(series) == len(vectors) == 2 and len(set(map(len, vectors.values()))) == 1:
        contents.used.update(keys)
        return layouts.spikes_of(Table.of(contents.owner, vectors), options, contents.time_unit(keys[0], options))
    return None


def _chosen(contents: Contents, keys: list[str], large: list[str], options: Options) -> str | None:
    """The array of spike times: the one that a flag names, or the only one that fits, or the only one there is."""
    asked = [key for key in contents.find((), options.time_column) if key in keys]
    contents.timed = set(asked or contents.find(TIME_NAMES))
    if len(asked) == 1:
        return asked[0]
    if options.units_table in keys:
        return options.units_table
    is_alone = len(large) == 1 and not isinstance(contents.arrays[large[0]], list)
    return _only_spikes(contents, asked or keys, options) or (large[0] if is_alone else None)


def _flaw(contents: Contents, key: str) -> str:
    """Why an array that might hold the spikes was not read. Empty if there is nothing to say."""
    value = contents.arrays[key]
    if not isinstance(value, list) and value.ndim == 2 and value.dtype.kind in "iuf" and layouts.could_be_spikes(value):
        return f"Only the name of {key} is against it: --units-table {key} reads it."
    if isinstance(value, list) and _is_other(key) and _could_be_spikes(contents, key, Options()):
        return f"By its name, {key} holds trials or events. If it holds units, give --units-table {key}."
    if key not in contents.timed and not SPIKE_WORDS.search(field_of(key)):
        return ""
    if isinstance(value, list) and not all(map(is_numbers, value)):
        return f"The cells of {key} are not rows of times. Are they units by trials?" if key in contents.timed else ""
    if not isinstance(value, list) and value.dtype.kind not in "biuf":
        return ""
    if checks.is_time_axis(map(np.ravel, value if isinstance(value, list) else [value])):
        return f"{key} has even steps, so it is a time axis."
    if is_vector(value) and layouts.repeats(value) and not _is_binned(value):
        return ""  # units, perhaps
    if _is_binned(value):
        return f"{key} is full of zeros, as a raster or counts in bins are."
    if is_vector(value):
        beside = contents.table(key, use=False)
        names = [
            name
            for name, own in zip(beside.headings, beside.columns, strict=True)
            if is_numbers(own) and layouts.repeats(own)
        ]
        if names:
            flags = " or ".join(f"--unit-column {name}" for name in names[:4])
            return f"No array beside {key} is named as units are. Give --time-column {key} with {flags}."
    if is_numbers(value) and checks.starts_again(all_times(value).astype(float)):
        return f"The times in {key} start again, and no array says which trial or unit each is of."
    return ""


def spikes_in(contents: Contents, options: Options) -> tuple[Recording, Ids]:
    """The recording, and the order of units in the file's other arrays, if it says."""
    owner, arrays, within = contents.owner, contents.arrays, options.units_table
    keys = [key for key in arrays if not within or key == within or key.startswith(f"{within}.")]
    if not keys and within:
        raise check.fail(owner, f"it has no {within!r} for --units-table. It has: {contents.described()}.")
    large = [key for key in keys if isinstance(arrays[key], list) or arrays[key].size > 1]
    if key := _chosen(contents, keys, large, options):
        contents.used.add(key)
        if isinstance(arrays[key], list):
            return _from_cells(contents, key, options)
        if arrays[key].ndim == 2 and arrays[key].dtype.kind in "biuf":
            return _from_matrix(contents, key, options), None
        named = dataclasses.replace(options, time_column=field_of(key), unit_column=field_of(options.unit_column))
        if is_vector(arrays[key]) and spike_table.has_spikes(contents.table(key, use=False).headings, named):
            recording = layouts.spikes_of(contents.table(key), named, contents.time_unit(key, options))
            return recording, _ids(contents, ("unit_ids", "cids"))
    if each_a_unit := _from_vectors(contents, large, options):
        return each_a_unit, None
    flaws = [flaw for key in large if (flaw := _flaw(contents, key))]
    needs = (
        "It needs spike_times_s and spike_units, of one length, or a train for each unit. --time-column and "
        "--unit-column name two such arrays, --units-table a cell array or a matrix, and --keep-units the arrays that "
        "are a unit each."
    )
    holds = f"It has: {contents.described() or 'none'}."
    raise check.fail(owner, " ".join(["no array fits as spike times.", *flaws[:4], holds, needs]))
