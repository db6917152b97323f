"""Layer 4 in the place of an image model's first convolution."""

from __future__ import annotations

from typing import Any, TypeVar

from torch import nn

from cortorch._util import checks as check
from cortorch.vision.fused import FusedLayer4Conv2d
from cortorch.vision.layer4_conv import Layer4Conv2d

M = TypeVar("M", bound=nn.Module)
_GEOMETRY = ("in_channels", "out_channels", "stride")


def _first_convolution(model: nn.Module) -> tuple[str, nn.Conv2d]:
    for name, module in model.named_modules():
        if isinstance(module, Layer4Conv2d | FusedLayer4Conv2d):
            raise check.fail("replace_stem", f"the model's stem, {name}, is layer 4 already.")
        if isinstance(module, nn.Conv2d) and name:
            return name, module
    raise check.fail("replace_stem", f"there is no nn.Conv2d within this {type(model).__name__}.")


def _like(conv: Any, images: Any, epochs: int) -> nn.Module:
    pads_itself = type(conv).__name__ == "Conv2dSame"  # timm's, for models from TensorFlow
    padding = tuple(side // 2 for side in conv.kernel_size) if pads_itself else conv.padding
    shape = (conv.in_channels, conv.out_channels, conv.kernel_size, conv.stride, padding, conv.dilation)
    options = {"padding_mode": conv.padding_mode, "generator": 0, "device": conv.weight.device}
    if images is not None:
        return Layer4Conv2d(*shape, **options).fit(images, epochs).fuse().to(conv.weight.dtype)
    try:
        return Layer4Conv2d(*shape, weights="DEFAULT", **options).fuse().to(conv.weight.dtype)
    except check.InputError as error:
        raise check.fail("replace_stem", f"{str(error).partition(': ')[2]} Pass them as images=.") from None


def replace_stem(model: M, layer: nn.Module | None = None, *, images: Any = None, epochs: int = 1) -> M:
    """Put layer 4 in the place of the first ``nn.Conv2d`` of a torchvision or timm model, and return the model.

    By default the new stem has the old one's shape and the package's weights, and is fused. So an optimiser fine-tunes
    it, unless you call ``requires_grad_(False)`` on it. The layers after it need training in either case.

    Args:
        layer: a :class:`Layer4Conv2d` of your own, fused or not.
        images: let the new stem learn from these for `epochs`, as in :meth:`Layer4Conv2d.fit`.

    >>> model = replace_stem(nn.Sequential(nn.Conv2d(3, 64, 7, 2, 3), nn.BatchNorm2d(64)))
    >>> type(model[0]).__name__
    'FusedLayer4Conv2d'
    """
    name, conv = _first_convolution(model)
    if layer is not None and images is not None:
        raise check.fail("replace_stem", "give a layer or images, not both.")
    layer = _like(conv, images, epochs) if layer is None else layer
    for field in _GEOMETRY:
        if (own := getattr(layer, field, None)) != (needed := getattr(conv, field)):
            raise check.fail("replace_stem", f"the stem {name} has {field} {needed}, and the layer has {own}.")
    model.set_submodule(name, layer.train(model.training))
    return model
