"""Image sets as they are handed out, and pictures that are deep, odd or misplaced."""

import os
import pickle
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image, ImageOps

from cortorch import InputError
from cortorch.data import load_images, read_image

IMAGES = np.random.default_rng(0).integers(0, 256, (12, 3, 32, 32), np.uint8)
LABELS = np.arange(12) % 2
TRAIN, TEST = slice(10), slice(10, None)


def folders(root, names, part=TRAIN, suffix="png"):
    for index, (image, label) in enumerate(zip(IMAGES[part], LABELS[part], strict=True)):
        (root / names[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image.transpose(1, 2, 0)).save(root / names[label] / f"{index}.{suffix}")


def cifar(root, form):
    (root := root / "cifar-10-batches").mkdir()
    parts = {f"data_batch_{k + 1}": slice(2 * k, 2 * k + 2) for k in range(5)} | {"test_batch": TEST}
    for name, part in parts.items():
        rows = IMAGES[part].reshape(2, -1)
        if form == "bin":
            np.c_[LABELS[part], rows].astype(np.uint8).tofile(root / f"{name}.bin")
        else:
            (root / name).write_bytes(pickle.dumps({b"data": rows, b"labels": LABELS[part].tolist()}, form))


def write(root, form):
    last = IMAGES.transpose(0, 2, 3, 1)
    if form.startswith("cifar"):
        cifar(root, form[6:] if form == "cifar bin" else int(form[6:]))
    elif form == "keras":
        np.savez(root / "mnist.npz", x_train=last[TRAIN], y_train=LABELS[TRAIN], x_test=last[TEST], y_test=LABELS[TEST])
    elif form == "svhn":
        for name, part in (("train", TRAIN), ("test", TEST), ("extra", TEST)):
            scipy.io.savemat(root / f"{name}_32x32.mat", {"X": np.moveaxis(last[part], 0, 3), "y": LABELS[part, None]})
    else:
        for name, part in zip(form.split(), (TRAIN, TEST), strict=True):
            folders(root / name, "01", part)


FORMS = [
    "cifar 2",
    "cifar 4",
    "cifar 5",
    "cifar bin",
    "keras",
    "svhn",
    "Training Testing",
    "seg_train/seg_train seg_test",
]


@pytest.mark.parametrize("form", [*FORMS, "train validation"])
def test_every_layout_reads_the_same(tmp_path, form):
    write(tmp_path, form)
    found = load_images(tmp_path)
    for images, labels, part in (
        (found.train_images, found.train_labels, TRAIN),
        (found.test_images, found.test_labels, TEST),
    ):
        assert np.array_equal(images[labels.argsort(stable=True)], IMAGES[part][LABELS[part].argsort(kind="stable")])
    assert found.summary.endswith("10 training and 2 test images of 2 classes, 32x32 with 3 channels.")


@pytest.mark.parametrize("form", FORMS[:7])
def test_a_damaged_set_is_read_or_the_damage_is_named(tmp_path, form):
    write(tmp_path, form)
    path, rng, refusals = max(path for path in tmp_path.rglob("*") if path.is_file()), np.random.default_rng(0), 0
    whole = np.fromfile(path, np.uint8)
    for turn in range(30):
        damaged = whole.copy() if turn % 3 else whole[: rng.integers(len(whole))]
        damaged[rng.integers(min(len(damaged), 200), size=3)] = rng.integers(256, size=3)
        damaged.tofile(path)
        try:
            refusals += any(path.name in note and "skipped" in note for note in load_images(tmp_path).notes)
        except InputError:
            refusals += 1
    assert refusals


def test_a_batch_that_names_code_is_refused_and_runs_none(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "data_batch_1").write_bytes(pickle.dumps({"data": Trap()}))
    with pytest.raises(InputError, match="only data is read"):
        load_images(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_held_out_images_are_never_trained_on(tmp_path):
    folders(tmp_path, ["bus", "train"], slice(None))
    found = load_images(tmp_path)
    train, test = (
        {bytes(image.numpy().data) for image in images} for images in (found.train_images, found.test_images)
    )
    assert (len(train), len(test), len(train | test), found.classes) == (10, 2, 12, ["bus", "train"])


def test_nothing_is_passed_over_without_a_word(tmp_path):
    folders(tmp_path / "train", ["cat", "dog/more"])
    folders(tmp_path / "test", ["Cat", "Dog"], TEST)
    folders(tmp_path / "val", ["cat", "dog"], TEST)
    (tmp_path / "train" / "cat" / "film.mp4").touch()
    found = load_images(tmp_path)
    assert len(found.train_images) == 10 and found.test_labels.tolist() == [0, 1]
    for words in ("and not val", "2 (val/cat/0.png", "1 .mp4", "without regard to case: Cat, Dog"):
        assert words in " ".join(found.notes)
    folders(tmp_path / "test", ["unknown"] * 2, TEST)
    with pytest.raises(InputError, match="classes that training lacks: unknown"):
        load_images(tmp_path)


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.int32])
def test_deep_pictures_keep_their_levels_and_their_common_scale(tmp_path, dtype):
    values = np.arange(12 * 64).reshape(12, 8, 8) - (0 if dtype == np.uint16 else 100)
    for index, image in enumerate(values):
        (tmp_path / "ab"[index // 6]).mkdir(exist_ok=True)
        Image.fromarray(image.astype(dtype)).save(tmp_path / "ab"[index // 6] / f"{index}.tif")
    expected = np.delete(np.arange(12 * 64).reshape(12, 8, 8), [4, 10], 0) / 767
    np.testing.assert_allclose(load_images(tmp_path).train_images[:, 0], expected, atol=1e-6)
    assert len(read_image(tmp_path / "a" / "0.tif").unique()) == 64


@pytest.mark.parametrize("opacity", [None, 0.2])
def test_a_colour_png_keeps_16_bits(tmp_path, opacity):
    colours = np.arange(18).reshape(2, 3, 3) + 300
    values = (colours if opacity is None else np.dstack([colours, np.full((2, 3), 65535 * opacity)])).astype(">u2")
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 3, 2, 16, 2 if opacity is None else 6, 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.tobytes() for row in values)),
        b"IEND": b"",
    }
    parts = [
        struct.pack(">I", len(d)) + kind + d + struct.pack(">I", zlib.crc32(kind + d)) for kind, d in chunks.items()
    ]
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    expected = colours if opacity is None else opacity * colours + (1 - opacity) * 65535
    np.testing.assert_allclose(65535 * read_image(tmp_path / "a.png").permute(1, 2, 0), expected, atol=0.02)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_turned_as_pillow_does(tmp_path, orientation, suffix):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = orientation
    Image.fromarray(IMAGES[0, 0, :5]).save(path, exif=exif)
    with Image.open(path) as image:
        assert torch.equal(read_image(path)[0], torch.tensor(np.array(ImageOps.exif_transpose(image))) / 255)


def test_further_frames_are_warned_of(tmp_path):
    first, second = (Image.fromarray(image[0]) for image in IMAGES[:2])
    first.save(tmp_path / "stack.tif", save_all=True, append_images=[second])
    with pytest.warns(RuntimeWarning, match="several frames"):
        read_image(tmp_path / "stack.tif")


def test_large_pictures_shrink_and_two_depths_share_one_scale(tmp_path):
    for name, picture in (("a", np.full((256, 512), 204, np.uint8)), ("b", np.full((256, 512), 102 * 257, np.uint16))):
        (tmp_path / name).mkdir()
        for index in range(2):
            Image.fromarray(picture).save(tmp_path / name / f"{index}.png")
    images = load_images(tmp_path).train_images
    assert images.shape == (2, 1, 64, 128) and images.mean((1, 2, 3)).tolist() == pytest.approx([0.8, 0.4])


def test_sets_around_zero_are_scaled_alike_and_two_scales_are_refused(tmp_path):
    train, test = IMAGES[TRAIN] / 127.5 - 1, IMAGES[TEST] / 127.5 - 1
    np.savez(tmp_path / "a.npz", x_train=train, y_train=LABELS[TRAIN], x_test=test, y_test=LABELS[TEST])
    np.testing.assert_allclose(load_images(tmp_path / "a.npz").test_images, IMAGES[TEST] / 255, atol=1e-6)
    np.savez(tmp_path / "a.npz", x_train=train, y_train=LABELS[TRAIN], x_test=IMAGES[TEST], y_test=LABELS[TEST])
    with pytest.raises(InputError, match="Scale both alike"):
        load_images(tmp_path / "a.npz")
