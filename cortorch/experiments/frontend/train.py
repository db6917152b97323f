from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import cortorch
from cortorch import _checks as check
from cortorch import distributed, plot
from cortorch._progress import progress
from cortorch._random import as_generator
from cortorch.data import load_images
from cortorch.data.images import as_float
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.frontend import controls
from cortorch.experiments.frontend.controls import Encoder
from cortorch.experiments.frontend.readout import Readout, balanced_order, budgets
from cortorch.experiments.report import Picture, Report, Table
from cortorch.experiments.training import Experiment
from cortorch.plot.charts import bars
from cortorch.vision import Layer4Conv2d

NAMES = {
    "accuracy": "layer 4",
    "accuracy_untrained": "the untrained layer",
    "accuracy_random": "random filters",
    "accuracy_kmeans": "k-means",
    "accuracy_pixels": "pixels",
}
_FEW_LABELS = (1000, 100)
_KMEANS_PATCHES = 100_000
_WIDEST_PIXELS = 4096  # larger images are averaged down for the read-out on pixels


def _noisy(images: Tensor, generator: torch.Generator | None) -> Tensor:
    return (images + 0.05 * torch.randn(images.shape, generator=generator)).clamp(0, 1)


def _faint(images: Tensor, _: object) -> Tensor:
    return images.lerp(images.mean((1, 2, 3), keepdim=True), 0.75)


CORRUPTIONS = {"noise 0.05": _noisy, "quarter contrast": _faint}


@dataclass(frozen=True)
class FrontendConfig(TrainConfig):
    data: str = ""
    """A folder of IDX files, of train.npz and test.npz, or of class folders; or a torchvision name. Default: digits."""
    channels: int = 64
    """Neurons in the macrocolumn."""
    kernel_size: int = 0
    """The side of a patch. 0 takes 8, or half the side of smaller images."""
    stride: int = 0
    """Pixels between patches. 0 takes a fourteenth of the image's side, and at least 1."""
    pool: int = 4
    """The read-out sees each channel averaged over a grid of this side."""
    steps: int = 6
    """Settling steps."""
    contrast_floor: float = 0.015
    """Patches with less contrast than this are not scaled up."""
    whitening_epsilon: float = 0.1
    """Directions with less variance than this are not scaled up."""
    rate: float = 0.2
    """The fraction of each weight that an update replaces."""
    updates: int = 200
    """Batches to learn from, without labels."""
    batch_size: int = 0
    """Images in a batch. 0 takes enough for 5,000 patches."""
    labels: int = 0
    """Labelled images for the read-out, those that choose its penalty included. 0 takes all."""
    controls: bool = True
    """Whether to measure the untrained layer, random filters and k-means too."""
    robustness: bool = False
    """Whether to test under noise and low contrast too."""

    paths = ("data",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "kernel_size", "stride", "updates", "batch_size", "labels")
        self.at_least(1, "channels", "pool", "steps")
        check.positive("config", "whitening_epsilon", self.whitening_epsilon)


class FrontendExperiment(Experiment):
    """Train Layer4Conv2d on images without labels, and judge it by a linear read-out, beside its controls."""

    Config = FrontendConfig
    length = ("updates", "labels", "pool", "controls", "robustness")
    gains_from_gpu = True
    shards = True
    model: Layer4Conv2d

    def __init__(self, config: FrontendConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps, self.images = config.updates, load_images(config.data)
        self.model = self.new_layer()
        self.model.column.settle(
            torch.zeros(1, self.model.whitening.size, device=device)
        )  # a wrong back end fails here
        self.grid = self.model.patches(as_float(self.images.train_images[:1]).to(device)).shape[1:3]
        self.batch_size = config.batch_size or math.ceil(5000 / self.grid.numel())
        self.order = balanced_order(self.images.train_labels, as_generator(self.seed("labels")))[
            : config.labels or None
        ]
        width = config.channels * math.prod(min(config.pool, side) for side in self.grid)
        check.fits(
            "config",
            f"{width:,} features of each image",
            2 * width * len(self.order) + 40 * min(width, len(self.order)) ** 2,
        )
        values = self.grid.numel() * config.channels + self.images.train_images[0].numel()
        check.fits("config", f"a batch of {self.batch_size:,}", 8 * self.batch_size * values)

    def new_layer(self) -> Layer4Conv2d:
        config, side = self.config, min(self.images.train_images.shape[2:])
        layer = Layer4Conv2d(
            self.images.train_images.shape[1],
            config.channels,
            config.kernel_size or min(8, (side + 1) // 2),
            config.stride or max(side // 14, 1),
            steps=config.steps,
            contrast_floor=config.contrast_floor,
            rate=config.rate,
            backend=config.backend,
            generator=self.seed("weights"),
            device=self.device,
        )
        layer.whitening.epsilon = config.whitening_epsilon
        return layer

    def batch(self, index: int) -> Tensor:
        generator, images = as_generator(self.seed("images", index)), self.images.train_images
        chosen = torch.randint(len(images), (self.batch_size,), generator=generator)
        return as_float(images[chosen[distributed.shard(len(chosen))]]).to(self.device, non_blocking=True)

    def step(self, index: int) -> None:
        self.model(self.batch(index))

    def untrained(self) -> Layer4Conv2d:
        """The layer as it began, on the trained layer's whitened patches, with only its gain calibrated."""
        layer = cortorch.freeze(self.new_layer())
        layer.whitening.load_state_dict(self.model.whitening.state_dict())
        layer.frozen = layer.column.frozen = layer.column.gain.frozen = False
        for index in range(100):
            layer(self.batch(index))
        return layer.eval()

    def kmeans(self) -> Encoder:
        batches = range(math.ceil(_KMEANS_PATCHES / (self.batch_size * self.grid.numel())))
        patches = torch.cat([self.model.patches(self.batch(index)).flatten(0, 2) for index in batches])
        return controls.kmeans_code(self.model, patches, self.seed("k-means"))

    def _features(
        self,
        encode: Encoder | None,
        images: Tensor,
        rows: Tensor,
        name: str,
        corrupt: Callable[..., Tensor] | None = None,
    ) -> Tensor:
        """Pooled codes, or with no encoder the pixels. Half precision is what lets 60,000 images fit."""
        side = math.isqrt(_WIDEST_PIXELS // images.shape[1])
        grid = (
            [min(side, n) for n in images.shape[2:]]
            if encode is None
            else [min(self.config.pool, n) for n in self.grid]
        )
        channels = (encode or as_float)(as_float(images[:1]).to(self.device)).shape[1]
        out, generator = (
            torch.empty(len(rows), channels * math.prod(grid), dtype=torch.float16),
            as_generator(self.seed("noise")),
        )
        size = max((2**19 if self.device.type == "cpu" else 2**25) // (self.grid.numel() * self.config.channels), 1)
        for chosen, into in progress(list(zip(rows.split(size), out.split(size), strict=True)), desc=name, leave=False):
            batch = as_float(images[chosen])
            batch = (corrupt(batch, generator) if corrupt else batch).to(self.device)
            into.copy_(torch.nn.functional.adaptive_avg_pool2d(encode(batch) if encode else batch, grid).flatten(1))  # type: ignore[arg-type]
        return out

    def judge(self, encode: Encoder | None, name: str) -> dict[str, float]:
        """Accuracy on the validation and the test images, with fewer labels, and under corruption if asked."""
        data, everyone = self.images, torch.arange(len(self.images.test_labels))
        features, labels = self._features(encode, data.train_images, self.order, name), data.train_labels[self.order]
        counts = budgets(len(labels), _FEW_LABELS)
        readouts = [Readout(features[:n], labels[:n], len(data.classes)) for n in counts]
        del features
        test = self._features(encode, data.test_images, everyone, name)
        scores = {"test": readouts[0].accuracy(test, data.test_labels), "validation": readouts[0].validation}
        scores |= {
            f"{n} labels": readout.accuracy(test, data.test_labels)
            for n, readout in zip(counts[1:], readouts[1:], strict=True)
        }
        for kind, corrupt in CORRUPTIONS.items() if self.config.robustness else ():
            scores[kind] = readouts[0].accuracy(
                self._features(encode, data.test_images, everyone, name, corrupt), data.test_labels
            )
        return scores

    def evaluate(self) -> Report:
        encoders: dict[str, Encoder | None] = {"accuracy": self.model}
        if self.config.controls:
            encoders["accuracy_untrained"] = self.untrained()
            encoders["accuracy_random"] = controls.random_filters(self.model, self.seed("filters"))
            encoders["accuracy_kmeans"] = self.kmeans()
        encoders["accuracy_pixels"] = None
        results = {key: self.judge(encode, NAMES[key]) for key, encode in encoders.items()}
        headline, layer = {key: scores["test"] for key, scores in results.items()}, self.model
        others = ", ".join(f"{value:.1%} on {NAMES[key]}" for key, value in headline.items() if key != "accuracy")
        verdict = (
            f"On {self.images.source}, a linear read-out scores {headline['accuracy']:.1%} on the trained layer, "
            f"against {others}."
        )
        caption = (
            f"{layer.out_channels} channels, {layer.kernel_size[0]}×{layer.kernel_size[1]} patches at stride "
            f"{layer.stride[0]}, "
            f"{len(self.order):,} labelled and {len(self.images.test_labels):,} test images. All rows share the ridge "
            "read-out, whose penalty is chosen on validation images; all but pixels share patches and pooling."
        )
        rows = [[NAMES[key], *(f"{100 * value:.1f}" for value in scores.values())] for key, scores in results.items()]
        pictures = [
            Picture(
                "accuracy",
                bars(
                    "The layer and its controls", {NAMES[k]: 100 * v for k, v in headline.items()}, "test accuracy (%)"
                ),
                caption,
            ),
            Picture(
                "fields",
                plot.receptive_fields(layer.fields()),
                "Each neuron's filter on the pixels, whitening included.",
            ),
        ]
        table = Table("Accuracy (%)", ["", *results["accuracy"]], rows, caption)
        return Report("Layer-4 front end", verdict, {**headline, "results": results}, [table], pictures)
