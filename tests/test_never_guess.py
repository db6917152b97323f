"""A file is read in the one way that fits it, or refused with its cause and with flags that then work."""

import re
import shlex
import struct
import time
import uuid

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

from cortorch import InputError, cli
from cortorch.data import load_images, read_overlaps, read_recording

RNG = np.random.default_rng(0)
TRAINS = [np.sort(RNG.choice(600_000, count, replace=False)) / 10_000 for count in (60, 80, 70)]  # in s
TIMES, UNITS = np.concatenate(TRAINS), np.repeat([1, 2, 3], [60, 80, 70])
EVENTS = np.arange(1.0, 60, 2)


def cells(rows):
    row = np.empty((1, len(rows)), object)
    for place, own in enumerate(rows):
        row[0, place] = own
    return row


def struct_array(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), [(name, object) for name in fields])


def csv_of(delimiter=",", **columns):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)])


def lines_of(trains, delimiter=" ", start=""):
    return "".join(start.format(k + 1) + delimiter.join(map(str, train)) + "\n" for k, train in enumerate(trains))


def filled(value):
    return np.stack([np.pad(train, (0, 80 - len(train)), constant_values=value) for train in TRAINS])


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="file"):
        if isinstance(content, dict):
            scipy.io.savemat(tmp_path / name, content, appendmat=False)
        else:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


def assert_trains(recording, expected=TRAINS):
    assert [len(train) for train in recording.trains.values()] == [len(train) for train in expected]
    np.testing.assert_allclose(np.concatenate(list(recording.trains.values())), 1000 * np.concatenate(expected))


def offered(path):
    """The arguments that each flag in a refusal stands for."""
    with pytest.raises(InputError) as refusal:
        read_recording(path)
    flags = re.findall(r"--([a-z-]+) ('[^']+'|\S+?)(?=[.;]? |\.$)", str(refusal.value))
    return [{flag.replace("-", "_"): shlex.split(value)[0]} for flag, value in flags]


AXIS = {"filt": cells(RNG.normal(size=(3, 48))), "time": cells([np.linspace(-0.75, 1.6, 48)] * 3)}
NEURONS = dict(zip(("sig001a", "sig002a", "sig002b"), TRAINS, strict=True))
SAMPLES = [np.rint(10_000 * train) for train in TRAINS]
STRUCTS = [{"times": train, "quality": "good"} for train in TRAINS] + [{"times": EVENTS**2, "quality": "noise"}]
ONE_READING = {
    "CellExplorer's metrics": {"cell_metrics": {"waveforms": AXIS, "spikes": {"times": cells(TRAINS)}}},
    "CellExplorer's spikes": {"spikes": {"ts": cells(SAMPLES), "times": cells(TRAINS), "ids": cells(SAMPLES)[:, ::-1]}},
    "a time axis first": {"time": cells([np.arange(50.0)] * 3), "data": cells(TRAINS)},
    "a signal's clock first": {"t": np.arange(500.0), "v": RNG.random(500), "spike_times": TIMES, "unit": UNITS},
    "events in cells": {"events": {"times": cells([EVENTS, EVENTS[::3] + 0.3])}, "data": cells(TRAINS)},
    "NeuroExplorer's": NEURONS | {"Event04": EVENTS, "AllFile": [[0.0, 60]], "sig001a_wf": RNG.random((60, 32))},
    "events of any name": NEURONS | {"lever": np.sort(RNG.uniform(0, 60, 20))},
    "NEST's events": {"events": {"times": TIMES, "senders": UNITS}},
    "cells named units": {"units": cells(TRAINS)},
    "a struct a unit": {f"unit{k}": {"times": train} for k, train in enumerate(TRAINS)},
    "Wave_clus": {"cluster_class": np.c_[np.r_[UNITS, 0], 1000 * np.r_[TIMES, 5]], "spikes": RNG.random((211, 64))},
    "labels in a struct array": {"s": struct_array(times=[*TRAINS, EVENTS], quality=["good", "", "mua", "noise"])},
    "units within tetrodes": {"s": {"times": cells([TIMES[:140], TRAINS[2]]), "clu": cells([UNITS[:140], [1] * 70])}},
    "units within FieldTrip's channels": {
        "s": {"label": cells(["a"]), "timestamp": cells([TIMES]), "unit": cells([UNITS])}
    },
    "rows filled with zeros": {"spikes": filled(0)},
    "columns filled with NaN": {"m": filled(np.nan).T, "fs": 1e4},
    "a matrix in ms": {"spike_times_ms": 1000 * filled(np.nan)},
    "SpikeInterface": {"spike_indexes_seg0": 1e4 * TIMES, "spike_labels_seg0": UNITS, "sampling_frequency": 1e4},
    "samples and seconds": csv_of(timestamp=np.concatenate(SAMPLES), unit=UNITS, time=TIMES),
    "the plainer name": csv_of(time=RNG.random(210), spike_time=TIMES, id=UNITS % 2, neuron=UNITS),
    "SONATA": csv_of(" ", timestamps=1000 * TIMES, population=np.where(UNITS < 3, "a", "b"), node_ids=(UNITS + 1) % 2),
    "noise by the spike": csv_of(unit=[*UNITS, 1], time=[*TIMES, 61], label=["good"] * 210 + ["Noise"]),
    "a flag for noise": csv_of(unit=[*UNITS, 4], time=[*TIMES, 61], is_noise=[False] * 210 + [True]),
    "spikes between trials": csv_of(unit=UNITS, time=TIMES, trial=np.where(TIMES % 6 < 3, TIMES // 6 + 1, 0)),
    "a unit in an unknown heading": csv_of(**{"who": UNITS, "when (ms)": 1000 * TIMES}),
    "NEST 2": "".join(f"{unit}\t{time}\t\n" for unit, time in zip(UNITS, TIMES, strict=True)),
    "NEST 3": "# NEST version: 3.6\n" + csv_of("\t", sender=UNITS, time_ms=1000 * TIMES),
    "a wordy comment": "# spikes of the third day\n" + lines_of(np.c_[UNITS, TIMES]),
    "R's write.table": '"unit" "time"\n' + lines_of(np.c_[UNITS, TIMES], start='"{}" '),
    "spaces and a unit": "unit time (ms)\n" + lines_of(np.c_[UNITS, 1000 * TIMES]),
    "a line a unit": "# a comment\n\n" + lines_of(TRAINS),
    "named lines": lines_of(TRAINS, ",", "cell {},"),
    "numbered lines": lines_of(TRAINS, "\t", "{}\t"),
    "lines after any numbers": lines_of([[k, *train] for k, train in zip((0, 4, 17), TRAINS, strict=True)]),
    "rows filled with -1": {"spikes": filled(-1)},
    "row numbers with no header": lines_of(filled(np.nan).T, ",", "{},"),
    "row numbers under any name": "Spike #,a,b,c\n" + lines_of(filled(np.nan).T, ",", "{},"),
    "R's wide table": '"a" "b" "c"\n' + lines_of(filled(np.nan).T, start='"{}" '),
    "a Series with units for its index": ",0\n" + lines_of(np.c_[UNITS, TIMES], ","),
    "ms in a title": "Spike times in ms\n" + csv_of(unit=UNITS, time=1000 * TIMES),
    "ms in a comment": "# time unit: ms\n" + lines_of(np.c_[UNITS, 1000 * TIMES], ","),
    "ms in a comment over lines": "# times (ms)\n" + lines_of([1000 * train for train in TRAINS]),
    "ms of something else": "# bin time 5 ms\n" + csv_of(unit=UNITS, time=TIMES),
    "PyNN's text": "# variable = spikes\n# dt = 0.1\n" + lines_of(np.c_[1000 * TIMES, UNITS], "\t"),
    "ms in a column": csv_of(neuron=UNITS, time=1000 * TIMES, unit=["ms"] * 210),
    "ms in a field": {"s": {"times": cells([1000 * train for train in TRAINS]), "units": "ms"}},
    "ms in an array": {"i": UNITS, "t": 1000 * TIMES, "time_unit": "ms"},
    "noise under any heading": csv_of(unit=[*UNITS, 4], time=[*TIMES, 61], verdict=["fine"] * 210 + ["Noise"]),
    "noise as a stimulus": csv_of(unit=UNITS, time=TIMES, sound=np.where(TIMES < 30, "tone", "noise")),
    "noise as a level": csv_of(unit=UNITS, time=TIMES, noise=UNITS / 2),
    "noise in any field": {"s": struct_array(times=[*TRAINS, EVENTS], verdict=["a", "a", "b", "noise"])},
    "noise in a struct a unit": {f"unit{k}": own for k, own in enumerate(STRUCTS)},
    "a struct in each cell": {"units": cells(STRUCTS)},
    "events among rows": csv_of(unit=[*UNITS, "Event01"], time=[*TIMES, 61]),
    "events among columns": "a\tb\tc\tStrobed\tRemarks\n" + lines_of(np.c_[filled(np.nan).T, np.arange(80)], "\t"),
}


@pytest.mark.parametrize("name", ONE_READING)
def test_the_one_reading_that_fits_is_found_whatever_the_suffix(saved, name):
    recording = read_recording(saved(ONE_READING[name]))
    assert_trains(recording)
    assert not recording.account.findings


def test_what_is_left_out_is_named_and_can_be_asked_for(saved):
    path = saved(ONE_READING["NeuroExplorer's"])
    assert "AllFile, Event04" in str(read_recording(path).account) and "sig001a_wf" in str(read_recording(path).account)
    assert_trains(read_recording(path, keep_units="Event04,sig002*"), [EVENTS, *TRAINS[1:]])
    with pytest.raises(InputError, match="names none of its units: 1, 2, 3"):
        read_recording(saved(csv_of(unit=UNITS, time=TIMES)), keep_units="7")


LATER = [train + 1 for train in TRAINS]
LAYER = np.where(UNITS < 3, "L2", "L4")


@pytest.mark.parametrize(
    ("content", "right"),
    [
        ({"before": {"spikes": cells(LATER)}, "after": {"spikes": cells(TRAINS)}}, {"units_table": "after.spikes"}),
        ({"rest": {"spikes": cells(LATER)}, "stim": {"spikes": cells(TRAINS)}}, {"units_table": "stim.spikes"}),
        ({"s": struct_array(spikes=TRAINS, direction=[0, 90, 0])}, {"units_table": "s.spikes"}),
        ({"a": np.c_[UNITS, TIMES + 1], "b": np.c_[UNITS, TIMES]}, {"units_table": "b"}),
        ({"a": cells(LATER), "b": cells(TRAINS)}, {"units_table": "b"}),
        ({"time": TIMES + 1, "timestamp": TIMES, "unit": UNITS}, {"units_table": "timestamp"}),
        (csv_of(time=TIMES % 3, timestamp=TIMES, unit=UNITS), {"time_column": "timestamp"}),
        (csv_of(unit=UNITS // 2, cluster=UNITS, time=TIMES), {"unit_column": "cluster"}),
        (csv_of(layer=LAYER, unit=(UNITS + 1) % 2, time=TIMES), {"unit_column": "layer,unit"}),
        (csv_of(**{"": UNITS, "time": TIMES}), {"unit_column": "index"}),
    ],
)
def test_a_tie_is_refused_with_a_flag_that_settles_it(saved, content, right):
    path = saved(content)
    assert right in offered(path)
    assert_trains(read_recording(path, **right))


def test_nests_gdf_is_in_ms_however_short(saved):
    path = saved(lines_of(np.c_[UNITS, TIMES], "\t"), "spikes.gdf")
    assert_trains(read_recording(path), [train / 1000 for train in TRAINS])
    assert_trains(read_recording(path, time_unit="s"))


def test_rows_or_columns_when_both_rise(saved):
    matrix = np.sort(RNG.uniform(0, 0.9, 60)).reshape(5, 12)
    path = saved(lines_of(matrix, ","))
    assert offered(path) == [{"layout": "rows"}, {"layout": "columns"}]
    assert_trains(read_recording(path, layout="rows"), matrix)
    assert_trains(read_recording(path, layout="columns"), matrix.T)


def test_columns_with_no_header_are_named_by_number(saved):
    path = saved(lines_of(np.c_[np.zeros(210), UNITS, TIMES + 4], ","))  # every row rises
    assert {"unit_column": "2"} in offered(path)
    assert_trains(read_recording(path, unit_column="2", time_column="3"), [train + 4 for train in TRAINS])


CUT = np.sort(RNG.uniform(-0.5, 1, (12, 5)))  # one unit's trials
TRIAL = np.arange(1, 13).repeat(5)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ({"s": {"label": cells(["a"]), "time": cells([CUT.ravel()]), "trial": cells([TRIAL]), "trialtime": CUT}}, {}),
        ({"s": struct_array(spikes=list(CUT), trial=range(1, 13))}, {}),
        (csv_of(unit=[1] * 60, rep=TRIAL, time=CUT.ravel()), {"trial_column": "rep"}),
        (csv_of(unit=[1] * 60, run=TRIAL // 7, trial=(TRIAL - 1) % 6, time=CUT.ravel()), {"trial_column": "run,trial"}),
    ],
)
def test_trials_never_lie_on_top_of_each_other(saved, content, flags):
    path = saved(content)
    assert not flags or flags in offered(path)
    (train,) = read_recording(path, **flags).trains.values()
    np.testing.assert_allclose(np.diff(train.reshape(12, 5)), 1000 * np.diff(CUT))
    assert np.ptp(train) > 11 * 1400


BY_TIME = TIMES.argsort()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (csv_of(layer=LAYER[BY_TIME], unit=UNITS[BY_TIME] % 2, time=TIMES[BY_TIME]), "--unit-column 'layer,unit'"),
        (csv_of(unit=UNITS, time=TIMES, quality=UNITS // 3), "'quality' says of them: 1 of '1', 2 of '0'"),
        (csv_of(unit=np.where(UNITS < 3, "a", "A"), time=TIMES), "'a' and 'A' count as two"),
        (lines_of(TRAINS[0][:, None]).replace(".", ","), "only one train"),
        ("time (s)\n" + lines_of(TRAINS[0][:, None]).replace(".", ","), "only one train"),
    ],
)
def test_what_may_change_the_meaning_is_noted(saved, content, note):
    assert note in " ".join(read_recording(saved(content)).notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:5e\nsize 4\n", "Git LFS"),
        ("../../.git/annex/objects/Xk/MD5E-s4--5e.mat", "git-annex"),
        ("\n<!DOCTYPE html>\n<html>", "HTML"),
        ("", "0 bytes"),
    ],
)
@pytest.mark.parametrize("suffix", [".mat", ".npz", ".csv", ".nwb", ".nex"])
def test_every_reader_names_a_stand_in(saved, content, cause, suffix):
    path, spikes = saved(content, f"a{suffix}"), saved(csv_of(unit=UNITS, time=TIMES))
    for read in (read_recording, read_overlaps, load_images, lambda own: read_recording(spikes, trials=own)):
        with pytest.raises(InputError, match=cause):
            read(path)


def test_a_folder_of_pointers_to_pictures_is_named(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "1.png").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(InputError, match="Git LFS"):
        load_images(tmp_path)


def neuralynx(records, **settings):
    header = "######## Neuralynx Data File Header\r\n" + "".join(f"-{k} {v}\r\n" for k, v in settings.items())
    return header.encode().ljust(2**14, b"\0") + records


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x80\x04\x95", "pickle"),
        (neuralynx(bytes(184), FileType="Event", RecordSize=184), "Neuralynx file of events"),
        (neuralynx(bytes(400), RecordSize=304), "truncated"),
        ({"cell_metrics": {"waveforms": AXIS}}, "time has even steps"),
        ({"trials": {"spikes": cells(CUT)}}, "holds trials"),
        ({"spikes": CUT.ravel()}, "start again"),
        ({"spikes": cells(list(RNG.poisson(1, (3, 200))))}, "counts in bins"),
        ({"spike_times": TIMES, "code": UNITS, "v": -TIMES}, "--time-column spike_times with --unit-column code"),
        (csv_of("\t", unit=UNITS, time_ms=[f"{time:,}" for time in range(900, 3000, 10)]), "comma in '1,000'"),
        (csv_of(";", unit=UNITS, time_ms=[f"{time:,}" for time in range(900, 3000, 10)]).replace(",", "."), "point in"),
        (",a,b,c\n" + lines_of(filled(np.nan).T, ",", "{},") + "count,60,80,70\n", "got 'count'"),
        (csv_of(begin=TRAINS[0], end=TRAINS[0] + 0.1), "not those of units"),
        ({"spikes": 1.0 * (RNG.random((5, 400)) < 0.05)}, "raster"),
        (csv_of(unit=[1, 2] * 50, time=np.arange(100) // 2 / 100, count=[0, 1] * 50), "axis of a signal or of bins"),
        (csv_of(trial=TRIAL, latency=CUT.ravel()), "no column 'unit'"),
        (lines_of(np.c_[RNG.normal(-65, 3, 210), UNITS]), "not each one unit's rising times"),
        ("a b\n0.1 0.2\n0.3 0.4\n0.5\n", "spaces do not show which cell is empty"),
        ("a,b\n" + lines_of([*filled(0).T[:9, :2], filled(0).T[:9, :2].sum(0)], ","), "its own sum"),
        (csv_of(session=[1] * 60 + [2] * 15, unit=[1] * 75, time=[*TRAINS[0], *TRAINS[1][:15]]), "its own clock"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_refusal_names_its_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(saved(content))


@pytest.mark.parametrize(
    ("other", "finding"),
    [
        (TRAINS[0], "Identical trains.*: 1 = 2"),
        (TRAINS[1] / 1000, "Impossible rates.* in units 2"),
        (np.r_[TRAINS[1], TRAINS[2]], "Times start again, up to 1 times, in units 2"),
        (EVENTS, "Intervals are all equal in units 2"),
        (TRAINS[1].repeat(2), "intervals of 0 ms .* units 2"),
    ],
)
def test_each_check_finds_its_fault_and_no_other(saved, other, finding):
    for content in (
        {"spikes": cells([TRAINS[0], other])},
        csv_of(unit=[1] * 60 + [2] * len(other), time=[*TRAINS[0], *other]),
    ):
        recording = read_recording(saved(content))
        (found,) = recording.account.findings
        assert re.search(finding, found) and found in recording.notes


@pytest.mark.parametrize("seed", range(20))
def test_random_trains_pass_the_checks_in_every_layout(saved, seed):
    rng = np.random.default_rng(seed)
    trains = [np.sort(rng.uniform(0, 20, rng.integers(30, 90))) for _ in range(rng.integers(2, 9))]
    units = np.arange(len(trains)).repeat(list(map(len, trains)))
    columns = np.array([np.pad(train, (0, 90 - len(train)), constant_values=np.nan) for train in trains]).T
    pairs = np.c_[units, np.concatenate(trains)][:, :: rng.choice([1, -1])]
    for content in (lines_of(trains), lines_of(columns, ";"), lines_of(pairs, "\t"), {"x": columns.T}, {"x": pairs}):
        recording = read_recording(saved(content))
        assert_trains(recording, trains)
        assert "none found" in recording.account.verdict


# Vendors' files, written here by their specifications. Unit 0 is unsorted.

TICKS = np.rint(10_000 * np.r_[TIMES, EVENTS]).astype(int)
SPIKES = sorted(zip(TICKS.tolist(), [*UNITS.tolist(), *[0] * len(EVENTS)], strict=True))


def nex():
    variables = [(0, name, np.rint(1e4 * train)) for name, train in NEURONS.items()]
    variables += [(3, "sig001a_wf", variables[0][2]), (0, "sig001i", EVENTS), (1, "Event04", 1e4 * EVENTS)]
    heads, body = struct.pack("<4si256sdiii260x", b"NEX1", 104, b"", 1e4, 0, 600_000, len(variables)), b""
    for kind, name, ticks in variables:
        at = 544 + 208 * len(variables) + len(body)
        heads += struct.pack("<ii64sii32xddi76x", kind, 100, name.encode(), at, len(ticks), 1e4, 0.001, 0)
        body += ticks.astype("<i4").tobytes()
    return heads + body


def plx():
    head = struct.pack("<4si128s6i", b"PLEX", 106, b"", 10_000, 1, 0, 0, 32, 8)
    head += struct.pack("<8id4B3H", 2015, 3, 4, 10, 0, 0, 0, 10_000, 600_000, 1, 1, 12, 12, 3000, 5000, 1000)
    channel = struct.pack("<32s32s9i", b"sig001", b"sig001", 1, 10, 1, 0, 2, 0, -200, 1, 3).ljust(1020, b"\0")
    blocks = (struct.pack("<HHI4H64x", 1, 0, tick, 1, unit, 1, 32) for tick, unit in SPIKES)
    return head.ljust(7504, b"\0") + channel + b"".join(blocks)


def smr():
    """A channel of spikes with their waveforms, and one of measured values."""
    head = struct.pack("<h10s8s3hi5hid", 6, b"(C) CED 87", b"", 100, 1, 0, 1024, 2, 140, 0, 0, 0, 600_000, 1e-6)
    head, body = head.ljust(512, b"\0"), b""
    for kind, marks in ((6, SPIKES), (7, [(5, 1), (900, 1)])):
        at = 1024 + len(body)
        head += struct.pack(
            "<h3i6h72s2ih10sf2B", 0, -1, at, at, 1, 4, 0, 0, 0, 0, b"", 0, 1, 0, b"", 1, kind, 0
        ) + bytes(16)
        body += struct.pack("<4i2h", -1, -1, marks[0][0], marks[-1][0], 1, len(marks))
        body += b"".join(struct.pack("<ii4x", tick, code) for tick, code in marks)
    return head.ljust(1024, b"\0") + body


def nev(version=2, spikes=SPIKES):
    head = struct.pack(
        "<8s2BH4I8H",
        b"NEURALEV" if version < 3 else b"BREVENTS",
        version,
        3 * (version < 3),
        1,
        368,
        104,
        10_000,
        10_000,
        2020,
        1,
        1,
        1,
        0,
        0,
        0,
        0,
    )
    head = head.ljust(332, b"\0") + struct.pack("<I8sH2B2H2h2BH8x", 1, b"NEUEVWAV", 5, 1, 5, 250, 0, 0, 0, 3, 2, 48)
    packets = [(0, 0, 1), (0, 5, 255), *((tick, 5, unit) for tick, unit in spikes)]  # an event and noise come first
    return head + b"".join(struct.pack("<IHB" if version < 3 else "<QHB", *own).ljust(104, b"\0") for own in packets)


def nlx(size):
    records = b"".join(struct.pack("<QII", 100 * tick, 0, unit).ljust(size, b"\0") for tick, unit in SPIKES)
    return neuralynx(records, FileType="Spike", RecordSize=size, AcqEntName="TT1")


VENDORS = {"nex": nex(), "plx": plx(), "smr": smr(), "nev 2": nev(), "nev 3": nev(3), "ntt": nlx(304), "nse": nlx(112)}


@pytest.mark.parametrize("name", VENDORS)
def test_a_vendors_file_gives_its_sorted_units_once_and_on_their_own_clock(saved, name):
    pytest.importorskip("neo")
    recording = read_recording(saved(VENDORS[name]))
    assert_trains(recording)
    assert "unsorted" in " ".join(recording.notes) and not recording.account.findings


def test_blackrocks_spikes_are_neos_and_a_reset_clock_is_refused(saved):
    path = saved(nev(), "a.nev")
    reader = pytest.importorskip("neo.rawio").BlackrockRawIO(str(path))
    reader.parse_header()
    names = reader.header["spike_channels"]["name"].tolist()
    for name, train in read_recording(path).trains.items():
        np.testing.assert_allclose(train, reader.get_spike_timestamps(0, 0, names.index(name)) / 10)
    with pytest.raises(InputError, match="clock was reset"):
        read_recording(saved(nev(spikes=2 * SPIKES)))


def test_a_channel_of_events_is_a_unit_only_when_asked_for(saved):
    pytest.importorskip("neo")
    assert_trains(read_recording(saved(nex()), keep_units="Event04"), [EVENTS])


def test_sonatas_populations_stay_apart(tmp_path):
    with h5py.File(tmp_path / "spikes.h5", "w") as file:
        for name, own in (("a", UNITS < 3), ("b", UNITS == 3)):
            file[f"spikes/{name}/timestamps"], file[f"spikes/{name}/node_ids"] = 1000 * TIMES[own], (UNITS[own] + 1) % 2
    assert_trains(read_recording(tmp_path / "spikes.h5"))


def test_a_sorters_files_under_alfs_names_and_noise_in_any_column(tmp_path):
    arrays = {"spikes.times": np.r_[TIMES, 1, 2], "spikes.clusters": np.r_[UNITS, 0, 4]}
    for name, array in (arrays | {"clusters._phy_annotation": np.array([0, 2, 2, 1, 3])}).items():
        np.save(tmp_path / f"{name}.{uuid.UUID(int=len(name))}.npy", array)
    (tmp_path / "cluster_info.tsv").write_text(
        "cluster_id\tKSLabel\tbc_unitType\tgroup\n4\tmua\tNOISE\t\n1\tmua\tNOISE\tgood\n"
    )
    assert_trains(read_recording(tmp_path))
    np.save(tmp_path / f"spikes.times.{uuid.UUID(int=1)}.npy", TIMES)
    with pytest.raises(InputError, match="several files"):
        read_recording(tmp_path)


def test_noise_under_any_heading_in_phy_and_nwb(tmp_path):
    times, units = np.r_[TIMES, 61], np.r_[UNITS, 4]
    np.save(tmp_path / "spike_times.npy", np.rint(1e4 * times).astype(int))
    np.save(tmp_path / "spike_clusters.npy", units)
    (tmp_path / "cluster_info.tsv").write_text(csv_of("\t", cluster_id=[1, 4], verdict=["fine", "noise"]))
    assert_trains(read_recording(tmp_path, sample_rate=1e4))
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["units/id"], file["units/verdict"] = [1, 2, 3, 4], ["fine"] * 3 + ["noise"]
        file["units/spike_times"], file["units/spike_times_index"] = times, [60, 140, 210, 211]
    assert_trains(read_recording(tmp_path / "a.nwb"))


def test_far_off_cells_cost_no_time_and_two_sheets_are_a_tie(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [("unit", "time"), *zip(UNITS.tolist(), TIMES.tolist(), strict=True)]:
        book.active.append(row)
    book.copy_worksheet(book.active)
    book.active["XFD1048576"], book.active["XFD7"] = "x", "checked"
    for row in range(300, 3000):
        book.active.cell(row, 16_384).number_format = "0.00"
    book.save(path)
    start = time.process_time()
    recording = read_recording(path, units_table="Sheet")
    assert time.process_time() - start < 5 and "line 7" in recording.notes[0]
    assert_trains(recording)
    assert offered(path) == [{"units_table": "Sheet"}, {"units_table": "Sheet Copy"}]


def test_a_csv_of_a_sheet_with_a_far_off_cell_is_refused(saved):
    with pytest.raises(InputError, match="far-off cell"):
        read_recording(saved(csv_of(unit=[1] * 300, time=range(300)).replace("\n", "," * 16_382 + "\n")))


def test_overlaps_as_numpy_saves_them(tmp_path):
    for delimiter in " ,":
        np.savetxt(tmp_path / "a.txt", [[1000, 20], [20, 900]], delimiter=delimiter, header=f"a{delimiter}b")
        matrix, names = read_overlaps(tmp_path / "a.txt")
        assert (matrix.tolist(), names) == ([[1000, 20], [20, 900]], ["a", "b"])


def test_rival_arrays_of_images_are_refused_and_flat_ones_noted(saved):
    arrays = {"X": RNG.integers(0, 256, (20, 16), np.uint8), "y": np.arange(20) % 2, "is_test": np.arange(20) > 9}
    notes = " ".join(load_images(saved(arrays)).notes)
    assert "transposed" in notes and "not used: is_test" in notes
    with pytest.raises(InputError, match="y and targets could each be the labels"):
        load_images(saved(arrays | {"targets": np.arange(20) % 4}))


def test_inspect_prints_the_account_and_each_unit(saved, capsys, tmp_path):
    path = saved(csv_of(unit=[*UNITS, *[4] * 60], time=[*TIMES, *TRAINS[0]], depth=[5] * 270))
    assert cli.main(["inspect", str(path), "--keep-units", "1,2,4"]) == 0
    printed = capsys.readouterr().out
    assert str(read_recording(path, keep_units="1,2,4").account) in printed
    assert all(part in printed for part in ("'time' in s (assumed)", "'depth'", "3 units with 200 spikes", "1 = 4"))
    assert re.search(rf"\n2 +80 .* {TRAINS[1][-1]:.4f}\n", printed)
    assert cli.main(["inspect", str(saved("a,b\nx,1\n"))]) == 2 and "--unit-column" in capsys.readouterr().err
    assert (
        cli.main(["inspect", str(saved({"images": RNG.random((20, 4, 5)), "labels": np.arange(20) % 2})), "--images"])
        == 0
    )
    assert "16 training and 4 test images" in capsys.readouterr().out


def test_a_column_of_kinds_tells_events_from_units(saved):
    path = saved(csv_of(unit=UNITS, time=TIMES, type=np.where(UNITS < 3, "spike", "stim")))
    assert_trains(read_recording(path), TRAINS[:2])
    assert_trains(read_recording(path, keep_units="*"))
    cell_types = read_recording(saved(csv_of(unit=UNITS, time=TIMES, type=np.where(UNITS < 3, "sustained", "onset"))))
    assert_trains(cell_types)
    assert "Units 3 are kept, though 'type' calls them onset" in " ".join(cell_types.notes)


@pytest.mark.parametrize("as_file", [False, True])
def test_unnamed_levels_of_an_index_are_columns(saved, as_file):
    import pandas as pd

    spikes = pd.DataFrame({"unit": (UNITS + 1) % 2, "time": TIMES})
    frame = pd.concat({"L2": spikes[:140], "L4": spikes[140:].reset_index(drop=True)}).sort_values("time")
    source = saved(frame.to_csv()) if as_file else frame
    assert "--unit-column 'level_0,unit'" in " ".join(read_recording(source).notes)
    assert_trains(recording := read_recording(source, unit_column="level_0,unit"))
    assert not recording.notes


def test_a_heading_may_be_only_a_unit_of_time(saved):
    with pytest.raises(InputError, match="msec, sec are named as units of time"):
        read_recording(saved(csv_of(sec=TRAINS[0], msec=1000 * TRAINS[0])))
    assert_trains(read_recording(saved(csv_of(msec=1000 * TRAINS[0]))), TRAINS[:1])
    assert_trains(read_recording(saved(csv_of(who=UNITS, msec=1000 * TIMES))))
    assert_trains(read_recording(saved(csv_of(unit=UNITS, sec=TIMES, msec=1000 * TIMES)), time_column="msec"))
