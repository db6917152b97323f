"""The tables on the stack in docs/frontend.md. They take minutes to hours, and CI runs none of them.

--table speed      a fused layer's time over that of nn.Conv2d and a ReLU
--table fusing     the accuracy of the stack in --run, fused and not, by cross-validation on 8,000 training images
--table search     settings for the controls with a second layer of 256, on 2,000 training images, leaving one out
--table controls   the controls of --run, with the settings in stack_controls.py
--table stem       a small ResNet with 1,000 labels, with its own stem and with ours
"""

from __future__ import annotations

import dataclasses
import statistics
from pathlib import Path

import torch
from _measure import arguments, race, show
from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock, ResNet

import cortorch
from cortorch.data import load_images
from cortorch.data.images import ImageSet
from cortorch.experiments.config import read_config
from cortorch.experiments.frontend import stack_controls
from cortorch.experiments.frontend.config import FrontendConfig
from cortorch.experiments.frontend.readout import Readout, balanced_order
from cortorch.experiments.frontend.stack import StackExperiment, channels_last
from cortorch.experiments.frontend.stack_controls import Settings
from cortorch.vision import Layer4Conv2d, replace_stem


def speed() -> None:
    torch.set_num_threads(1)
    for inputs, channels, kernel, side in ((96, 384, 3, 16), (96, 1024, 3, 16), (3, 1024, 5, 32), (3, 64, 7, 32)):
        layer = Layer4Conv2d(inputs, channels, kernel, padding="same", device=options.device).eval()
        fused, conv = layer.fuse(), nn.Conv2d(inputs, channels, kernel, padding="same", device=options.device)
        for name, layout in (("NCHW", torch.contiguous_format), ("channels last", torch.channels_last)):
            x = torch.rand(16, inputs, side, side, device=options.device).to(memory_format=layout)
            times = race({"fused": lambda x=x, f=fused: f(x), "conv": lambda x=x, c=conv: c(x).relu_()}, 9)
            show(f"{inputs} to {channels}, {kernel}x{kernel}, {name}", times["fused"] / times["conv"], "x")


def experiment() -> StackExperiment:
    found = StackExperiment(read_config(Path(options.run, "config.toml"), FrontendConfig(), "frontend"), device)
    found.model = cortorch.load(options.run, device=device)
    return found


def fusing() -> None:
    run = experiment()
    rows, data = run.order[:8000], run.images
    labels = data.train_labels[rows]
    for name, encode in (("fused", run.model.fuse()), ("as it learned, with all its settling", run.model)):
        features = torch.cat(list(run._features(channels_last(encode), data.train_images, rows, name).split(2000)))
        folds = torch.arange(len(rows)) // 2000
        accuracies = []
        for fold in range(4):
            readout = Readout(features[folds != fold], labels[folds != fold], len(data.classes))
            accuracies.append(readout.accuracy(features[folds == fold], labels[folds == fold]))
        print(f"{name}: {statistics.mean(accuracies):.2%}, from {accuracies}", flush=True)


def search() -> None:
    run = experiment()
    run.config = dataclasses.replace(run.config, layers=(run.config.layers[0], 256))
    rows, data = run.order[:2000], run.images
    builders = {
        "untrained": lambda settings: stack_controls.untrained(run.new_stack(), run.batch, settings),
        "k-means": lambda settings: stack_controls.kmeans(run.new_stack(), run.batch, 0, settings),
    }
    for name, build in builders.items():
        candidates = [Settings(0.02, 1.0), Settings(0.1, 0.2), Settings(0.1, 1.0), Settings(0.1, 5.0)]
        for settings in candidates + [Settings(0.1, 1.0, power=1.0)] * (name == "k-means"):
            features = run._features(channels_last(build(settings)), data.train_images, rows, name)
            accuracy = Readout(features, data.train_labels[rows], len(data.classes)).validation
            show(f"{name}, {tuple(settings)}", 100 * accuracy, "%")


def controls() -> None:
    run = experiment()
    print("untrained", run.judge(channels_last(stack_controls.untrained(run.new_stack(), run.batch)), "untrained"))
    kmeans = stack_controls.kmeans(run.new_stack(), run.batch, run.seed("k-means"))
    print("k-means", run.judge(channels_last(kmeans), "k-means"))


def small_resnet() -> nn.Module:
    """torchvision's stem and its first two stages, with one block each."""
    model = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=10)
    model.layer3, model.layer4, model.fc = nn.Identity(), nn.Identity(), nn.Linear(128, 10)
    return model


def shifted_and_mirrored(images: Tensor) -> Tensor:
    top, left = torch.randint(9, (2,)).tolist()
    images = nn.functional.pad(images, (4, 4, 4, 4), "reflect")[..., top : top + 32, left : left + 32]
    return torch.where(torch.rand(len(images), 1, 1, 1, device=images.device) < 0.5, images, images.flip(3))


def train_and_test(model: nn.Module, data: ImageSet, rows: Tensor) -> list[float]:
    """The accuracy on clean test images, and with noise of 0.05."""
    model.to(device, memory_format=torch.channels_last).train()
    optimiser = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=options.epochs * 20)
    with torch.enable_grad():
        for _ in range(options.epochs):
            for batch in rows[torch.randperm(len(rows))].chunk(20):
                images = shifted_and_mirrored(data.train_images[batch].to(device) / 255)
                scores = model(images.contiguous(memory_format=torch.channels_last))
                optimiser.zero_grad()
                nn.functional.cross_entropy(scores, data.train_labels[batch].to(device)).backward()
                optimiser.step()
                schedule.step()
    clean = data.test_images / 255
    noisy = (clean + 0.05 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))).clamp(0, 1)
    found = []
    for images in (clean, noisy):
        batches = images.contiguous(memory_format=torch.channels_last).split(50)
        guesses = torch.cat([model.eval()(batch.to(device)).argmax(1).cpu() for batch in batches])
        found.append(100 * float((guesses == data.test_labels).float().mean()))
    return found


def stem() -> None:
    data = load_images(options.data)
    for name in ("its own", "layer 4, frozen", "layer 4, fine-tuned"):
        results = []
        for seed in range(3):
            rows = balanced_order(data.train_labels, torch.manual_seed(seed))[:1000]
            model = small_resnet() if name == "its own" else replace_stem(small_resnet())
            model.conv1.requires_grad_(name != "layer 4, frozen")
            results.append(train_and_test(model, data, rows))
        cells = (f"{statistics.mean(own):.1f} ± {statistics.stdev(own):.1f}" for own in zip(*results, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


options = arguments(__doc__, table="speed", run="runs/frontend", data="CIFAR10", epochs=30)
device = torch.device(options.device)
{"speed": speed, "fusing": fusing, "search": search, "controls": controls, "stem": stem}[options.table]()
