"""Reading pictures as people really keep them."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageFile
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.files import PathLike, readable_name
from cortorch._util.memory_limit import is_out_of_memory
from cortorch._util.pictures import from_0_to_1, values_of
from cortorch.data.signatures import refuse_stand_in
from cortorch.functional._colour import luminance

MAX_PIXELS = 80_000_000
PICTURE_SUFFIXES = {
    ".apng",
    ".avif",
    ".bmp",
    ".gif",
    ".jfif",
    ".jp2",
    ".jpe",
    ".jpeg",
    ".jpg",
    ".pbm",
    ".pgm",
    ".png",
    ".pnm",
    ".ppm",
    ".tga",
    ".tif",
    ".tiff",
    ".webp",
}
_UNREADABLE = {".heic", ".heif"}
_ORIENTATION = 274  # its EXIF tag


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sorts s2 before s10, whatever the case or the way that accents are stored."""
    plain = unicodedata.normalize("NFC", name)
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", plain.casefold()))], plain


def listed(names: Iterable[str], most: int = 20) -> str:
    """The first `most` of `names` in natural order, for a message."""
    names = sorted(names, key=natural_key)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _visible(folder: Path) -> list[Path]:
    entries = (path for path in folder.iterdir() if not path.name.startswith("."))
    entries = (path for path in entries if not (path.name.startswith(("__", "@")) and path.is_dir()))
    return sorted(entries, key=lambda path: (natural_key(path.stem if path.is_file() else path.name), path.name))


def subfolders(folder: Path) -> list[Path]:
    """The folders in `folder` in natural order, without those that operating systems add."""
    return [path for path in _visible(folder) if path.is_dir()]


def names_of(folders: Sequence[Path]) -> dict[Path, str]:
    """Each folder's name as text. Two that would be taken for one person or class are refused."""
    found: dict[str, Path] = {}
    for folder in folders:
        if (other := found.setdefault(readable_name(folder.name), folder)) != folder:
            problem = f"its name and that of {other.name!a} differ only in how their letters are stored"
            raise check.fail(str(folder), f"{problem}. Rename one of them, or merge the two.")
    return {folder: name for name, folder in found.items()}


def picture_files(folder: Path) -> list[Path]:
    """The pictures in `folder` in natural order. Other files are passed over."""
    return [
        path for path in _visible(folder) if path.suffix.lower() in PICTURE_SUFFIXES | _UNREADABLE and path.is_file()
    ]


def _folders_within(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() not in visited:  # a link may lead back
        visited.add(folder.resolve())
        yield folder
        for inner in subfolders(folder):
            yield from _folders_within(inner, visited)


def pictures_within(folder: Path) -> list[Path]:
    """The pictures in `folder` at any depth."""
    return [path for own in _folders_within(folder, set()) for path in picture_files(own)]


def pictures_under(given: Sequence[Path]) -> list[Path]:
    """The files that are named, and the pictures in the folders that are, at any depth. Each comes once."""
    files = []
    for path in (path.expanduser() for path in given):
        if not path.exists():
            raise check.fail(str(path), "no such file or folder.")
        found = pictures_within(path) if path.is_dir() else [path]
        if not found:
            raise check.fail(str(path), "there are no pictures in this folder. Name any other kind of file itself.")
        files += found
    return list(dict.fromkeys(files))


def passed_over(root: Path, used: Collection[Path]) -> list[str]:
    """Notes on the files under `root` that were not `used`. Hidden ones are not counted."""
    pictures, others, visited = [], Counter[str](), set[Path]()
    for folder in _folders_within(root, visited):
        for path in (path for path in _visible(folder) if path not in used and not path.is_dir()):
            if path.suffix.lower() in PICTURE_SUFFIXES | _UNREADABLE or not path.exists():
                pictures.append(path.relative_to(root).as_posix())
            elif path.name.casefold() not in ("thumbs.db", "desktop.ini"):
                others[path.suffix.lower() or "with no suffix"] += 1
    notes = []
    if pictures:
        some = ", ".join(pictures[:3]) + " ..." * (len(pictures) > 3)
        notes.append(
            f"Pictures that lie outside the folders that were read, or are broken links: {len(pictures):,} ({some})."
        )
    if others:
        kinds = ", ".join(f"{count:,} {suffix}" for suffix, count in others.most_common(8))
        notes.append(f"Files that are not pictures, passed over: {kinds}.")
    return notes


def _upright(image: Image.Image, pixels: np.ndarray) -> np.ndarray:
    """`pixels` (channels, height, width), turned as the EXIF tag says. Pillow has turned a TIFF already."""
    try:
        orientation = image.getexif().get(_ORIENTATION, 1)
    except Exception:  # an unreadable tag says nothing, and Pillow has many errors for one
        return pixels
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(1, 2)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[:, ::-1]
    return pixels[:, :, ::-1] if orientation in (2, 3, 6, 7) else pixels


def _deep_colour(path: PathLike, image: ImageFile.ImageFile) -> np.ndarray | None:
    """The 16 bits of a colour PNG, of which Pillow keeps 8. Call it before the image is loaded."""
    if image.mode not in ("RGB", "RGBA") or not any(";16" in str(tile[3]) for tile in image.tile):
        return None
    if image.format != "PNG":
        check.warn(str(path), "it has 16 bits a colour, of which 8 were read. As a PNG it would keep all")
        return None
    from torchvision.io import decode_png

    values = decode_png(torch.from_numpy(np.fromfile(path, np.uint8))).numpy() / np.float32(65535)
    return values if len(values) % 2 else values[:-1] * values[-1] + (1 - values[-1])


@contextmanager
def noting_failure(path: Path, reasons: dict[Path, str]) -> Iterator[None]:
    """Around the work on one file of many. If it cannot be used, the reason goes into `reasons`."""
    try:
        yield
    except check.InputError as error:
        reasons[path] = str(error).removeprefix(f"{path}: ")
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        reasons[path] = "it is too large for the memory that is free. Scale it down."


def skipped_note(reasons: dict[Path, str]) -> str:
    """The first few of them, for a report."""
    return "Pictures that were skipped: " + listed((f"{path} ({why.rstrip('.')})" for path, why in reasons.items()), 10)


def read_pixels(path: PathLike) -> np.ndarray:
    """(channels, height, width) as bytes; or as floats, with 16 bits scaled to 1 and floats as they were stored."""
    name = str(path)
    if not Path(path).is_file():
        raise check.fail(name, "no such file.")
    too_large = f"the picture is larger than the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down."
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")
            with Image.open(path) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                if image.format != "MPO" and getattr(image, "is_animated", False):
                    check.warn(name, "it has several frames, and only the first was read")
                deep = _deep_colour(path, image)
                image.load()
                pixels = _upright(image, values_of(image) if deep is None else deep)
    except Image.DecompressionBombError:
        raise check.fail(name, too_large) from None
    except (MemoryError, Warning):
        raise
    except PermissionError:
        raise check.fail(name, "you have no permission to read this picture.") from None
    except Exception as error:  # each of Pillow's formats has its own
        refuse_stand_in(Path(path))
        if Path(path).suffix.lower() in _UNREADABLE:
            raise check.fail(name, "HEIC pictures cannot be read. Export it as JPEG or PNG.") from None
        raise check.fail(name, f"this picture is corrupt ({type(error).__name__}). Replace or remove it.") from None
    if pixels.dtype != np.uint8 and not np.isfinite(pixels).all():
        raise check.fail(name, "the picture holds a NaN or an infinity.")
    return np.array(pixels, order="C")


def read_image(path: PathLike, *, grey: bool = False) -> Tensor:
    """A picture as (channels, height, width) from 0 to 1, with 1 channel or 3, or always 1 with `grey`.

    It is turned upright by its EXIF tag, and transparency is shown against white. Values that are negative or
    too large, as in a TIFF of floats, are scaled into that range. A picture of more than 80 megapixels is refused
    before it is decoded.
    """
    pixels = from_0_to_1(read_pixels(path))
    return luminance(pixels)[None].clamp(0, 1) if grey and len(pixels) == 3 else pixels
