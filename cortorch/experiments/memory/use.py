"""``cortorch recognize`` and ``cortorch add-person``: using a trained memory on photos."""

from __future__ import annotations

import argparse
import csv
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from cortorch import _checks as check
from cortorch import checkpoint
from cortorch._files import check_output, inert, opened_atomically, write_atomically
from cortorch._progress import progress
from cortorch.data.photos import pictures_under, read_image
from cortorch.vision import FaceMemory, Sighting, find_faces
from cortorch.vision.alignment import face_frame

_UNKNOWN = "unknown"
_COLUMNS = ("photo", "face", "name", "confidence", "closest", "x", "y", "width", "height", "note")
_COLOURS = {True: "#009E73", False: "#D55E00"}  # by whether the face has a name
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
    parser.add_argument("--threshold", type=float, help="the least confidence for a name, in place of the run's")
    parser.add_argument("--overwrite", action="store_true", help="replace --out and the drawings if they are there")


def describe_add_person(parser: argparse.ArgumentParser) -> None:
    parser.description = "Teach a trained memory one more person. It needs none of the others' photos."
    parser.add_argument("run", type=Path, metavar="RUN", help=_RUN_HELP)
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("photos", type=Path, nargs="+", metavar="PHOTO", help="pictures of them alone, or folders")
    parser.add_argument("--out", type=Path, help="a new .safetensors file to write. The default is to change RUN.")
    parser.add_argument("--overwrite", action="store_true", help="replace --out if it is there")


def _open(run: Path) -> tuple[checkpoint.Checkpoint, FaceMemory]:
    saved = checkpoint.read(run.expanduser())
    if not isinstance(saved.module, FaceMemory):
        raise check.fail(str(run), f"it holds a {type(saved.module).__name__}. Give a run of `train memory`.")
    return saved, saved.module.eval()


def _readable(files: Sequence[Path], skipped: dict[Path, str]) -> Iterator[tuple[Path, Tensor]]:
    for path in progress(files, desc="photos", unit="photo", leave=False):
        try:
            yield path, read_image(path)
        except check.InputError as error:
            skipped[path] = str(error).removeprefix(f"{path}: ")


def _box(landmarks: Tensor, image: Tensor) -> tuple[int, int, int, int]:
    """Left, top, width and height, within the image."""
    bridge, step = (complex(value) for value in face_frame(landmarks))
    centre, half = bridge + 0.4j * step, 1.2 * abs(step)
    left, top = max(round(centre.real - half), 0), max(round(centre.imag - half), 0)
    right, bottom = min(round(centre.real + half), image.shape[2]), min(round(centre.imag + half), image.shape[1])
    return left, top, right - left, bottom - top


def _font(size: int) -> ImageFont.FreeTypeFont:
    from matplotlib import font_manager  # its font has the letters of most names

    return ImageFont.truetype(font_manager.findfont("DejaVu Sans"), size)


def _draw(image: Tensor, faces: Sequence[Sighting], path: Path) -> None:
    picture = Image.fromarray((255 * image.expand(3, -1, -1)).round().byte().permute(1, 2, 0).numpy())
    pen = ImageDraw.Draw(picture)
    for face in faces:
        left, top, width, height = _box(face.landmarks, image)
        colour, font = _COLOURS[face.person is not None], _font(max(width // 8, 10))
        pen.rectangle((left, top, left + width, top + height), outline=colour, width=max(width // 60, 1))
        text = f"{face.person or _UNKNOWN} {face.confidence:.2f}"
        corner = (left, min(top + height, picture.height - font.size - 2))
        pen.rectangle(pen.textbbox(corner, text, font), fill=colour)
        pen.text(corner, text, "white", font)
    with opened_atomically(path) as file:
        picture.save(file, "JPEG", quality=92)


def _drawings(files: Sequence[Path], folder: Path, overwrite: bool) -> dict[Path, Path]:
    """Where each photo is drawn. Photos of one name, from different folders, are numbered."""
    places, taken = {}, set[str]()
    for path in files:
        name, number = f"{path.stem}.faces.jpg", 1
        while name.casefold() in taken:
            number += 1
            name = f"{path.stem}-{number}.faces.jpg"
        taken.add(name.casefold())
        places[path] = folder / name
        if places[path].exists() and not overwrite:
            raise check.fail(str(places[path]), "it is there already. Choose another --draw, or give --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    return places


def _free_name() -> Path:
    path, number = Path("faces.csv"), 1
    while path.exists():
        number += 1
        path = Path(f"faces-{number}.csv")
    return path


def _row(path: Path, number: int, face: Sighting, image: Tensor) -> Row:
    named = {"name": face.person or _UNKNOWN, "confidence": round(face.confidence, 3), "closest": face.closest or ""}
    place = dict(zip(("x", "y", "width", "height"), _box(face.landmarks, image), strict=True))
    return {"photo": str(path), "face": number, **named, **place}


def _print_table(rows: Sequence[Row]) -> None:
    lines = [_COLUMNS, *([str(row.get(name, "")) for name in _COLUMNS] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        text = "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        print(text.encode(sys.stdout.encoding or "utf-8", "backslashreplace").decode(sys.stdout.encoding or "utf-8"))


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
    if model.threshold is not None:
        return model.threshold
    advice = f"Give --threshold, or have one set by: cortorch train memory --out {options.run} --resume"
    check.warn(str(options.run), f"it has no threshold for strangers, so every face gets a name. {advice}")
    return -1.0


@torch.no_grad()
def recognize(options: argparse.Namespace) -> None:
    files, out = pictures_under(options.photos), (options.out or _free_name()).expanduser()
    check_output(out, ".csv", options.overwrite)
    model = _open(options.run)[1]
    threshold = _threshold(model, options)
    drawings = _drawings(files, options.draw.expanduser(), options.overwrite) if options.draw else {}
    found: dict[Path, list[Row]] = {}
    skipped: dict[Path, str] = {}
    for path, image in _readable(files, skipped):
        faces = model.identify(image, threshold=threshold)
        found[path] = [_row(path, number, face, image) for number, face in enumerate(faces, 1)]
        if drawings and faces:
            _draw(image, faces, drawings[path])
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


@torch.no_grad()
def add_person(options: argparse.Namespace) -> None:
    files, run = pictures_under(options.photos), options.run.expanduser()
    if options.out:
        check_output(options.out.expanduser(), ".safetensors", options.overwrite)
    saved, model = _open(run)
    views, skipped = [], dict[Path, str]()
    for path, image in _readable(files, skipped):
        faces = find_faces(image)
        if len(faces) == 1:
            views.append(model.imagine(image, faces[0]))
        else:
            skipped[path] = f"it shows {len(faces)} faces. Crop it to one." if len(faces) else "no face was found."
    if not views:
        raise check.fail(*next((str(path), reason) for path, reason in skipped.items()))
    for path, reason in skipped.items():
        print(f"cortorch: skipped {path}: {reason}", file=sys.stderr)
    persons, matches = model.match(torch.stack(views)[:, 0])
    model._add(options.name, torch.stack(views))
    if (best := int(persons[matches.argmax()])) >= 0 and float(matches.max()) > 2 * (model.threshold or 1):
        check.warn(options.name, f"these photos look much like {model.people[best]}, whom the memory knows already.")
    out = options.out.expanduser() if options.out else run / checkpoint.FILE_NAME if run.is_dir() else run
    checkpoint.write(out, saved)
    print(f"Added {model.people[-1]} from {len(views)} photos. It knows {len(model.people)} people: {out.resolve()}")
