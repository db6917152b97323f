"""One reader for each kind of spike file. `read_recording` chooses among them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cortorch import _checks as check
from cortorch._files import read_text
from cortorch.data.arrays import read_arrays
from cortorch.data.recording import Recording, Trials
from cortorch.data.tables import Columns, read_columns

UNIT_NAMES = ("unit_id", "units", "cluster", "cluster_id", "neuron", "neuron_id", "cell", "id")
STIMULUS_NAMES = ("stimulus", "stim", "stimulus_id", "stimulus_name", "condition", "label", "direction", "orientation")
TIME_UNITS = ("auto", "s", "ms", "samples")
_GAP = 100  # ms put between trials that were cut out of their recording


def with_units(*names: str) -> tuple[str, ...]:
    return tuple(name + unit for unit in ("", "_s", "_sec", "_seconds", "_ms", "_samples") for name in names)


def _group(owner: str, times: np.ndarray, units: np.ndarray, known: Any = ()) -> dict[str, np.ndarray]:
    if times.shape != units.shape:
        raise check.fail(owner, f"it has {times.size:,} spike times but {units.size:,} unit labels.")
    order = np.argsort(units, kind="stable")
    names, starts = np.unique(units[order], return_index=True)
    trains = {str(name): train for name, train in zip(names, np.split(times[order], starts[1:]), strict=False)}
    return {str(name): np.zeros(0) for name in known} | trains


def _per_sample(owner: str, sample_rate: float | None) -> float:
    if not sample_rate:
        raise check.fail(
            owner, "its times are in samples and it gives no sample rate. Give one, such as --sample-rate 30000."
        )
    return 1000 / check.positive(owner, "the sample rate", sample_rate)


def to_ms(table: Columns, name: str, time_unit: str, sample_rate: float | None) -> tuple[np.ndarray, bool]:
    """A column of times in ms, and whether its unit was stated, by the caller or in its heading."""
    stated = re.search(
        r"(?:^|[^a-zµ])(ms|msec|milliseconds|samples?|s|sec|seconds|[uµμ]s|min)\W*$", table.headings[name].lower()
    )
    unit = time_unit if time_unit != "auto" else stated[1] if stated else "s"
    scales = {"ms": 1.0, "msec": 1.0, "milliseconds": 1.0, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "min": 6e4}
    scale = _per_sample(table.owner, sample_rate) if unit.startswith("sample") else scales.get(unit, 1e3)
    return table.numbers(name) * scale, time_unit != "auto" or bool(stated)


def read_csv(path: Path, time_unit: str, sample_rate: float | None) -> Recording:
    times = with_units("time", "times", "spike_time", "spike_times", "timestamp", "t")
    table = read_columns(path, {"unit": UNIT_NAMES, "time": times}, ("unit", "time"))
    ms, stated = to_ms(table, "time", time_unit, sample_rate)
    trains = _group(str(path), ms, np.array(table.names("unit")))
    gaps = np.concatenate([np.diff(np.sort(train)) for train in trains.values()])
    if not stated and len(gaps) >= 10:
        whole = bool((ms % 1000 == 0).all())
        if whole or np.quantile(gaps, 0.05) > 500 or np.median(gaps) > 5000:
            clue = "all are whole numbers" if whole else f"a unit would fire every {np.median(gaps) / 1000:,.0f} s"
            raise check.fail(
                str(path),
                f"the times look like milliseconds or samples, not seconds: {clue}. Say which, with --time-unit ms, "
                "--time-unit samples --sample-rate HZ, or --time-unit s.",
            )
    return Recording(trains)


def npz_trials(arrays: Mapping[str, np.ndarray]) -> Trials | None:
    """Trials with a direction belong to the category of their orientation."""
    label = next((key for key in ("trial_stimulus", "trial_direction_deg") if key in arrays), None)
    if not (label and "trial_onset_s" in arrays and "trial_offset_s" in arrays):
        return None
    category = arrays[label] % 180 if label == "trial_direction_deg" else arrays.get("trial_category")
    onset, offset = 1000 * arrays["trial_onset_s"].astype(float), 1000 * arrays["trial_offset_s"].astype(float)
    return Trials(onset, offset, arrays[label].tolist(), None if category is None else category.tolist())


def _rasters(owner: str, arrays: Mapping[str, np.ndarray]) -> Recording:
    """Sessions of cut-out trials, laid end to end on one clock."""
    raster, time, session = arrays["raster"], arrays["time_ms"], arrays["session"]
    if raster.ndim != 3 or raster.shape[2] != len(time) or raster.shape[:2] != arrays["object"].shape:
        raise check.fail(owner, f"raster must be (units, trials, ms) to match object and time_ms, got {raster.shape}.")
    period, recording, start = len(time) + _GAP, Recording({}), 0
    onsets, stimuli, categories = [], [], []
    for members in (np.flatnonzero(session == name) for name in np.unique(session)):
        shown = np.flatnonzero((arrays["object"][members] >= 0).all(0))
        for i in members:
            name = f"{session[i]}-{arrays['channel'][i]}{arrays['unit'][i]}"
            trial, step = np.nonzero(raster[i, shown])
            recording.trains[name] = (start + trial * period + step).astype(float)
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
    return recording


def read_npz(path: Path) -> Recording:
    arrays = read_arrays(path)
    try:
        if "raster" in arrays:
            return _rasters(str(path), arrays)
        ids = [str(name) for name in arrays.get("unit_ids", ())]
        times = 1000 * arrays["spike_times_s"].astype(float).ravel()
        trains = _group(str(path), times, arrays["spike_units"].ravel(), ids)
    except KeyError as error:
        raise check.fail(str(path), f"it has no array {error}. It needs spike_times_s and spike_units.") from None
    positions = {name: tuple(place) for name, place in zip(ids, arrays.get("unit_xy_um", ()), strict=False)}
    channels = {name: str(c) for name, c in zip(ids, arrays.get("unit_peak_channel", ()), strict=False) if c >= 0}
    return Recording(trains, npz_trials(arrays), positions, channels)


def read_kilosort(folder: Path, sample_rate: float | None) -> Recording:
    def array(name: str) -> np.ndarray | None:
        return read_arrays(folder / f"{name}.npy")[name] if (folder / f"{name}.npy").exists() else None

    if not sample_rate and (folder / "params.py").exists():  # read as text, and never run
        found = re.search(
            r"^\s*sample_rate\s*=\s*(\d[\d_]*\.?\d*([eE]\+?\d+)?)\s*(#.*)?$",
            read_text(folder / "params.py", 2**20),
            re.M,
        )
        sample_rate = float(found[1].replace("_", "")) if found else None
    scale = _per_sample(str(folder), sample_rate)
    samples, templates, clusters = array("spike_times"), array("spike_templates"), array("spike_clusters")
    clusters = templates if clusters is None else clusters
    if samples is None or clusters is None:
        raise check.fail(
            str(folder), "a Kilosort folder needs spike_times.npy, and spike_clusters.npy or spike_templates.npy."
        )
    recording = Recording(_group(str(folder), samples.ravel() * scale, clusters.ravel()))
    waveforms, sites = array("templates"), array("channel_positions")
    if templates is not None and waveforms is not None and sites is not None:
        if waveforms.ndim != 3 or waveforms.shape[2] > len(sites) or templates.max(initial=0) >= len(waveforms):
            raise check.fail(str(folder), "templates.npy does not match spike_templates.npy and channel_positions.npy.")
        peaks = np.ptp(np.nan_to_num(waveforms), axis=1).argmax(1)
        for name, used in _group(str(folder), templates.ravel(), clusters.ravel()).items():
            channel = peaks[np.bincount(used.astype(np.int64)).argmax()]
            recording.positions[name], recording.channels[name] = tuple(sites[channel]), str(channel)
    if (groups := folder / "cluster_group.tsv").exists() and "noise" in read_text(groups, 2**24).lower():
        table = read_columns(groups, {"unit": UNIT_NAMES, "group": ("KSLabel",)}, ("unit", "group"))
        noise = [
            unit
            for unit, group in zip(table.names("unit"), table.cells["group"], strict=True)
            if group.lower() == "noise"
        ]
        recording.trains = {name: train for name, train in recording.trains.items() if name not in noise}
        recording.notes.append(f"{len(noise)} clusters that cluster_group.tsv marks as noise were left out.")
    return recording


def _nwb_recording(owner: str, file: Any) -> Recording:
    units = file.units
    if units is None or "spike_times" not in units.colnames:
        raise check.fail(owner, "it has no units table with spike times. Sort the spikes first.")
    check.fits(owner, "its spikes", 64 * len(units.spike_times))
    names = [str(name) for name in units.id[:]]
    if len(set(names)) < len(names):
        raise check.fail(owner, "two rows of its units table have the same id.")
    recording = Recording({name: 1000 * np.asarray(units["spike_times"][i], float) for i, name in enumerate(names)})
    if "electrodes" in units.colnames:
        ends, rows = np.append(0, units["electrodes"].data[:]), units["electrodes"].target.data[:]
        table = units["electrodes"].target.table
        frames = [[a for a in axes if a in table.colnames] for axes in (("rel_x", "rel_y", "rel_z"), ("x", "y", "z"))]
        places = [np.stack([table[axis].data[:] for axis in axes], 1) for axes in frames if len(axes) > 1]
        for name, first, last in zip(names, ends, ends[1:], strict=False):
            if last > first:
                recording.channels[name] = str(rows[first:last].tolist())
                if places:
                    recording.positions[name] = tuple(places[0][rows[first:last]].mean(0))
    if file.trials is not None and len(file.trials):
        columns = {
            name.lower(): list(file.trials[name][:])
            for name in file.trials.colnames
            if name.lower() in (*STIMULUS_NAMES, "category", "start_time", "stop_time")
        }
        if label := next((name for name in STIMULUS_NAMES if name in columns), None):
            onset, offset = (1000 * np.array(columns[name], float) for name in ("start_time", "stop_time"))
            recording.trials = Trials(onset, offset, columns[label], columns.get("category"))
        else:
            recording.notes.append("The file's trials were not used: no column is named 'stimulus'. Give --trials.")
    return recording


def read_nwb(path: Path) -> Recording:
    try:
        import pynwb
    except ImportError:
        raise check.fail(
            str(path), 'reading NWB needs pynwb. Install it with: pip install ".[nwb]" or pip install pynwb'
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"), pynwb.NWBHDF5IO(str(path), "r") as io:
            return _nwb_recording(str(path), io.read())
    except check.InputError:
        raise
    except Exception as error:  # HDF5 and the schema each have many errors, and all mean the same to a user
        raise check.fail(str(path), f"this is not a readable NWB file ({str(error).splitlines()[0][:200]}).") from None
