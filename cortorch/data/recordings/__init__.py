"""Reading a recording, and the files that go with it. Nothing is unpickled or executed.

A file's first bytes say which format it has, and each format has a module here. Arrays and tables, which could hold
anything, are read only if exactly one reading fits. What was read goes in the recording's `summary`. What was left out
goes in its `notes`, with the flag that would settle it, and so does what `checks` finds.
"""

from __future__ import annotations

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import NotTextError, PathLike
from cortorch._util.times import library_of
from cortorch.data.matlab import read_mat
from cortorch.data.photos import listed, natural_key
from cortorch.data.recording import Account, Recording, Trials
from cortorch.data.recordings import (
    checks,
    cut_trials,
    layouts,
    named_arrays,
    objects,
    phy,
    spike_table,
    trial_table,
    vendors,
)
from cortorch.data.recordings.hdf5 import read_hdf5
from cortorch.data.recordings.options import LAYOUTS, SECONDS, TIME_UNITS, Options
from cortorch.data.recordings.position_table import read_positions
from cortorch.data.recordings.units import leave_out
from cortorch.data.signatures import format_of
from cortorch.data.table_files import find_table
from cortorch.data.tables import Table, places_of

_ARRAYS = ("npz", "npy", "mat")
_SUFFIXES = (
    *(".nwb", ".h5", ".npz", ".npy", ".mat", ".csv", ".tsv", ".txt", ".gdf", ".gz", ".xlsx"),
    *(".nex", ".plx", ".nev", ".smr", ".nix", ".ntt", ".nse", ".nst"),
)
_SQUEEZED = 0.002  # trials in so small a share of the recording may be in another unit
_FORMS = f"Recordings are read from a Kilosort or Phy folder, and from {', '.join(_SUFFIXES)}."


def _arrays(path: Path, notes: list[str]) -> named_arrays.Arrays:
    return read_mat(path, notes) if format_of(path) == "mat" else named_arrays.numpy_arrays(path, notes)


def _read_folder(folder: Path, options: Options) -> Recording:
    if sorted_in := phy.find_folder(folder):
        return phy.read_phy(sorted_in, options)
    if (folder / ".zgroup").exists():
        raise check.fail(str(folder), "this is a Zarr folder, which is not read. Export it as an .nwb file.")
    inside = [path.name for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES]
    hint = f"Name one of its files: {listed(inside, 5)}." if inside else _FORMS
    raise check.fail(str(folder), f"this is not a Kilosort folder (no spike_times.npy) or a run of the ring. {hint}")


def _read_path(path: Path, options: Options, want_trials: bool) -> Recording:
    if not os.path.lexists(path):
        raise check.fail(str(path), "no such file or folder.")
    if path.is_dir() or path.name == "params.py" or phy.MARKER.fullmatch(path.name):
        return _read_folder(path if path.is_dir() else path.parent, options)
    if re.search(r"\.(res|clu)\.\d+$", path.name):
        advice = "Put the .res and the .clu, without its first line, side by side in a table of sample and unit."
        raise check.fail(str(path), f"this is half of a pair of Klusters files, which are not read. {advice}")
    kind = format_of(path)
    if kind == "hdf5":
        return read_hdf5(path, options, want_trials)
    if kind in vendors.NAMES:
        return vendors.read_vendors_file(path, kind, options)
    if kind in _ARRAYS:
        notes: list[str] = []
        recording = named_arrays.recording_of(str(path), _arrays(path, notes), options, want_trials)
        recording.notes += notes
        return recording
    try:
        return layouts.read_spike_table(path, options)
    except NotTextError:
        raise check.fail(str(path), f"this is not a table, and no known format begins as it does. {_FORMS}") from None


def _trial_table(source: Any, options: Options, notes: list[str]) -> Table:
    if "pandas" in library_of(source):
        return objects.table_of(source)
    path = Path(source).expanduser()
    names = (*trial_table.ONSET_NAMES, *cut_trials.TRIAL_NAMES, options.onset_column, *options.trial_column.split(","))

    def is_header(cells: list[str]) -> bool:
        is_spikes = spike_table.has_spikes(cells, options) and not places_of(cells, trial_table.STIMULUS_NAMES)
        return sum(map(bool, cells)) > 1 and bool(places_of(cells, filter(None, names))) and not is_spikes

    if format_of(path) in _ARRAYS:
        table = named_arrays.trial_table_of(str(path), _arrays(path, notes), options)
    else:
        table = find_table(path, is_header, sheet=options.trials_table, flag="--trials-table")
    if table is None:
        raise check.fail(str(path), "no column 'onset'. It needs onset and stimulus. --onset-column names another.")
    return table


def _give_trials(source: Any, options: Options, recording: Recording) -> None:
    owner, unit = "the trials", None
    if isinstance(source, Trials):
        recording.trials = source
    else:
        table = _trial_table(source, options, recording.notes)
        if isinstance(recording, cut_trials.CutRecording):
            cut_trials.label_cut_trials(recording, table, options)
            recording.notes += table.notes
            return
        owner, is_bids = table.owner, table.owner.lower().endswith(("events.tsv", "events.tsv.gz"))
        unit = trial_table.read_trials(table, options, recording, SECONDS if is_bids else None)
    assert recording.trials is not None
    onset, offset = recording.trials.onset, recording.trials.offset
    first, last = _span(recording)
    squeezed = unit is not None and unit.source == "flag" and offset.max() - onset[0] < _SQUEEZED * (last - first)
    if np.mean((offset >= first) & (onset <= last)) < 0.5 or squeezed:
        raise check.fail(
            owner,
            f"its trials run from {onset[0] / 1000:g} to {offset.max() / 1000:g} s, but the spikes from "
            f"{first / 1000:g} to {last / 1000:g} s. Are both on one clock, and in one unit? A heading such as "
            "'onset (s)' gives a column a unit of its own.",
        )


def _span(recording: Recording) -> tuple[float, float]:
    return min(train[0] for train in recording.trains.values()), max(train[-1] for train in recording.trains.values())


def _rising(train: np.ndarray) -> np.ndarray:
    return train if (train[1:] >= train[:-1]).all() else np.sort(train)


def _put_in_order(owner: str, recording: Recording) -> None:
    names = sorted(recording.trains, key=natural_key)
    for name in names:
        if not np.isfinite(recording.trains[name]).all():
            raise check.fail(owner, f"unit {name!r} has a spike time that is NaN or infinite.")
    if silent := {name for name in names if not len(recording.trains[name])}:
        recording.notes.append(f"Silent units, left out: {listed(silent, 100)}.")
    recording.trains = {name: _rising(recording.trains[name]) for name in names if name not in silent}
    if not recording.trains:
        raise check.fail(owner, " ".join(["it holds no spikes.", *recording.notes]))


def _keep_units(owner: str, recording: Recording, options: Options) -> None:
    if not any(map(options.keeps, recording.trains)):
        problem = f"--keep-units {options.keep_units!r} names none of its units: {listed(recording.trains)}."
        raise check.fail(owner, " ".join([problem, *recording.notes]))
    leave_out(
        recording, {name for name in recording.trains if not options.keeps(name)}, "--keep-units does not name them"
    )


def _sum_up(recording: Recording) -> None:
    recording.positions = {name: place for name, place in recording.positions.items() if np.isfinite(place).all()}
    recording.probes = {name: own for name, own in recording.probes.items() if np.isfinite(own[1]).all()}
    placed = recording.positions.keys() | recording.probes.keys()
    if placed and (unplaced := recording.trains.keys() - placed):
        recording.notes.append(f"Units with no position: {listed(unplaced)}.")
    first, last = _span(recording)
    spikes = sum(map(len, recording.trains.values()))
    recording.summary.append(
        f"{len(recording.trains):,} units with {spikes:,} spikes, from {first / 1000:g} to {last / 1000:g} s."
    )
    if (trials := recording.trials) is None:
        return
    if outside := int(((trials.offset < first) | (trials.onset > last)).sum()):
        recording.notes.append(
            f"{outside:,} trials lie before the first spike or after the last, and count as silence."
        )
    if trials.offset.max() - trials.onset[0] < _SQUEEZED * (last - first):
        recording.notes.append("The trials take up almost none of the recording. Are they in the spikes' unit of time?")


def read_recording(
    path: PathLike | Any,
    *,
    trials: PathLike | Trials | Any | None = None,
    positions: PathLike | None = None,
    sample_rate: float | None = None,
    time_unit: str = "auto",
    units_table: str = "",
    trials_table: str = "",
    unit_column: str = "",
    time_column: str = "",
    onset_column: str = "",
    stimulus_column: str = "",
    category_column: str = "",
    trial_column: str = "",
    layout: str = "auto",
    keep_units: str = "",
) -> Recording:
    """Read sorted spikes, and perhaps their trials and positions. The manual's page on formats has the details.

    Units come back in natural order with their spikes sorted, in ms. Print the result's `account` to see what
    was read and left out. A file that can be read in several ways is refused, with the flags that would choose.

    Args:
        path: an NWB file; a Kilosort or Phy folder; a table (CSV, gzipped or not, or .xlsx); .npz, .npy or .mat; or
            a vendor's file. Or a SpikeInterface sorting, a pynapple TsGroup, a Neo block or segment, or a DataFrame.
        trials: a table, arrays or BIDS events, with onsets and stimuli; or :class:`Trials`. It replaces the file's own.
        positions: a table with ``unit``, ``x`` and ``y`` (depth), and perhaps ``z``, in µm unless a heading says else.
        sample_rate: in Hz, for times in samples.
        time_unit: of times whose heading names none: "s", "ms", "us" or "samples". "auto" takes seconds, and asks
            if the times do not look like seconds.
        units_table, trials_table: which table of an NWB file, sheet of a workbook or variable of a .mat to read.
        unit_column, time_column, onset_column, stimulus_column, category_column: in place of the usual names. The
            unit and the stimulus may be several columns, with commas between them.
        trial_column: the columns that tell trials apart, where times count from each trial's start.
        layout: "rows" or "columns", if a table or a matrix has one unit's times in each.
        keep_units: the units to read, with commas between them and * for any letters.
    """
    is_path = isinstance(path, str | os.PathLike)
    owner = str(path) if is_path else "read_recording"
    if "quantities" in library_of(sample_rate):
        sample_rate = float(sample_rate.rescale("Hz"))  # type: ignore[union-attr]
    options = Options(
        sample_rate=check.positive(owner, "the sample rate", sample_rate) if sample_rate else 0.0,
        time_unit=check.choice(owner, "time unit", time_unit, TIME_UNITS),  # type: ignore[arg-type]
        units_table=units_table,
        trials_table=trials_table,
        unit_column=unit_column,
        time_column=time_column,
        onset_column=onset_column,
        stimulus_column=stimulus_column,
        category_column=category_column,
        trial_column=trial_column,
        layout=check.choice(owner, "layout", layout, LAYOUTS),  # type: ignore[arg-type]
        keep_units=keep_units,
    )
    given = trials is not None and not (isinstance(trials, str) and not trials)
    if (
        not given and trials_table and is_path and Path(path).suffix.lower() == ".xlsx"
    ):  # another sheet of the same file
        trials, given = path, True
    with np.errstate(all="ignore"):
        recording = (
            _read_path(Path(path).expanduser(), options, not given) if is_path else objects.from_object(path, options)
        )
        known = set(recording.trains) | set(recording.channels)
        if keep_units and recording.trains:
            _keep_units(owner, recording, options)
        findings = [] if isinstance(recording, cut_trials.CutRecording) else checks.of_order(recording.trains)
        _put_in_order(owner, recording)
        findings += checks.of_trains(recording.trains)
        if positions:
            read_positions(positions, recording, known)
        if given:
            _give_trials(trials, options, recording)
        elif recording.trials is None and (trials_table or stimulus_column or onset_column or category_column):
            raise check.fail(
                owner, " ".join(["a flag names trials, and none were read. Give --trials.", *recording.notes])
            )
        _sum_up(recording)
    recording.account = Account(recording.summary, list(dict.fromkeys(recording.notes)), findings)
    recording.notes = [*recording.account.left_out, *findings]
    return Recording(**{field.name: getattr(recording, field.name) for field in dataclasses.fields(Recording)})
