"""The files of recording systems. Only what a format's specification calls spikes becomes a unit."""

from __future__ import annotations

import re
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import joined, labels
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings import checks, objects
from cortorch.data.recordings.options import Options
from cortorch.data.recordings.units import by_unit, covers, leave_out, merged, set_aside

NAMES = {
    "nex": "NeuroExplorer",
    "plx": "Plexon",
    "smr": "Spike2",
    "nev": "Blackrock",
    "neuralynx": "Neuralynx",
    "nix": "NIX",
}
MAX_BYTES = 2**35
_NEURALYNX_HEADER = 2**14  # bytes of text
_NEURALYNX_SPIKES = {".nse": 112, ".nst": 176, ".ntt": 304}  # bytes a record, with one, two and four wires
_NEURALYNX_OTHERS = {184: "events", 1044: "continuous signals", 1828: "video tracking"}
_LAST_ELECTRODE = 2048  # a Blackrock packet with 0 or a higher number is an event
_REAL_MARK = 7  # Spike2's kind of channel for measured values. Neo lists it among the spikes.


def _records(path: Path, start: int, size: int, fields: dict[str, tuple[str, int]]) -> dict[str, np.ndarray]:
    """Some `fields`, each with its type and its offset, of the records that fill a file. The rest stays on disk."""
    count, rest = divmod(path.stat().st_size - start, size)
    if rest or count < 0:
        raise check.fail(str(path), f"it is truncated: it ends within its header, or within a record of {size} bytes.")
    if not count:
        raise check.fail(str(path), "it has a header, and no spikes.")
    check.fits(str(path), "its spikes", 64 * count)
    formats, offsets = zip(*fields.values(), strict=True)
    layout = np.dtype({"names": list(fields), "formats": list(formats), "offsets": list(offsets), "itemsize": size})
    records = np.memmap(path, layout, "r", start, (count,))
    return {name: np.array(records[name]) for name in fields}


def _neuralynx(path: Path) -> Recording:
    """Neo would list a cell once for each wire, and move the clock to the first spike."""
    with path.open("rb") as file:
        settings = dict(re.findall(r"-(\w+)[ \t]+([^\r\n\0]*[^\s\0])", file.read(_NEURALYNX_HEADER).decode("latin-1")))
    size = int(settings.get("RecordSize", _NEURALYNX_SPIKES.get(path.suffix.lower(), 0)))
    kind = settings.get("FileType", "spike")
    if kind.lower() != "spike" or size in _NEURALYNX_OTHERS or size < 48:
        content = _NEURALYNX_OTHERS.get(size, f"another kind ({kind})")
        raise check.fail(str(path), f"this is a Neuralynx file of {content}. Spikes are in .ntt, .nst and .nse files.")
    records = _records(path, _NEURALYNX_HEADER, size, {"microseconds": ("<u8", 0), "cell": ("<u4", 12)})
    site = settings.get("AcqEntName", path.stem)
    cells = by_unit(str(path), records["microseconds"], labels(records["cell"]), 1e-3)
    recording = Recording({f"{site}#{cell}": train for cell, train in cells.items()})
    recording.summary.append("Times are the records' timestamps in µs, on the clock that the session's files share.")
    return recording


def _blackrock(path: Path) -> Recording:
    """Neo would also open the signals beside it, and keep only the spikes that match those."""
    with path.open("rb") as file:
        version, start, size, clock = struct.unpack("<8xB3xIII", file.read(24))
    width = 8 if version >= 3 else 4
    fields = {"tick": (f"<u{width}", 0), "electrode": ("<u2", width), "unit": ("u1", width + 2)}
    packets = _records(path, start, size, fields)
    is_spike = (packets["electrode"] > 0) & (packets["electrode"] <= _LAST_ELECTRODE)
    ticks = packets["tick"][is_spike]
    if checks.starts_again(ticks.astype(float)):
        raise check.fail(str(path), "its clock was reset, so its times start again. Split it at the reset.")
    units = joined([labels(packets[field][is_spike]) for field in ("electrode", "unit")], "#")
    trains = by_unit(str(path), ticks, units, 1000 / clock)
    recording = Recording({f"ch{name}": train for name, train in trains.items()})
    recording.summary.append(f"Times are ticks at {clock:,} Hz.")
    if not is_spike.all():
        recording.notes.append(f"{(~is_spike).sum():,} packets of events were not read. --trials gives the trials.")
    return recording


def _open_in_neo(path: Path, kind: str) -> Any:
    from neo import rawio

    if kind == "nex":
        reader = rawio.NeuroExplorerRawIO(str(path))
    elif kind == "plx":
        reader = rawio.PlexonRawIO(str(path), progress_bar=False)
    else:
        reader = rawio.Spike2RawIO(str(path), try_signal_grouping=False)
    reader.parse_header()
    return reader


def _through_neo(path: Path, kind: str, options: Options) -> Recording:
    reader, recording, others = _open_in_neo(path, kind), Recording({}), []
    # Spike2's segments are those of its signals, and Neo would drop the spikes outside them.
    whole = {"t_start": 0.0, "t_stop": 2**31 * reader._time_factor} if kind == "smr" else {}
    channels = reader.header["spike_channels"]
    check.fits(
        str(path), "its spikes", 64 * sum(int(reader.spike_count(0, 0, index)) for index in range(len(channels)))
    )
    for index, channel in enumerate(channels):
        name = str(channel["name" if kind == "nex" else "id"])
        name += f"-{index}" * (name in recording.trains)
        ticks = reader.get_spike_timestamps(0, 0, index, **whole)
        recording.trains[name] = 1000 * reader.rescale_spike_timestamp(ticks, "float64")
        if kind == "nex" and channel["wf_units"]:
            others.append(name)
        if kind == "smr" and reader._channel_infos[reader.internal_unit_ids[index][0]]["kind"] == _REAL_MARK:
            others.append(name)
    set_aside(recording, others, "they are waveforms or measured values, and not neurons", options)
    events = list(map(str, reader.header["event_channels"]["name"]))
    for index, name in enumerate(events):
        if options.keeps(name):
            ticks = reader.get_event_timestamps(0, 0, index, **whole)[0]
            recording.trains[name] = 1000 * reader.rescale_event_timestamp(ticks, "float64", index)
    if unread := [name for name in events if name not in recording.trains]:
        advice = "--trials gives the trials, and --keep-units reads a channel of events as a unit."
        recording.notes.append(f"Events and intervals were not read: {listed(unread)}. {advice}")
    segments = range(reader.segment_count(0))
    spans = [(reader.segment_t_start(0, own), reader.segment_t_stop(0, own)) for own in segments]
    observed = merged(1000 * np.array(spans, float))
    if all(covers(observed, train, train).all() for train in recording.trains.values()):
        recording.intervals = dict.fromkeys(recording.trains, observed)
    if signals := list(map(str, reader.header["signal_channels"]["name"])):
        recording.notes.append(f"Continuous signals were not read: {listed(signals, 5)}.")
    recording.summary.append(
        f"Times are ticks of its own clock, of {reader.rescale_spike_timestamp(np.ones(1))[0]:g} s."
    )
    return recording


def _nix(path: Path) -> Recording:
    import nixio  # noqa: F401 (Neo needs it)
    from neo.io import NixIO

    check.fits(str(path), "reading it", 4 * path.stat().st_size)
    with NixIO(str(path), mode="ro") as reader:
        segments = [list(own.spiketrains) for block in reader.read_all_blocks() for own in block.segments]
    return objects.from_segments(str(path), segments)


def _leave_out_unsorted(recording: Recording, kind: str, options: Options) -> None:
    """Units are named channel#number. Number 0 has the spikes that nobody sorted, and Blackrock's 255 is noise."""
    recording.channels = {name: name.rpartition("#")[0] for name in recording.trains if "#" in name}
    if kind == "nev":
        leave_out(recording, {name for name in recording.trains if name.endswith("#255")}, "255 marks noise")
    ending = re.compile(r"\d[iU]$" if kind == "nex" else "#0$")  # Plexon's own names for them, in NeuroExplorer
    unsorted = set(filter(ending.search, recording.trains))
    if any(len(train) for name, train in recording.trains.items() if name not in unsorted):
        set_aside(recording, unsorted, "they hold a channel's unsorted spikes", options)
    elif unsorted:
        recording.notes.append("All its spikes are unsorted, so each unit here is all that one channel picked up.")


def read_vendors_file(path: Path, kind: str, options: Options) -> Recording:
    """`kind` is a key of `NAMES`."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise check.fail(str(path), f"it has {size:,} bytes and the limit is {MAX_BYTES:,}. Export the spikes alone.")
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "nix":
                return _nix(path)
            own_reader = {"neuralynx": _neuralynx, "nev": _blackrock}.get(kind)
            recording = own_reader(path) if own_reader else _through_neo(path, kind, options)
    except (check.InputError, MemoryError):
        raise
    except ImportError as error:
        raise check.fail(str(path), f"reading it needs {error.name}. Install that: pip install {error.name}") from None
    except Exception as error:  # each of Neo's readers has its own
        reason = f"{type(error).__name__}: {str(error)[:150]}"
        raise check.fail(str(path), f"this {NAMES[kind]} file is truncated or damaged ({reason}).") from None
    recording.summary[0] = f"Spikes: the {NAMES[kind]} file {path}. {recording.summary[0]}"
    _leave_out_unsorted(recording, kind, options)
    return recording
