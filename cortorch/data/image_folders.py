"""Image sets that come as a folder of pictures for each class."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.data.image_files import Split, choose_splits
from cortorch.data.photos import (
    names_of,
    noting_failure,
    passed_over,
    picture_files,
    pictures_within,
    read_pixels,
    skipped_note,
    subfolders,
)
from cortorch.data.signatures import refuse_stand_in

MAX_SIDE = 128


def _resize(image: Tensor, size: Sequence[int]) -> Tensor:
    if tuple(image.shape[1:]) == tuple(size):
        return image
    resized = torch.nn.functional.interpolate(image[None].float(), size, mode="bilinear", antialias=True)[0]
    return resized.round().byte() if image.dtype == torch.uint8 else resized


def squared(image: Tensor, side: int) -> Tensor:
    """Its middle square, at this size."""
    (height, width), least = image.shape[1:], min(image.shape[1:])
    top, left = (height - least) // 2, (width - least) // 2
    return _resize(image[:, top : top + least, left : left + least], (side, side))


def _shrunk(image: Tensor) -> Tensor:
    scale = min(MAX_SIDE / max(image.shape[1:]), 1.0)
    return _resize(image, [max(round(side * scale), 1) for side in image.shape[1:]])


def _typical(sizes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The size that a third of the pictures have, or else the median height and width."""
    commonest, count = Counter(sizes).most_common(1)[0]
    is_usual = count > 1 and 3 * count >= len(sizes)
    return commonest if is_usual else tuple(statistics.median_high(each) for each in zip(*sizes, strict=True))


def _classes_in(folder: Path) -> Path:
    """Archives often wrap the classes in one more folder, as in seg_train/seg_train."""
    inner = subfolders(folder)
    return _classes_in(inner[0]) if len(inner) == 1 and subfolders(inner[0]) and not picture_files(inner[0]) else folder


def _roots(folder: Path, notes: list[str]) -> list[Path]:
    """The folder of training classes, and that of test classes if there is one. A class may be called "train"."""
    sets = {path.name: path for path in subfolders(folder) if subfolders(path) and not picture_files(path)}
    chosen = choose_splits(folder, list(sets), notes)
    if not chosen and (inner := _classes_in(folder)) != folder:
        return _roots(inner, notes)
    flat = [path.name for path in subfolders(folder)]
    if not chosen and len(flat) == 2 and len(choose_splits(folder, flat, [])) == 2:
        raise check.fail(str(folder), f"{' and '.join(flat)} hold pictures, and need a folder for each class.")
    return [_classes_in(sets[name]) for name in chosen] or [folder]


def _listed(root: Path) -> list[tuple[Path, str]]:
    found = {group: pictures_within(group) for group in subfolders(root)}
    if not any(found.values()):
        raise check.fail(
            str(root), "no IDX files, CIFAR batches, train.npz and test.npz, or class folders of pictures here."
        )
    if empty := [group for group, paths in found.items() if not paths]:
        raise check.fail(str(empty[0]), "this class folder has no pictures. Add some, or remove it.")
    return [(path, name) for group, name in names_of(list(found)).items() for path in found[group]]


def _tiny_imagenet(folder: Path, notes: list[str]) -> list[list[tuple[Path, str]]]:
    """Its "val" has one folder of pictures and a table of their classes, and its "test" has no labels.

    It gives nothing for any other layout, or if those pictures have been sorted into folders since.
    """
    tables = [*folder.glob("val/val_annotations.txt"), *folder.glob("*/val/val_annotations.txt")]
    if len(tables) != 1 or not (pictures := tables[0].with_name("images")).is_dir() or not picture_files(pictures):
        return []
    rows = [line.split() for line in tables[0].read_text("utf-8-sig", "replace").splitlines()]
    classes = {row[0]: row[1] for row in rows if len(row) > 1}
    if unlisted := [path for path in picture_files(pictures) if path.name not in classes]:
        raise check.fail(str(tables[0]), f"it does not give the class of {unlisted[0].name}.")
    notes.append("This is laid out as Tiny ImageNet is. Its val is the test set, because its test has no labels.")
    return [
        _listed(pictures.parent.with_name("train")),
        [(path, classes[path.name]) for path in picture_files(pictures)],
    ]


def read_class_folders(folder: Path, notes: list[str], side: int | None = None) -> list[Split]:
    """Pictures of any size, as squares of `side`, or else at a typical size with its longer side at most MAX_SIDE."""
    if not (files := _tiny_imagenet(folder, notes)):
        files = [_listed(root) for root in _roots(folder, notes)]
        notes += passed_over(folder, {path for found in files for path, _ in found})
    sizes: Counter[tuple[int, ...]] = Counter()

    total, skipped = sum(map(len, files)), dict[Path, str]()
    images: list[list[Tensor]] = [[] for _ in files]
    for found, split in zip(files, images, strict=True):
        for path, _ in found:
            with noting_failure(path, skipped):
                refuse_stand_in(path)
                image = torch.from_numpy(read_pixels(path))
                split.append(squared(image, side) if side else _shrunk(image))
                sizes[tuple(image.shape[1:])] += 1
            if len(split) == 1:
                check.fits(str(folder), f"{total:,} pictures", 3 * total * split[0].nbytes)
        left = {name for path, name in found if path not in skipped}
        if lost := [path for path, name in found if name not in left]:
            raise check.fail(str(lost[0]), f"{skipped[lost[0]]} Its class has no picture that can be read.")
    if skipped:
        notes.append(f"{skipped_note(skipped)}.")
        files = [[(path, name) for path, name in found if path not in skipped] for found in files]
        total -= len(skipped)
    every = [image for split in images for image in split]
    size = _typical([tuple(image.shape[1:]) for image in images[0]])
    channels, deep = max(map(len, every)), sum(image.is_floating_point() for image in every)
    check.fits(str(folder), f"{total:,} pictures", 3 * total * channels * size[0] * size[1] * (4 if deep else 1))
    if resized := total - sizes[size]:
        notes.append(f"Pictures that were resized to {size[1]}x{size[0]}: {resized:,} of {total:,}.")
    if grey := sum(len(image) < channels for image in every):
        notes.append(f"Grey pictures among the coloured ones: {grey:,}.")
    if 0 < deep < total:
        notes.append(f"{deep:,} of {total:,} pictures have more than 8 bits. Each depth's full range counts as 0 to 1.")

    def alike(image: Tensor) -> Tensor:
        image = image.float() / 255 if deep and not image.is_floating_point() else image
        return _resize(image, size).expand(channels, -1, -1)

    stacks = [torch.stack([alike(image) for image in split]).permute(0, 2, 3, 1).numpy() for split in images]
    return [(stack, np.array([name for _, name in found])) for stack, found in zip(stacks, files, strict=True)]
