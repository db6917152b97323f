"""Labelled image sets, from the forms that they are usually kept in."""

from __future__ import annotations

import gzip
import math
import os
import re
import struct
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._files import PathLike
from cortorch.data.arrays import read_arrays
from cortorch.data.photos import picture_files, read_image, subfolders

MAX_SIDE = 128
_TORCHVISION = ("MNIST", "FashionMNIST", "KMNIST", "QMNIST", "USPS", "CIFAR10", "CIFAR100", "SVHN", "STL10")
IMAGE_KEYS, _LABEL_KEYS = ("images", "x", "X", "data", "arr_0"), ("labels", "y", "Y", "targets", "arr_1")

Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ImageSet:
    """Images (count, channels, height, width) as uint8, or as floats from 0 to 1, with labels from 0."""

    train_images: Tensor
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor
    classes: list[str]
    source: str  #: a description for reports


def as_float(images: Tensor) -> Tensor:
    """A batch of an `ImageSet` as floats from 0 to 1."""
    return images / 255 if images.dtype == torch.uint8 else images


def _hold_out(images: np.ndarray, labels: np.ndarray) -> tuple[Split, Split]:
    """Every fifth image of each class is for testing, or the last of a class that has two to four."""
    held = np.zeros(len(labels), bool)
    for name in np.unique(labels):
        members = np.flatnonzero(labels == name)
        held[members[4::5] if len(members) > 4 else members[1:][-1:]] = True
    return (images[~held], labels[~held]), (images[held], labels[held])


def _channels_first(owner: str, images: np.ndarray) -> np.ndarray:
    if images.ndim not in (3, 4) or images.dtype.kind not in "buif" or not images.size:
        raise check.fail(
            owner,
            f"images must be numbers of shape (count, height, width[, channels]), got {images.dtype} {images.shape}.",
        )
    if images.ndim == 3:
        return images[:, None]
    return images.transpose(0, 3, 1, 2) if images.shape[3] < images.shape[1] else images


def _assemble(owner: str, source: str, *splits: Split) -> ImageSet:
    for images, labels in splits:
        if not len(images):
            raise check.fail(owner, "there are too few images to train on some and test on others.")
        if labels.size != len(images):
            raise check.fail(owner, f"{len(images):,} images need as many labels, got shape {labels.shape}.")
    pixels = [_channels_first(owner, images) for images, _ in splits]
    if pixels[0].shape[1:] != pixels[1].shape[1:]:
        raise check.fail(owner, f"training images are {pixels[0].shape[1:]} but test images {pixels[1].shape[1:]}.")
    if not all(np.isfinite([part.min(), part.max()]).all() for part in pixels):
        raise check.fail(owner, "the images hold a NaN or an infinity.")
    if any(part.dtype != np.uint8 for part in pixels) or pixels[0].max() <= 1:
        low, high = min(float(pixels[0].min()), 0.0), max(float(pixels[0].max()), 1e-30)
        span = 1.0 if low == 0 and 0.5 < high <= 1 else 255.0 if low == 0 and 127 < high <= 255 else high - low
        pixels = [(part.astype(np.float32) - np.float32(low)) / np.float32(span) for part in pixels]
    classes, codes = np.unique(np.concatenate([labels.ravel() for _, labels in splits]), return_inverse=True)
    train_labels, test_labels = torch.from_numpy(codes).split([len(part) for part in pixels])
    if len(train_labels.unique()) < 2:
        raise check.fail(owner, "a read-out needs training images of at least two classes.")
    train, test = (torch.from_numpy(np.require(part, requirements=["C", "W"])) for part in pixels)
    return ImageSet(train, train_labels, test, test_labels, [str(name) for name in classes], source)


def _read_idx(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"
        with gzip.open(path) if packed else path.open("rb") as file:
            zero, kind, axes = struct.unpack(">HBB", file.read(4))
            if zero or kind != 8:
                raise check.fail(str(path), "this is not an IDX file of unsigned bytes.")
            shape = struct.unpack(f">{axes}I", file.read(4 * axes))
            check.fits(str(path), f"an array of shape {shape}", 3 * math.prod(shape))
            return np.frombuffer(file.read(math.prod(shape)), np.uint8).reshape(shape)
    except check.InputError:
        raise
    except (struct.error, EOFError, ValueError, zlib.error, gzip.BadGzipFile):
        raise check.fail(str(path), "this IDX file is truncated or damaged. Fetch it again.") from None


def _idx_split(folder: Path, files: list[Path], prefix: str) -> Split:
    def read(content: str) -> np.ndarray:
        found = [path for path in files if re.search(f"({prefix}).*{content}", path.name.lower())]
        if not found:
            raise check.fail(str(folder), f"it has IDX files, but no {prefix.split('|')[0]}-{content} among them.")
        return _read_idx(found[0])

    return read("images"), read("labels")


def _npz_split(path: Path) -> Split:
    arrays = read_arrays(path, IMAGE_KEYS + _LABEL_KEYS)
    images, labels = (next((arrays[key] for key in keys if key in arrays), None) for keys in (IMAGE_KEYS, _LABEL_KEYS))
    if images is None or labels is None:
        raise check.fail(str(path), "it must hold arrays named 'images' and 'labels'.")
    return images, labels.argmax(1) if labels.ndim == 2 and labels.shape[1] > 1 else labels


def _class_folders(roots: Sequence[Path]) -> list[Split]:
    """Pictures of any size, brought to the commonest one with its longer side at most MAX_SIDE."""
    files = [[(path, group.name) for group in subfolders(root) for path in picture_files(group)] for root in roots]
    for root, found in zip(roots, files, strict=True):
        if not found:
            raise check.fail(str(root), "no IDX files, train.npz and test.npz, or class folders of pictures here.")
        for group in subfolders(root):
            if not picture_files(group):
                raise check.fail(str(group), "this class folder has no pictures. Add some, or remove it.")

    def resize(image: Tensor, size: Sequence[int]) -> Tensor:
        if tuple(image.shape[1:]) == tuple(size):
            return image
        return torch.nn.functional.interpolate(image[None].float(), size, mode="bilinear", antialias=True)[0]

    def read(path: Path) -> Tensor:
        image = read_image(path)
        scale = min(MAX_SIDE / max(image.shape[1:]), 1.0)
        return (255 * resize(image, [max(round(side * scale), 1) for side in image.shape[1:]])).round().byte()

    total = sum(map(len, files))
    check.fits(str(roots[0]), f"{total:,} pictures", 3 * total * read(files[0][0][0]).numel())
    images = [[read(path) for path, _ in found] for found in files]
    size = Counter(image.shape[1:] for image in images[0]).most_common(1)[0][0]
    channels = max(len(image) for split in images for image in split)
    stacks = [torch.stack([resize(one, size).round().byte().expand(channels, -1, -1) for one in s]) for s in images]
    return [
        (stack.permute(0, 2, 3, 1).numpy(), np.array([name for _, name in found]))
        for stack, found in zip(stacks, files, strict=True)
    ]


def _torchvision(name: str) -> list[Split]:
    from torchvision import datasets

    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cortorch"
    splits = []
    for split in ("train", "test"):
        which = {"split": split} if name in ("SVHN", "STL10") else {"train": split == "train"}
        try:
            pairs = list(getattr(datasets, name)(root, download=True, **which))
        except (OSError, RuntimeError):
            raise check.fail(name, f"it is not in {root} and the download failed. Give a folder as --data.") from None
        splits.append((np.stack([np.asarray(image) for image, _ in pairs]), np.array([label for _, label in pairs])))
    return splits


def load_images(source: PathLike | None = None) -> ImageSet:
    """A training and a test set of labelled images.

    `source` is a folder of IDX files, of ``train.npz`` and ``test.npz``, or of class folders (directly, or
    under ``train`` and ``test``); or the name of a torchvision data set. None gives scikit-learn's digits.
    Where there is no test set, every fifth image of each class is held out.
    """
    if not source:
        from sklearn.datasets import load_digits

        digits = load_digits()
        return _assemble("digits", "scikit-learn's digits", *_hold_out(digits.images, digits.target))
    folder, owner = Path(source).expanduser(), str(source)
    if not folder.exists():
        names = {name.lower(): name for name in _TORCHVISION}
        if name := names.get(re.sub("[-_ ]", "", owner.lower())):
            return _assemble(owner, f"torchvision's {name}", *_torchvision(name))
        raise check.fail(owner, f"no such folder, nor one of torchvision's {', '.join(_TORCHVISION)}.")
    if not folder.is_dir():
        raise check.fail(owner, "this is a file. Give the folder that holds the images.")
    entries = {path.name.lower(): path for path in sorted(folder.iterdir()) if not path.name.startswith(".")}
    held_out = next((entries[name] for name in ("test", "val", "valid") if name in entries), None)
    if idx := [path for name, path in entries.items() if re.search(r"idx\d-ubyte", name) and path.is_file()]:
        splits = [_idx_split(folder, idx, prefix) for prefix in ("train", "t10k|test")]
    elif "train.npz" in entries or "test.npz" in entries:
        splits = [_npz_split(entries.get(name, folder / name)) for name in ("train.npz", "test.npz")]
    elif "train" in entries and held_out and held_out.is_dir():
        splits = _class_folders([entries["train"], held_out])
    else:
        splits = list(_hold_out(*_class_folders([entries.get("train", folder)])[0]))
    return _assemble(owner, folder.resolve().name, *splits)
