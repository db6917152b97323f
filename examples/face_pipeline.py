"""Gabor jets, then layer 4, then the visual memory, on faces.

python examples/face_pipeline.py [FOLDER]    a folder for each person; without one, the faces are generated
"""

import sys

import torch

import cortorch
from cortorch.data import generate_faces, list_photos
from cortorch.models import VisualMemory
from cortorch.vision import GaborJets, Layer4Conv2d, align_face, find_landmarks

PEOPLE = 10
torch.manual_seed(0)
photos = list_photos(sys.argv[1]) if sys.argv[1:] else generate_faces(PEOPLE, 4, generator=0)
names = list(dict.fromkeys(photo.person for photo in photos))[:PEOPLE]
aligned, shown = [], []
for photo in (photo for photo in photos if photo.person in names):
    try:
        points = find_landmarks(photo.read()) if photo.landmarks is None else photo.landmarks
        aligned.append(align_face(photo.read(), points)[0])
        shown.append(names.index(photo.person))
    except cortorch.InputError as error:  # it cannot be read, or shows no face
        print(f"skipped {photo.source}: {error}")
faces, person = torch.stack(aligned), torch.tensor(shown)
first = person.diff(prepend=torch.tensor([-1])) > 0  # each person's first view is the one to learn

gabor, layer4 = GaborJets(stride=4), Layer4Conv2d(40, 64, 1)
layer4.fit([gabor(faces[first])] * 100, show_progress=False).eval()


def regions(images: torch.Tensor) -> torch.Tensor:
    """Layer 4's output over a 4 x 4 grid on the face, as (batch, 16, 64)."""
    return torch.nn.functional.adaptive_avg_pool2d(layer4(gabor(images)[..., 6:26, 6:26]), 4).flatten(2).mT


shifted = torch.cat([regions(faces[first].roll((y, x), (2, 3))) for y in (-3, 0, 3) for x in (-3, 0, 3)])
training, testing = (
    torch.nn.functional.normalize((r - shifted.mean(0)).relu(), dim=2) for r in (shifted, regions(faces))
)
strengths = {"bottom_up_strength": 0.3, "lateral_strength": 0.1, "top_down_strength": 0.1}
memory = VisualMemory(16, 64, parts=len(names), identities=len(names), threshold_rate=3e-5, **strengths)
for _ in range(80):
    memory(training[torch.randperm(len(training))])

winners = memory.recall(testing).identity
error = float((winners != winners[first][person])[~first].float().mean())
distinct = len(winners[first].unique())
print(f"{distinct} of {len(names)} people have a unit of their own; {error:.1%} of unseen views call up another")
counts = torch.bincount(len(names) * winners + person, minlength=len(names) ** 2).view(len(names), -1)
cortorch.plot.matrices({"": counts}, "Recall", "person", "identity unit", "photos").savefig("face_pipeline.png")
