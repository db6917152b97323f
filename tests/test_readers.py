import gzip
import struct

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import cortorch
from cortorch.data import load_images, read_image, read_overlaps, read_recording

PIXELS = np.random.default_rng(0).integers(0, 256, (20, 6, 5), np.uint8)
LABELS = np.arange(20, dtype=np.uint8) % 2


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


@pytest.mark.parametrize("form", ["idx", "idx.gz", "npz", "float npz", "folders"])
def test_every_form_of_image_set_reads_the_same(tmp_path, form):
    for split, name in (("train", "train"), ("test", "t10k")):
        if form.startswith("idx"):
            for kind, array in (("images-idx3", PIXELS), ("labels-idx1", LABELS)):
                (tmp_path / f"{name}-{kind}-ubyte{form[3:]}").write_bytes(
                    gzip.compress(idx(array)) if "gz" in form else idx(array)
                )
        elif "npz" in form:
            np.savez(tmp_path / split, images=PIXELS[..., None] / 255 if "float" in form else PIXELS, labels=LABELS)
        else:
            for i, (image, label) in enumerate(zip(PIXELS, LABELS, strict=True)):
                (tmp_path / split / str(label)).mkdir(parents=True, exist_ok=True)
                Image.fromarray(image).save(tmp_path / split / str(label) / f"{i}.png")
    images = load_images(tmp_path)
    order = images.test_labels.argsort(stable=True)
    pixels = cortorch.data.images.as_float(images.test_images[order, 0])
    assert images.classes == ["0", "1"]
    np.testing.assert_allclose(pixels, PIXELS[LABELS.argsort(kind="stable")] / 255, atol=1e-6)


def test_a_torchvision_name_goes_through_torchvision(tmp_path, monkeypatch):
    raw = tmp_path / "cortorch" / "FashionMNIST" / "raw"
    raw.mkdir(parents=True)
    for name in ("train", "t10k"):
        (raw / f"{name}-images-idx3-ubyte").write_bytes(idx(PIXELS))
        (raw / f"{name}-labels-idx1-ubyte").write_bytes(idx(LABELS))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert np.array_equal(load_images("fashion-mnist").train_images[:, 0], PIXELS)


def test_bad_image_sets_are_named(tmp_path):
    np.savez(tmp_path / "train", images=PIXELS, labels=LABELS)
    with pytest.raises(cortorch.InputError, match=r"test\.npz: no such file"):
        load_images(tmp_path)
    np.savez(tmp_path / "test", images=PIXELS, labels=np.array([{}] * 20))
    with pytest.raises(cortorch.InputError, match="pickled"):
        load_images(tmp_path)
    (tmp_path / "train-images-idx3-ubyte").write_bytes(idx(PIXELS)[:-1])
    with pytest.raises(cortorch.InputError, match="truncated"):
        load_images(tmp_path)
    (tmp_path / "train-images-idx3-ubyte").write_bytes(struct.pack(">HBB3I", 0, 8, 3, 2**31, 1000, 1000))
    with pytest.raises(cortorch.InputError, match="GiB"):
        load_images(tmp_path)


@pytest.mark.parametrize(
    "form", ["colour", "16-bit.png", "16-bit.tif", "16-bit.pgm", "transparent", "palette", "rotated"]
)
def test_every_form_of_photo_reads_the_same(tmp_path, form):
    grey, path, options = Image.fromarray(PIXELS[0]), tmp_path / (form if "." in form else "photo.png"), {}
    if form == "rotated":
        options["exif"] = Image.Exif()
        options["exif"][0x0112] = 6
        image = grey.transpose(Image.Transpose.ROTATE_90)
    elif form == "transparent":  # black, shown against white
        image = Image.merge("LA", (Image.new("L", grey.size), Image.fromarray(255 - PIXELS[0])))
    else:
        image = (
            Image.fromarray(PIXELS[0].astype(np.int32 if "pgm" in form else np.uint16) * 257)
            if "16" in form
            else grey.convert("RGB" if form == "colour" else "P")
        )
    image.save(path, **options)
    np.testing.assert_allclose(read_image(path, grey=True)[0], PIXELS[0] / 255, atol=1e-5)


def test_an_enormous_photo_is_refused_from_its_header(tmp_path):
    (tmp_path / "big.pgm").write_bytes(b"P5 10000 10000 255 ")
    with pytest.raises(cortorch.InputError, match="80 megapixels"):
        read_image(tmp_path / "big.pgm")


SPIKES = [("7", "0.125"), ("12", "0.25"), ("7", "1.5"), ("é", "1234.75")]


@given(
    st.sampled_from([",", ";", "\t"]),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Cat V1, day 2", "sep=;"]),
    st.permutations(SPIKES),
)
def test_a_spike_table_reads_the_same_however_it_was_saved(
    tmp_path_factory, delimiter, comma, encoding, newline, title, rows
):
    cells = [
        (" Time (s)", "Unit"),
        *((t.replace(".", ",") if comma and delimiter != "," else t, unit) for unit, t in rows),
    ]
    path = tmp_path_factory.mktemp("csv") / "spikes.csv"
    path.write_bytes(newline.join([title, *map(delimiter.join, cells), "", ""]).encode(encoding))
    trains = read_recording(path).trains
    assert [(name, train.tolist()) for name, train in trains.items()] == [
        ("7", [125, 1500]),
        ("12", [250]),
        ("é", [1234750]),
    ]


@pytest.mark.parametrize(
    ("scale", "options"), [(1000, {"time_unit": "ms"}), (30000, {"time_unit": "samples", "sample_rate": 30000})]
)
def test_times_that_are_not_seconds_are_queried(tmp_path, scale, options):
    seconds = np.arange(1, 200) * 0.0137
    (tmp_path / "a.csv").write_text("unit,time\n" + "\n".join(f"1,{t * scale:.3f}" for t in seconds))
    with pytest.raises(cortorch.InputError, match="look like milliseconds or samples"):
        read_recording(tmp_path / "a.csv")
    np.testing.assert_allclose(read_recording(tmp_path / "a.csv", **options).trains["1"], 1000 * seconds)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit,when\n1,2\n", "no column 'time'"),
        ("unit,time\n1,0.5\n1,x\n", "line 3: time must be a number"),
        ("unit,time\n1,0,5\n", "more cells"),
        ("unit,time\n", "no rows"),
    ],
)
def test_bad_spike_tables_are_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(cortorch.InputError, match=message):
        read_recording(tmp_path / "a.csv")


def test_a_kilosort_folder_is_read_and_its_params_never_run(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[20], [40], [60]], np.uint64))
    np.save(tmp_path / "spike_clusters.npy", np.array([9, 3, 5]))
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n5\tnoise\n9\tgood\n")
    with pytest.raises(cortorch.InputError, match="--sample-rate"):
        read_recording(tmp_path)
    (tmp_path / "params.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nsample_rate = 20000.  # Hz\n")
    assert {name: train.tolist() for name, train in read_recording(tmp_path).trains.items()} == {"3": [2.0], "9": [1.0]}
    assert not (tmp_path / "ran").exists()


def test_nwb_trials_and_silent_units(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    from datetime import UTC, datetime

    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    file.add_unit(id=4, spike_times=[0.5, 0.25])
    file.add_unit(id=8, spike_times=[])
    file.add_trial_column("stimulus", "what was shown")
    file.add_trial(start_time=0.2, stop_time=0.4, stimulus="kiwi")
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(file)
    recording = read_recording(tmp_path / "a.nwb")
    assert recording.trains["4"].tolist() == [250, 500] and recording.notes == ["Silent units, left out: 8."]
    assert (recording.trials.onset.tolist(), recording.trials.stimulus) == ([200], ["kiwi"])


@pytest.mark.parametrize(
    ("name", "units", "spikes"),
    [
        ("pvc3_cat_v1/spont_area18.npz", 50, 119_804),
        ("nwb_pynapple/A8604-211122.nwb", 3, 21_354),
        ("kilosort_bombcell", 15, 94_565),
    ],
)
def test_real_recordings_have_their_documented_counts(data, name, units, spikes):
    trains = read_recording(data / name, sample_rate=30000).trains
    assert (len(trains), sum(map(len, trains.values()))) == (units, spikes)


@pytest.mark.parametrize(
    "text",
    [
        "1972,642\n642,2014",
        "Table 2\n\n;a;b\na;1.972;642\nb;642;2.014\n",
        "Int. No.\t1\t2\tN_n\n1\t1972\t642\t3694\n2\t642\t2014\t3842",
        "a,b\n1972,642\n642,2014",
        'a,"1,972",642\nb,642,"2,014"',
        "1972,0;642,0\n642,0;2014,0",
        "1972 642\n642  2014",
        "1,2\n1972,642\n642,2014",
    ],
)
def test_an_overlap_matrix_however_it_is_laid_out(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    assert torch.tensor(read_overlaps(tmp_path / "m.csv")[0]).tolist() == [[1972, 642], [642, 2014]]


@pytest.mark.parametrize("corner", ["NaN", "n/a", ""])
def test_a_spoilt_corner_does_not_turn_numbers_into_names(tmp_path, corner):
    (tmp_path / "m.csv").write_text(f"{corner},642,267\n642,2014,657\n267,657,1653")
    with pytest.raises(cortorch.InputError, match="first row"):
        read_overlaps(tmp_path / "m.csv")


def test_a_stray_byte_is_warned_of_and_spoils_no_other_name(tmp_path):
    (tmp_path / "a.csv").write_bytes("unit,time\nZoë,0.5\n".encode() + b"\xb5,1.5\n")
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert set(read_recording(tmp_path / "a.csv").trains) == {"Zoë", "µ"}
