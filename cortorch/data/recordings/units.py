"""What all readers do with units: group their spikes, leave out noise, and say when they were recorded."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import Labels, pieces
from cortorch.data._headings import key_of
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings.options import Options
from cortorch.data.tables import places_of

_PLAIN_UNIT_NAMES = (
    *("unit", "unit_id", "units", "unit_ids", "unit_name", "spike_units", "unit_index", "cluster", "cluster_id"),
    *("clusters", "spike_clusters", "clu", "neuron", "neuron_id", "neurons", "cell", "cell_id", "senders", "sender"),
    *("neuron_ids", "neuron_index", "cluster_ids", "node_id", "node_ids", "gid", "gids"),
    *("spike_labels_seg0", "spike_labels_seg1"),  # SpikeInterface's
)
UNIT_RANKS = (_PLAIN_UNIT_NAMES, ("id", "i"))
UNIT_NAMES = (*UNIT_RANKS[0], *UNIT_RANKS[1])
_NOISE_FLAGS = ("is_noise", "noise", "is_artifact")  # true for noise
QUALITY_NAMES = (
    *("group", "quality", "label", "cluster_quality", "unit_quality", "phy_label", "cluster_group", "unit_type"),
    *("KSLabel", "kilosort2_label", "bc_unitType", "bombcell_label", "decoder_label", "ks2_label", "cgs"),
    *("good", "is_good", "valid", "is_valid", "unit_label", "unit_group", *_NOISE_FLAGS),
)
_NOISE = {"noise", "artifact", "artefact", "bad", "reject", "rejected"}
_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no", "", "nan"}
_NOT_NOISE = {"good", "sua", "single", "mua", "unsorted", "", "nan"}
#: Words in the name of a series of times that is no spike train, and in that of one that is.
OTHER_TIMES = re.compile(
    r"event|^evt|stim|trial|onset|offset|start|stop|trig|ttl|strobe|sync|marker|keyboard|frame|reward|lick|allfile"
    r"|interval|waveform|_wf|_template|lfp|_ind$|^(begin|end)",
    re.I,
)
SPIKE_WORDS = re.compile(r"spike|spk|unit|neuron|cell|clu|sig\d|^tt\d", re.I)
EVERY_TIME = np.array([[-np.inf, np.inf]])


def by_unit(owner: str, values: np.ndarray, units: Labels, scale: float | None = None) -> dict[str, np.ndarray]:
    """Each unit's `values` in the order given, or as floats times `scale`."""
    if values.shape != units.codes.shape:
        raise check.fail(owner, f"it has {values.size:,} spike times but {units.codes.size:,} unit labels.")
    count = len(units.names)
    totals = sum(
        (np.bincount(units.codes[piece], minlength=count) for piece in pieces(len(values))), np.zeros(count, int)
    )
    ordered, free = np.empty(len(values), float if scale else values.dtype), totals.cumsum() - totals
    for piece in pieces(len(values)):  # a counting sort
        codes = units.codes[piece].astype(np.uint16 if count <= 2**16 else np.int64)
        here = np.bincount(codes, minlength=count)
        places = np.repeat(free - (here.cumsum() - here), here) + np.arange(len(codes))
        ordered[places] = values[piece][np.argsort(codes, kind="stable")]
        free += here
    if scale:
        ordered *= scale
    return dict(zip(units.names, np.split(ordered, totals.cumsum()[:-1]), strict=False))


def leave_out(recording: Recording, names: Collection[str], why: str) -> None:
    if gone := [name for name in recording.trains if name in names]:
        recording.trains = {name: train for name, train in recording.trains.items() if name not in names}
        share = f"{len(gone):,} of {len(gone) + len(recording.trains):,} units"
        recording.notes.append(f"{share} were left out, because {why}: {listed(gone)}.")


def set_aside(recording: Recording, names: Collection[str], why: str, options: Options) -> None:
    """Leave out what is most likely no unit, unless the user asks for it."""
    unasked = {name for name in names if not options.keeps(name)}
    leave_out(recording, unasked, f"{why} (--keep-units would keep them)")


def other_times(names: Collection[str]) -> set[str]:
    """Of series that stand side by side, those that their names show to be events, intervals or waveforms."""
    others = {name for name in names if OTHER_TIMES.search(name)}
    units = {name for name in names if SPIKE_WORDS.search(name)} - others
    return set(names) - units if len(units) > 1 else others


def noise_labels(heading: str, values: Iterable[str]) -> set[str]:
    """Those that mark noise under this heading, in lower case. A `noise` with other numbers than 0 and 1 is a level."""
    is_flag = key_of(heading) in map(key_of, _NOISE_FLAGS) and {own.casefold() for own in values} <= _YES | _NO
    return _YES if is_flag else _NOISE


def judges_units(heading: str, values: Iterable[str]) -> bool:
    """Whether a column with a value for each unit is of labels: by its name, or by calling some units noise."""
    if places_of([heading], QUALITY_NAMES):
        return True
    return not OTHER_TIMES.search(heading) and {own.casefold() in _NOISE for own in values} == {True, False}


def leave_out_noise(recording: Recording, quality: Mapping[str, str], where: str, heading: str = "") -> None:
    """`quality` is each unit's label. Labels whose meaning is not known are noted."""
    noise = noise_labels(heading or where, quality.values())
    marked = {name for name, label in quality.items() if label.casefold() in noise}
    leave_out(recording, marked, f"{where} marks them as noise")
    kept = Counter(quality[name].casefold() for name in recording.trains if name in quality)
    if kept["mua"]:
        recording.summary.append(f"{kept['mua']:,} units that {where} marks as multi-unit activity are kept.")
    if len(kept) > 1 and kept.keys() - _NOT_NOISE:
        counts = listed((f"{count:,} of {label!r}" for label, count in kept.items()), 8)
        recording.notes.append(f"Units are kept whatever {where} says of them: {counts}. --keep-units chooses.")


def merged(intervals: np.ndarray) -> np.ndarray:
    """Intervals (count, 2) in order and apart, without empty ones."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0], kind="stable")].T
    stops = np.maximum.accumulate(stops)
    new = np.append(True, starts[1:] > stops[:-1])
    return np.stack([starts[new], stops[np.append(new[1:], True)]], 1)


def gaps(intervals: np.ndarray) -> np.ndarray:
    """All the time outside `merged` intervals."""
    return merged(np.concatenate([[-np.inf], intervals.ravel(), [np.inf]]).reshape(-1, 2))


def common(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The time that two sets of `merged` intervals share."""
    return gaps(merged(np.concatenate([gaps(one), gaps(other)])))


def covers(intervals: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Which windows lie wholly within one of the `merged` intervals, give or take a rounding error."""
    if not len(intervals):
        return np.zeros(len(starts), bool)
    at = np.searchsorted(intervals[:, 0], starts + 1e-6, "right") - 1
    return (at >= 0) & (stops <= intervals[at, 1] + 1e-6)


def restrict(recording: Recording, intervals: Mapping[str, np.ndarray], why: str) -> None:
    """Record when each unit was observed, and drop its spikes at other times."""
    dropped = 0
    for name, own in intervals.items():
        if name in recording.trains:
            train = recording.trains[name]
            recording.intervals[name] = common(recording.intervals.get(name, EVERY_TIME), own)
            recording.trains[name] = train[covers(recording.intervals[name], train, train) | np.isnan(train)]
            dropped += len(train) - len(recording.trains[name])
    recording.notes.append(
        f"By {why}, units were not observed throughout. Rates, tuning and synchrony count only the time in which they "
        f"were. Spikes at other times, left out: {dropped:,}."
    )
