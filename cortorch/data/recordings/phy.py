"""The folders of Kilosort, Phy and SpikeInterface's export to Phy, and IBL's ALF form of them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import read_text
from cortorch.data._cells import Labels, labels
from cortorch.data._headings import SAMPLES
from cortorch.data.arrays import read_arrays
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings.options import SECONDS, Options, TimeUnit, unit_named
from cortorch.data.recordings.units import QUALITY_NAMES, UNIT_NAMES, by_unit, judges_units, leave_out, leave_out_noise
from cortorch.data.table_files import find_table
from cortorch.data.tables import places_of, several

MARKER = re.compile(r"spike_times\.npy|(_\w+_)?spikes\.times(\.[-0-9a-f]{36})?\.npy")  #: a folder with one is read here
_ANNOTATIONS = {0: "noise", 1: "mua", 2: "good", 3: "unsorted"}  # Phy's labels as ALF numbers them
_CURATED = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv")
_LABEL_FILES = ("cluster_*.tsv", "cluster_*.csv", "clusters.metrics*.csv")
_SAMPLE_RATE = re.compile(r"^\s*sample_rate\s*=\s*(?:[\w.]+\()?(\d[\d_]*\.?\d*(?:[eE]\+?\d+)?)\)?\s*(?:#.*)?$", re.M)


def _file(folder: Path, *names: str) -> Path | None:
    """The first of these arrays that the folder has. ALF may put a namespace before a name, and a UUID after it."""
    for name in names:
        pattern = re.compile(rf"(_[a-z]+_)?{re.escape(name)}(\.[-0-9a-f]{{36}})?\.npy")
        found = sorted(path.name for path in folder.iterdir() if pattern.fullmatch(path.name))
        if len(found) > 1 and f"{name}.npy" not in found:
            raise several(str(folder), "files", "", found)
        if found:
            return folder / min(found, key=len)
    return None


def _array(folder: Path, *names: str) -> np.ndarray | None:
    if (path := _file(folder, *names)) is None:
        return None
    array = read_arrays(path).get(path.stem)
    if array is None or array.dtype.kind not in "iuf":
        raise check.fail(str(path), f"it must hold one array of numbers, got {getattr(array, 'dtype', 'several')}.")
    return array


def _time_unit(folder: Path, times: np.ndarray, options: Options, notes: list[str]) -> TimeUnit:
    if not _file(folder, "spike_times"):
        return SECONDS
    if times.dtype.kind == "f" and (times % 1 > 0).any():
        if options.time_unit == "auto":
            raise check.fail(
                str(folder), "spike_times.npy is not in whole samples. Say what it is in, with --time-unit."
            )
        return unit_named(str(folder), options.time_unit, "flag", options.sample_rate)
    stated = []
    if (folder / "params.py").exists():  # read as text, and never run
        stated = [float(rate.replace("_", "")) for rate in _SAMPLE_RATE.findall(read_text(folder / "params.py", 2**20))]
    if options.sample_rate and stated and options.sample_rate != stated[-1]:
        notes.append(f"params.py has a sample rate of {stated[-1]:g} Hz, and --sample-rate counts before it.")
    return unit_named(str(folder), SAMPLES, "heading", options.sample_rate or (stated[-1] if stated else None))


def _unwhitening(folder: Path) -> np.ndarray | None:
    if (inverse := _array(folder, "whitening_mat_inv")) is not None:
        return inverse
    whitening = _array(folder, "whitening_mat")
    return None if whitening is None else np.linalg.inv(whitening)


def _peak_channels(folder: Path, templates: np.ndarray, channels: int) -> np.ndarray:
    """Where each template is largest once it is unwhitened, as Phy shows it. -1 for one that is empty."""
    own = _array(folder, "template_ind", "templates_ind")  # of sparse templates, padded with -1
    own = np.tile(np.arange(templates.shape[2]), (len(templates), 1)) if own is None else own.astype(np.int64)
    if own.shape != (len(templates), templates.shape[2]) or own.max() >= channels:
        raise ValueError("templates.npy does not match template_ind.npy or channel_positions.npy")
    inverse, peaks = _unwhitening(folder), []
    for template, sites in zip(templates, own, strict=True):
        waveform, sites = np.nan_to_num(template[:, sites >= 0]), sites[sites >= 0]
        heights = np.ptp(waveform if inverse is None else waveform @ inverse[np.ix_(sites, sites)], axis=0)
        peaks.append(sites[heights.argmax()] if heights.any() else -1)
    return np.array(peaks)


def _channel_of_each_unit(folder: Path, clusters: Labels, channels: int) -> dict[str, int]:
    if (listed_channels := _array(folder, "clusters.channels")) is not None:
        return {name: int(listed_channels.ravel()[int(name)]) for name in clusters.names if int(name) >= 0}
    used, templates = _array(folder, "spike_templates"), _array(folder, "templates")
    if used is None or templates is None:
        raise ValueError("it takes templates.npy and spike_templates.npy")
    peaks = _peak_channels(folder, templates, channels)
    commonest = {
        name: np.bincount(own).argmax() for name, own in by_unit("", used.ravel().astype(np.int64), clusters).items()
    }
    return {name: int(peaks[template]) for name, template in commonest.items()}


def _place(folder: Path, clusters: Labels, recording: Recording) -> None:
    sites = _array(folder, "channel_positions", "channels.localCoordinates")
    if sites is None:
        return
    peaks = {name: own for name, own in _channel_of_each_unit(folder, clusters, len(sites)).items() if own >= 0}
    places = {name: tuple(sites[channel].astype(float).tolist()) for name, channel in peaks.items()}
    recording.channels = {name: str(channel) for name, channel in peaks.items()}
    probes = _array(folder, "channel_probe")
    if probes is not None and len(np.unique(probes)) > 1:
        recording.probes = {name: (str(probes.ravel()[channel]), places[name]) for name, channel in peaks.items()}
        recording.notes.append("Positions count from each probe's own origin, so units on two probes have no distance.")
    else:
        recording.positions = places
    recording.summary.append("Positions: each unit's peak channel in µm, from its commonest template, unwhitened.")


def _qualities(path: Path) -> dict[str, dict[str, str]]:
    """Each column of labels in a file, with the units that it judges."""

    def is_header(cells: list[str]) -> bool:
        return bool(places_of(cells, UNIT_NAMES)) and len(cells) > 1

    if len(read_text(path, 2**26).strip().splitlines()) < 2:  # a header alone
        return {}
    if not (table := find_table(path, is_header)):
        return {}
    units, found = table.labels(table.find(UNIT_NAMES)[0]).each(), {}
    others = [place for place, own in enumerate(table.headings) if judges_units(own, table.labels(place).names)]
    for place in dict.fromkeys(table.find(QUALITY_NAMES) + others):
        pairs = zip(units, table.labels(place).each(), strict=True)
        found[table.headings[place]] = {
            unit: own for unit, own in pairs if own.casefold() not in ("", "nan", "unsorted")
        }
    return found


def _leave_out_noise(folder: Path, recording: Recording) -> None:
    """A person's word, in the column `group` of Phy's own files, counts before any program's."""
    tables = [path.name for pattern in _LABEL_FILES for path in sorted(folder.glob(pattern))]
    judged: set[str] = set()
    for name in dict.fromkeys([own for own in _CURATED if own in tables] + tables):
        try:
            columns = _qualities(folder / name)
        except check.InputError as error:
            recording.notes.append(f"No noise was left out by {name}, which cannot be read. {error}")
            continue
        for heading, quality in columns.items():
            unjudged = {unit: label for unit, label in quality.items() if unit not in judged}
            leave_out_noise(recording, unjudged, f"{heading!r} of {name}", heading)
            if name in _CURATED and heading == "group":
                judged |= quality.keys()
    if (codes := _array(folder, "clusters._phy_annotation")) is not None:
        quality = {str(unit): _ANNOTATIONS.get(code, str(code)) for unit, code in enumerate(codes.ravel().tolist())}
        leave_out_noise(recording, quality, "clusters._phy_annotation")
    for path in folder.glob("clusters.metrics*.pqt"):
        recording.notes.append(f"{path.name} was not read, so units are kept whatever its labels say.")


def read_phy(folder: Path, options: Options) -> Recording:
    times = _array(folder, "spike_times", "spikes.times")
    source = _file(folder, "spike_clusters", "spikes.clusters", "spike_templates")
    clusters = _array(folder, source.stem) if source else None
    if times is None or source is None or clusters is None:
        wanted = "spike_times.npy, and spike_clusters.npy or spike_templates.npy"
        raise check.fail(str(folder), f"a Kilosort folder needs {wanted}.")
    notes: list[str] = []
    unit, units = _time_unit(folder, times, options, notes), labels(clusters.ravel())
    recording = Recording(by_unit(str(folder), times.ravel(), units, unit.ms), notes=notes)
    recording.summary.append(
        f"Spikes: the sorter's folder {folder}, with units from {source.name} and times in {unit}."
    )
    if (folder / "cluster_si_unit_ids.tsv").exists():
        recording.summary.append("Units have Phy's numbers. cluster_si_unit_ids.tsv has SpikeInterface's ids for them.")
    try:
        _place(folder, units, recording)
    except (ValueError, IndexError, TypeError) as error:
        recording.notes.append(f"No positions were read: {str(error).rstrip('.')}. --positions gives them.")
    _leave_out_noise(folder, recording)
    leave_out(recording, {"-1"}, "-1 stands for spikes that were not sorted")
    return recording


def find_folder(root: Path) -> Path | None:
    """`root`, or the one folder a little below it that has a sorter's output."""
    for pattern in ("", "*/", "*/*/"):
        found = sorted({path.parent for path in root.glob(pattern + "*.npy") if MARKER.fullmatch(path.name)})
        if len(found) > 1:
            choices = listed(path.relative_to(root).as_posix() for path in found)
            raise check.fail(str(root), f"it holds several sortings. Name one of them: {choices}.")
        if found:
            return found[0]
    return None
