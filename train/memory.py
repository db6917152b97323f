"""Train a visual memory on each person's first photo, and recall the others. Copy this and change it."""

import argparse
import math

import torch

import cortorch
from cortorch.data import Photo
from cortorch.vision import FaceMemory, find_landmarks

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", help="a folder for each person; without one, the faces are generated")
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
options = parser.parse_args()

torch.manual_seed(0)
listed = cortorch.data.list_photos(options.folder) if options.folder else cortorch.data.generate_faces(10, generator=0)
photos = []
for photo in listed:
    try:
        landmarks = find_landmarks(photo.read()) if photo.landmarks is None else photo.landmarks
        photos.append(Photo(photo.person, photo.view, photo.source, landmarks))
    except cortorch.InputError as error:  # it cannot be read, or shows no face
        print(f"skipped {photo.source}: {error}")
first = {photo.person: photo for photo in reversed(photos)}
people = len(first)
units = people * math.ceil(5 / people)  # a very small column picks no winner
memory = cortorch.models.VisualMemory(16, 80, min(units, 128), units, integrator="coarse")
model = FaceMemory(memory, list(first))
device = cortorch.choose_device(options.device, model)
model.to(device)

# Each photo is learned as the mean over imagined turns of the head, which is what makes recall tolerant.
views = torch.stack([model.imagine(photo.read(), photo.landmarks) for photo in first.values()])
damping = 0.25 + 10 / people
model.calibrate(views.flatten(0, 1), damping)
inputs = model.encode(model.pool(views))
for _ in range(max(64, 2500 // people)):
    person = torch.cat([torch.randperm(people), torch.randperm(people)]).to(device)
    model.label(memory.run(inputs[person]), person)  # the names never teach
memory.sleep()
model.set_threshold(views, torch.arange(people), damping)

unseen = [photo for photo in photos if photo is not first[photo.person]]
wrong = sum(model.recognize(photo.read(), photo.landmarks).person != photo.person for photo in unseen)
print(f"{wrong} of {len(unseen)} unseen views are recalled wrongly")
cortorch.save(model, "memory.safetensors")
