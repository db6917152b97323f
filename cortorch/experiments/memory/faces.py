"""From a config's ``--data`` to photos with landmarks."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._progress import progress
from cortorch.data.faces import FolderLayout, Photo, generate_faces, list_photos, olivetti_faces, read_landmarks
from cortorch.vision import LANDMARKS, find_landmarks
from cortorch.vision.alignment import TYPICAL_FACE, face_frame, to_complex


def gather_photos(
    data: str, layout: FolderLayout, landmarks: str, skip: int, people: int
) -> tuple[list[Photo], list[str]]:
    """The photos of the chosen people, and what the user should know about them."""
    notes = []
    if not data:
        photos = generate_faces(skip + (people or 40), generator=0)
        notes.append("These faces are generated drawings, not photos. Give --data FOLDER to train on real ones.")
    elif data.lower() == "olivetti" and not Path(data).exists():
        photos = olivetti_faces()
    else:
        photos = list_photos(data, layout)
    if landmarks:
        if not isinstance(photos[0].source, Path):
            raise check.fail("config", "--landmarks needs --data to be a folder of photos.")
        marks = read_landmarks(landmarks, [p.source for p in photos if isinstance(p.source, Path)], LANDMARKS)
        photos = [p._replace(landmarks=marks.get(p.source)) if isinstance(p.source, Path) else p for p in photos]
    everyone = list(dict.fromkeys(photo.person for photo in photos))
    if skip + people > len(everyone):
        raise check.fail(data, f"it has {len(everyone)} people, and --people and --skip ask for {skip + people}.")
    chosen = set(everyone[skip:][: people or None])
    if len(chosen) < 2:
        raise check.fail(
            data or "config", f"it takes two people to tell apart, and there is {len(chosen)}. Is --layout right?"
        )
    photos = [photo for photo in photos if photo.person in chosen]
    if landmarks and (unlisted := sum(photo.landmarks is None for photo in photos)):
        notes.append(f"Photos that are not in the landmark file, whose landmarks were found instead: {unlisted}.")
    return photos, notes


def _complete(name: str, image: Tensor, marks: Tensor) -> Tensor:
    """Given landmarks, checked, with those left out put where a typical face has them."""
    height, width = image.shape[1:]
    for landmark, (x, y) in zip(LANDMARKS, marks.tolist(), strict=True):
        if min(x, y) < -0.5 or x > width or y > height:
            raise check.fail(name, f"its {landmark} at ({x:g}, {y:g}) is outside the {width}x{height} image.")
    if (marks[0] - marks[1]).norm() < 2:
        raise check.fail(name, "its eyes are less than 2 pixels apart. Landmarks must be in pixels.")
    if marks[0, 0] > marks[1, 0]:  # left and right as the person sees them
        marks = marks[[1, 0, 2, 3, 5, 4]]
    origin, step = face_frame(marks)
    return torch.where(marks.isnan(), torch.view_as_real(origin + step * to_complex(torch.tensor(TYPICAL_FACE))), marks)


def with_landmarks(photos: list[Photo]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each photo's pixels and landmarks, one at a time. Every photo with no face is named at the end."""
    faceless = []
    for photo in progress(photos, desc="faces", unit="photo", leave=False):
        image = photo.read()
        if photo.landmarks is not None:
            yield (
                image,
                _complete(
                    str(photo.source) if isinstance(photo.source, Path) else photo.person, image, photo.landmarks
                ),
            )
            continue
        try:
            marks = find_landmarks(image)
        except check.InputError:
            faceless.append(str(photo.source))
        else:
            yield image, marks
    if faceless:
        names = ", ".join(faceless[:10]) + (f" and {len(faceless) - 10} more" if len(faceless) > 10 else "")
        raise check.fail(names, "no face was found. Remove the photo, or give its eyes with --landmarks.")
