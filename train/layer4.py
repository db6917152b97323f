"""Train the thesis's macrocolumn on touches of the skin. Copy this and change it."""

import argparse

import torch

import cortorch
from cortorch import analysis

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
options = parser.parse_args()

generator = torch.Generator().manual_seed(0)
skin = cortorch.data.Skin()
model = cortorch.models.Layer4Network(generator=generator)
device = cortorch.choose_device(options.device, model, batch=1000)
model.to(device)

for _ in range(200):
    model(skin.sample(1000, generator=generator).to(device))  # in training mode, one call is one update

model.eval()
stimuli, classes = skin.hidden_functions(1000, generator=generator)
omnipotency = analysis.omnipotency(model(stimuli.to(device)), classes)
correlation = analysis.mean_squared_correlation(model(skin.sample(1000, generator=generator).to(device)))
centres = analysis.field_centres(model.afferent.weight, skin.positions)
distance = analysis.neighbour_distance(centres, cortorch.functional.neighbours(model.positions))
print(f"omnipotency {omnipotency:.3f}, mean squared correlation {correlation:.3f}, neighbour distance {distance:.2f}")

cortorch.plot.honeycomb({"trained": centres}, model.positions).savefig("layer4.png")
cortorch.save(model, "layer4.safetensors")
