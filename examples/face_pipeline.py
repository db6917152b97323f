"""One module from a photo of a face to Gabor jets, to layer 4, to gamma columns. It learns without labels.

python examples/face_pipeline.py [FOLDER] [--device cuda]    a folder for each person; without one, faces are generated
"""

import argparse

import torch
from sklearn.linear_model import RidgeClassifier
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import cortorch
from cortorch.circuits import GammaLayer
from cortorch.data import generate_faces, list_photos
from cortorch.vision import GaborJets, Layer4Conv2d, align_face, find_landmarks


class Places(nn.Module):
    """Maps (batch, features, height, width) as the points (batch, 36, features) of a grid, less their running mean."""

    mean: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(36, features))

    def forward(self, maps: Tensor) -> Tensor:
        points = nn.functional.adaptive_avg_pool2d(maps[..., 4:28, 4:28], 6).flatten(2).mT
        if self.training:
            self.mean.lerp_(points.mean(0), 0.1)
        return points - self.mean


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?")
parser.add_argument("--device", default="cpu")
options = parser.parse_args()

torch.manual_seed(0)
photos = list_photos(options.folder) if options.folder else generate_faces(10, 4, generator=0)
names, aligned, shown = list(dict.fromkeys(photo.person for photo in photos)), [], []
for photo in photos:
    try:
        points = find_landmarks(photo.read()) if photo.landmarks is None else photo.landmarks
        aligned.append(align_face(photo.read(), points)[0])
        shown.append(names.index(photo.person))
    except cortorch.InputError as error:  # it cannot be read, or shows no face
        print(f"skipped {photo.source}: {error}")
faces, person = torch.stack(aligned), torch.tensor(shown)
view = torch.tensor([shown[:k].count(own) for k, own in enumerate(shown)])
known = view < (person.bincount()[person] + 1) // 2  # each person's first half

columns = GammaLayer(36, 64, 24, synapse=lambda *sizes: cortorch.nn.BidirectionalSynapse(*sizes, rate=5e-3))
model = nn.Sequential(GaborJets(stride=4), Layer4Conv2d(40, 64, 1), Places(64), columns).to(options.device)
loader = DataLoader(TensorDataset(faces[known]), batch_size=20, shuffle=True)
for epoch in range(epochs := max(800 // int(known.sum()), 15)):
    model[1].train(epoch < epochs // 3)  # the columns need a code that stands still
    for (batch,) in loader:
        model(batch.to(options.device))
cortorch.check(model)
for column in columns.columns.values():
    column.competition = 0.3  # so that the runners-up answer too


def read_out(module: nn.Module) -> tuple[Tensor, float]:
    """Whom a linear read-out of the module sees in the other photos, and the share that it gets right."""
    codes = torch.cat([module.eval()(batch.to(options.device)).flatten(1).cpu() for batch in faces.split(50)])
    codes = nn.functional.normalize(codes - codes[known].mean(0))
    seen = torch.tensor(RidgeClassifier(0.1).fit(codes[known], person[known]).predict(codes[~known]))
    return seen, float((seen == person[~known]).float().mean())


(seen, accuracy), (_, on_jets) = read_out(model), read_out(nn.Sequential(model[0], Places(40).to(options.device)))
print(f"a linear read-out names {accuracy:.1%} of the other photos from the columns, and {on_jets:.1%} from the jets")
counts = torch.bincount(len(names) * seen + person[~known], minlength=len(names) ** 2).view(len(names), -1)
cortorch.plot.matrices({"": counts}, "Read-out", "person", "named as", "photos").savefig("face_pipeline.png")
