"""``cortorch recognize``, ``add-person`` and ``remove-person``: using a trained memory on photos."""

from __future__ import annotations

import argparse
import csv
import io
import os
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from cortorch import checkpoint
from cortorch._util import checks as check
from cortorch._util.files import claimed_output, first_free, inert, opened_atomically, write_atomically
from cortorch._util.locks import locked
from cortorch._util.progress import progress
from cortorch.data.photos import noting_failure, pictures_under, read_image
from cortorch.plot._fonts import lettering
from cortorch.vision import FaceMemory, Sighting
from cortorch.vision.alignment import face_frame
from cortorch.vision.landmarks import only_face

_UNKNOWN = "unknown"
_COLUMNS = ("photo", "face", "name", "confidence", "closest", "x", "y", "width", "height", "note")
_COLOURS = {True: "#009E73", False: "#D55E00"}  # by whether the face has a name
_LONGEST_STEM = 230  # bytes. File systems allow a name 255.
_RUN_HELP = "a run of `train memory`, or a saved FaceMemory"

Row = dict[str, object]


def describe_recognize(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Name every face in the photos, or call it unknown. A face's place is a box in pixels of the upright photo: "
        "x and y are its top left corner. `closest` is whom the memory recalls, however poor the match."
    )
    parser.add_argument("run", type=Path, metavar="RUN", help=_RUN_HELP)
    parser.add_argument("photos", type=Path, nargs="+", metavar="PHOTO", help="pictures, or folders of them")
    parser.add_argument("--out", type=Path, help="the CSV. The default is faces.csv, or faces-2.csv ...")
    parser.add_argument("--draw", type=Path, metavar="DIR", help="write each photo there, with boxes and names on it")
    strictness = parser.add_mutually_exclusive_group()
    strictness.add_argument("--threshold", type=float, help="the least confidence for a name, in place of the run's")
    strictness.add_argument("--false-alarms", type=float, metavar="SHARE", help="of strangers that may get a name")
    parser.add_argument("--overwrite", action="store_true", help="replace --out and the drawings if they are there")


def describe_add_person(parser: argparse.ArgumentParser) -> None:
    parser.description = "Teach a trained memory a new person, or more photos of a known one. It needs no other photo."
    parser.add_argument("run", type=Path, metavar="RUN", help=_RUN_HELP)
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("photos", type=Path, nargs="+", metavar="PHOTO", help="pictures of them alone, or folders")
    _describe_output(parser)


def describe_remove_person(parser: argparse.ArgumentParser) -> None:
    parser.description = "Make a trained memory forget a person."
    parser.add_argument("run", type=Path, metavar="RUN", help=_RUN_HELP)
    parser.add_argument("name", metavar="NAME")
    _describe_output(parser)


def _describe_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, help="a new .safetensors file to write. The default is to change RUN.")
    parser.add_argument("--overwrite", action="store_true", help="replace --out if it is there")


def _open(run: Path) -> tuple[checkpoint.Checkpoint, FaceMemory]:
    saved = checkpoint.read(run.expanduser())
    if not isinstance(saved.module, FaceMemory):
        raise check.fail(str(run), f"it holds a {type(saved.module).__name__}. Give a run of `train memory`.")
    return saved, saved.module.eval()


def _each(files: Sequence[Path]) -> Iterable[Path]:
    return progress(files, desc="photos", unit="photo", leave=False)


def _shown_name(face: Sighting, people: Collection[str]) -> str:
    """A person who is called "unknown" must not pass for a stranger."""
    if face.person != _UNKNOWN:
        return _UNKNOWN if face.person is None else face.person
    name = face.person
    while name in people:
        name += " (known)"
    return name


def _box(landmarks: Tensor, image: Tensor) -> tuple[int, int, int, int]:
    """Left, top, width and height, within the image."""
    bridge, step = (complex(value) for value in face_frame(landmarks))
    centre, half = bridge + 0.4j * step, 1.2 * abs(step)
    left, top = max(round(centre.real - half), 0), max(round(centre.imag - half), 0)
    right, bottom = min(round(centre.real + half), image.shape[2]), min(round(centre.imag + half), image.shape[1])
    return left, top, right - left, bottom - top


def _draw(image: Tensor, faces: Sequence[Sighting], people: Collection[str], path: Path) -> None:
    picture = Image.fromarray((255 * image.expand(3, -1, -1)).round().byte().permute(1, 2, 0).numpy())
    pen = ImageDraw.Draw(picture)
    for face in faces:
        left, top, width, height = _box(face.landmarks, image)
        text, font_file = lettering(f"{_shown_name(face, people)} {face.confidence:.2f}")
        colour, font = _COLOURS[face.person is not None], ImageFont.truetype(str(font_file), max(width // 8, 10))
        pen.rectangle((left, top, left + width, top + height), outline=colour, width=max(width // 60, 1))
        corner = (left, min(top + height, picture.height - font.size - 2))
        pen.rectangle(pen.textbbox(corner, text, font), fill=colour)
        pen.text(corner, text, "white", font)
    with opened_atomically(path) as file:
        picture.save(file, "JPEG", quality=92)


def _drawings(files: Sequence[Path], folder: Path, overwrite: bool) -> dict[Path, Path]:
    """Where each photo is drawn. Photos of one name, from different folders, are numbered."""
    places, taken = {}, set[str]()
    for path in files:
        stem = os.fsencode(path.stem)[:_LONGEST_STEM].decode(errors="ignore")
        name, number = f"{stem}.faces.jpg", 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem}-{number}.faces.jpg"
        taken.add(name.casefold())
        places[path] = folder / name
        if places[path].exists() and not overwrite:
            raise check.fail(str(places[path]), "it is there already. Choose another --draw, or give --overwrite.")
    return places


def _row(path: Path, number: int, face: Sighting, name: str, image: Tensor) -> Row:
    named = {"name": name, "confidence": round(face.confidence, 3), "closest": face.closest or ""}
    place = dict(zip(("x", "y", "width", "height"), _box(face.landmarks, image), strict=True))
    return {"photo": str(path), "face": number, **named, **place}


def _print_table(rows: Sequence[Row]) -> None:
    lines = [_COLUMNS, *([str(row.get(name, "")) for name in _COLUMNS] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({name: inert(cell) if isinstance(cell, str) else cell for name, cell in row.items()})
    return text.getvalue()


def _threshold(model: FaceMemory, options: argparse.Namespace) -> float:
    if options.threshold is not None:
        return check.number("recognize", "--threshold", options.threshold, -1, 1)
    if options.false_alarms is not None:
        return model.threshold_for(options.false_alarms)
    if model.threshold is not None:
        return model.threshold
    advice = f"Give --threshold, or have one set by: cortorch train memory --out {options.run} --resume"
    check.warn(str(options.run), f"it has no threshold for strangers, so every face gets a name. {advice}")
    return -1.0


@torch.no_grad()
def recognize(options: argparse.Namespace) -> None:
    files, model = pictures_under(options.photos), _open(options.run)[1]
    threshold = _threshold(model, options)
    with ExitStack() as stack:
        if options.out:
            out = options.out.expanduser()
            stack.enter_context(claimed_output(out, ".csv", options.overwrite))
        else:
            out = stack.enter_context(first_free(Path("faces.csv"), lambda path: claimed_output(path, ".csv", False)))
        drawings = {}
        if options.draw:
            folder = options.draw.expanduser()
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder / "*.faces.jpg", wait=False))
            drawings = _drawings(files, folder, options.overwrite)
        _recognize(model, files, threshold, drawings, out)


def _recognize(model: FaceMemory, files: list[Path], threshold: float, drawings: dict[Path, Path], out: Path) -> None:
    found: dict[Path, list[Row]] = {}
    skipped: dict[Path, str] = {}

    def look_at(path: Path) -> None:
        image = read_image(path)
        faces = model.identify(image, threshold=threshold)
        found[path] = [_row(path, k, face, _shown_name(face, model.people), image) for k, face in enumerate(faces, 1)]
        if drawings and faces:
            _draw(image, faces, model.people, drawings[path])

    for path in _each(files):
        with noting_failure(path, skipped):
            look_at(path)
        if path in found and path in skipped:
            check.warn(str(path), f"it was not drawn, because {skipped[path]}")
    if not found:
        raise check.fail(*next((str(path), reason) for path, reason in skipped.items()))
    rows: list[Row] = []
    for path in files:
        rows += found.get(path) or [{"photo": str(path), "note": skipped.get(path, "no face was found.")}]
    write_atomically(out, _csv(rows))
    _print_table(rows)
    names = [row["name"] for row in rows if "name" in row]
    print(
        f"{len(names):,} faces in {len(files):,} photos. Unknown, at a threshold of {threshold:.3f}: "
        f"{names.count(_UNKNOWN):,}. Photos skipped: {len(rows) - len(names):,}. Table: {out.resolve()}"
    )


def _views(model: FaceMemory, files: list[Path]) -> Tensor:
    """(photos, views, points, 40) of the photos that show one face."""
    views, skipped = [], dict[Path, str]()
    for path in _each(files):
        with noting_failure(path, skipped):
            image = read_image(path)
            views.append(model.imagine(image, only_face(str(path), image)))
    if not views:
        raise check.fail(*next((str(path), reason) for path, reason in skipped.items()))
    for path, reason in skipped.items():
        print(f"cortorch: skipped {path}: {reason}", file=sys.stderr)
    return torch.stack(views)


@contextmanager
def _changed(options: argparse.Namespace) -> Iterator[FaceMemory]:
    """The run's memory, which is then written back, or to --out."""
    out = options.out.expanduser() if options.out else checkpoint.target_of(options.run.expanduser())
    with claimed_output(out, ".safetensors", options.overwrite) if options.out else locked(out):
        saved, model = _open(options.run)
        yield model
        checkpoint.write(out, saved)
    print(f"It knows {len(model.people)} people: {out.resolve()}")


@torch.no_grad()
def add_person(options: argparse.Namespace) -> None:
    files = pictures_under(options.photos)
    views = _views(_open(options.run)[1], files)  # before the lock, because this is what takes time
    with _changed(options) as model:
        name = model._checked_name(options.name)
        is_known, (persons, matches) = name in model.people, model.match(model._as_seen(views))
        closest = {model.people[k] for k in persons[matches > 2 * (model.threshold or 1)].tolist() if k >= 0}
        model._add(name, views)
        photos = f"{len(views)} photo{'s' * (len(views) > 1)}"
        print(f"Added {photos} to {name}, whom it knew already." if is_known else f"Added {name} from {photos}.")
    if others := sorted(closest - {name}):
        check.warn(name, f"these photos look much like {' and '.join(others)}, whom the memory knows already.")


@torch.no_grad()
def remove_person(options: argparse.Namespace) -> None:
    with _changed(options) as model:
        model.remove_person(options.name)
        print(f"Removed {options.name}. The run's report and figures may still show them.")
