"""Train the first-layer weights that come with the package, on CIFAR-10's training images and without labels.

python tools/make_layer4_weights.py [DATA]    as for `cortorch train frontend --data`; the default is torchvision's
"""

import sys

import torch
from safetensors.torch import save_file

from cortorch.data import load_images
from cortorch.vision import Layer4Conv2d, Layer4Weights
from cortorch.vision.pretrained import FILE

UPDATES, BATCH = 400, 32

images = load_images(sys.argv[1] if sys.argv[1:] else "CIFAR10").train_images
tensors = {}
for weights in Layer4Weights:
    generator = torch.Generator().manual_seed(0)
    layer = Layer4Conv2d(*weights.value, stride=2, generator=generator)
    layer.fit(images[torch.randint(len(images), (BATCH,), generator=generator)] / 255 for _ in range(UPDATES))
    learned = {name: value for name, value in layer.state_dict().items() if ".statistics." not in name}
    tensors |= {f"{weights.name}/{name}": value.contiguous() for name, value in learned.items()}
save_file(tensors, FILE, {"data": "CIFAR-10 (Krizhevsky 2009), training images"})
print(f"{FILE.name}: {FILE.stat().st_size / 1000:.0f} kB")
