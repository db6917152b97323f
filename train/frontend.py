"""Train the layer-4 front end without labels, and read it out. Copy this and change it."""

import argparse

import torch
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cortorch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", help="as for `cortorch train frontend --data`; the default is digits")
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
options = parser.parse_args()

data = cortorch.data.load_images(options.data)
chosen = torch.randperm(len(data.train_images), generator=torch.Generator().manual_seed(0))[:10_000]  # in mixed order
train, test = (x / 255 if x.dtype == torch.uint8 else x for x in (data.train_images[chosen], data.test_images))

side = train.shape[2]
layer = cortorch.vision.Layer4Conv2d(train.shape[1], 64, min(8, side // 2), max(side // 14, 1), generator=0)
device = cortorch.choose_device(options.device, layer, batch=layer.patches(train[:256]).shape[:3].numel())
layer.to(device)
cortorch.freeze(layer.fit(train, epochs=max(6000 // len(train), 1)))
encoder = torch.nn.Sequential(layer, torch.nn.AdaptiveAvgPool2d(4), torch.nn.Flatten())
known, new = (torch.cat([encoder(batch.to(device)).cpu() for batch in x.split(256)]) for x in (train, test))

readout = make_pipeline(StandardScaler(), RidgeClassifierCV([1, 10, 100, 1000])).fit(known, data.train_labels[chosen])
accuracy = readout.score(new, data.test_labels)
print(f"test accuracy {accuracy:.1%}")
cortorch.plot.receptive_fields(layer.fields()).savefig("frontend.png")
cortorch.save(encoder, "frontend.safetensors")
