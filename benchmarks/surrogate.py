"""A classifier trained by surrogate gradients on Fashion-MNIST, beside the same network in snnTorch.

    pip install snntorch
    python benchmarks/surrogate.py --data /usr/share/datasets/fashion-mnist

784 Poisson inputs, 256 hidden and 10 output neurons, 25 steps, batches of 128, and Adam at a falling rate. The
right output should fire in 80% of the steps, and the others in 20%. Both start from the same weights and see the same
spikes. Here a spike acts in the next step, and in snnTorch in the same one.
So ours takes two more steps to give the same answer.
"""

from __future__ import annotations

import math
import statistics
from typing import Any

import snntorch
import torch
from _measure import arguments, seconds, show
from snntorch import surrogate
from torch import Tensor, nn

import cortorch
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import Neuron, StaticSynapse

STEPS, BATCH, BETA, SHARPNESS = 25, 128, 0.9, 25.0


class Leaky(Neuron):
    """snnTorch's neuron of that name, which takes the threshold from its potential after a spike."""

    def __init__(self, size: int) -> None:
        super().__init__(size, {"v": 0.0}, ("current",))

    def step(self, s: Any, current: Tensor, dt: float) -> Tensor:
        s.v = BETA * s.v + current - (s.v > 1).float()
        return cortorch.functional.spike(s.v - 1, SHARPNESS)


class Ours(nn.Module):
    def __init__(self, first: Tensor, second: Tensor) -> None:
        super().__init__()
        links = [
            Projection("x", "hidden", StaticSynapse(784, 256, weight=nn.Parameter(first))),
            Projection("hidden", "out", StaticSynapse(256, 10, weight=nn.Parameter(second))),
        ]
        self.net = SpikingNetwork({"x": 784}, {"hidden": Leaky(256), "out": Leaky(10)}, links, dt=1.0, stateful=False)

    def forward(self, spikes: Tensor) -> Tensor:
        return self.net(spikes)["out"].sum(1)


class Theirs(nn.Module):
    def __init__(self, first: Tensor, second: Tensor) -> None:
        super().__init__()
        self.weights = nn.ParameterList([first.clone(), second.clone()])
        self.layers = nn.ModuleList(
            snntorch.Leaky(BETA, spike_grad=surrogate.fast_sigmoid(SHARPNESS)) for _ in range(2)
        )

    def forward(self, spikes: Tensor) -> Tensor:
        potentials, counts = [layer.reset_mem() for layer in self.layers], 0
        for x in spikes:
            for k, (weight, layer) in enumerate(zip(self.weights, self.layers, strict=True)):
                x, potentials[k] = layer(nn.functional.linear(x, weight), potentials[k])
            counts = counts + x
        return counts


def code(images: Tensor) -> dict[str, Tensor]:
    """The same spikes, in the layout that each likes."""
    spikes = (torch.rand(STEPS, len(images), 784) < images.flatten(1)).float()
    return {"cortorch": nn.functional.pad(spikes.transpose(0, 1), (0, 0, 0, 2)).contiguous(), "snnTorch": spikes}


def compare(data: Any, seed: int, epochs: int) -> dict[str, tuple[float, float]]:
    """Each one's test accuracy, and its seconds of training. They take turns, batch by batch."""
    torch.manual_seed(seed)
    weights = [nn.Linear(*sizes).weight.detach() for sizes in ((784, 256), (256, 10))]
    models = {"cortorch": Ours(*weights), "snnTorch": Theirs(*weights)}
    optimisers = {name: torch.optim.Adam(model.parameters(), 1e-3) for name, model in models.items()}
    updates = epochs * math.ceil(len(data.train_labels) / BATCH)
    schedules = {name: torch.optim.lr_scheduler.CosineAnnealingLR(own, updates) for name, own in optimisers.items()}
    times, right = dict.fromkeys(models, 0.0), dict.fromkeys(models, 0)

    def update(name: str, spikes: Tensor, labels: Tensor) -> None:
        optimisers[name].zero_grad()
        nn.functional.mse_loss(models[name](spikes) / STEPS, 0.2 + 0.6 * nn.functional.one_hot(labels, 10)).backward()
        optimisers[name].step()
        schedules[name].step()

    for _ in range(epochs):
        for chosen in torch.randperm(len(data.train_labels)).split(BATCH):
            for name, spikes in code(data.train_images[chosen]).items():
                times[name] += seconds(lambda n=name, x=spikes, y=data.train_labels[chosen]: update(n, x, y))
    with torch.no_grad():
        for images, labels in zip(data.test_images.split(500), data.test_labels.split(500), strict=True):
            for name, spikes in code(images).items():
                right[name] += int((models[name](spikes).argmax(1) == labels).sum())
    return {name: (100 * right[name] / len(data.test_labels), times[name]) for name in models}


options = arguments(__doc__, data="/usr/share/datasets/fashion-mnist", seeds=3, epochs=1)
torch.set_grad_enabled(True)
torch.set_num_threads(1)
images = cortorch.data.load_images(options.data)
results = [compare(images, seed, options.epochs) for seed in range(options.seeds)]
for name in results[0]:
    print(f"{name}, by seed:", ", ".join(f"{result[name][0]:.1f}%" for result in results))
    show("  mean test accuracy", statistics.mean(result[name][0] for result in results), "%")
    show("  an epoch", statistics.mean(result[name][1] for result in results) / options.epochs, "s")
show("our time, over snnTorch's", sum(r["cortorch"][1] for r in results) / sum(r["snnTorch"][1] for r in results), "x")
