"""Photos of faces, sorted by person and view, and their landmarks."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import on_the_host
from cortorch._util.files import PathLike, readable_name
from cortorch._util.random import Seed, as_generator
from cortorch.data._cells import tidy
from cortorch.data._headings import key_of, parse
from cortorch.data.photos import names_of, natural_key, pictures_within, read_image, subfolders
from cortorch.data.table_files import find_table
from cortorch.data.tables import places_of

FolderLayout = Literal["by-person", "by-view"]
_IMAGE_NAMES = ("image", "file", "filename", "path", "photo", "image_name", "picture", "image_id", "image_path")
_LANDMARK_NAMES = ("landmark", "name", "point")


class Photo(NamedTuple):
    """One view of one person: a file, or pixels that are already here."""

    person: str
    view: str
    source: Path | Tensor
    landmarks: Tensor | None = None

    def read(self) -> Tensor:
        """(1, height, width), from 0 to 1."""
        return self.source if isinstance(self.source, Tensor) else read_image(self.source, grey=True)


def list_photos(folder: PathLike, layout: FolderLayout = "by-person") -> list[Photo]:
    """The photos under `folder`, by person and then by view, both in natural order.

    "by-person" has a folder for each person. "by-view" has a folder for each view, in which a file's
    name is the person's.
    """
    root = Path(folder).expanduser()
    check.choice(str(folder), "layout", layout, ("by-person", "by-view"))
    if not root.is_dir():
        raise check.fail(str(folder), "no such folder.")
    if not (groups := subfolders(root)):
        raise check.fail(str(folder), f"it has no folders. Put the photos in one folder for each {layout[3:]}.")
    photos = []
    for group, own_name in names_of(groups).items():
        if not (files := pictures_within(group)):
            raise check.fail(str(group), "this folder is empty of photos. Add some, or remove it.")
        for number, path in enumerate(files, 1):
            names = (own_name, f"view {number}") if layout == "by-person" else (readable_name(path.stem), own_name)
            photos.append(Photo(*names, path))
    return sorted(photos, key=lambda photo: natural_key(photo.person))


def _spellings(name: str) -> list[str]:
    """A path and its ever shorter endings, without case or extension."""
    parts = PurePosixPath(unicodedata.normalize("NFC", name).replace("\\", "/").casefold())
    plain = (parts.with_suffix("") if parts.suffix[1:].isalpha() else parts).parts
    return ["/".join(plain[first:]) for first in range(len(plain))]


def read_landmarks(path: PathLike, files: Sequence[Path], names: Sequence[str]) -> dict[Path, Tensor]:
    """The landmarks (names, 2) that a CSV gives for some of `files`. Those that it leaves out are NaN.

    It has a row for each photo (``image``, then NAME_x and NAME_y), or a row for each landmark
    (``image``, ``landmark``, ``x``, ``y``). ``image`` is enough of a photo's path to tell it from the others.
    """
    owner = str(path)
    axes = [f"{name}_{axis}" for name in names for axis in "xy"]
    forms: list[list[tuple[str, ...]]] = [[(axis,) for axis in axes[:4]], [_LANDMARK_NAMES, ("x",), ("y",)]]

    def is_header(cells: list[str]) -> bool:
        return any(all(places_of(cells, own) for own in (_IMAGE_NAMES, *form)) for form in forms)

    if not (table := find_table(path, is_header)):
        wanted = f"image, {', '.join(axes[:4])} ...; or image, landmark, x, y"
        raise check.fail(owner, f"no column for the image or the eyes. Its header must name: {wanted}.")

    def pixels(axis: str) -> np.ndarray:
        if (place := table.first([axis])) is None:
            return np.full(len(table.lines), np.nan)
        if (unit := parse(table.headings[place], [key_of(axis)]).unit) not in (None, "px"):
            raise check.fail(owner, f"{table.headings[place]!r} is in {unit}. Landmarks must be in pixels.")
        return table.numbers(place, axis, gaps=True)

    if table.find(axes[:1]):
        wide = np.stack([pixels(axis) for axis in axes], 1)
        entries = [(row, k, point) for row, points in enumerate(wide) for k, point in enumerate(points.reshape(-1, 2))]
    else:
        spelled = {key_of(name): name for name in names}
        given = table.names(table.find(_LANDMARK_NAMES)[0], "landmark").each()
        which = [names.index(check.choice(owner, "landmark", spelled.get(key_of(name), name), names)) for name in given]
        entries = list(zip(range(len(which)), which, np.stack([pixels("x"), pixels("y")], 1), strict=True))
    images = [tidy(cell) for cell in table.columns[table.find(_IMAGE_NAMES)[0]]]
    known = defaultdict(list)
    for file in files:
        for spelling in _spellings(file.absolute().as_posix()):
            known[spelling].append(file)
    marks: dict[Path, Tensor] = {}
    for row, k, point in entries:
        image, line = images[row], table.lines[row]
        spellings = _spellings(image or "?")
        matches = next((known[s] for s in spellings[: max(len(spellings) - 1, 1)] if s in known), [])
        if len(matches) != 1:
            problem = f"could be {len(matches)} photos. Give its folder too" if matches else "is not among the photos"
            raise check.fail(owner, f"line {line}: {image!r} {problem}.")
        own = marks.setdefault(matches[0], torch.full((len(names), 2), torch.nan))
        if own[k].isfinite().all():
            raise check.fail(owner, f"line {line}: {image!r} has its {names[k]} twice.")
        own[k] = torch.from_numpy(point) if np.isfinite(point).all() else torch.nan
    for file, own in marks.items():
        if not own[:2].isfinite().all():
            raise check.fail(owner, f"{file.name} needs at least {names[0]} and {names[1]}.")
    return marks


def olivetti_faces() -> list[Photo]:
    """The ORL faces as scikit-learn fetches them: cut to 64 × 64, with the eyes in one place."""
    from sklearn.datasets import fetch_olivetti_faces

    try:
        data = fetch_olivetti_faces()
    except OSError:
        raise check.fail(
            "olivetti", "it is not in scikit-learn's cache and the download failed. Give a folder of photos."
        ) from None
    marks = torch.tensor([[17.0, 16], [46, 16], [31.5, 16], [31.5, 38], [20, 50], [43, 50]])
    return [
        Photo(f"s{person + 1}", f"view {(data.target[:i] == person).sum() + 1}", torch.tensor(image)[None], marks)
        for i, (person, image) in enumerate(zip(data.target, data.images, strict=True))
    ]


@on_the_host
def generate_faces(people: int = 40, views: int = 3, *, generator: Seed = None) -> list[Photo]:
    """Drawn faces of nobody, 128 pixels square, with their landmarks.

    A person has their own features and skin texture. Views after the first shift, tilt, smile and dim.
    """
    generator = as_generator(generator)
    check.fits(
        "generate_faces",
        f"{people:,} people",
        2**16 * check.count("generate_faces", "people", people) * check.count("generate_faces", "views", views),
    )
    axis = torch.arange(128.0)
    pixels, photos = torch.complex(axis.expand(128, 128), axis[:, None].expand(128, 128)), []
    for person in range(people):
        own, texture = torch.rand(12, generator=generator).tolist(), torch.randn(1, 1, 24, 24, generator=generator)
        for view in range(views):
            change = (torch.randn(5, generator=generator) * (view > 0)).tolist()
            origin, step = complex(63.5 + 3 * change[0], 52 + 3 * change[1]), complex(34, 2 * change[2])
            nose, mouth, half = 0.6 + 0.2 * own[0], 1.0 + 0.2 * own[1], 0.3 + 0.15 * own[2]
            at, smile = (pixels - origin) / step, 0.1 * abs(change[3])

            def blob(x: Tensor, y: Tensor, width: float, height: float) -> Tensor:
                return (6 * (1 - (x / width) ** 2 - (y / height) ** 2)).sigmoid()

            x, y, side = at.real, at.imag, at.real.abs() - 0.5
            grain = torch.nn.functional.grid_sample(
                texture, torch.stack([x, y - 0.4], -1)[None] / 1.8, "bicubic", align_corners=False
            )[0, 0]
            face = (
                0.7
                + 0.04 * grain
                + 0.2 * blob(side, y, 0.17 + 0.1 * own[3], 0.07 + 0.06 * own[4])
                - 0.7 * blob(side, y, 0.07, 0.07)
            )
            face -= 0.4 * blob(side, y + 0.22 + 0.15 * own[5] + (own[6] - 0.5) * 0.6 * side, 0.28, 0.03 + 0.06 * own[7])
            face -= 0.3 * blob(x.abs() - 0.07 - 0.08 * own[8], y - nose, 0.08, 0.05)
            face -= 0.35 * blob(x, y - mouth + smile * ((x / half) ** 2 - 1), half, 0.04 + 0.08 * own[9])
            face *= 1 - 0.7 * (20 * (-0.6 - 0.4 * own[10] - y + 0.3 * x**2)).sigmoid()
            image = 0.2 + (face - 0.2) * blob(x, y - 0.3, 1.05 + 0.2 * own[11], 1.55)
            image = image * (1 - 0.15 * abs(change[4])) + 0.01 * torch.randn(128, 128, generator=generator)
            marks = origin + step * torch.tensor([-0.5, 0.5, 0, nose * 1j, -half + mouth * 1j, half + mouth * 1j])
            photos.append(
                Photo(f"generated {person + 1}", f"view {view + 1}", image.clamp(0, 1)[None], torch.view_as_real(marks))
            )
    return photos
