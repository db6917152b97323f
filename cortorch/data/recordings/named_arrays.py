"""Recordings as named arrays, which is what .npz, .npy and .mat files hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import labels
from cortorch.data._headings import LENGTHS
from cortorch.data.arrays import read_arrays
from cortorch.data.photos import listed, natural_key
from cortorch.data.recording import Recording, Trials
from cortorch.data.recordings import trial_table
from cortorch.data.recordings.array_contents import (
    Arrays,
    Contents,
    field_of,
    is_vector,
    struct_of,
)
from cortorch.data.recordings.array_spikes import spikes_in
from cortorch.data.recordings.cut_trials import GAP
from cortorch.data.recordings.options import Options, length_unit_of
from cortorch.data.recordings.spike_table import TIME_NAMES
from cortorch.data.recordings.units import (
    QUALITY_NAMES,
    UNIT_NAMES,
    judges_units,
    leave_out_noise,
)
from cortorch.data.tables import Table, places_of, several

_PLACE_NAMES = ("unit_xy", "unit_xyz", "unit_positions", "unit_locations", "positions")
_RATE_NAMES = ("sample_rate", "sampling_rate", "sampling_frequency", "fs", "sr")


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


def _for_each_unit(contents: Contents, recording: Recording, ids: list[str]) -> None:
    def each(names: tuple[str, ...], width: tuple[int, ...] = ()) -> Iterator[tuple[str, Any]]:
        for key in (key for key in contents.find(names) if key not in contents.used):
            if isinstance(value := contents.arrays[key], list):
                continue
            contents.used.add(key)
            value = np.atleast_2d(value) if width else value
            value = value.T if width and len(value) != len(ids) else value
            if len(value) == len(ids) and (value.ndim == 2 and value.shape[1] in width if width else value.ndim == 1):
                yield key, value
            elif value.size:
                recording.notes.append(
                    f"{key} was not used: it has shape {value.shape}, and there are {len(ids):,} units."
                )

    key, places = next(each(_PLACE_NAMES, (2, 3)), ("", None))
    if places is not None and places.dtype.kind in "iuf":
        unit = length_unit_of(contents.owner, key, _PLACE_NAMES) or "µm"
        recording.positions = dict(zip(ids, map(tuple, (LENGTHS[unit] * places).tolist()), strict=True))
        recording.summary.append(f"Positions: {key!r} in {unit}.")
    key, channels = next(each(("unit_peak_channel", "maxWaveformCh", "channel")), ("", None))
    if key:
        own = zip(ids, labels(channels).each(), strict=True)
        recording.channels = {name: channel for name, channel in own if channel[:1] != "-" and channel != "nan"}
    for key in contents.find(QUALITY_NAMES):  # in a struct for each unit
        owners = [name for name in recording.trains if struct_of(name) == struct_of(key) != ""]
        if len(owners) == 1 and is_vector(label := contents.arrays[key]) and label.size == 1:
            contents.used.add(key)
            leave_out_noise(recording, {owners[0]: labels(label).names[0]}, repr(key), field_of(key))
    texts = {key: own for key, own in contents.arrays.items() if is_vector(own) and own.dtype.kind == "U"}
    others = [
        field_of(key)
        for key, own in texts.items()
        if len(own) == len(ids)
        and judges_units(key, own)
        and not places_of([field_of(key)], trial_table.STIMULUS_NAMES)
    ]
    for key, quality in each((*QUALITY_NAMES, *others)):
        leave_out_noise(recording, dict(zip(ids, labels(quality).each(), strict=True)), repr(key), field_of(key))


def trial_table_of(owner: str, arrays: Arrays, options: Options) -> Table | None:
    return _trial_table(Contents(owner, arrays), options)


def _trial_table(contents: Contents, options: Options) -> Table | None:
    keys = contents.find(trial_table.ONSET_NAMES, options.onset_column)
    keys = [key for key in keys if key not in contents.used and is_vector(contents.arrays[key])]
    keys = [key for key in keys if options.trials_table in ("", struct_of(key))]
    groups = {(struct_of(key), len(contents.arrays[key])): key for key in reversed(keys)}  # the columns of one table
    keys = [key for key in keys if key in groups.values() and (struct_of(key).count(".") < 2 or options.trials_table)]
    wanted = options.stimulus_column.split(",") if options.stimulus_column else trial_table.STIMULUS_NAMES
    keys = [key for key in keys if contents.table(key, use=False).find(wanted)] or keys[:1]
    if len(keys) > 1:
        structs = set(map(struct_of, keys))
        flag, names = ("--trials-table", sorted(structs)) if len(structs) == len(keys) else ("--onset-column", keys)
        raise several(contents.owner, "tables of trials", flag, names)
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
    contents = Contents(owner, arrays)
    for key in contents.find(_RATE_NAMES):
        value = contents.arrays[key]
        if is_vector(value) and value.size == 1 and value.dtype.kind in "iuf" and 0 < value[0] < np.inf:
            contents.used.add(key)
            options = dataclasses.replace(options, sample_rate=options.sample_rate or float(value[0]))
    recording, ids = spikes_in(contents, options)
    recording.notes += contents.notes
    recording.trains = dict.fromkeys(ids or (), np.zeros(0)) | recording.trains
    if ids is None and (
        per_unit := [key for key in contents.arrays if key.startswith("unit_") and key not in contents.used]
    ):
        recording.notes.append(
            f"With no unit_ids, the rows of {', '.join(per_unit)} were taken in the units' natural order."
        )
    _for_each_unit(contents, recording, ids or sorted(recording.trains, key=natural_key))
    table = None
    with trial_table.optional(options, recording):
        if want_trials and (table := _trial_table(contents, options)):
            trial_table.read_trials(table, options, recording)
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
