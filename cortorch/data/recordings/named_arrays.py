"""Recordings as named arrays, which is what .npz, .npy and .mat files hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import labels, name_of
from cortorch.data._headings import LENGTHS
from cortorch.data.arrays import read_arrays
from cortorch.data.photos import listed, natural_key
from cortorch.data.recording import Recording, Trials
from cortorch.data.recordings import spike_table, trial_table
from cortorch.data.recordings.options import Options, length_unit_of, time_unit_of
from cortorch.data.recordings.spike_table import GAP, TIME_NAMES
from cortorch.data.recordings.units import QUALITY_NAMES, UNIT_NAMES, leave_out_noise
from cortorch.data.tables import Table, places_of

#: Arrays by name. A list is a MATLAB cell array, or a field of a struct array. A struct's fields are "struct.field".
Arrays = Mapping[str, Any]
_ID_NAMES = ("unit_ids", "UID", "cluID", *UNIT_NAMES, "name", "names")
_PLACE_NAMES = ("unit_xy", "unit_xyz", "unit_positions", "unit_locations", "positions")
_RATE_NAMES = ("sample_rate", "sampling_rate", "sampling_frequency", "fs", "sr")


def _vector(value: Any) -> Any:
    """A row or a column as one axis, and a list of single values as an array. All else stays as it is."""
    if isinstance(value, list) and value and all(isinstance(item, np.ndarray) and item.size == 1 for item in value):
        return np.array([item.item() for item in value])
    if isinstance(value, np.ndarray) and value.size == max(value.shape, default=1):
        return value.ravel()
    return value


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


class _Contents:
    """The arrays, and which of them have been used."""

    def __init__(self, owner: str, arrays: Arrays) -> None:
        self.owner, self.arrays = owner, {name: _vector(value) for name, value in arrays.items()}
        self.used: set[str] = set()

    def find(self, names: tuple[str, ...], chosen: str = "") -> list[str]:
        keys = list(self.arrays)
        if chosen in self.arrays:
            return [chosen]
        found = places_of([key.rpartition(".")[2] for key in keys], chosen.split(",") if chosen else names)
        return [keys[place] for place in found]

    def table(self, key: str) -> Table:
        """Every vector that is as long as that of `key`, and in the same struct. Those of trials are kept apart."""

        def kind(name: str) -> tuple[Any, ...]:
            of_trials = name.startswith("trial_") and not places_of([name], spike_table.TRIAL_NAMES)
            of_units = name.startswith("unit_") and "spike_units" in self.arrays
            apart = of_units or (of_trials and bool(places_of([key.rpartition(".")[2]], TIME_NAMES)))
            return name.rpartition(".")[0], len(self.arrays[name]), apart

        keys = [name for name, value in self.arrays.items() if _is_vector(value) and kind(name) == kind(key)]
        self.used.update(keys)
        return Table.of(self.owner, {name.rpartition(".")[2]: self.arrays[name] for name in keys})

    def described(self) -> str:
        return listed(
            f"{name} {getattr(value, 'shape', f'({len(value)} cells)')}" for name, value in self.arrays.items()
        )


def _rasters(owner: str, arrays: Arrays) -> Recording:
    """Sessions of cut-out trials, laid end to end on one clock."""
    raster, time, session = arrays["raster"], arrays["time_ms"], arrays["session"]
    if raster.ndim != 3 or raster.shape[2] != len(time) or raster.shape[:2] != arrays["object"].shape:
        raise check.fail(owner, f"raster must be (units, trials, ms) to match object and time_ms, got {raster.shape}.")
    if len(time) > 1 and (np.diff(time) != 1).any():
        raise check.fail(owner, "its raster must have bins of 1 ms, and time_ms has other steps.")
    period, recording, start = len(time) + GAP, Recording({}), 0
    onsets, stimuli, categories = [], [], []
    for members in (np.flatnonzero(session == name) for name in np.unique(session)):
        shown = np.flatnonzero((arrays["object"][members] >= 0).all(0))
        for i in members:
            name = f"{session[i]}-{arrays['channel'][i]}{arrays['unit'][i]}"
            trial, step = np.nonzero(raster[i, shown])
            counts = raster[i, shown][trial, step].astype(int)
            recording.trains[name] = (start + trial * period + step).repeat(counts).astype(float)
            recording.channels[name] = f"{session[i]}-{arrays['channel'][i]}"
            recording.observed[name] = (start, start + len(shown) * period)
        objects, places = (arrays[f"{key}_names"][arrays[key][members[0], shown]] for key in ("object", "position"))
        onsets += [start + k * period - time[0] for k in range(len(shown))]
        stimuli += [f"{thing} {place}" for thing, place in zip(objects, places, strict=True)]
        categories += objects.tolist()
        start += len(shown) * period
    recording.trials = Trials(np.array(onsets), np.array(onsets) + time[-1] + 1, stimuli, categories)
    recording.notes.append(
        f"The units come from {len(np.unique(session))} sessions. Only pairs recorded together are tested."
    )
    recording.summary.append(f"Spikes and trials: the rasters in {owner}, in bins of 1 ms, laid end to end.")
    return recording


def _from_cells(owner: str, heading: str, cells: Mapping[str, Any], options: Options) -> Recording:
    trains = {name: _vector(train) for name, train in cells.items()}
    for name, train in trains.items():
        if not isinstance(train, np.ndarray) or train.dtype.kind not in "iuf" or (train.size and train.ndim != 1):
            advice = "Spikes that are cut into trials go in a table with the columns trial, unit and time."
            raise check.fail(owner, f"unit {name} of {heading!r} is not a row of times. {advice}")
    unit = time_unit_of(owner, heading, TIME_NAMES, options)
    recording = Recording({name: unit.ms * train.astype(float).ravel() for name, train in trains.items()})
    if unit.source == "assumed":
        spike_table.query_assumed_seconds(owner, recording)
    recording.summary.append(f"Spikes: {owner}, with a train for each unit in {heading!r}, in {unit}.")
    return recording


def _ids(contents: _Contents, count: int | None, struct: str | None = None) -> list[str] | None:
    """The units' names, from an array with one for each."""
    for key in contents.find(_ID_NAMES if count else _ID_NAMES[:1]):
        value = contents.arrays[key]
        fits = _is_vector(value) and count in (None, len(value)) and struct in (None, key.rpartition(".")[0])
        if fits and len(labels(value).names) == len(value):
            contents.used.add(key)
            return labels(value).each()
    return None


def _spikes(contents: _Contents, options: Options) -> tuple[Recording, list[str] | None]:
    """The recording, and the order of units in the file's other arrays, if it says."""
    owner, arrays = contents.owner, contents.arrays
    if options.units_table:
        wanted = [key for key in arrays if options.units_table in (key, key.rpartition(".")[0])]
        if not wanted:
            raise check.fail(
                owner, f"it has no {options.units_table!r} for --units-table. It has: {contents.described()}."
            )
    else:
        wanted = list(arrays)
    named = [key for key in contents.find(TIME_NAMES, options.time_column) if key in wanted]
    large = [key for key in wanted if isinstance(arrays[key], list) or arrays[key].size > 1]
    for key in named or (large if len(large) == 1 else [k for k in large if isinstance(arrays[k], list)]):
        value, heading = arrays[key], key.rpartition(".")[2]
        if isinstance(value, list):
            contents.used.add(key)
            ids = _ids(contents, len(value), key.rpartition(".")[0]) or [str(i + 1) for i in range(len(value))]
            return _from_cells(owner, heading, dict(zip(ids, value, strict=True)), options), ids
        if value.ndim == 2 and value.dtype.kind in "iuf":
            contents.used.add(key)
            columns = value.T if value.shape[0] >= value.shape[1] else value
            table = Table.of(f"{owner} [{key}]", {str(number + 1): own for number, own in enumerate(columns)})
            table.named = False
            return spike_table.spikes_of(table, options), None
        if _is_vector(value) and spike_table.has_spikes((table := contents.table(key)).headings, options):
            return spike_table.spikes_of(table, options), _ids(contents, None)
    trains = {name_of(key.rpartition(".")[2]): arrays[key] for key in large}
    rising = all(
        _is_vector(t) and t.dtype.kind in "iuf" and (np.diff(t.astype(float)) >= 0).all() for t in trains.values()
    )
    repeats = rising and any(len(np.unique(train)) <= len(train) / 2 for train in trains.values())  # labels, not times
    if len(trains) > 1 and rising and not (named or repeats):
        contents.used.update(large)
        return _from_cells(owner, "its arrays", trains, options), None
    if len(trains) == 2 and all(map(_is_vector, trains.values())) and len({len(t) for t in trains.values()}) == 1:
        contents.used.update(large)
        return spike_table.spikes_of(Table.of(owner, trains), options), None
    raise check.fail(
        owner,
        "it needs spike_times_s and spike_units, of one length; or a train for each unit. --time-column and "
        f"--unit-column name other arrays. It has: {contents.described() or 'none'}.",
    )


def _for_each_unit(contents: _Contents, recording: Recording, ids: list[str]) -> None:
    def take(names: tuple[str, ...], width: tuple[int, ...] = ()) -> tuple[str, Any]:
        for key in (key for key in contents.find(names) if key not in contents.used):
            contents.used.add(key)
            value = np.atleast_2d(contents.arrays[key]) if width else np.asarray(contents.arrays[key])
            value = value.T if width and len(value) != len(ids) else value
            if len(value) == len(ids) and (value.shape[1:2] in [(w,) for w in width] if width else value.ndim == 1):
                return key, value
            recording.notes.append(f"{key} was not used: it has shape {value.shape}, and there are {len(ids):,} units.")
        return "", None

    key, places = take(_PLACE_NAMES, (2, 3))
    if key and places.dtype.kind in "iuf":
        unit = length_unit_of(contents.owner, key, _PLACE_NAMES) or "µm"
        recording.positions = dict(zip(ids, map(tuple, (LENGTHS[unit] * places).tolist()), strict=True))
        recording.summary.append(f"Positions: {key!r} in {unit}.")
    key, channels = take(("unit_peak_channel", "maxWaveformCh", "channel"))
    if key:
        own = zip(ids, labels(channels).each(), strict=True)
        recording.channels = {name: channel for name, channel in own if channel[:1] != "-" and channel != "nan"}
    key, quality = take((*QUALITY_NAMES, "unit_label", "unit_group"))
    if key:
        leave_out_noise(recording, dict(zip(ids, labels(quality).each(), strict=True)), repr(key))


def trial_table_of(owner: str, arrays: Arrays, options: Options) -> Table | None:
    return _trial_table(_Contents(owner, arrays), options)


def _trial_table(contents: _Contents, options: Options) -> Table | None:
    keys = contents.find(trial_table.ONSET_NAMES, options.onset_column)
    keys = [key for key in keys if key not in contents.used and _is_vector(contents.arrays[key])]
    keys = [key for key in keys if options.trials_table in ("", key.rpartition(".")[0])]
    return contents.table(keys[0]) if keys else None


def recording_of(owner: str, arrays: Arrays, options: Options, want_trials: bool) -> Recording:
    if "raster" in arrays and "time_ms" in arrays:
        try:
            return _rasters(owner, arrays)
        except check.InputError:
            raise
        except KeyError as error:
            raise check.fail(owner, f"it has a raster, and no array {error}.") from None
        except (IndexError, ValueError, TypeError) as error:
            raise check.fail(owner, f"its raster does not match its other arrays ({error}).") from None
    contents = _Contents(owner, arrays)
    for key in contents.find(_RATE_NAMES):
        value = contents.arrays[key]
        if _is_vector(value) and value.size == 1 and value.dtype.kind in "iuf" and 0 < value[0] < np.inf:
            contents.used.add(key)
            options = dataclasses.replace(options, sample_rate=options.sample_rate or float(value[0]))
    recording, ids = _spikes(contents, options)
    recording.trains = dict.fromkeys(ids or (), np.zeros(0)) | recording.trains
    if ids is None and (
        per_unit := [key for key in contents.arrays if key.startswith("unit_") and key not in contents.used]
    ):
        recording.notes.append(
            f"With no unit_ids, the rows of {', '.join(per_unit)} were taken in the units' natural order."
        )
    _for_each_unit(contents, recording, ids or sorted(recording.trains, key=natural_key))
    if (table := _trial_table(contents, options)) and want_trials:
        trial_table.try_trials(table, options, recording)
    if unused := contents.arrays.keys() - contents.used:
        recording.summary.append(f"Arrays that were not used: {listed(unused)}.")
    if want_trials and not table and (stray := [key for key in unused if key.startswith("trial")]):
        recording.notes.append(f"No trials were read: {listed(stray)} need trial_onset_s, or --onset-column.")
    return recording


def numpy_arrays(path: Path, notes: list[str]) -> Arrays:
    """With the fields of structured arrays as arrays of their own."""
    pickled: list[str] = []
    arrays: dict[str, Any] = {}
    for name, array in read_arrays(path, pickled=pickled).items():
        arrays |= {f"{name}.{own}": array[own] for own in array.dtype.names} if array.dtype.names else {name: array}
    if pickled:
        problem = f"{listed(pickled)} hold pickled Python objects, which are never loaded. Save plain arrays"
        if not arrays or places_of(pickled, (*TIME_NAMES, *UNIT_NAMES[:3], "spike_units")):
            raise check.fail(str(path), f"{problem}.")
        notes.append(f"In {path.name}, {problem}.")
    return arrays
