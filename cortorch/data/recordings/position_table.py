"""The units' positions, from a table of their own."""

from __future__ import annotations

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import PathLike
from cortorch.data._cells import joined
from cortorch.data._headings import LENGTHS
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings.options import length_unit_of
from cortorch.data.recordings.units import UNIT_NAMES, UNIT_RANKS
from cortorch.data.table_files import read_table

_AXES = {"x": ("x", "x_pos", "pos_x"), "y": ("y", "depth", "y_pos", "pos_y"), "z": ("z", "z_pos", "pos_z")}


def are_micrometres(places: np.ndarray) -> bool:
    """No two electrodes are less than a few µm apart, so positions that span less are in another unit."""
    finite = places[np.isfinite(places).all(1)]
    return not len(finite) or not 0 < np.ptp(finite, axis=0).max() < 5


def read_positions(path: PathLike, recording: Recording, known: set[str]) -> None:
    """Give `recording` these positions in place of its own. `known` has its units, and those that were left out."""
    table = read_table(path, {"unit": UNIT_NAMES, **_AXES}, ("unit", "x", "y"))
    found = [(place, names) for names in _AXES.values() if (place := table.first(names)) is not None]
    stated = [length_unit_of(table.owner, table.headings[place], names) for place, names in found]
    units = [unit or next(filter(None, stated), "µm") for unit in stated]
    places = np.stack([LENGTHS[u] * table.numbers(p, gaps=True) for (p, _), u in zip(found, units, strict=True)], 1)
    places = places[:, :2] if np.isnan(places[:, 2:]).all() else places
    if not np.isfinite(places).all(1).any():
        raise check.fail(table.owner, f"no row has a number for each of {table.quoted(p for p, _ in found)}.")
    if not any(stated) and not are_micrometres(places):
        raise check.fail(
            table.owner, "its positions span less than 5 µm. Put their unit in the heading: x (mm), y (mm)."
        )

    def names_units(place: int) -> bool:
        return bool(known & set(table.labels(place).names))

    def same(one: int, other: int) -> bool:
        return table.labels(one).each() == table.labels(other).each()

    which = table.only("", UNIT_RANKS, same, names_units) or 0
    labels = table.names(which, "unit")
    if not known & set(labels.names) and (channel := table.first(("channel", "electrode", "tetrode"))) is not None:
        labels = joined([table.labels(channel), labels], "-")
    names = labels.each()
    if len(labels.names) < len(names):
        raise check.fail(table.owner, f"unit {labels.names[np.bincount(labels.codes).argmax()]!r} has two rows.")
    if not recording.trains.keys() & set(names):
        raise check.fail(
            table.owner, f"none of its units is in the recording, whose first is {next(iter(recording.trains))!r}."
        )
    recording.positions, recording.probes = dict(zip(names, map(tuple, places.tolist()), strict=True)), {}
    if (place := table.first(("probe", "probe_id"))) is not None and len((probe := table.labels(place)).names) > 1:
        recording.probes = {
            name: (own, recording.positions[name]) for name, own in zip(names, probe.each(), strict=True)
        }
        recording.positions = {}
        recording.notes.append("Positions count from each probe's own origin, so units on two probes have no distance.")
    recording.notes += table.notes
    recording.summary.append(
        f"Positions: {table.owner}, {table.quoted(p for p, _ in found)} in {', '.join(dict.fromkeys(units))}."
    )
    recording.summary += table.unused([which, place, *(own for own, _ in found)])
    if absent := set(names) - known:
        recording.notes.append(f"Silent units (a position and no spikes), left out: {listed(absent)}.")
