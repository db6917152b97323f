"""A trained front end, ready to turn any images into rows of features."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cortorch import checkpoint
from cortorch._util import checks as check
from cortorch._util.files import read_settings
from cortorch.vision import Layer4Conv2d, Layer4Stack
from cortorch.vision._images import with_channels, with_size
from cortorch.vision.fused import FusedLayer4Conv2d
from cortorch.vision.layer4_stack import Stacked

UPDATES = 200  #: of each layer, unless its run says otherwise
GRID = 4  #: that a single layer's output is pooled over, unless its run says otherwise
_PIXELS = 2**15  # in a batch, so that a wide layer's output stays small


class Extractor:
    """It gives the features that a run's read-out saw: a stack's fused, and a single layer's as it is."""

    def __init__(self, model: nn.Module, size: tuple[int, ...] | None, grid: int) -> None:
        """`size` is that of the images that it learned from. If that is not known, images keep their own."""
        self.model = (model.fuse() if isinstance(model, Layer4Stack) else model).eval()
        self.size, self.grid = size, (grid, grid)
        first: Any = model.layers[0] if isinstance(model, Stacked) else model
        self.channels: int = first.in_channels
        self.device = next(model.buffers()).device
        if isinstance(self.model, Stacked):
            self.model.grid = grid
        elif size is not None:
            with torch.no_grad():
                rows, columns = self.model(torch.zeros(1, self.channels, *size, device=self.device)).shape[2:]
            self.grid = (min(grid, rows), min(grid, columns))
        self.width: int = getattr(self.model, "out_features", None) or first.out_channels * self.grid[0] * self.grid[1]

    @staticmethod
    def load(path: Path, device: torch.device) -> Extractor:
        saved = checkpoint.read(path)
        if not isinstance(saved.module, Layer4Conv2d | FusedLayer4Conv2d | Stacked):
            need = "Give a run of `cortorch train frontend`, or a saved Layer4Conv2d or Layer4Stack"
            raise check.fail(str(path), f"it holds a {type(saved.module).__name__}, which is no front end. {need}.")
        grid = getattr(saved.module, "grid", GRID)
        if saved.run and (config := (path if path.is_dir() else path.parent) / "config.toml").exists():
            settings, _ = read_settings(config, "frontend")
            grid = check.count(str(config), "pool", settings.get("pool", GRID))
            layers = len(saved.module.layers) if isinstance(saved.module, Stacked) else 1
            updates = layers * check.count(str(config), "updates", settings.get("updates", UPDATES), 0)
            if saved.run["step"] < updates:
                check.warn(str(path), f"this run stopped at update {saved.run['step']} of {updates}.")
        size = tuple(saved.history["image_size"][0].tolist()) if "image_size" in saved.history else None
        return Extractor(saved.module.to(device), size, grid)

    def adapted(self, images: Tensor) -> Tensor:
        images = with_channels("the front end", images, self.channels)
        return images if self.size is None else with_size(images, self.size)

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        """(count, `width`) on the CPU."""
        check.bounded("the front end", "the pixels", images)
        images, rows = self.adapted(images), []
        for batch in images.split(max(_PIXELS // images.shape[2:].numel(), 1)):
            code = self.model(batch.to(self.device, memory_format=torch.channels_last, copy=True))
            rows.append(code if code.ndim == 2 else nn.functional.adaptive_avg_pool2d(code, self.grid).flatten(1))
        return torch.cat(rows).float().cpu()
