"""Reading pictures as people really keep them."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from cortorch import _checks as check
from cortorch._files import PathLike

MAX_PIXELS = 80_000_000
PICTURE_SUFFIXES = {
    ".bmp",
    ".gif",
    ".jfif",
    ".jpeg",
    ".jpg",
    ".pbm",
    ".pgm",
    ".png",
    ".pnm",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}
_UNREADABLE = {".heic", ".heif"}


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sorts s2 before s10, whatever the case or the way that accents are stored."""
    plain = unicodedata.normalize("NFC", name)
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", plain.casefold()))], plain


def _visible(folder: Path) -> list[Path]:
    entries = (path for path in folder.iterdir() if not path.name.startswith((".", "__", "@")))
    return sorted(entries, key=lambda path: (natural_key(path.stem if path.is_file() else path.name), path.name))


def subfolders(folder: Path) -> list[Path]:
    """The folders in `folder` in natural order, without those that operating systems add."""
    return [path for path in _visible(folder) if path.is_dir()]


def picture_files(folder: Path) -> list[Path]:
    """The pictures in `folder` in natural order. Other files are passed over."""
    return [
        path for path in _visible(folder) if path.suffix.lower() in PICTURE_SUFFIXES | _UNREADABLE and path.is_file()
    ]


def _within(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() not in visited:  # a link may lead back
        visited.add(folder.resolve())
        yield from picture_files(folder)
        for inner in subfolders(folder):
            yield from _within(inner, visited)


def pictures_under(given: Sequence[Path]) -> list[Path]:
    """The files that are named, and the pictures in the folders that are, at any depth. Each comes once."""
    files = []
    for path in (path.expanduser() for path in given):
        if not path.exists():
            raise check.fail(str(path), "no such file or folder.")
        found = list(_within(path, set())) if path.is_dir() else [path]
        if not found:
            raise check.fail(str(path), "there are no pictures in this folder. Name any other kind of file itself.")
        files += found
    return list(dict.fromkeys(files))


def pixels_of(image: Image.Image) -> np.ndarray:
    """(channels, height, width) from 0 to 1."""
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image, dtype=np.float32)[None]
        return np.clip(values / (max(float(values.max()), 1.0) if image.mode == "F" else 65535), 0, 1)
    grey = image.mode in ("1", "L", "LA")
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image.convert("L" if grey else "RGB"))).transpose(2, 0, 1) / np.float32(255)


def read_image(path: PathLike, *, grey: bool = False) -> Tensor:
    """A picture as (channels, height, width) from 0 to 1, with 1 channel or 3, or always 1 with `grey`.

    It is turned upright by its EXIF tag, and transparency is shown against white. A picture of more
    than 80 megapixels is refused before it is decoded.
    """
    name = str(path)
    if not Path(path).is_file():
        raise check.fail(name, "no such file.")
    too_large = f"the picture is larger than the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down."
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            upright = ImageOps.exif_transpose(image)
            pixels = torch.from_numpy(np.ascontiguousarray(pixels_of(upright)))
    except Image.DecompressionBombError:
        raise check.fail(name, too_large) from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        if Path(path).suffix.lower() in _UNREADABLE:
            raise check.fail(name, "HEIC pictures cannot be read. Export it as JPEG or PNG.") from None
        raise check.fail(name, f"this picture is corrupt ({type(error).__name__}). Replace or remove it.") from None
    if grey and len(pixels) == 3:
        return torch.tensordot(torch.tensor([0.299, 0.587, 0.114]), pixels, 1)[None].clamp(0, 1)
    return pixels
