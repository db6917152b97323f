"""Where an NWB file's units are."""

from __future__ import annotations

import numpy as np

from cortorch.data._cells import labels
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings.nwb_tables import NwbTable
from cortorch.data.recordings.position_table import are_micrometres

_ELECTRODES = "general/extracellular_ephys/electrodes"
_ON_THE_PROBE = (
    ("rel_x", "rel_y", "rel_z"),
    ("probe_horizontal_position", "probe_vertical_position"),
)  # NWB's, Allen's
_IN_THE_BRAIN = (("x", "y", "z"),)
_BUNDLE, _BUNDLE_SPAN = 4, 100.0  # so many electrodes within so many µm are one site, as a tetrode's are


def _coordinates(electrodes: NwbTable, choices: tuple[tuple[str, ...], ...], notes: list[str]) -> np.ndarray | None:
    """(electrodes, 2 or 3), from the first choice of columns that has any. Only the third may be lacking."""
    for names in choices:
        missing = np.full(len(electrodes), np.nan)
        axes = [electrodes.read(name).astype(float) if name in electrodes.columns else missing for name in names]
        places = np.stack(axes, 1)
        known = np.isfinite(places[:, :2]).all(1)
        places = places if np.isfinite(places[known]).all() else places[:, :2]
        places[(places == -1000).all(1)] = np.nan  # Allen's mark for an electrode outside the brain
        if known.any() and are_micrometres(places):
            return places
        if known.any():
            notes.append(
                f"The electrodes' {', '.join(names)} span under 5 µm, so their unit is unknown. They were not used."
            )
    return None


def _listed_electrodes(units: NwbTable) -> tuple[NwbTable | None, list[np.ndarray]]:
    """The electrodes' table, and the rows of it that each unit names."""
    whole = NwbTable(units.owner, units.group.file[_ELECTRODES]) if _ELECTRODES in units.group.file else None
    for name in (units.find("max_electrode"), units.find("peak_channel_id"), units.find("electrodes")):
        if name and "table" in units.group[name].attrs:
            return units.target(name), units.rows(name)
        if name and whole:
            row_of = {number: row for row, number in enumerate(whole.read("id").tolist())}
            return whole, [np.array([row_of[n] for n in own.tolist() if n in row_of], int) for own in units.rows(name)]
    return None, []


def _peak(units: NwbTable, span: slice, own: np.ndarray, electrodes: int) -> np.ndarray | None:
    """The one of a unit's `own` electrodes on which its mean waveform is largest."""
    waveform = np.squeeze(units.group["waveform_mean"][span])
    if waveform.ndim != 2:
        return None
    for axis in (1, 0):  # the schema has (samples, electrodes), and some writers have it turned
        if waveform.shape[axis] in (len(own), electrodes):
            heights = np.ptp(np.nan_to_num(waveform), axis=1 - axis)
            rows = own if waveform.shape[axis] == len(own) else np.arange(electrodes)
            return rows[[heights.argmax()]] if heights.any() else None
    return None


def _probe_of(electrodes: NwbTable) -> np.ndarray:
    if name := electrodes.find("probe_id", "group_name"):
        probes = labels(electrodes.read(name))
        return np.array(probes.names)[probes.codes]
    if "group" in electrodes.columns:
        return np.array([electrodes.group.file[reference].name for reference in electrodes.read("group")])
    return np.full(len(electrodes), "")


def place_units(units: NwbTable, names: list[str], recording: Recording) -> None:
    electrodes, named = _listed_electrodes(units)
    if electrodes is None:
        return
    on_probe = _coordinates(electrodes, _ON_THE_PROBE, recording.notes)
    in_brain = _coordinates(electrodes, _IN_THE_BRAIN, recording.notes)
    finest = in_brain if on_probe is None else on_probe
    spans = units.spans("waveform_mean") if "waveform_mean" in units.columns and max(map(len, named)) > 1 else None
    sites, channels, unsure = {}, {}, []
    for index, (name, own) in enumerate(zip(names, named, strict=True)):
        if not len(own):
            continue
        is_bundle = len(own) <= _BUNDLE and (finest is None or not np.ptp(finest[own], axis=0).max() > _BUNDLE_SPAN)
        peak = _peak(units, spans[index], own, len(electrodes)) if spans and len(own) > 1 else None
        if peak is None and not is_bundle:
            unsure.append(name)
            continue
        sites[name] = own if peak is None else peak
        channels[name] = str((own if is_bundle else sites[name]).tolist())

    def means(places: np.ndarray | None) -> dict[str, tuple[float, ...]]:
        return {} if places is None else {name: tuple(places[rows].mean(0).tolist()) for name, rows in sites.items()}

    probe = _probe_of(electrodes)
    several = len({probe[rows[0]] for rows in sites.values()}) > 1
    recording.channels, recording.positions = channels, means(in_brain if several else finest)
    if several and in_brain is not None and not np.nanmax(np.ptp(np.nan_to_num(in_brain), axis=0)):
        recording.positions = {}  # a placeholder, the same for every electrode
    if several:
        recording.probes = {name: (str(probe[sites[name][0]]), place) for name, place in means(on_probe).items()}
    if recording.probes and not recording.positions:
        recording.notes.append(
            "Positions count from each electrode group's own origin, so units in two groups have no distance."
        )
    if unsure:
        why = "list many electrodes and have no waveform to tell the nearest"
        recording.notes.append(f"{len(unsure):,} units have no position, because they {why}: {listed(unsure)}.")
    if recording.positions or recording.probes:
        frames = ["on the probe"] * (on_probe is not None) + ["in the brain"] * (
            bool(recording.positions) and (several or on_probe is None)
        )
        recording.summary.append(f"Positions: those of each unit's electrode {' and '.join(frames)}, in µm.")
