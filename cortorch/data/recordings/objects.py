"""Recordings that other libraries hold in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.times import in_ms, library_of, trains_of_sorting
from cortorch.data._cells import labels, name_of
from cortorch.data.recording import Recording
from cortorch.data.recordings import layouts
from cortorch.data.recordings.options import Options
from cortorch.data.recordings.units import QUALITY_NAMES, leave_out_noise, merged, restrict
from cortorch.data.tables import Table, places_of

_OWNER = "read_recording"


def table_of(frame: Any) -> Table:
    """A pandas DataFrame. Durations are put in ms, and their headings say so."""
    frame = frame.reset_index() if any(frame.index.names) or frame.index.nlevels > 1 else frame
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


def from_segments(owner: str, segments: list[list[Any]]) -> Recording:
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
        return from_segments("Neo's objects", [list(own.spiketrains) for own in getattr(source, "segments", [source])])
    if "pandas" in libraries and hasattr(source, "columns"):
        return layouts.spikes_of(table_of(source), options)
    forms = "a path, a SpikeInterface sorting, a pynapple TsGroup, a Neo block or segment, or a DataFrame"
    raise check.fail(_OWNER, f"it takes {forms}, got {type(source).__name__}.")
