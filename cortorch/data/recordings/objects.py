"""Recordings that other libraries hold in memory, and the vendors' files that Neo reads."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.times import in_ms, library_of, trains_of_sorting
from cortorch.data._cells import labels, name_of
from cortorch.data.recording import Recording
from cortorch.data.recordings import spike_table
from cortorch.data.recordings.options import Options
from cortorch.data.recordings.units import QUALITY_NAMES, leave_out, leave_out_noise, merged, restrict
from cortorch.data.tables import Table, places_of

#: Neo's reader for each suffix. Those that unpickle are not among them.
VENDORS = {".nex": "NeuroExplorerIO", ".plx": "PlexonIO", ".nev": "BlackrockIO", ".smr": "Spike2IO", ".nix": "NixIO"}
VENDORS |= dict.fromkeys((".ntt", ".nse", ".nst"), "NeuralynxIO")
MAX_VENDOR_BYTES = 2**35
_OWNER = "read_recording"


def table_of(frame: Any) -> Table:
    """A pandas DataFrame. Durations are put in ms, and their headings say so."""
    frame = frame.reset_index() if any(frame.index.names) else frame
    columns = {}
    for heading, column in frame.items():
        is_duration = column.dtype.kind == "m"
        columns[f"{heading} (ms)" if is_duration else str(heading)] = np.asarray(in_ms(_OWNER, str(heading), column))
    return Table.of("the DataFrame", columns)


def _leave_out_noise(recording: Recording, properties: Mapping[str, Any]) -> None:
    """`properties` has a value for each of the recording's units."""
    keys, names = list(properties), list(recording.trains)
    for key in (keys[place] for place in places_of(keys, QUALITY_NAMES)):
        each = labels(np.asarray(properties[key], object)).each()
        leave_out_noise(recording, dict(zip(names, each, strict=True)), repr(key))


def _from_sorting(given: Any) -> Recording:
    sorting, recording = getattr(given, "sorting", given), Recording(trains_of_sorting(_OWNER, given))
    recording.summary.append(f"Spikes: a SpikeInterface sorting, at {sorting.get_sampling_frequency():g} Hz.")
    if sorting is not given and given.has_extension("unit_locations"):
        places = given.get_extension("unit_locations").get_data()
        recording.positions = dict(zip(recording.trains, map(tuple, places.tolist()), strict=True))
        recording.summary.append("Positions: the analyzer's unit_locations, in µm.")
    _leave_out_noise(recording, {key: sorting.get_property(key) for key in sorting.get_property_keys()})
    return recording


def _from_group(group: Any) -> Recording:
    recording = Recording({str(unit): in_ms(_OWNER, f"unit {unit}", train) for unit, train in group.items()})
    recording.summary.append("Spikes: a pynapple group, with times in s.")
    if len(support := merged(1000 * np.asarray(group.time_support.values, float))) > 1:
        restrict(recording, dict.fromkeys(recording.trains, support), "the group's time_support")
    elif len(support):
        recording.intervals = dict.fromkeys(recording.trains, support)
    _leave_out_noise(recording, {key: group.get_info(key) for key in group.metadata_columns})
    return recording


def _neo_names(trains: list[Any]) -> list[str]:
    names = [name_of(train.name or train.annotations.get("id", index)) for index, train in enumerate(trains)]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}-{index}" for index, name in enumerate(names)]


def _from_segments(owner: str, segments: list[list[Any]]) -> Recording:
    """Neo's spike trains, segment by segment. The segments must follow each other on one clock."""
    pieces: dict[str, list[np.ndarray]] = {}
    spans: dict[str, list[list[float]]] = {}
    recording, end = Recording({}), -np.inf
    for trains in (trains for trains in segments if trains):
        limits = [[float(in_ms(owner, "a limit", limit)) for limit in (t.t_start, t.t_stop)] for t in trains]
        if min(start for start, _ in limits) < end - 1e-6:
            advice = "Give read_recording one of Neo's segments."
            raise check.fail(owner, f"it has {len(segments)} segments, each with its own clock. {advice}")
        end = max(stop for _, stop in limits)
        for name, train, span in zip(_neo_names(trains), trains, limits, strict=True):
            pieces.setdefault(name, []).append(in_ms(owner, name, train))
            spans.setdefault(name, []).append(span)
            if "#" in name:  # Neo's form of a channel and a unit within it
                recording.channels[name] = name.rpartition("#")[0]
    recording.trains = {name: np.concatenate(own) for name, own in pieces.items()}
    recording.intervals = {name: merged(np.array(own)) for name, own in spans.items()}
    recording.summary.append(f"Spikes: {owner}, through Neo, in {len(segments)} segments with each train's own unit.")
    return recording


def from_object(source: Any, options: Options) -> Recording:
    libraries = library_of(source)
    if "spikeinterface" in libraries and hasattr(getattr(source, "sorting", source), "get_unit_spike_train"):
        return _from_sorting(source)
    if "pynapple" in libraries and isinstance(source, Mapping):
        return _from_group(source)
    if "neo" in libraries and (hasattr(source, "segments") or hasattr(source, "spiketrains")):
        return _from_segments("Neo's objects", [list(own.spiketrains) for own in getattr(source, "segments", [source])])
    if "pandas" in libraries and hasattr(source, "columns"):
        return spike_table.spikes_of(table_of(source), options)
    forms = "a path, a SpikeInterface sorting, a pynapple TsGroup, a Neo block or segment, or a DataFrame"
    raise check.fail(_OWNER, f"it takes {forms}, got {type(source).__name__}.")


def _neo_reader(path: Path) -> Any:
    try:
        import neo.io
    except ImportError:
        raise check.fail(str(path), 'reading it needs Neo. Install that with: pip install ".[neo]"') from None
    kind = VENDORS[path.suffix.lower()]
    if kind == "NeuralynxIO":
        return neo.io.NeuralynxIO(str(path.parent), include_filenames=[path.name], keep_original_times=False)
    options: dict[str, Any] = {"NixIO": {"mode": "ro"}, "PlexonIO": {"progress_bar": False}}.get(kind, {})  # type: ignore[assignment]
    return getattr(neo.io, kind)(str(path), **options)


def read_vendors_file(path: Path) -> Recording:
    if (size := path.stat().st_size) > MAX_VENDOR_BYTES:
        raise check.fail(
            str(path), f"it has {size:,} bytes and the limit is {MAX_VENDOR_BYTES:,}. Export the spikes alone."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = _neo_reader(path)
            if not reader.support_lazy:
                check.fits(str(path), "reading it", 4 * size)
            block = reader.read_block(lazy=reader.support_lazy)  # which leaves the signals and waveforms in the file
            check.fits(str(path), "its spikes", 64 * sum(t.shape[0] for own in block.segments for t in own.spiketrains))
            segments = [[t.load() if reader.support_lazy else t for t in own.spiketrains] for own in block.segments]
    except check.InputError:
        raise
    except Exception as error:  # each of Neo's readers has its own
        raise check.fail(str(path), f"Neo cannot read it ({type(error).__name__}: {str(error)[:150]}).") from None
    recording = _from_segments(str(path), segments)
    if path.suffix.lower() in (".plx", ".nev"):
        unsorted = {name for name in recording.trains if name.endswith(("#0", "#255"))}
        leave_out(recording, unsorted if unsorted != set(recording.trains) else (), "they are unsorted spikes or noise")
    recording.notes.append("Events in a vendor's file are not read. --trials gives the trials.")
    return recording
