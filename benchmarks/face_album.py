"""The face album's tables in docs/memory.md: its error by the number of photos, strangers, and growth.

    python benchmarks/face_album.py --data orl_faces [--layout by-view]

Split 0 learns each person's first photos. The others draw them at random. A quarter of the people play strangers.
"""

from __future__ import annotations

import torch
from _measure import arguments, seconds
from torch import Tensor

from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.faces import load_faces
from cortorch.experiments.report import spread
from cortorch.vision import FaceAlbum
from cortorch.vision._face_code import correlations
from cortorch.vision._turning import TURNS
from cortorch.vision.face_album import photo_reader

options = arguments(__doc__, data="", layout="by-person", splits=4, most_photos=5, founders=10)
faces, reader = load_faces(MemoryConfig(data=options.data, layout=options.layout)), photo_reader()
views = torch.stack([reader._imagine(*photo) for photo in zip(faces.images, faces.landmarks, strict=True)])
people, jets = len(faces.people), reader.pool(views[:, : len(TURNS)])


def split(number: int) -> tuple[Tensor, Tensor]:
    """Each photo's person, and its place among that person's photos."""
    generator = torch.manual_seed(number)
    person = torch.randperm(people, generator=generator)[faces.person] if number else faces.person
    order = faces.person + torch.rand(len(jets), generator=generator) * 0.9 if number else torch.arange(len(jets))
    return person, order.argsort().argsort() - torch.searchsorted(faces.person, faces.person)


def album(person: Tensor, learned: Tensor) -> FaceAlbum:
    return FaceAlbum([str(k) for k in range(int(person[learned].max()) + 1)], views[learned], person[learned])


def percent(which: Tensor) -> float:
    return 100 * float(which.float().mean())


def measures(number: int, photos: int) -> list[float]:
    person, place = split(number)
    learned, known = place < photos, person < people * 3 // 4
    model = album(person, learned)
    nearest = correlations(model.encode(jets[~learned]), model.encode(jets[learned])).argmax(1)
    errors = [answers != person[~learned] for answers in (model.match(jets[~learned])[0], person[learned][nearest])]
    model = album(person, learned & known)
    answers, confidence = model.match(jets)
    is_named = confidence >= model.threshold
    return list(map(percent, [*errors, (is_named & (answers == person))[known & ~learned], ~is_named[~known]]))


print("In %: split 0, and then the mean and the standard deviation over all splits.")
print("| Photos | Error | Nearest photo | Known people named | Strangers turned away |")
for photos in range(1, min(options.most_photos, int(faces.person.bincount().max()) - 1) + 1):
    columns = zip(*(measures(number, photos) for number in range(options.splits)), strict=True)
    print(f"| {photos} |", *(f"{own[0]:.1f} ({spread(own, 1)}) |" for own in columns), flush=True)

person, place = split(0)
whole, grown = album(person, place == 0), album(person, (place == 0) & (person < options.founders))
took = [
    seconds(lambda k=k: grown._add(str(k), views[(place == 0) & (person == k)]))
    for k in range(options.founders, people)
]
for name, model in ((f"all {people} at once", whole), (f"{options.founders}, and the others one by one", grown)):
    print(f"{name}: {percent(model.match(jets[place > 0])[0] != person[place > 0]):.1f}% error")
print(f"The last addition took {took[-1]:.1f} s.")
