"""What the layer must beat. Each control sees the trained layer's own whitened patches."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from cortorch._util.random import as_generator
from cortorch.vision import Layer4Conv2d

Encoder = Callable[[Tensor], Tensor]  #: images to (batch, channels, rows, columns), or to (batch, features)


def random_filters(layer: Layer4Conv2d, seed: int) -> Encoder:
    """A random convolution and a ReLU."""
    weight = torch.randn(layer.whitening.size, layer.out_channels, generator=as_generator(seed))
    weight = (weight / weight.norm(dim=0)).to(layer.whitening.weight)
    return lambda images: (layer.patches(images) @ weight).relu_().permute(0, 3, 1, 2)


def kmeans_code(layer: Layer4Conv2d, patches: Tensor, seed: int, rounds: int = 50) -> Encoder:
    """k-means on `patches`, with the triangle code of Coates, Lee and Ng (2011): nearer than the mean centre."""
    from sklearn.cluster import KMeans

    repeats = -(-layer.out_channels // len(patches))  # a tiny data set may have fewer patches than centres
    with warnings.catch_warnings(action="ignore"):  # about identical patches
        fit = KMeans(layer.out_channels, n_init=1, max_iter=rounds, random_state=seed).fit(
            patches.cpu().repeat(repeats, 1)
        )
    centres = torch.tensor(fit.cluster_centers_).to(patches)

    def encode(images: Tensor) -> Tensor:
        white = layer.patches(images)
        distance = torch.cdist(white.flatten(0, 2), centres).unflatten(0, white.shape[:3])
        return (distance.mean(3, keepdim=True) - distance).relu_().permute(0, 3, 1, 2)

    return encode
