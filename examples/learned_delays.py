"""Learning delays by gradient descent, on a task where only the timing of spikes tells the classes apart.

Every input fires exactly once in every sample, so counts say nothing. A class is a pattern of firing times, which is
jittered and starts at a random moment. There is one neuron for each class, and the one that fires most
gives the answer. They forget within a few ms. With the right delays, a pattern's spikes arrive together; with
fixed ones, only those that happen to.
"""

from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import cortorch
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, StaticSynapse

INPUTS, CLASSES, STEPS = 12, 10, 80  # a step is 1 ms


def samples(patterns: Tensor, count: int) -> tuple[Tensor, Tensor]:
    labels = torch.randint(CLASSES, (count,))
    times = patterns[labels] + torch.randint(3, 18, (count, 1)) + torch.randn(count, INPUTS).clamp(-3, 3)
    return (torch.arange(STEPS)[:, None] == times.round()[:, None]).float(), labels


def build(learn_delays: bool, sharpness: float) -> nn.Sequential:
    delays, weight = 25 * torch.rand(CLASSES, INPUTS), 0.25 + 0.1 * torch.randn(CLASSES, INPUTS)
    synapse = StaticSynapse(INPUTS, CLASSES, nn.Parameter(delays) if learn_delays else delays, nn.Parameter(weight))
    cells = LIF(CLASSES, input="delta", tau=4, v_rest=0, v_threshold=1, v_reset=0, refractory=0, sharpness=sharpness)
    net = SpikingNetwork({"x": INPUTS}, {"cells": cells}, [Projection("x", "cells", synapse)], dt=1.0, stateful=False)
    counts = cortorch.nn.SpikesToRates(max_rate=1000 / STEPS, dt=1.0)
    return nn.Sequential(net, counts)


def one_spike(counts: Tensor, labels: Tensor) -> Tensor:
    """The class's neuron should fire once, and the others not at all."""
    wanted = nn.functional.one_hot(labels, CLASSES)
    return ((counts - wanted).square() * (1 + 4 * wanted)).mean()


def most_spikes(counts: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(3 * counts, labels)


def train(
    seed: int, learn_delays: bool, loss: Callable[[Tensor, Tensor], Tensor], rate: float, sharpness: float
) -> list[float]:
    """The accuracy on fresh samples, after every 25 updates."""
    torch.manual_seed(seed)
    patterns, model = 30 * torch.rand(CLASSES, INPUTS), build(learn_delays, sharpness)
    groups = [{"params": [p], "lr": 0.5 if "delays" in name else rate} for name, p in model.named_parameters()]
    optimiser, accuracies = torch.optim.Adam(groups), []
    for update in range(1, 151):
        spikes, labels = samples(patterns, 64)
        optimiser.zero_grad()
        loss(model(spikes), labels).backward()
        optimiser.step()
        if update % 25 == 0:
            with torch.no_grad():  # without gradients, it runs on the kernel
                spikes, labels = samples(patterns, 1000)
                accuracies.append((model(spikes).argmax(1) == labels).float().mean().item())
    return accuracies


# Each has the loss, the learning rate and the sharpness that did best for it among four, on seed 0.
learned = torch.tensor([train(seed, True, one_spike, rate=0.003, sharpness=5) for seed in (1, 2, 3)])
fixed = torch.tensor([train(seed, False, most_spikes, rate=0.02, sharpness=10) for seed in (1, 2, 3)])

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
for name, result, colour in (("learned", learned, "#0072B2"), ("fixed", fixed, "#D55E00")):
    print(f"{name} delays:", ", ".join(f"{accuracy:.1%}" for accuracy in result[:, -1]))
    axes.plot(range(25, 151, 25), 100 * result.T, "o-", color=colour, label=[f"{name} delays", "_", "_"])
axes.set(title="Patterns in time, three seeds", xlabel="updates", ylabel="right (%)", ylim=(0, 100))
axes.legend()
figure.savefig("learned_delays.png")
