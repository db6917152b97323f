"""Train the first-layer weights that come with the package, on training images and without labels.

python tools/make_layer4_weights.py [DATA]            "DEFAULT": CIFAR-10, as for --data; the default is torchvision's
python tools/make_layer4_weights.py --photos FOLDER   "PHOTOS": TensorFlow's flower_photos, at 224 pixels
"""

import argparse

import torch
from safetensors.torch import save_file

from cortorch.data import load_images
from cortorch.vision import Layer4Conv2d, Layer4Weights
from cortorch.vision.pretrained import FILE, PHOTO_FILE

UPDATES, BATCH = 400, 32
CIFAR = "CIFAR-10 (Krizhevsky 2009), training images"
FLOWERS = "TensorFlow's flower_photos, by the Flickr photographers whom its LICENSE.txt names; CC BY 2.0"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", default="CIFAR10")
parser.add_argument("--photos")
options = parser.parse_args()
file, credit = (PHOTO_FILE, FLOWERS) if options.photos else (FILE, CIFAR)
images = (load_images(options.photos, 224) if options.photos else load_images(options.data)).train_images
tensors = {}
for weights in Layer4Weights:
    generator = torch.Generator().manual_seed(0)
    layer = Layer4Conv2d(*weights.value, stride=2, generator=generator)
    layer.fit(images[torch.randint(len(images), (BATCH,), generator=generator)] / 255 for _ in range(UPDATES))
    learned = {name: value for name, value in layer.state_dict().items() if ".statistics." not in name}
    tensors |= {f"{weights.name}/{name}": value.contiguous() for name, value in learned.items()}
save_file(tensors, file, {"data": credit})
print(f"{file.name}: {file.stat().st_size / 1000:.0f} kB")
