"""Train a visual memory gradually. Copy this and change it. It takes configs/memory*.toml; see --help."""

import functools
import math
from typing import Literal

import torch

import cortorch
from cortorch.data import Photo
from cortorch.training import Job, main
from cortorch.vision import FaceMemory, find_faces


@functools.cache  # the runs of a sweep share what it has found
def photos_in(data: str) -> list[Photo]:
    photos = []
    for photo in cortorch.data.list_photos(data) if data else cortorch.data.generate_faces(10, generator=0):
        try:
            faces = find_faces(photo.read()) if photo.landmarks is None else [photo.landmarks]
            if len(faces) != 1:
                raise cortorch.InputError(f"it shows {len(faces)} faces.")
            photos.append(photo._replace(landmarks=faces[0]))
        except cortorch.InputError as error:  # that, or it cannot be read
            print(f"skipped {photo.source}: {error}")
    return photos


def memory(
    data: str = "",
    cycles: int = 0,
    window: int = 0,
    sleep: int = 500,
    points: int = 16,
    parts: int = 128,
    code: Literal["contrast", "raw"] = "contrast",
    imagine: bool = True,
    order: Literal["shuffled", "random"] = "shuffled",
    recurrent: bool = True,
    integrator: str = "coarse",
) -> Job:
    """A visual memory learns each person's first photo, and recalls the others.

    --data has a folder for each person. Without it, the faces are generated.
    """
    first = {photo.person: photo for photo in reversed(photos_in(data))}
    people = len(first)
    units = people * math.ceil(5 / people)  # a very small column picks no winner
    sizes = (points, 40 if code == "raw" else 80, min(units, parts), units)
    model = FaceMemory(cortorch.models.VisualMemory(*sizes, recurrent=recurrent, integrator=integrator), list(first))

    # Each photo is learned as the mean over imagined turns of the head, which is what makes recall tolerant.
    views = torch.stack([model.imagine(photo.read(), photo.landmarks) for photo in first.values()])
    views, damping = views if imagine else views[:, :1], 0.25 + 10 / people
    model.calibrate(views.flatten(0, 1), damping)
    inputs, rounds = model.encode(model.pool(views)), max(window // (8 * people), 2)

    def turns(index: int) -> tuple[torch.Tensor, torch.Tensor]:
        shuffled = torch.cat([torch.randperm(people) for _ in range(rounds)])
        person = shuffled if order == "shuffled" else torch.randint_like(shuffled, people)
        return inputs[person], person

    def step(batch: tuple[torch.Tensor, torch.Tensor], index: int) -> dict:
        model.label(model.memory.run(batch[0]), batch[1])  # the names never teach
        return {"winner_activity": model.usual}

    def finish() -> None:
        model.memory.sleep(sleep)
        model.set_threshold(views.to(model.mean), torch.arange(people), damping)

    def evaluate() -> dict:
        unseen = [photo for photo in photos_in(data) if photo is not first[photo.person]]
        wrong = [model.recognize(photo.read(), photo.landmarks).person != photo.person for photo in unseen]
        return {"unseen_error": torch.tensor(wrong).float().mean()}

    updates = math.ceil((cycles or max(128 * people, 5000)) / (rounds * people))
    return Job(model, turns, updates=updates, step=step, finish=finish, evaluate=evaluate)


if __name__ == "__main__":
    main(memory, copy_to="memory.safetensors")
