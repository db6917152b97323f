"""The first-layer weights that come with the package. `tools/make_layer4_weights.py` trains them."""

from __future__ import annotations

from enum import Enum
from pathlib import Path

from torch import nn

from cortorch._util import checks as check

FILE = Path(__file__).with_name("layer4_weights.safetensors")
PHOTO_FILE = FILE.with_name("layer4_photo_weights.safetensors")


class Layer4Weights(Enum):
    """Colour layers that learned without labels, from pixels of 0 to 1. Any stride and padding will do.

    Each value is (in_channels, out_channels, kernel size). They learned from CIFAR-10's training images, and "DEFAULT"
    stands for whichever fits the layer. "PHOTOS" takes weights of that shape from photos at their usual scale instead.
    """

    RGB_32_3X3 = (3, 32, 3)  #: the stem of MobileNetV2 and EfficientNet
    RGB_64_3X3 = (3, 64, 3)  #: of VGG, and of ResNets for small images
    RGB_64_7X7 = (3, 64, 7)  #: of ResNet and DenseNet
    RGB_96_5X5 = (3, 96, 5)  #: of Layer4Stack


def _choose(layer: nn.Module, shape: tuple[object, ...], weights: Layer4Weights | str) -> Layer4Weights:
    if not isinstance(weights, Layer4Weights):
        name = check.choice(layer, "weights", weights, ["DEFAULT", "PHOTOS", *Layer4Weights.__members__])
        fitting = [member for member in Layer4Weights if member.value == shape]
        if name in Layer4Weights.__members__:
            fitting = [Layer4Weights[name]]
        elif not fitting:
            known = ", ".join(str(member.value) for member in Layer4Weights)
            problem = f"there are no weights for (in_channels, out_channels, kernel_size) = {shape}"
            raise check.fail(layer, f"{problem}, only for {known}. Let it learn from your images instead.")
        weights = fitting[0]
    if weights.value != shape:
        wanted = f"(in_channels, out_channels, kernel_size) = {weights.value}"
        raise check.fail(layer, f"the weights {weights.name} need {wanted}, got {shape}.")
    return weights


def load_weights(
    layer: nn.Module, channels: tuple[int, int], kernel: tuple[int, int], weights: Layer4Weights | str
) -> None:
    from safetensors.torch import load_file

    shape = (*channels, kernel[0] if kernel[0] == kernel[1] else kernel)
    prefix = f"{_choose(layer, shape, weights).name}/"
    tensors = load_file(PHOTO_FILE if weights == "PHOTOS" else FILE)
    stored = {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
    layer.load_state_dict(layer.state_dict() | stored)  # the file leaves out the statistics, which are empty
