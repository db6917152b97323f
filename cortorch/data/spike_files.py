"""Reading a recording, and the files that go with it. Nothing is unpickled or executed."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from cortorch import _checks as check
from cortorch._files import PathLike
from cortorch.data import _spike_files as readers
from cortorch.data.arrays import read_arrays
from cortorch.data.photos import natural_key
from cortorch.data.recording import Recording, Trials
from cortorch.data.tables import read_columns


def _read_trials(path: Path, time_unit: str, sample_rate: float | None) -> Trials:
    if path.suffix.lower() == ".npz":
        if trials := readers.npz_trials(read_arrays(path)):
            return trials
        raise check.fail(
            str(path), "it needs trial_onset_s, trial_offset_s, and trial_stimulus or trial_direction_deg."
        )
    aliases = {
        "onset": readers.with_units("onset", "start", "start_time", "time"),
        "offset": readers.with_units("offset", "stop", "stop_time", "end"),
        "stimulus": readers.STIMULUS_NAMES,
        "category": ("class",),
    }
    table = read_columns(path, aliases, ("onset", "stimulus"))
    onset = readers.to_ms(table, "onset", time_unit, sample_rate)[0]
    if "offset" in table:
        offset = readers.to_ms(table, "offset", time_unit, sample_rate)[0]
    else:
        offset = onset + np.diff(np.unique(onset)).min(initial=np.inf)
    try:
        return Trials(onset, offset, table.names("stimulus"), table.names("category") if "category" in table else None)
    except check.InputError as error:
        raise check.fail(str(path), str(error).partition(": ")[2]) from None


def _read_positions(path: Path) -> dict[str, tuple[float, ...]]:
    aliases = {"unit": readers.UNIT_NAMES, "x": ("x_um",), "y": ("y_um", "depth", "depth_um"), "z": ("z_um",)}
    table = read_columns(path, aliases, ("unit", "x", "y"))
    axes = [
        table.numbers(axis) * (1000 if "mm" in table.headings[axis].lower() else 1) for axis in "xyz" if axis in table
    ]
    names = table.names("unit")
    if len(set(names)) < len(names):
        raise check.fail(str(path), f"unit {max(names, key=names.count)!r} has two rows.")
    return dict(zip(names, zip(*axes, strict=True), strict=True))


def read_recording(
    path: PathLike,
    *,
    trials: PathLike | None = None,
    positions: PathLike | None = None,
    sample_rate: float | None = None,
    time_unit: str = "auto",
) -> Recording:
    """Read an NWB file, a Kilosort or Phy folder, an npz, or a CSV with ``unit`` and ``time`` columns.

    Units come back in natural order with their spikes sorted, in ms. Silent units are left out, and
    named in the notes.

    Args:
        trials: a CSV with ``onset`` and ``stimulus``, and perhaps ``offset`` and ``category``; or an npz.
        positions: a CSV with ``unit``, ``x`` and ``y`` (depth), and perhaps ``z``, in µm.
        sample_rate: in Hz, for times in samples.
        time_unit: of times in CSV files: "s", "ms" or "samples". "auto" follows a unit in the heading,
            else takes seconds, and asks if the times do not look like seconds.
    """
    source, owner = Path(path), str(path)
    check.choice(owner, "time unit", time_unit, readers.TIME_UNITS)
    if not source.exists():
        raise check.fail(owner, "no such file or folder.")
    if source.is_dir():
        if not (source / "spike_times.npy").exists():
            inside = sorted(p.name for p in source.iterdir() if p.suffix.lower() in (".nwb", ".npz", ".csv"))
            hint = f"Name one of its files: {', '.join(inside[:5])}." if inside else "Give an NWB, npz or CSV file."
            raise check.fail(owner, f"this is not a Kilosort folder (no spike_times.npy) or a run of the ring. {hint}")
        recording = readers.read_kilosort(source, sample_rate)
    elif source.suffix.lower() == ".nwb":
        recording = readers.read_nwb(source)
    elif source.suffix.lower() == ".npz":
        recording = readers.read_npz(source)
    else:
        recording = readers.read_csv(source, time_unit, sample_rate)

    names = sorted(recording.trains, key=natural_key)
    for name in names:
        if not np.isfinite(recording.trains[name]).all():
            raise check.fail(owner, f"unit {name!r} has a spike time that is NaN or infinite.")
    if silent := [name for name in names if not len(recording.trains[name])]:
        recording.notes.append(f"Silent units, left out: {', '.join(silent)}.")
    recording.trains = {name: np.sort(recording.trains[name]) for name in names if name not in silent}
    if not recording.trains:
        raise check.fail(owner, "it holds no spikes.")
    if positions:
        recording.positions = _read_positions(Path(positions))
        if not recording.positions.keys() & recording.trains.keys():
            raise check.fail(str(positions), f"none of its units is in the recording, whose first is {names[0]!r}.")
        if absent := sorted(recording.positions.keys() - set(names), key=natural_key):
            recording.notes.append(f"Silent units (a position and no spikes), left out: {', '.join(absent)}.")
    recording.positions = {name: place for name, place in recording.positions.items() if np.isfinite(place).all()}
    if trials:
        recording.trials = given = _read_trials(Path(trials), time_unit, sample_rate)
        first, last = (pick(train[i] for train in recording.trains.values()) for pick, i in ((min, 0), (max, -1)))
        if np.mean((given.offset >= first) & (given.onset <= last)) < 0.5:
            raise check.fail(
                str(trials),
                f"its trials run from {given.onset[0] / 1000:g} to {given.offset[-1] / 1000:g} s, but the spikes from "
                f"{first / 1000:g} to {last / 1000:g} s. Are both on one clock, and in one unit?",
            )
    return recording
