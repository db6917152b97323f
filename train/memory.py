"""Train a visual memory on each person's first photo, and recall the others. Copy this and change it."""

import argparse

import torch

import cortorch
from cortorch.vision import FaceMemory, find_landmarks

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", help="a folder for each person; without one, the faces are generated")
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
options = parser.parse_args()

torch.manual_seed(0)
photos = cortorch.data.list_photos(options.folder) if options.folder else cortorch.data.generate_faces(10, generator=0)
first = {photo.person: photo for photo in reversed(photos)}
memory = cortorch.models.VisualMemory(
    16, 80, min(len(first), 20), len(first), lateral_strength=0.1, top_down_strength=0.1, threshold_rate=3e-5
)
model = FaceMemory(memory, list(first))
device = cortorch.choose_device(options.device, model)
model.to(device)


def variants(photo: cortorch.data.Photo) -> torch.Tensor:
    """Jets at landmarks that stray a little, which is what makes recall tolerant."""
    image = photo.read()
    marks = find_landmarks(image) if photo.landmarks is None else photo.landmarks
    stray = 0.05 * (marks[0] - marks[1]).norm()
    return torch.stack([model.jets(image, marks + stray * torch.randn(6, 2)) for _ in range(24)])


jets = torch.stack([variants(photo) for photo in first.values()])  # (people, variants, points, 40)
model.calibrate(jets.flatten(0, 1))
for _ in range(3 * len(first)):
    person = torch.randint(len(first), (250,)).to(device)
    model.label(
        memory.run(model.encode(jets[person, torch.randint(24, (250,)).to(device)])), person
    )  # names never teach

unseen = [photo for photo in photos if photo is not first[photo.person]]
wrong = sum(model.recognize(photo.read(), photo.landmarks).person != photo.person for photo in unseen)
print(f"{wrong} of {len(unseen)} unseen views are recalled wrongly")
cortorch.save(model, "memory.safetensors")
