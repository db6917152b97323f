"""Features of images from a trained front end, for programs that are not written in PyTorch."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from cortorch import _checks as check
from cortorch.experiments.frontend.extractor import Extractor
from cortorch.vision import Layer4Stack
from cortorch.vision._images import as_images, is_picture, with_channels, with_size

__all__ = ["Layer4Transformer"]

_BATCH = 64


class Layer4Transformer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer from images to the features of a front end.

    Images are an array (count, height, width[, channels]) or (count, channels, height, width), a list of PIL images, or
    rows of pixels with `image_shape`. Whole numbers are taken to run to 255, and floats to 1. Images of another size or
    colour than those that it learned from are adapted.

    Args:
        run: the folder of a ``cortorch train frontend`` run, or a file from :func:`cortorch.save`. It then gives what
            ``cortorch extract`` gives, and `fit` learns nothing. Otherwise `fit` trains a Layer4Stack, without labels.
        channels, grid, updates: as for :class:`~cortorch.vision.Layer4Stack` and its `fit`.
        image_shape: of the image in each row, (height, width) or (height, width, channels).

    >>> from sklearn.datasets import load_digits
    >>> features = Layer4Transformer(channels=(16,), image_shape=(8, 8), updates=5, random_state=0)
    >>> features.fit_transform(load_digits().data / 16).shape
    (1797, 256)
    """

    def __init__(
        self,
        run: str | Path | None = None,
        *,
        channels: tuple[int, ...] = (96, 384),
        grid: int = 4,
        updates: int = 150,
        image_shape: tuple[int, ...] | None = None,
        random_state: Any = None,
        device: str = "cpu",
    ) -> None:
        self.run = run
        self.channels = channels
        self.grid = grid
        self.updates = updates
        self.image_shape = image_shape
        self.random_state = random_state
        self.device = device

    def _pieces(self, given: Any) -> Iterator[Tensor]:
        if isinstance(given, list | tuple) and len(given) and is_picture(given[0]):
            yield from (as_images(self, picture) for picture in given)
            return
        array = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
        if array.ndim < 2 or not len(array):
            raise check.fail(self, f"it needs at least one image, and got shape {array.shape}.")
        if array.ndim == 2:
            if self.image_shape is None or np.prod(self.image_shape) != array.shape[1]:
                need = f"rows of {array.shape[1]:,} pixels need an image_shape with that many"
                raise check.fail(self, f"{need}, such as (28, 28) or (32, 32, 3); got {self.image_shape}.")
            array = array.reshape(-1, *self.image_shape)
        yield from (as_images(self, array[first : first + _BATCH]) for first in range(0, len(array), _BATCH))

    def fit(self, X: Any, y: Any = None) -> Layer4Transformer:
        """Learn from the images `X`. The labels `y` are not used."""
        device = torch.device(self.device)
        if self.run is not None:
            self.extractor_ = Extractor.load(Path(self.run), device)
            return self
        pieces = list(self._pieces(X))
        channels, size = max(piece.shape[1] for piece in pieces), tuple(pieces[0].shape[2:])
        images = torch.cat([with_size(with_channels(self, piece, channels), size) for piece in pieces])
        chance = check_random_state(self.random_state)
        stack = Layer4Stack(
            channels, self.channels, grid=self.grid, generator=int(chance.randint(2**31)), device=device
        )
        drawn = (images[chance.randint(len(images), size=_BATCH)] for _ in range(len(stack.layers) * self.updates))
        self.extractor_ = Extractor(stack.fit(drawn, self.updates, show_progress=False), size, self.grid)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The features, (count, features) in float32."""
        check_is_fitted(self)
        return np.concatenate([self.extractor_(piece).numpy() for piece in self._pieces(X)])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return np.array([f"layer4_{number}" for number in range(self.extractor_.width)], dtype=object)
