"""``cortorch extract``: the features of pictures, in a NumPy file."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.files import claimed_output, opened_atomically
from cortorch._util.progress import progress
from cortorch.data.arrays import read_arrays
from cortorch.data.image_files import IMAGE_KEYS
from cortorch.data.photos import noting_failure, pictures_under, read_image
from cortorch.engine import work
from cortorch.engine.device import resolve
from cortorch.features.extractor import Extractor
from cortorch.vision._images import as_batch, as_images

_ARRAYS = (".npy", ".npz")
_BATCH = 64
_LISTED = 20  # skipped files that are printed. The output has all of them.
_ABOUT = """Write the features of images to a NumPy file. It holds `features`, a row for each image; `names`, which
says where each row came from; and `skipped`, the files that could not be read, with their `reasons`."""


def describe(parser: argparse.ArgumentParser) -> None:
    parser.description = _ABOUT
    parser.add_argument("run", type=Path, metavar="RUN", help="a run of `train frontend`, or a saved layer or stack")
    parser.add_argument("images", type=Path, nargs="+", metavar="IMAGES", help="pictures, folders, .npy or .npz files")
    parser.add_argument("--out", type=Path, default=Path("features.npz"), help="the default is features.npz")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it is there")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")


def _array(path: Path) -> np.ndarray:
    arrays = read_arrays(path)
    stacks = {name: array for name, array in arrays.items() if array.ndim in (3, 4)}
    named = [name for name in IMAGE_KEYS if name in stacks]
    if not named and len(stacks) != 1:
        have = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise check.fail(str(path), f"it needs one array of images, or one named 'images'. It has: {have}.")
    return stacks[named[0] if named else next(iter(stacks))]


def _read(path: Path) -> Iterator[tuple[list[str], Tensor]]:
    """A file's images in batches, with their names."""
    if path.suffix.lower() not in _ARRAYS:
        yield [str(path)], read_image(path)[None]
        return
    array = as_batch(_array(path))
    for first in range(0, len(array), _BATCH):
        images = as_images(str(path), array[first : first + _BATCH])
        yield [f"{path}[{first + k}]" for k in range(len(images))], images


def _say(adapted: Counter[tuple[int, ...]], extractor: Extractor, skipped: dict[str, str]) -> None:
    resized = sum(count for (_, *size), count in adapted.items() if extractor.size not in (None, tuple(size)))
    recoloured = sum(count for (channels, *_), count in adapted.items() if channels != extractor.channels)
    if resized and extractor.size:
        print(f"Note: {resized:,} images were resized to the run's {extractor.size[0]}x{extractor.size[1]}.")
    if extractor.size is None and len({shape[1:] for shape in adapted}) > 1:
        print("Note: the images differ in size, and each kept its own, because the run does not record one.")
    if recoloured:
        print(f"Note: {recoloured:,} images were made {'grey' if extractor.channels == 1 else 'colour'} for the run.")
    for reason in list(skipped.values())[:_LISTED]:
        print(f"cortorch: skipped {reason}", file=sys.stderr)
    if len(skipped) > _LISTED:
        print(f"cortorch: skipped {len(skipped) - _LISTED:,} more, which the output lists.", file=sys.stderr)


def extract(options: argparse.Namespace) -> None:
    out, files = options.out.expanduser(), pictures_under(options.images)
    with claimed_output(out, ".npz", options.overwrite):
        _extract(options, files, out)


def _extract(options: argparse.Namespace, files: list[Path], out: Path) -> None:
    many = len(files) if not any(path.suffix.lower() in _ARRAYS for path in files) else 10_000
    device = resolve(options.device, lambda: work.settling(200 * many, 192, 64, 6, whitened=True))
    extractor = Extractor.load(options.run.expanduser(), device)
    check.fits("extract", f"the features of {len(files):,} images", 8 * len(files) * extractor.width)
    names: list[str] = []
    rows: list[Tensor] = []
    reasons: dict[Path, str] = {}
    shapes: Counter[tuple[int, ...]] = Counter()
    for path in progress(files, desc="extract", unit="file"):
        with noting_failure(path, reasons):
            own = [(labels, extractor(images), images.shape[1:]) for labels, images in _read(path)]
            for labels, features, shape in own:
                names += labels
                rows.append(features)
                shapes[tuple(shape)] += len(labels)
    skipped = {str(path): f"{path}: {reason}" for path, reason in reasons.items()}
    if not rows:
        raise check.fail("extract", f"no image could be used. {next(iter(skipped.values()), 'The arrays are empty.')}")
    lists = {"names": names, "skipped": list(skipped), "reasons": list(skipped.values())}
    with opened_atomically(out) as file:
        np.savez(file, features=torch.cat(rows).numpy(), **{key: np.array(text, str) for key, text in lists.items()})  # type: ignore[arg-type]
    _say(shapes, extractor, skipped)
    print(f"{len(names):,} images, {extractor.width:,} features each, {len(skipped):,} files skipped: {out.resolve()}")
