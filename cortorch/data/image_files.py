"""Image sets that come as a few large files: IDX, CIFAR's batches, STL-10, and arrays."""

from __future__ import annotations

import gzip
import io
import math
import pickle
import pickletools
import re
import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import read_bytes, read_text
from cortorch.data._cells import name_of
from cortorch.data.arrays import read_arrays
from cortorch.data.matlab import read_mat
from cortorch.data.photos import listed, natural_key, picture_files, subfolders
from cortorch.data.signatures import format_of, refuse_stand_in

Split = tuple[np.ndarray, np.ndarray]  #: images and labels
TRAIN_NAMES = ("train", "training")
TEST_NAMES = (
    "test",
    "testing",
    "t10k",
    "val",
    "valid",
    "validation",
    "eval",
    "evaluation",
    "dev",
)  # the likeliest first
IMAGE_KEYS = ("images", "x", "X", "data", "arr_0", "image", "imgs", "fea")
_LABEL_KEYS = ("labels", "y", "Y", "targets", "arr_1", "label", "target", "fine_labels", "gnd")
MAX_BATCH_BYTES = 2**30
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_CIFAR_PIXELS = 3 * 32 * 32


def split_rank(name: str) -> int | None:
    """0 for a name such as "seg_train", 1 and up for those of test sets, and None for any other."""
    words = re.findall(r"[a-z]+(?:\d+k)?", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    words += [re.sub("(set|data|images)$", "", word) for word in words]
    if set(words) & set(TRAIN_NAMES):
        return 0
    return next((rank for rank, own in enumerate(TEST_NAMES, 1) if own in words), None)


def choose_splits(owner: object, names: list[str], notes: list[str]) -> list[str]:
    """The training set's name among `names`, and the test set's if there is one. Empty if none is for training."""
    ranked = sorted((rank, len(name), name) for name in names if (rank := split_rank(name)) is not None)
    train, tests = [name for rank, _, name in ranked if not rank], [name for rank, _, name in ranked if rank]
    if len(train) > 1 and train[0].lower() not in TRAIN_NAMES:
        raise check.fail(str(owner), f"it has several training sets: {', '.join(train)}. Keep one in the folder.")
    if train and (unused := train[1:] + tests[1:]):
        notes.append(f"{' and '.join(train[:1] + tests[:1])} were read, and not {', '.join(unused)}.")
    return train[:1] + tests[:1] if train else []


def _read_idx(path: Path) -> np.ndarray:
    refuse_stand_in(path)
    try:
        with gzip.open(path) if read_bytes(path, 2**40, 2) == b"\x1f\x8b" else path.open("rb") as file:
            zero, kind, axes = struct.unpack(">HBB", file.read(4))
            if zero or kind not in _IDX_TYPES:
                raise check.fail(str(path), "this is not an IDX file.")
            shape, dtype = struct.unpack(f">{axes}I", file.read(4 * axes)), np.dtype(_IDX_TYPES[kind])
            size = math.prod(shape) * dtype.itemsize
            check.fits(str(path), f"an array of shape {shape}", 3 * size)
            values = np.frombuffer(file.read(size), dtype).reshape(shape)
            if file.read(1):  # which also makes gzip compare its checksum
                raise ValueError
            return values.astype(dtype.newbyteorder("="), copy=False)
    except check.InputError:
        raise
    except (struct.error, EOFError, ValueError, zlib.error, gzip.BadGzipFile):
        raise check.fail(str(path), "this IDX file is truncated or damaged. Fetch it again.") from None


def _idx(folder: Path, files: dict[str, Path], notes: list[str]) -> list[Split]:
    plain = {
        name.removesuffix(".gz"): path
        for name, path in sorted(files.items(), reverse=True)
        if re.search(r"idx\d-", name)
    }
    images = [name for name in plain if "images" in name and not name.endswith(".xz")]
    chosen, splits = choose_splits(folder, images, notes), []
    for name in chosen:
        start, pixels = name.partition("images")[0], _read_idx(plain[name])
        if not (labelled := [own for own in plain if own.startswith(f"{start}labels")]):
            raise check.fail(str(folder), f"it has IDX files, but no {start}labels among them.")
        labels = _read_idx(plain[labelled[0]])
        if name.startswith("emnist") and pixels.ndim == 3:
            notes.append("EMNIST stores its images on their side. They were turned upright.")
            pixels = pixels.transpose(0, 2, 1)
        splits.append((pixels, labels[:, 0] if labels.ndim == 2 else labels))  # QMNIST has further columns
    if images and len(splits) < 2:
        raise check.fail(str(folder), "it has IDX files, but not both train-images and t10k-images among them.")
    return splits


class _Stub:
    """Stands in for NumPy's array and dtype in a pickle, and only keeps what it is given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _DataOnly(pickle.Unpickler):
    """It can build lists, dicts, numbers and bytes. It calls no code that the file names, not even NumPy's."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype", "_frombuffer"):
            return _Stub
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes in the old protocols
            return lambda text, _: text.encode("latin-1")
        raise pickle.UnpicklingError(f"it names {module}.{name}, and only data is read")


def _unpickle(path: Path) -> dict[str, Any]:
    refuse_stand_in(path)
    check.fits(str(path), "reading it", 4 * path.stat().st_size)
    content = read_bytes(path, MAX_BATCH_BYTES)
    try:
        for _, argument, _ in pickletools.genops(content):  # a wrong length or index must not claim memory
            if isinstance(argument, int) and argument > len(content) + 2**24:
                raise ValueError("a number is out of range")
        loaded = _DataOnly(io.BytesIO(content), encoding="bytes").load()
        return {name_of(key): value for key, value in loaded.items()}
    except Exception as error:  # a damaged pickle can fail in any way
        raise check.fail(str(path), f"this is not one of CIFAR's batches, or it is damaged ({error}).") from None


def _cifar_batch(path: Path, label_bytes: int) -> Split:
    refuse_stand_in(path)
    if path.suffix == ".bin":
        rows = np.frombuffer(read_bytes(path, MAX_BATCH_BYTES), np.uint8)
        if len(rows) % (label_bytes + _CIFAR_PIXELS):
            raise check.fail(str(path), "this batch is truncated or damaged. Fetch it again.")
        rows = rows.reshape(-1, label_bytes + _CIFAR_PIXELS)
        return rows[:, label_bytes:].reshape(-1, 3, 32, 32), rows[:, label_bytes - 1].astype(int)
    batch = read_mat(path, []) if path.suffix == ".mat" else _unpickle(path)
    try:
        data, labels = batch["data"], np.array(batch.get("labels", batch.get("fine_labels")), int).ravel()
        if isinstance(data, _Stub):
            data = np.frombuffer(data.arguments[0] if data.state is None else data.state[-1], np.uint8)
        return data.reshape(len(labels), 3, 32, 32), labels
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise check.fail(str(path), "this batch must hold data and labels, as CIFAR's do.") from None


def _cifar_names(files: dict[str, Path]) -> list[str]:
    if text := files.get("batches.meta.txt") or files.get("fine_label_names.txt"):
        return read_text(text, 2**20).split()
    if meta := files.get("batches.meta") or files.get("meta"):
        found = _unpickle(meta)
        names = found.get("label_names", found.get("fine_label_names"))
        return [name_of(name) for name in names] if isinstance(names, list) else []
    return []


def _cifar(folder: Path, files: dict[str, Path], notes: list[str]) -> list[Split]:
    stems = {re.sub(r"\.(bin|mat)$", "", name): path for name, path in files.items()}
    train = [stems[name] for name in sorted(stems, key=natural_key) if re.fullmatch(r"data_batch_\d+", name)]
    is_100 = not train and all(name in stems and stems[name].suffix != ".mat" for name in ("train", "test"))
    if not (train or is_100):
        return []
    if train and len(train) != 5:
        notes.append(f"CIFAR-10 has 5 training batches, and {len(train)} were found.")
    if is_100:
        notes.append("The labels are CIFAR-100's fine ones.")
    groups = (
        [[stems["train"]], [stems["test"]]]
        if is_100
        else [train, [stems["test_batch"]] if "test_batch" in stems else []]
    )
    splits, names = [], _cifar_names(files)
    for group in filter(None, groups):
        images, labels = map(np.concatenate, zip(*(_cifar_batch(path, 1 + is_100) for path in group), strict=True))
        is_named = labels.min(initial=0) >= 0 and labels.max(initial=0) < len(names)
        splits.append((images, np.array(names)[labels] if is_named else labels))
    return splits


def _stl(folder: Path, files: dict[str, Path], notes: list[str]) -> list[Split]:
    if not all(f"{split}_{part}.bin" in files for split in ("train", "test") for part in "xy"):
        return []
    splits = []
    for split in ("train", "test"):
        refuse_stand_in(files[f"{split}_x.bin"])
        pixels, labels = (
            np.frombuffer(read_bytes(files[f"{split}_{part}.bin"], MAX_BATCH_BYTES), np.uint8) for part in "xy"
        )
        if len(pixels) != len(labels) * 3 * 96 * 96:
            raise check.fail(str(folder), f"{split}_X.bin does not hold an image of 96x96 for each label.")
        splits.append((pixels.reshape(-1, 3, 96, 96).swapaxes(2, 3), labels))
    return splits


def _only_array(owner: str, arrays: Mapping[str, Any], keys: tuple[str, ...], least_axes: int) -> str:
    """The array under the first of `keys`, which is the manual's name. Or else the only one under any other."""
    found = [key for key in keys if isinstance(arrays.get(key), np.ndarray)]
    found = [key for key in found if arrays[key].ndim >= least_axes] or found
    if not found:
        have = listed(f"{name} {getattr(array, 'shape', '(cells)')}" for name, array in arrays.items())
        raise check.fail(owner, f"it must hold arrays named 'images' and 'labels'. It has: {have or 'none'}.")
    if found[0] != keys[0] and not all(np.array_equal(arrays[key], arrays[found[0]]) for key in found[1:]):
        raise check.fail(owner, f"{' and '.join(found)} could each be the {keys[0]}. Name the right one {keys[0]!r}.")
    return found[0]


def _split_of(owner: str, arrays: Mapping[str, Any], notes: list[str]) -> Split:
    used = _only_array(owner, arrays, IMAGE_KEYS, 2), _only_array(owner, arrays, _LABEL_KEYS, 1)
    images, labels = (arrays[key] for key in used)
    if unused := arrays.keys() - set(used):
        notes.append(f"The images are {used[0]!r} and the labels {used[1]!r}. Arrays not used: {listed(unused)}.")
    if labels.ndim == 2 and min(labels.shape) > 1:
        if labels.dtype.kind not in "buif" or not np.allclose(labels.sum(1), 1):
            raise check.fail(owner, f"its labels have shape {labels.shape}, and are not one class for each image.")
        labels = labels.argmax(1)
    if images.ndim > 1 and len(images) != labels.size == images.shape[-1]:  # as MATLAB has them
        images = np.moveaxis(images, -1, 0)
    elif images.ndim > 1 and len(images) == labels.size == images.shape[-1]:
        notes.append(
            f"In {used[0]!r} of shape {images.shape}, the first axis was taken to count the images, not the last."
        )
    return images, labels


def read_arrays_file(path: Path, notes: list[str]) -> list[Split]:
    """One set of images and labels, or two under names such as x_train and y_test."""
    if format_of(path) == "mat":
        arrays = read_mat(path, notes)
    else:
        pickled: list[str] = []
        arrays = read_arrays(path, pickled=pickled)
        if any(set(name.split("_")) & {*IMAGE_KEYS, *_LABEL_KEYS} or name in _LABEL_KEYS for name in pickled):
            raise check.fail(str(path), "it holds pickled Python objects, which are never loaded. Save plain arrays.")
    return _from_named(path, arrays, notes)


def _from_named(path: Path, arrays: Mapping[str, Any], notes: list[str]) -> list[Split]:
    parts: dict[str, dict[str, Any]] = {}
    for name, array in arrays.items():
        words = re.sub(r"(?<=[a-zXY])(?=[A-Z])", "_", name).lower().split("_")
        if split := next((word for word in words if split_rank(word) is not None), None):
            parts.setdefault(split, {})["_".join(word for word in words if word != split)] = array
    chosen = choose_splits(path, list(parts), notes)
    return [_split_of(f"{path} [{name}]", parts[name], notes) for name in chosen] or [
        _split_of(str(path), arrays, notes)
    ]


def _arrays(folder: Path, files: dict[str, Path], notes: list[str]) -> list[Split]:
    packed = {name: path for name, path in files.items() if name.endswith((".npz", ".mat"))}
    if chosen := choose_splits(folder, list(packed), notes):
        paths = [packed[name] for name in chosen]
        if chosen == ["train.npz"]:
            paths.append(folder / "test.npz")  # whose absence is more likely a mistake than a wish
        return [read_arrays_file(path, notes)[0] for path in paths]
    loose = {path.stem: path for name, path in files.items() if name.endswith(".npy") and split_rank(name) is not None}
    if len(loose) >= 4:
        return _from_named(folder, {name: read_arrays(path)[name] for name, path in loose.items()}, notes)
    if packed and not subfolders(folder):
        if len(packed) > 1:
            raise check.fail(str(folder), f"it has several sets. Name one of them: {', '.join(packed)}.")
        return read_arrays_file(next(iter(packed.values())), notes)
    return []


_READERS: tuple[Callable[[Path, dict[str, Path], list[str]], list[Split]], ...] = (_idx, _cifar, _stl, _arrays)
_MARKS = re.compile(r"idx\d|^data_batch_|^meta$|^train(_x)?\.bin$|^train_32x32")


def _files(folder: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] != "."}


def read_set_of_files(root: Path, notes: list[str]) -> list[Split]:
    """The set in `root`, or in the one folder that torchvision has made below it. Empty if there is none."""
    for reader in _READERS:
        if splits := reader(root, _files(root), notes):
            return splits
    first = [folder for folder in subfolders(root)[:50] if not picture_files(folder)]
    below = [*first, *(inner for folder in first for inner in subfolders(folder) if inner.name == "raw")]
    found = [folder for folder in below if any(map(_MARKS.search, _files(folder)))]
    if len(found) > 1:
        raise check.fail(str(root), f"it holds several sets. Name one of them: {', '.join(map(str, found))}.")
    return read_set_of_files(found[0], notes) if found else []
