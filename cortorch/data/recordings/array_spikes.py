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


def _from_trains(owner: str, source: str, heading: str, trains: Mapping[str, Any], options: Options) -> Recording:
    for name, train in trains.items():
        if not is_numbers(train):
            advice = "Spikes that are cut into trials go in a table with the columns trial, unit and time."
            raise check.fail(owner, f"unit {name} of {source} is not a row of times. {advice}")
    unit = time_unit_of(owner, heading, TIME_NAMES, options)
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


def _from_cells(contents: Contents, key: str, options: Options) -> tuple[Recording, Ids]:
    """A cell is a unit, unless a field beside it says which trial or which unit its spikes belong to."""
    cells, owner = contents.arrays[key], contents.owner
    is_fieldtrip = contents.is_fieldtrip(struct_of(key))
    ids = _ids(contents, ("label",) if is_fieldtrip else _ID_NAMES, len(cells), struct_of(key))
    names = ids or [str(number + 1) for number in range(len(cells))]
    trial = contents.for_each_spike(key, contents.find(TRIAL_NAMES, options.trial_column))
    unit = None if ids else contents.for_each_spike(key, contents.find(UNIT_NAMES, options.unit_column))
    if trial is None and unit is None:
        return _from_trains(owner, repr(key), field_of(key), dict(zip(names, cells, strict=True)), options), names
    sizes = [cell.size for cell in cells]
    columns: dict[str, Any] = {field_of(key): np.concatenate([cell.ravel() for cell in cells])}
    each_cell = Labels(np.repeat(np.arange(len(cells)), sizes), names)
    cells_are_trials = trial is not None and not isinstance(contents.arrays[trial.key], list) and not ids
    if unit is None:
        columns["unit"] = np.ones(sum(sizes), int) if cells_are_trials else each_cell
    else:
        columns["unit"] = unit.values
        columns |= {} if cells_are_trials else {"array": each_cell}  # such as a tetrode, which numbers its own units
    if trial is not None:
        columns["trial"] = trial.values
    if channel := contents.for_each_spike(key, contents.find(("channel", "electrode")) if unit else []):
        columns["array"] = channel.values
    named = dataclasses.replace(options, time_column=field_of(key), unit_column="", trial_column="")
    fixed = SECONDS if is_fieldtrip and field_of(key) == "time" else None
    recording = layouts.spikes_of(Table.of(f"{owner} [{key}]", columns), named, fixed)
    return recording, None if unit or cells_are_trials else names


def _from_matrix(contents: Contents, key: str, options: Options) -> Recording:
    options = dataclasses.replace(options, time_column="") if options.time_column in (key, field_of(key)) else options
    table = layouts.table_of_matrix(f"{contents.owner} [{key}]", contents.arrays[key], options)
    if field_of(key) != _WAVE_CLUS:
        stated = time_unit_of(table.owner, field_of(key), TIME_NAMES, options)
        return layouts.spikes_of(table, options, stated if stated.source == "heading" else None)
    table.headings[:2] = ["cluster", "time (ms)"]
    recording = layouts.spikes_of(table, options)
    set_aside(recording, ["0"], "Wave_clus numbers the unsorted spikes 0", options)
    return recording


def _could_be_spikes(contents: Contents, key: str, options: Options) -> bool:
    """By its values: a cell array of trains, a matrix, or a vector of times with one of units beside it."""
    value, is_named = contents.arrays[key], key in contents.timed
    if isinstance(value, list):
        if not value or not all(map(is_numbers, value)) or not any(cell.size > 1 for cell in value):
            return False
        trains = [cell.ravel() for cell in value]
        if checks.is_time_axis(trains) and not SPIKE_WORDS.search(field_of(key)):
            return False
        return is_named or all(map(layouts.could_be_train, trains))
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
    wanted = set(filter(options.keeps, vectors)) or series.keys() - other_times(series)
    are_trains = all(
        name in vectors and (options.keeps(name) or layouts.could_be_train(vectors[name])) for name in wanted
    )
    is_axis = any(series[name] in contents.timed and checks.is_even(vectors[name]) for name in wanted & vectors.keys())
    if wanted and are_trains and not is_axis:
        contents.used.update(series[name] for name in vectors)
        recording = _from_trains(
            contents.owner, "its arrays", next(iter(vectors)) * (len(vectors) == 1), vectors, options
        )
        if not options.keep_units and not all(name.isdigit() or SPIKE_WORDS.search(name) for name in recording.trains):
            recording.notes.append(
                f"Each array was taken for a unit: {listed(recording.trains)}. --keep-units chooses."
            )
        return recording
    if len(series) == len(vectors) == 2 and len(set(map(len, vectors.values()))) == 1:
        contents.used.update(keys)
        return layouts.spikes_of(Table.of(contents.owner, vectors), options)
    return None


def spikes_in(contents: Contents, options: Options) -> tuple[Recording, Ids]:
    """The recording, and the order of units in the file's other arrays, if it says."""
    owner, arrays, chosen = contents.owner, contents.arrays, options.units_table
    keys = [key for key in arrays if not chosen or key == chosen or key.startswith(f"{chosen}.")]
    if not keys and chosen:
        raise check.fail(owner, f"it has no {chosen!r} for --units-table. It has: {contents.described()}.")
    asked = [key for key in contents.find((), options.time_column) if key in keys]
    contents.timed = set(asked or contents.find(TIME_NAMES))
    large = [key for key in keys if isinstance(arrays[key], list) or arrays[key].size > 1]
    key = (
        asked[0] if len(asked) == 1 else chosen if chosen in arrays else _only_spikes(contents, asked or keys, options)
    )
    if key is None and len(large) == 1 and not isinstance(arrays[large[0]], list):
        key = large[0]
    value = arrays.get(key or "")
    contents.used.update([key] if key else [])
    if key and isinstance(value, list):
        return _from_cells(contents, key, options)
    if key and arrays[key].ndim == 2 and arrays[key].dtype.kind in "biuf":
        return _from_matrix(contents, key, options), None
    named = dataclasses.replace(options, time_column=field_of(key or ""), unit_column=field_of(options.unit_column))
    if key and is_vector(value) and spike_table.has_spikes(contents.table(key, use=False).headings, named):
        return layouts.spikes_of(contents.table(key), named), _ids(contents, ("unit_ids", "cids"))
    if recording := _from_vectors(contents, large, options):
        return recording, None
    raise _refusal(contents, large)


def _refusal(contents: Contents, keys: list[str]) -> check.InputError:
    """With what the file holds, why the likeliest arrays will not do, and the flags that would choose."""
    reasons = []
    for key in [key for key in keys if key in contents.timed or SPIKE_WORDS.search(field_of(key))][:4]:
        value = contents.arrays[key]
        if isinstance(value, list) and not all(map(is_numbers, value)):
            reasons += [f"The cells of {key} are not rows of times. Are they units by trials?"] * (
                key in contents.timed
            )
        elif checks.is_time_axis(map(np.ravel, value if isinstance(value, list) else [value])):
            reasons.append(f"{key} has even steps, so it is a time axis.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and (value == 0).mean() > 0.3:
            reasons.append(f"{key} is full of zeros, as a raster or counts in bins are.")
        elif is_numbers(value) and checks.starts_again(value.astype(float)):
            reasons.append(f"The times in {key} start again, and no array says which trial or unit each is of.")
        elif _is_other(key):
            reasons.append(f"By its name, {key} holds trials, events or waveforms, and not units.")
    return check.fail(
        contents.owner,
        f"no array fits as spike times. {''.join(f'{reason} ' for reason in reasons)}It has: "
        f"{contents.described() or 'none'}. It needs spike_times_s and spike_units, of one length, or a train for each "
        "unit. --time-column and --unit-column name two such arrays, --units-table a cell array or a matrix, and "
        "--keep-units the arrays that are a unit each.",
    )
