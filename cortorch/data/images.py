"""Labelled image sets, from the forms that they are usually kept in."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.files import PathLike
from cortorch.data._cells import name_of
from cortorch.data.image_files import Split, read_arrays_file, read_set_of_files
from cortorch.data.image_folders import read_class_folders, squared
from cortorch.data.signatures import format_of

_TORCHVISION = ("MNIST", "FashionMNIST", "KMNIST", "QMNIST", "USPS", "CIFAR10", "CIFAR100", "SVHN", "STL10")


@dataclass(frozen=True)
class ImageSet:
    """Images (count, channels, height, width) as uint8, or as floats from 0 to 1, with labels from 0."""

    train_images: Tensor
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor
    classes: list[str]
    source: str  #: a description for reports
    notes: tuple[str, ...] = ()  #: what was left out, changed or chosen in the reading

    @property
    def summary(self) -> str:
        """What was read."""
        channels, height, width = self.train_images.shape[1:]
        counts = f"{len(self.train_images):,} training and {len(self.test_images):,} test images"
        return f"{self.source}: {counts} of {len(self.classes):,} classes, {width}x{height} with {channels} channels."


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


def _channels_first(owner: str, images: np.ndarray, notes: list[str]) -> np.ndarray:
    if images.ndim == 2 and images.shape[1] > 1 and (side := math.isqrt(images.shape[1])) ** 2 == images.shape[1]:
        notes.append(
            f"Each row of {side * side:,} values was taken for a grey image of {side}x{side}, row by row. If they run "
            "column by column, as MATLAB flattens them, they are now transposed. An array with three axes settles it."
        )
        images = images.reshape(-1, side, side)
    if images.ndim not in (3, 4) or images.dtype.kind not in "buif" or not images.size:
        raise check.fail(
            owner,
            f"images must be numbers of shape (count, height, width[, channels]), got {images.dtype} {images.shape}.",
        )
    if images.ndim == 3:
        return images[:, None]
    return images.transpose(0, 3, 1, 2) if images.shape[3] < images.shape[1] else images


def _in_range(owner: str, pixels: list[np.ndarray], notes: list[str]) -> list[np.ndarray]:
    """Bytes stay as they are. All else is scaled by the training images' range."""
    if not all(np.isfinite([part.min(), part.max()]).all() for part in pixels):
        raise check.fail(owner, "the images hold a NaN or an infinity.")
    if all(part.dtype == np.uint8 for part in pixels) and pixels[0].max() > 1:
        return pixels
    low, high = min(float(pixels[0].min()), 0.0), max(float(pixels[0].max()), 1e-30)
    span = 1.0 if low == 0 and 0.5 < high <= 1 else 255.0 if low == 0 and 127 < high <= 255 else high - low
    if not 0.1 < float(pixels[1].max() - low) / span < 10:
        raise check.fail(
            owner, f"the training images reach {high:g} and the test images {pixels[1].max():g}. Scale both alike."
        )
    if span not in (1, 255):
        notes.append(f"The training images' values, from {low:g} to {high:g}, were scaled to run from 0 to 1.")
    return [(part.astype(np.float32) - np.float32(low)) / np.float32(span) for part in pixels]


def _classes(owner: str, train: np.ndarray, test: np.ndarray, notes: list[str]) -> tuple[list[str], Tensor, Tensor]:
    """The classes' names, and the training and test labels as numbers."""
    if any(labels.dtype.kind == "f" and not np.isfinite(labels).all() for labels in (train, test)):
        raise check.fail(owner, "a label is NaN.")
    (known, train_codes), (tested, test_codes) = (
        np.unique(labels.ravel(), return_inverse=True) for labels in (train, test)
    )
    classes = [name_of(name) for name in known]
    if len(classes) < 2:
        raise check.fail(owner, "a read-out needs training images of at least two classes.")
    number = {name.casefold(): code for code, name in enumerate(classes)} | {
        name: code for code, name in enumerate(classes)
    }
    names = [name_of(name) for name in tested]
    if unknown := [name for name in names if name not in number and name.casefold() not in number]:
        problem = f"the test set has classes that training lacks: {', '.join(unknown[:10])}"
        raise check.fail(owner, f"{problem}. If it has no labels, move it away, and some training images are held out.")
    if recased := [name for name in names if name not in classes]:
        notes.append(f"Test classes were matched to training's without regard to case: {', '.join(recased[:10])}.")
    if untested := len(classes) - len(names):
        notes.append(f"Classes with no test image: {untested:,}.")
    numbers = np.array([number.get(name, number[name.casefold()]) for name in names])
    return classes, torch.from_numpy(train_codes), torch.from_numpy(numbers[test_codes])


def _assemble(owner: str, source: str, splits: list[Split], notes: list[str]) -> ImageSet:
    for images, labels in splits:
        if labels.size != (len(images) if images.ndim else -1):
            raise check.fail(owner, f"images of shape {images.shape} need a label each, got shape {labels.shape}.")
    if len(splits) == 1:
        splits = list(_hold_out(splits[0][0], splits[0][1].ravel()))
        notes.append("There is no test set, so every fifth image of each class is held out.")
    if not all(len(images) for images, _ in splits):
        raise check.fail(owner, "there are too few images to train on some and test on others.")
    pixels = [_channels_first(owner, images, notes) for images, _ in splits]
    if pixels[0].shape[1:] != pixels[1].shape[1:]:
        raise check.fail(owner, f"training images are {pixels[0].shape[1:]} but test images {pixels[1].shape[1:]}.")
    train, test = (
        torch.from_numpy(np.require(part, requirements=["C", "W"])) for part in _in_range(owner, pixels, notes)
    )
    if train.is_floating_point():
        train, test = train.to(torch.get_default_dtype()), test.to(torch.get_default_dtype())
    classes, train_labels, test_labels = _classes(owner, splits[0][1], splits[1][1], notes)
    return ImageSet(train, train_labels, test, test_labels, classes, source, tuple(dict.fromkeys(notes)))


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


def load_images(source: PathLike | None = None, size: int | None = None) -> ImageSet:
    """A training and a test set of labelled images. Read the result's `summary` and `notes`.

    `source` is a folder of IDX files, of CIFAR's batches, of ``train.npz`` and ``test.npz``, or of class folders
    (directly, or under ``train`` and ``test``); a folder that torchvision has downloaded to; one .npz, such as Keras's
    ``mnist.npz``; or the name of a torchvision data set. None gives scikit-learn's digits. Where there is no test set,
    every fifth image of each class is held out.

    With `size`, each image's middle square is scaled to that side. Without it, arrays keep their size, and a folder's
    pictures are brought to their typical one, with a longer side of at most 128.
    """
    found = _load(source, size if size is None else check.count("load_images", "size", size))
    if size is None or found.train_images.shape[2:] == (size, size):
        return found
    sets = found.train_images, found.test_images
    check.fits("load_images", f"images of {size}x{size}", 2 * sum(x[:, :, 0, 0].nbytes for x in sets) * size**2)
    train, test = (torch.stack([squared(image, size) for image in images]) for images in sets)
    return dataclasses.replace(found, train_images=train, test_images=test)


def _load(source: PathLike | None, size: int | None) -> ImageSet:
    if not source:
        from sklearn.datasets import load_digits

        digits = load_digits()
        images = _assemble("digits", "scikit-learn's digits", [(digits.images, digits.target)], [])
        return dataclasses.replace(images, notes=())
    path, owner, notes = Path(source).expanduser(), str(source), list[str]()
    if not path.exists():
        names = {name.lower(): name for name in _TORCHVISION}
        if name := names.get(re.sub("[-_ ]", "", owner.lower())):
            return _assemble(owner, f"torchvision's {name}", _torchvision(name), notes)
        raise check.fail(owner, f"no such folder, nor one of torchvision's {', '.join(_TORCHVISION)}.")
    if path.is_dir():
        splits = read_set_of_files(path, notes) or read_class_folders(path, notes, size)
    elif format_of(path) in ("npz", "mat"):
        splits = read_arrays_file(path, notes)
    else:
        raise check.fail(owner, "this is a file. Give the folder that holds the images, unpacked, or one .npz.")
    return _assemble(owner, path.resolve().name, splits, notes)
