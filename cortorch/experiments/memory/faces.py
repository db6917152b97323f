"""From a config's ``--data`` to aligned faces."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.progress import progress
from cortorch.data.faces import Photo, generate_faces, list_photos, olivetti_faces, read_landmarks
from cortorch.data.photos import listed, natural_key, noting_failure, passed_over, skipped_note
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.vision import LANDMARKS, align_face
from cortorch.vision.alignment import TYPICAL_FACE, face_frame, to_complex
from cortorch.vision.face_memory import EYE_DISTANCE, SIZE
from cortorch.vision.landmarks import only_face

_NO_FACE = torch.full((len(LANDMARKS), 2), torch.nan, device="cpu")


def gather_photos(config: MemoryConfig) -> tuple[list[Photo], list[str]]:
    """The photos of the chosen people, and what the user should know about them."""
    data, landmarks, skip, people = config.data, config.landmarks, config.skip, config.people
    notes = []
    if not data:
        photos = generate_faces(skip + (people or 40), max(3, config.train_views + 1), generator=0)
        notes.append("These faces are generated drawings, not photos. Give --data FOLDER to train on real ones.")
    elif data.lower() == "olivetti" and not Path(data).exists():
        photos = olivetti_faces()
    else:
        photos = list_photos(data, config.layout)
        notes += passed_over(Path(data).expanduser(), {p.source for p in photos if isinstance(p.source, Path)})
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


class Faces(NamedTuple):
    """Aligned photos, by person and then by view."""

    people: list[str]
    person: Tensor
    views: list[str]
    images: Tensor
    landmarks: Tensor
    notes: list[str]
    found: Tensor  #: (photos, 6, 2) the landmarks in every photo, skipped ones included, where they are NaN
    skipped: dict[Path, str]  #: the photos that cannot be read or do not show one face, with the reason

    def summary(self, views: int) -> str:
        learned = int(self.trained(views).sum())
        return f"{len(self.person):,} photos of {len(self.people):,} people, of which {learned:,} are learned from."

    def trained(self, views: int) -> Tensor:
        """Which photos are among their person's first `views`."""
        return torch.arange(len(self.person)) - torch.searchsorted(self.person, self.person) < views


def _name(photo: Photo) -> str:
    return str(photo.source) if isinstance(photo.source, Path) else photo.person


def load_faces(config: MemoryConfig, found: Tensor | None = None) -> Faces:
    """`found` is from an earlier start of the same run, and saves the search."""
    photos, notes = gather_photos(config)
    if found is not None and found.shape != (len(photos), len(LANDMARKS), 2):
        found = None
    marks, usable, aligned, skipped = [], [], [], dict[Path, str]()
    for index, photo in enumerate(progress(photos, desc="faces", unit="photo", leave=False)):
        path, image = Path(_name(photo)), None
        with noting_failure(path, skipped):
            image = photo.read()
        marks.append(_NO_FACE if found is None else found[index])
        if image is None:
            continue
        if found is None and photo.landmarks is not None:  # a mistake in these is the user's to mend
            marks[-1] = _complete(_name(photo), image, photo.landmarks)
        with noting_failure(path, skipped):
            if found is None and photo.landmarks is None:
                marks[-1] = only_face(str(path), image)
            if marks[-1].isnan().any():
                raise check.fail(str(path), "no face was found in it, or several.")
            aligned.append(align_face(image, marks[-1], EYE_DISTANCE, SIZE))
            usable.append(photo)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(photo.person for photo in usable))}
    if lost := [photo for photo in photos if photo.person not in numbers]:
        people, reason = listed({photo.person for photo in lost}, 10), skipped[Path(_name(lost[0]))]
        advice = "Add a photo, remove the person, or give the eyes with --landmarks."
        raise check.fail(listed(map(_name, lost), 10), f"{reason.rstrip('.')}, so {people} has no photo. {advice}")
    if skipped:
        notes.append(f"{skipped_note(skipped)}.")
    person = torch.tensor([numbers[photo.person] for photo in usable])
    images, landmarks = (torch.stack(field) for field in zip(*aligned, strict=True))
    views = [photo.view for photo in usable]
    return Faces(list(numbers), person, views, images, landmarks, notes, torch.stack(marks), skipped)


def by_view(faces: Faces, trained: Tensor, wrong: Tensor) -> dict[str, Tensor]:
    """Which recalls were `wrong`, for the `trained` photos together and for each unseen view."""
    views = ["trained" if seen else view for seen, view in zip(trained.tolist(), faces.views, strict=True)]
    order = ["trained", *sorted(set(views) - {"trained"}, key=natural_key)]
    return {name: wrong[[view == name for view in views]] for name in order}
