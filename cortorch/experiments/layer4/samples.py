"""What ``cortorch train layer4 --data`` learns from: the rows of an array, or patches of images."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.progress import progress
from cortorch.data.arrays import read_arrays
from cortorch.data.photos import PICTURE_SUFFIXES, noting_failure, pictures_under, read_image, skipped_note
from cortorch.functional._colour import luminance

_PATCHES, _PHOTOS, _SIDE = 100_000, 2000, 256  # at most
_FAINT = 0.1  # of the patches' mean contrast. Fainter ones are mostly noise.
_LEAST = 20  # samples


class Samples(NamedTuple):
    train: Tensor  #: (samples, features)
    test: Tensor  #: from every fifth row or image
    shape: tuple[int, ...]  #: of a patch, or () for rows
    summary: str
    notes: list[str]


def _array(path: Path) -> np.ndarray:
    arrays = read_arrays(path)
    fitting = [array for array in arrays.values() if 2 <= array.ndim <= 4 and array.dtype.kind in "buif"]
    if len(fitting) != 1:
        have = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        wanted = "one array of numbers, of shape (samples, features) or (images, height, width[, 3])"
        raise check.fail(str(path), f"it needs {wanted}. It has: {have or 'none'}.")
    if not np.isfinite(fitting[0]).all():
        raise check.fail(str(path), "the array holds a NaN or an infinity. Leave those samples out.")
    return fitting[0]


def _grey(path: Path, array: np.ndarray) -> Tensor:
    images = torch.from_numpy(array.astype(np.float32))
    if images.ndim == 3 and images.shape[2] not in (3, 4):
        return images
    images = images if images.ndim == 4 else images[None]
    images = images if images.shape[1] in (1, 3) else images.permute(0, 3, 1, 2)
    if images.shape[1] not in (1, 3, 4):
        raise check.fail(str(path), f"images must be grey or have three colours, got shape {array.shape}.")
    return images[:, 0] if images.shape[1] == 1 else luminance(images[:, :3])


def grey_photos(folder: Path, side: int) -> tuple[list[Tensor], list[str]]:
    """Those that can be read and hold a square of this `side`, each (height, width); and notes on the others."""
    files, notes = pictures_under([folder]), []
    if len(chosen := files[:: math.ceil(len(files) / _PHOTOS)]) < len(files):
        notes.append(f"Of the {len(files):,} photos, {len(chosen):,} were read, evenly spread.")
    photos, skipped = [], dict[Path, str]()
    for file in progress(chosen, desc="photos", unit="photo", leave=False):
        with noting_failure(file, skipped):
            image = read_image(file, grey=True)
            if min(image.shape[1:]) < side:
                raise check.fail(str(file), f"it is smaller than a patch of {side}x{side}.")
            scale = min(max(_SIDE / max(image.shape[1:]), side / min(image.shape[1:])), 1)
            size = [round(length * scale) for length in image.shape[1:]]
            photos.append(nn.functional.interpolate(image[None], size, mode="bilinear", antialias=True)[0, 0])
    if not photos:
        raise check.fail(str(folder), f"no picture can be used. {skipped_note(skipped)}.")
    return photos, notes + [f"{skipped_note(skipped)}."] * bool(skipped)


def _patches(image: Tensor, shape: tuple[int, ...], count: int, generator: torch.Generator) -> Tensor:
    windows = image.unfold(0, shape[0], 1).unfold(1, shape[1], 1)
    places = torch.randperm(windows.shape[:2].numel(), generator=generator)[:count]
    return windows[places // windows.shape[1], places % windows.shape[1]].flatten(1)


def _of_images(path: Path, array: np.ndarray | None, side: int) -> Samples:
    if array is None:
        images, notes = grey_photos(path, side)
    else:
        images, notes = list(_grey(path, array[:: math.ceil(len(array) / _PATCHES)])), []
    shape = (min(side, images[0].shape[0]), min(side, images[0].shape[1]))
    check.fits(str(path), f"patches of {side}x{side}", 20 * _PATCHES * math.prod(shape))
    generator = torch.Generator().manual_seed(0)
    found = [_patches(image, shape, math.ceil(_PATCHES / len(images)), generator) for image in images]
    patches = torch.cat(found)
    source = torch.arange(len(found)).repeat_interleave(torch.tensor([len(each) for each in found]))
    if len(found) < 5:
        notes.append("There are fewer than five images, so the test patches overlap those that were learned.")
        source = torch.arange(len(patches))
    contrast = patches.std(1, correction=0)
    is_test, is_clear = source % 5 == 4, contrast > _FAINT * contrast.mean()
    summary = f"{int(is_clear.sum()):,} grey patches of {shape[1]}x{shape[0]}, from {len(found):,} images."
    return Samples(patches[is_clear & ~is_test], patches[is_clear & is_test], shape, summary, notes)


def read_samples(data: str, side: int) -> Samples:
    path = Path(data).expanduser()
    if path.is_file() and path.suffix.lower() not in (".npy", ".npz", *PICTURE_SUFFIXES):
        raise check.fail(data, "give photos, or an array as .npy or .npz. Save a table with numpy.save.")
    array = _array(path) if path.suffix.lower() in (".npy", ".npz") else None
    if array is not None and not array.size:
        raise check.fail(data, "the array is empty.")
    if array is not None and array.ndim == 2:
        rows = torch.from_numpy(array.astype(np.float32))
        is_test = torch.arange(len(rows)) % 5 == 4
        found = Samples(rows[~is_test], rows[is_test], (), f"{len(rows):,} rows of {rows.shape[1]:,} features.", [])
    else:
        found = _of_images(path, array, side)
    if len(found.train) < _LEAST or len(found.test) < 2 or not found.train.std(0).any():
        raise check.fail(data, f"it needs at least {_LEAST + 5} samples that differ, and has {found.summary}")
    return found


def thalamus(samples: Samples, epsilon: float) -> nn.Sequential:
    """From samples as they are to the input of a macrocolumn, which must not be negative.

    Much of what raw samples have is common to all their features, and every field would learn just that. So it takes
    off the mean, whitens, scales each sample to one contrast, and gives each feature an ON and an OFF unit.
    """
    size = samples.train.shape[1]
    check.fits("config", f"whitening {size:,} features", 48 * size**2 + 24 * samples.train.numel())
    x, first = samples.train.double(), nn.LayerNorm(size, 1e-12, False) if samples.shape else nn.Identity()
    x = first(x)
    mean, spread = x.mean(0), x.std(0)
    scale = torch.where(spread > 0, 1 / spread, 0.0)
    variance, axes = torch.linalg.eigh(((x - mean) * scale).T.cov().view(size, size))
    whitening = axes * (variance.clamp(min=0) + epsilon).rsqrt() @ axes.T * scale
    on_and_off = nn.utils.skip_init(nn.Linear, size, 2 * size).requires_grad_(False)
    on_and_off.weight.copy_(torch.cat([whitening, -whitening]))
    on_and_off.bias.copy_(torch.cat([-whitening @ mean, whitening @ mean]))
    return nn.Sequential(nn.Flatten(), first, on_and_off, nn.LayerNorm(2 * size, elementwise_affine=False), nn.ReLU())
