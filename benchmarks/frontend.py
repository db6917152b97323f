"""Layer4Conv2d's time beside k-means coding and nn.Conv2d, and its memory."""

from __future__ import annotations

import copy
import tempfile

import torch
from _measure import arguments, peak_gb, race, show

from cortorch.data import load_images
from cortorch.experiments.frontend.controls import kmeans_code
from cortorch.vision import Layer4Conv2d

options = arguments(__doc__, data="/usr/share/datasets/fashion-mnist")
torch.set_num_threads(1)
images = (load_images(options.data).train_images[:10_000] / 255).to(options.device)
layer = Layer4Conv2d(images.shape[1], 64, 8, 2, device=options.device).fit(images, updates=150).eval()
slow, eager = copy.deepcopy(layer), copy.deepcopy(layer)
slow.column.duration, eager.column.backend = 50, "torch"
kmeans = kmeans_code(layer, layer.patches(images[:500]).flatten(0, 2), 0)
convolution = torch.nn.Conv2d(images.shape[1], 64, 8, 2, device=options.device)
batches = images.split(100 if options.device == "cpu" else 1000)
encoders = {"Layer4Conv2d": layer, "with 50 steps": slow, "on the torch back end": eager, "k-means coding": kmeans}
encoders["nn.Conv2d and ReLU"] = lambda x: convolution(x).relu_()
jobs = {
    name: lambda e=encode: [len(e(batch)) for batch in batches[: len(batches) // 10]]
    for name, encode in encoders.items()
}
times = race(jobs | {"ten times the images": lambda: [len(layer(batch)) for batch in batches]}, 7)
ours = times.pop("Layer4Conv2d")
show("Layer4Conv2d, 1,000 images, one thread", 1000 * ours, "ms")
for name, time in times.items():
    show(f"  {name}, over that", time / ours, "x")

if options.device == "cpu":
    setup = "layer = cortorch.vision.Layer4Conv2d(3, 64, 7, 2, 3); x = torch.rand(32, 3, 224, 224)\n"
    show("32 images of 224 x 224, frozen", peak_gb(setup + "layer.eval()(x)"), "GB")
    show("  while it learns", peak_gb(setup + "layer(x)"), "GB")
    show("  forward and backward, while it learns", peak_gb(setup + "layer(x.requires_grad_()).sum().backward()"), "GB")
    with tempfile.TemporaryDirectory() as folder:
        command = ["train", "frontend", "--data", options.data, "--out", folder]
        show(
            "cortorch train frontend, on the whole data set",
            peak_gb(f"from cortorch.cli import main; assert not main({command})"),
            "GB",
        )
