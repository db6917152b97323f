"""`cortorch train frontend` with one layer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from cortorch import distributed, plot
from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch._util.progress import progress
from cortorch._util.random import as_generator
from cortorch.checkpoint import Checkpoint, history_of
from cortorch.data import load_images
from cortorch.data.images import as_float
from cortorch.engine import work
from cortorch.experiments.folder import RunFolder
from cortorch.experiments.frontend import controls
from cortorch.experiments.frontend.config import FrontendConfig
from cortorch.experiments.frontend.controls import Encoder
from cortorch.experiments.frontend.readout import Readout, balanced_order, budgets, readout_bytes
from cortorch.experiments.frontend.stored import Features, check_room, gathered
from cortorch.experiments.once import once
from cortorch.experiments.report import Picture, Report, Table, against, announce
from cortorch.experiments.training import Experiment
from cortorch.nn.base import freeze
from cortorch.plot.charts import bars
from cortorch.vision import Layer4Conv2d
from cortorch.vision._images import with_size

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


class LayerExperiment(Experiment):
    Config = FrontendConfig
    length: ClassVar[tuple[str, ...]] = ("updates", "labels", "pool", "controls", "robustness", "softmax")
    shards = True
    noun = "layer"
    outputs_at_once = 2**19  #: on the CPU, while the features are made
    model: Any

    def __init__(self, config: FrontendConfig, device: torch.device) -> None:
        super().__init__(config, device)
        source = (config.data, config.image_size or None)
        self.steps, self.images = config.total_updates, once(("images", source), lambda: load_images(*source))
        announce([self.images.summary], self.images.notes)
        self.order = balanced_order(self.images.train_labels, as_generator(self.seed("labels")))
        self.order = self.order[: config.labels or None]
        self.record(image_size=torch.tensor(self.images.train_images.shape[2:]))
        width = self.build(as_float(self.images.train_images[:1]).to(device))
        check.fits("config", f"{width:,} features of each image", readout_bytes(len(self.order), width))
        check_room(len(self.order), width)
        values = (
            self.outputs * (not config.layers) + self.images.train_images[0].numel()
        )  # a stack learns from few places
        check.fits("config", f"a batch of {self.batch_size:,}", 8 * self.batch_size * values)

    def restore(self, folder: RunFolder) -> Checkpoint:
        """An earlier release chose another size for a folder's pictures, and its run goes on at that."""
        sizes, data = history_of(folder.checkpoint)[0].get("image_size"), self.images
        if sizes is not None and (size := tuple(sizes[0].tolist())) != data.train_images.shape[2:]:
            train, test = (with_size(as_float(each), size) for each in (data.train_images, data.test_images))
            self.images = dataclasses.replace(data, train_images=train, test_images=test)
            self.build(train[:1].to(self.device))
        return super().restore(folder)

    def build(self, image: Tensor) -> int:
        """Make the model, try it on one image, and return the number of its features."""
        self.model = self.new_layer()
        self.model.column.settle(image.new_zeros(1, self.model.whitening.size))  # a wrong back end fails here
        self.grid = self.model.patches(image).shape[1:3]
        self.outputs = self.grid.numel() * self.config.channels  #: for an image, before the pooling
        self.batch_size = self.config.batch_size or math.ceil(5000 / self.grid.numel())
        return self.config.channels * math.prod(min(self.config.pool, side) for side in self.grid)

    @staticmethod
    def step_work(config: FrontendConfig) -> work.Work:
        """The features of all images take most of the time, some 100,000 patches at once."""
        patches, pixels = 100_000 if config.data else 5000, (config.kernel_size or 8) ** 2
        return work.settling(patches, pixels, config.channels, config.steps, whitened=True)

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
        return send(as_float(images[chosen[distributed.shard(len(chosen))]]), self.device)

    def step(self, index: int) -> None:
        with self.tracking(index, self.model):
            self.model(self.batch(index))

    @contextmanager
    def tracking(self, index: int, layer: Any) -> Iterator[None]:
        """Measure how far the step within moves this layer's filters."""
        before = layer.column.afferent.weight.clone()
        yield
        change = (layer.column.afferent.weight - before).norm(dim=1).mean()
        self.track(index, weight_change=change, mean_gain=layer.column.gain.gain.mean())

    def untrained(self) -> Layer4Conv2d:
        """The layer as it began, on the trained layer's whitened patches, with only its gain calibrated."""
        layer = freeze(self.new_layer())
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
    ) -> Features:
        """Pooled codes, or with no encoder the pixels."""
        side = math.isqrt(_WIDEST_PIXELS // images.shape[1]) if encode is None else self.config.pool

        def flat(batch: Tensor) -> Tensor:
            code = encode(batch.to(self.device)) if encode else batch
            if code.ndim == 2:
                return code
            return torch.nn.functional.adaptive_avg_pool2d(code, [min(side, n) for n in code.shape[2:]]).flatten(1)  # type: ignore[arg-type]

        generator = as_generator(self.seed("noise"))
        size = max((self.outputs_at_once if self.device.type == "cpu" else 2**25) // self.outputs, 1)
        batches = (as_float(images[chosen]) for chosen in progress(rows.split(size), desc=name, leave=False))
        codes = (flat(corrupt(batch, generator) if corrupt else batch).detach().cpu() for batch in batches)
        return gathered(codes, len(rows), flat(as_float(images[:1])).shape[1])

    def judge(self, encode: Encoder | None, name: str) -> dict[str, float]:
        """Accuracy on the validation and the test images, with fewer labels, and under corruption if asked."""
        data, everyone = self.images, torch.arange(len(self.images.test_labels))
        features, labels = self._features(encode, data.train_images, self.order, name), data.train_labels[self.order]
        counts = budgets(len(labels), _FEW_LABELS)
        readouts = [Readout(features[:n], labels[:n], len(data.classes), self.config.softmax) for n in counts]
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

    def encoders(self) -> dict[str, Encoder]:
        """The model and its controls, by the keys of NAMES."""
        if not self.config.controls:
            return {"accuracy": self.model}
        return {
            "accuracy": self.model,
            "accuracy_untrained": self.untrained(),
            "accuracy_random": controls.random_filters(self.model, self.seed("filters")),
            "accuracy_kmeans": self.kmeans(),
        }

    def description(self) -> str:
        layer = self.model
        patches = f"{layer.kernel_size[0]}×{layer.kernel_size[1]} patches at stride {layer.stride[0]}"
        return f"{layer.out_channels} channels, {patches}. All rows but pixels share patches and pooling."

    def first_layer(self) -> Layer4Conv2d:
        return self.model

    def fields(self) -> Tensor:
        return self.first_layer().fields()

    def evaluate(self) -> Report:
        encoders = {**self.encoders(), "accuracy_pixels": None}
        results = {key: self.judge(encode, NAMES[key]) for key, encode in encoders.items()}
        headline = {key: scores["test"] for key, scores in results.items()}
        baselines = {NAMES[key]: value for key, value in headline.items() if key != "accuracy"}
        verdict = (
            f"On {self.images.source}, a linear read-out scores {headline['accuracy']:.1%} on the trained {self.noun}. "
            + against(headline["accuracy"], baselines, True, "{:.1%}".format)
        )
        caption = (
            f"{self.description()} There are {len(self.order):,} labelled and {len(self.images.test_labels):,} test "
            f"images. All rows share the {'softmax' if self.config.softmax else 'ridge'} read-out."
        )
        rows = [[NAMES[key], *(f"{100 * value:.1f}" for value in scores.values())] for key, scores in results.items()]
        pictures = [
            Picture(
                "accuracy",
                bars(
                    f"The {self.noun} and its controls",
                    {NAMES[k]: 100 * v for k, v in headline.items()},
                    "test accuracy (%)",
                ),
                caption,
            ),
            Picture(
                "fields",
                plot.receptive_fields(self.fields()),
                "The first layer's filters on the pixels, whitening included. Look for edges, bars and colours.",
            ),
        ]
        table = Table("Accuracy (%)", ["", *results["accuracy"]], rows, caption)
        return Report(
            "Layer-4 front end",
            verdict,
            {**headline, "results": results},
            [table],
            pictures,
            list(self.images.notes),
            read=[self.images.summary],
        )
