"""Recordings in every format: the same spikes from each, the right values from odd ones, and only InputError."""

import csv
import gzip
import struct
import zipfile
from datetime import UTC, datetime

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import cortorch
from cortorch import InputError
from cortorch.data import Recording, Trials, read_recording, table_files
from cortorch.data.recordings import units
from cortorch.experiments.synchrony import measures
from cortorch.experiments.synchrony.config import AnalyzeConfig

RATE = 30_000


def drawn(seed=0, count=3):
    """Trains in seconds, on the sampling grid, for the units 1, 2 ..."""
    rng = np.random.default_rng(seed)
    return {unit + 1: np.unique(rng.integers(1, 2 * RATE, 20 + 3 * unit)) / RATE for unit in range(count)}


def flat(trains):
    times, ids = np.concatenate(list(trains.values())), np.repeat(list(trains), list(map(len, trains.values())))
    return times[times.argsort(kind="stable")], ids[times.argsort(kind="stable")]


def padded(trains):
    longest = max(map(len, trains.values()))
    return np.stack([np.pad(t, (0, longest - len(t)), constant_values=np.nan) for t in trains.values()], 1)


def cells(trains):
    each = np.empty(len(trains), object)
    each[:] = [train[:, None] for train in trains.values()]
    return each


def frame(columns):
    return pytest.importorskip("pandas").DataFrame(columns)


def new_nwb():
    return pytest.importorskip("pynwb").NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))


def save_nwb(file, path):
    with pytest.importorskip("pynwb").NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def write_nwb(path, trains):
    file = new_nwb()
    for unit, train in trains.items():
        file.add_unit(id=unit, spike_times=train)
    save_nwb(file, path)


def write_xlsx(path, trains):
    book = openpyxl.Workbook()
    book.active.append(["About this experiment"])
    sheet = book.create_sheet("spikes")
    for row in [("Time (s)", "Cell"), *zip(*(column.tolist() for column in flat(trains)), strict=True)]:
        sheet.append(row)
    book.save(path)


def write_phy(path, trains):
    times, ids = flat(trains)
    np.save(path, np.rint(times * RATE).astype(np.uint64)[:, None])
    np.save(path.with_name("spike_clusters.npy"), ids.astype(np.int32))
    path.with_name("params.py").write_text(f"sample_rate = {RATE}.")


def write_mat_7_3(path, trains):
    with h5py.File(path, "w", userblock_size=512) as file:
        references = [file.create_dataset(f"#refs#/{unit}", data=train[None]).ref for unit, train in trains.items()]
        file.create_dataset("spikes/times", data=np.array(references)[:, None], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_nex(path, trains):
    """NeuroExplorer's format: a header, one for each variable, and then their ticks."""
    content, at = (
        struct.pack("<4si256sdiii260x", b"NEX1", 104, b"", RATE, 0, 3 * RATE, len(trains)),
        544 + 208 * len(trains),
    )
    for unit, train in trains.items():
        content, at = (
            content + struct.pack("<ii64sii128x", 0, 100, str(unit).encode(), at, len(train)),
            at + 4 * len(train),
        )
    path.write_bytes(content + b"".join(np.rint(train * RATE).astype("<i4").tobytes() for train in trains.values()))


def long_text(trains):
    return "unit,time\n" + "".join(f"{unit},{time}\n" for time, unit in zip(*flat(trains), strict=True))


WRITERS = {
    "long.csv": lambda path, trains: path.write_text(long_text(trains)),
    "long.csv.gz": lambda path, trains: path.write_bytes(gzip.compress(long_text(trains).encode())),
    "pandas.csv": lambda path, trains: frame(dict(zip(("spike_time", "cluster"), flat(trains), strict=True))).to_csv(
        path
    ),
    "pandas_unnamed.csv": lambda path, trains: frame(np.stack(flat(trains), 1)).to_csv(path),
    "pandas_wide.csv": lambda path, trains: frame(dict(zip(trains, padded(trains).T, strict=True))).to_csv(path),
    "savetxt.txt": lambda path, trains: np.savetxt(path, np.stack(flat(trains), 1)),
    "savetxt_header.txt": lambda path, trains: np.savetxt(path, np.stack(flat(trains), 1), header="time unit"),
    "writematrix.csv": lambda path, trains: np.savetxt(path, padded(trains), "%.15g", ","),
    "book.xlsx": write_xlsx,
    "ours.npz": lambda path, trains: np.savez(path, spike_times_s=flat(trains)[0], spike_units=1.0 * flat(trains)[1]),
    "each.npz": lambda path, trains: np.savez_compressed(path, **{str(unit): t for unit, t in trains.items()}),
    "unnamed.npz": lambda path, trains: np.savez(path, *flat(trains)),
    "matrix.npy": lambda path, trains: np.save(path, np.stack(flat(trains), 1)),
    "vectors.mat": lambda path, trains: scipy.io.savemat(path, dict(zip(("time", "unit"), flat(trains), strict=True))),
    "cells.mat": lambda path, trains: scipy.io.savemat(path, {"anything": cells(trains)}, do_compression=True),
    "struct.mat": lambda path, trains: scipy.io.savemat(
        path, {"spikes": {"times": cells(trains), "UID": list(trains)}}
    ),
    "hdf5.mat": write_mat_7_3,
    "spike_times.npy": write_phy,
    "file.nwb": write_nwb,
    "file.nex": write_nex,
}


def assert_same(recording, trains):
    assert list(recording.trains) == list(map(str, trains))
    for found, expected in zip(recording.trains.values(), trains.values(), strict=True):
        np.testing.assert_allclose(found, 1000 * expected, rtol=1e-12)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), count=st.integers(3, 5))
def test_a_recording_reads_back_the_same_from_every_format(tmp_path_factory, name, seed, count):
    path, trains = tmp_path_factory.mktemp("format") / name, drawn(seed, count)
    WRITERS[name](path, trains)
    recording = read_recording(path)
    assert_same(recording, trains)
    assert f"{count} units with {sum(map(len, trains.values()))} spikes" in recording.summary[-1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_gives_an_input_error(tmp_path, name):
    path, rng, refusals = tmp_path / name, np.random.default_rng(0), 0
    WRITERS[name](path, drawn())
    whole = np.fromfile(path, np.uint8)
    for turn in range(40):
        damaged = whole[: rng.integers(len(whole)) if turn else 0].copy() if turn % 3 == 0 else whole.copy()
        if turn % 3:
            damaged[rng.integers(min(len(whole), 400 if turn % 3 == 1 else 2**30), size=4)] = rng.integers(256, size=4)
        damaged.tofile(path)
        try:
            read_recording(path)
        except InputError as error:
            refusals += name in str(error) or str(tmp_path) in str(error)
    assert refusals


def test_a_table_longer_than_the_pieces_that_it_is_read_in(tmp_path):
    rng = np.random.default_rng(0)
    trains = {unit: np.sort(rng.uniform(0, 500, 30_000 * unit)) for unit in (1, 2)}
    WRITERS["long.csv"](tmp_path / "a.csv", trains)
    assert_same(read_recording(tmp_path / "a.csv"), trains)


def test_a_file_past_its_unpacked_limit_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(bytes(2**20)))
    with pytest.raises(InputError, match="unpacked, it is larger than the limit of 5,000"):
        table_files.texts_of(tmp_path / "a.csv.gz", 5000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", bytes(2**20))
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.zeros(2**17)}, do_compression=True)
    monkeypatch.setattr("cortorch.data.workbooks.MAX_BYTES", 10**5)
    monkeypatch.setattr("cortorch.data.matlab.MAX_BYTES", 10**5)
    for name in ("a.xlsx", "a.mat"):
        with pytest.raises(InputError, match=r"unpacked, it has 1,0.* the limit is 100,000"):
            read_recording(tmp_path / name)


@pytest.fixture
def read(tmp_path):
    """Read tables that are given as text. Without any spikes, two units fire for 100 s."""

    def read(spikes=None, **more):
        spikes = spikes or "unit,time\n" + "".join(f"{i % 2 + 1},{i * 0.05 + i % 3 / 99}\n" for i in range(2000))
        (tmp_path / "spikes.csv").write_text(spikes, "utf-8")
        for name in {"trials", "positions"} & more.keys():
            (tmp_path / name).write_text(more[name], "utf-8")
            more[name] = tmp_path / name
        return read_recording(tmp_path / "spikes.csv", **more)

    return read


@pytest.mark.parametrize(
    ("heading", "ms"),
    {
        **{"time (minutes)": 90_000, "Time [µs]": 0.0015, "time_us": 0.0015, "spikeTimeMs": 1.5, "timems": 1.5},
        **{"time in milliseconds": 1.5, "t/ms": 1.5, "times": 1500, "time (h)": 5.4e6, "sample": 0.05},
    }.items(),
)
def test_a_headings_unit_is_applied(read, heading, ms):
    assert read(f"unit,{heading}\n1,1.5\n", sample_rate=RATE).trains["1"].tolist() == [pytest.approx(ms)]


@pytest.mark.parametrize("heading", ["time (frames)", "time (0.1 ms)"])
def test_an_unknown_unit_is_asked_for(read, heading):
    with pytest.raises(InputError, match="--time-unit"):
        read(f"unit,{heading}\n1,1.5\n")


@pytest.mark.parametrize(
    "text",
    [
        "onset (ms),offset,stimulus\n1000,1200,a\n3000,3200,b\n",
        "onset,offset_ms,stimulus\n1000,1200,a\n3000,3200,b\n",
        "onset (s),duration (ms),stimulus\n1,200,a\n3,200,b\n",
        "onset\tduration\ttrial_type\n1\t0.2\ta\n2\t0\tn/a\n3\t0.2\tb\n",
        "start_time,stop_time,stimOn_times,stimOff_times,stimulus_name,orientation\n0,2,1,1.2,g,a\n2,4,3,3.2,g,b\n",
    ],
)
def test_trials_however_their_times_are_given(read, text):
    trials = read(trials=text).trials
    assert (trials.onset.tolist(), trials.offset.tolist(), trials.stimulus) == ([1000, 3000], [1200, 3200], ["a", "b"])


def test_the_flags_unit_leaves_a_heading_and_bids_alone(read, tmp_path):
    spikes = "unit,time\n" + "".join(f"{i % 2},{i * 50.3:.1f}\n" for i in range(2000))
    assert read(spikes, trials="onset (s),stimulus\n10,a\n50,b\n", time_unit="ms").trials.onset.tolist() == [1e4, 5e4]
    (tmp_path / "sub-1_events.tsv").write_text("onset\tduration\ttrial_type\n10\t1\ta\n")
    assert (
        read_recording(tmp_path / "spikes.csv", trials=tmp_path / "sub-1_events.tsv", time_unit="ms").trials.onset
        == 1e4
    )
    with pytest.raises(InputError, match="in one unit"):
        read(spikes, trials="onset,stimulus\n10,a\n50,b\n", time_unit="ms")


def test_rival_columns_are_named_with_the_flag_that_settles_them(read):
    text = "onset,orientation,contrast\n1,0,0.5\n2,90,0.5\n3,90,1\n"
    with pytest.raises(InputError, match="--stimulus-column orientation or --stimulus-column contrast"):
        read(trials=text)
    assert "'contrast'. --stimulus-column" in read(trials=text.replace("orientation", "stimulus")).notes[0]
    assert read(trials=text, stimulus_column="orientation,contrast").trials.stimulus == ["0 0.5", "90 0.5", "90 1"]
    with pytest.raises(InputError, match=r"--stimulus-column\. It could be: 'picture'"):
        read(trials="onset,picture\n1,a\n2,b\n3,a\n")
    assert list(read("id,cell_id,time\n" + "".join(f"{i},{i % 2},{i / 19}\n" for i in range(50))).trains) == ["0", "1"]


def test_units_are_numbered_within_channels_or_stray_across_them(read):
    rows = "".join(f"{i % 2 + 1},{i // 2 % 2 + 1},{i / 97}\n" for i in range(40))
    within = read("Channel,Unit,Timestamp\n" + rows)
    assert within.channels == {"1-1": "1", "1-2": "1", "2-1": "2", "2-2": "2"} and "--unit-column" in within.notes[0]
    assert list(read("Channel,Unit,Timestamp\n" + rows, unit_column="Unit").trains) == ["1", "2"]
    assert (
        len(read("channel,unit,time\n" + "".join(f"{i % 10},{i % 10 // 2},{i / 97}\n" for i in range(40))).trains) == 5
    )
    labelled = read("unit,time,KSLabel\n1,0.5,good\n2,0.6,Noise\n-1,0.7,\n")
    assert list(labelled.trains) == ["1"] and len(labelled.notes) == 2


def test_times_from_each_trials_start_are_laid_end_to_end(read):
    spikes = "trial,unit,time\n" + "".join(f"{k},1,{t}\n" for k in (1, 2, 4) for t in (-0.1, 0.05 * k, 0.4995))
    recording = read(spikes, trials="trial,stimulus\n4,c\n3,quiet\n2,b\n1,a\n")
    trials = recording.trials
    rates = cortorch.analysis.trial_rates(recording.trains, trials.onset, trials.offset).flatten().tolist()
    assert dict(zip(trials.stimulus, rates, strict=True)) == {"a": 4, "b": 4, "c": 4, "quiet": 0}
    assert (recording.trains["1"][1::3] - trials.onset[:3]).tolist() == pytest.approx([50, 100, 200])
    with pytest.raises(InputError, match="several of 'session'"):
        read(spikes.replace("trial", "session"))


def test_a_spoilt_first_row_is_not_taken_for_names_nor_a_total_for_a_unit(read):
    with pytest.raises(InputError, match="line 2: a must be a number"):
        read("a,b\nabout 0.1,0.15\n0.25,0.35\n0.3,0.4\n")
    assert list(read("unit,time\n1,0.5\n1,0.6\nTotal,1.1\n").trains) == ["1"]


def test_positions_in_any_unit_and_with_gaps(read):
    recording = read(positions="unit,x (cm),depth\n1,0,0.1\n2,,\n")
    assert recording.positions == {"1": (0, 1000)} and recording.notes == ["Units with no position: 2."]
    with pytest.raises(InputError, match="span less than 5 µm"):
        read(positions="unit,x,y\n1,0,0.1\n2,0,0.2\n")


def test_arrays_as_matlab_leaves_them(tmp_path):
    times, ids = flat(drawn())
    arrays = {"spike_times_s": times[None], "spike_units": 1.0 * ids[:, None], "unit_ids": np.array([[3.0], [1], [2]])}
    arrays |= {
        "unit_xy_um": np.array([[0, 0, 0], [30, 10, 20]]),
        "trial_onset_s": [0.1, 0.6],
        "trial_stimulus": [7.0, 8],
    }
    np.savez(tmp_path / "a.npz", **arrays, remarks=np.array([{}]))
    recording = read_recording(tmp_path / "a.npz")
    assert recording.positions == {"1": (0, 10), "2": (0, 20), "3": (0, 30)} and "remarks" in recording.notes[0]
    assert (recording.trials.offset.tolist(), recording.trials.stimulus) == ([600, 1100], ["7", "8"])


def test_arrays_of_one_length_are_not_mixed_up(tmp_path):
    spikes = {"spike_times_s": [0.1, 0.2, 0.3], "spike_units": [1, 2, 2], "unit_ids": [1, 2, 3]}
    np.savez(tmp_path / "a.npz", **spikes, trial_onset_s=[0.0, 0.1, 0.2], trial_stimulus=[4, 5, 6])
    recording = read_recording(tmp_path / "a.npz")
    assert recording.trains["2"].tolist() == [200, 300] and recording.trials.stimulus == ["4", "5", "6"]


def test_durations_that_look_like_another_unit_are_noted(read):
    assert "duration (ms)" in read(trials="onset,duration,stimulus\n1,20,a\n2,20,b\n3,20,c\n").notes[0]


@pytest.mark.parametrize("form", ["dense", "whitened", "sparse", "two probes"])
def test_a_sorters_unit_is_at_its_strongest_channel(tmp_path, form):
    trains = drawn()
    write_phy(tmp_path / "spike_times.npy", trains)
    np.save(tmp_path / "spike_templates.npy", flat(trains)[1] - 1)
    np.save(tmp_path / "channel_positions.npy", np.c_[np.zeros(8), 20.0 * np.arange(8)])
    templates, peaks = np.zeros((3, 5, 8)), np.array([1, 6, 4])
    templates[:, 2], templates[range(3), 2, peaks] = -0.1 - np.arange(8) / 100, -1
    if form == "whitened":
        np.save(tmp_path / "whitening_mat_inv.npy", np.roll(np.eye(8), 1, 1))
        templates = np.roll(templates, -1, 2)
    if form == "sparse":
        np.save(tmp_path / "template_ind.npy", own := np.array([[0, 1, -1], [7, 5, 6], [4, 3, 5]]))
        templates = np.take_along_axis(templates, own[:, None], 2)
    if form == "two probes":
        np.save(tmp_path / "channel_probe.npy", np.arange(8) // 4)
    np.save(tmp_path / "templates.npy", templates)
    recording = read_recording(tmp_path)
    assert recording.channels == {"1": "1", "2": "6", "3": "4"}
    apart = measures.distances(recording, ["1", "2", "3"])
    np.testing.assert_allclose([apart[1, 2], apart[0, 1]], [0.04, np.nan if form == "two probes" else 0.1])


def test_noise_labels_in_any_file_of_a_sorters_and_the_curators_word_first(tmp_path):
    write_phy(tmp_path / "spike_times.npy", drawn(count=4))
    (tmp_path / "cluster_bc_unitType.tsv").write_text("cluster_id\tbc_unitType\n1\tNOISE\n2\tNOISE\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tgood\n")
    (tmp_path / "cluster_info.tsv").write_text("cluster_id\tKSLabel\tgroup\n3\tgood\tnoise\n4\tmua\t\n")
    (tmp_path / "templates.npy").write_bytes(b"cut")
    assert list(read_recording(tmp_path).trains) == ["1", "4"]


def add_probe(file, name, **columns):
    group = file.create_electrode_group(name, description="d", location="V1", device=file.create_device(name))
    for values in zip(*columns.values(), strict=True):
        file.add_electrode(group=group, location="V1", **dict(zip(columns, values, strict=True)))


def test_nwb_positions_by_the_waveforms_peak_and_across_probes(tmp_path):
    file = new_nwb()
    for name, x in (("a", 1000.0), ("b", 4000.0)):
        add_probe(file, name, rel_x=[0.0] * 3, rel_y=[0.0, 200.0, 400.0], x=[x] * 3, y=[0.0] * 3, z=[0.0] * 3)
    for electrodes, peak in (([0, 1, 2], 0), ([0, 1, 2], 2), ([3, 4, 5], 0)):
        file.add_unit(spike_times=[1.0], electrodes=electrodes, waveform_mean=-np.outer([0, 1, 0, 0], np.eye(3)[peak]))
    recording = read_recording(save_nwb(file, tmp_path / "a.nwb"))
    assert measures.distances(recording, ["0", "1", "2"])[0].tolist() == [0, 0.4, 3]
    assert len(set(recording.channels.values())) == 3


def test_nwb_tables_anywhere_and_the_flags_that_choose_them(tmp_path):
    file, pynwb = new_nwb(), pytest.importorskip("pynwb")
    module = file.create_processing_module("ecephys", "d")
    for name, time in (("raw", 1.0), ("curated", 2.0)):
        module.add(table := pynwb.misc.Units(name=name))
        table.add_unit(spike_times=[time])
    for name in ("gratings_presentations", "flashes_presentations"):
        table = file.create_time_intervals(name, "d")
        table.add_column("orientation", "d")
        for index, orientation in enumerate(["0.0", "null", "45.0"]):
            table.add_row(start_time=float(index), stop_time=index + 0.5, orientation=orientation)
    path = save_nwb(file, tmp_path / "a.nwb")
    with pytest.raises(InputError, match=r"--units-table: processing/ecephys/curated, processing/ecephys/raw"):
        read_recording(path)
    recording = read_recording(path, units_table="curated")
    assert recording.trains["0"] == 2000 and "gratings_presentations. --trials-table" in recording.notes[0]
    assert read_recording(path, units_table="raw", trials_table="gratings_presentations").trials.stimulus == ["0", "45"]


def test_nwb_as_the_ibl_has_it_and_with_flawed_trials(tmp_path):
    file = new_nwb()
    file.add_unit(spike_times=[0.0, 9.0])
    for name in ("stim_on_time", "contrast_left", "contrast_right", "category"):
        file.add_trial_column(name, "d")
    for index, (left, right) in enumerate([(1.0, np.nan), (np.nan, 1.0), (1.0, np.nan), (0.5, np.nan)]):
        own = {
            "stim_on_time": index + 0.25,
            "contrast_left": left,
            "contrast_right": right,
            "category": "ab"[index > 0],
        }
        file.add_trial(start_time=float(index), stop_time=index + 0.5 if index < 3 else np.nan, **own)
    recording = read_recording(save_nwb(file, tmp_path / "a.nwb"))
    assert (recording.trials.onset.tolist(), recording.trials.stimulus) == (
        [250, 1250, 2250],
        ["1 nan", "nan 1", "1 nan"],
    )
    assert "1 of 4 trials were left out" in " ".join(recording.notes) and recording.trials.category is None


def test_time_that_was_not_observed_is_not_silence(tmp_path, run, capsys, no_figures):
    file, rng = new_nwb(), np.random.default_rng(0)
    file.add_trial_column("stimulus", "d")
    for index in range(200):
        file.add_trial(start_time=index + 0.25, stop_time=index + 0.75, stimulus=f"s{index % 20 + 20 * (index >= 100)}")
    shared = np.sort(rng.uniform(0, 100, 2000))
    for train, stop in (
        (shared, 100.0),
        (rng.uniform(0, 100, 2000), 100.0),
        (np.r_[shared + 0.002, shared + 100], 200.0),
    ):
        file.add_unit(spike_times=np.sort(train), obs_intervals=[[0.0, stop]])
    file.add_invalid_time_interval(10.0, 20.0)
    path = save_nwb(file, tmp_path / "a.nwb")
    recording = read_recording(path)
    assert recording.intervals["2"].tolist() == [[0, 10_000], [20_000, 200_000]]
    assert recording.notes[-1].endswith(f"left out: {8000 - sum(map(len, recording.trains.values()))}.")
    run("analyze", path, "--surrogates", 20, "--min-spikes", 100)
    assert (
        "table 'units'" in capsys.readouterr().err and "table &#39;units" in (tmp_path / "out/report.html").read_text()
    )
    with (tmp_path / "out" / "pairs.csv").open() as table:
        pairs = {row["unit_a"] + row["unit_b"]: row for row in csv.DictReader(table)}
    assert abs(float(pairs["01"]["tuning_correlation"])) < 0.6 < 0.9 < float(pairs["02"]["tuning_correlation"])
    assert float(pairs["02"]["strength"]) > 0.65  # jitter keeps a fifth. Over all of unit 2's spikes it would be 0.5.


def test_the_edges_of_short_intervals_make_no_synchrony():
    rng, observed = np.random.default_rng(0), 1000 * np.arange(3000)[:, None] + np.array([20.0, 80])
    trains = [rng.choice(observed[:, 0], 15_000) + rng.uniform(0, 60, 15_000) for _ in range(2)]
    blind, told = (
        cortorch.analysis.synchrony_test(trains, surrogates=200, observed=o, generator=0) for o in (None, observed)
    )
    assert blind.significant.all() and not told.significant.any()


def test_a_unit_that_missed_most_stimuli_is_left_out_of_tuning():
    onset = 1000.0 * np.arange(40)
    trains = {name: np.sort(np.random.default_rng(seed).uniform(0, 4e4, 900)) for seed, name in enumerate("abc")}
    recording = Recording(trains, Trials(onset, onset + 500, np.arange(40) % 10), intervals={"c": np.array([[0, 2e3]])})
    tuning = measures.measure_tuning(recording, AnalyzeConfig())
    assert (tuning.names, tuning.absent, len(tuning.stimuli)) == (["a", "b"], ["c"], 10)


@given(*[st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)] * 2)
def test_the_common_time_of_intervals_is_that_of_their_points(one, other):
    points = np.arange(20) + 0.5
    inside = [np.array([any(start < point < stop for start, stop in own) for point in points]) for own in (one, other)]
    both = units.common(*(units.merged(np.array(own, float).reshape(-1, 2)) for own in (one, other)))
    assert (units.covers(both, points, points) == inside[0] & inside[1]).all()


def test_other_libraries_objects_keep_their_units():
    nap, neo, pq = (pytest.importorskip(name) for name in ("pynapple", "neo", "quantities"))
    trains = drawn()
    group = nap.TsGroup({unit: nap.Ts(train) for unit, train in trains.items()}, time_support=nap.IntervalSet(0, 3))
    segment = neo.Segment()
    segment.spiketrains.extend(
        [neo.SpikeTrain(1e6 * t * pq.us, 3 * pq.s, name=str(unit)) for unit, t in trains.items()]
    )
    times, ids = flat(trains)
    durations = frame({"unit": ids, "time": np.rint(1e9 * times).astype("m8[ns]")})
    for source in (group, segment):
        assert_same(read_recording(source), trains)
    np.testing.assert_allclose(read_recording(durations).trains["1"], 1000 * trains[1], atol=1e-5)
    expected = cortorch.analysis.trial_rates([1000 * t for t in trains.values()], [0, 500], [500, 2000])
    for source in (group, [nap.Tsd(t, t + 9) for t in trains.values()], segment.spiketrains):
        assert cortorch.analysis.trial_rates(source, [0, 0.5] * pq.s, [0.5 * pq.s, 2 * pq.s]).equal(expected)
    assert Trials([1] * pq.s, [2] * pq.s, ["a"]).onset == 1000
    with pytest.raises(InputError, match="must be a finite number"):
        cortorch.analysis.correlograms(group, 0.05 * pq.s)
