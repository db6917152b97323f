"""Our side of the table in docs/gpu.md: public calls on a GPU, with spikes recorded, and how busy they keep it.

    python benchmarks/gpu.py [--only coba] [--scale 0.01 --device cpu]

A spiking network runs for one simulated second, after a tenth of one. `--scale` shrinks the sizes and that time.
"""

from __future__ import annotations

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from _measure import arguments, race, show

from cortorch.circuits import Network, Projection
from cortorch.experiments.benchmark import busy_seconds, coba
from cortorch.functional import spike
from cortorch.models import Layer4Network, VisualMemory
from cortorch.nn import LIF, LeakyRate, LinearSynapse, StaticSynapse
from cortorch.vision import Layer4Conv2d

options = arguments(__doc__, device="cuda", only="", scale=1.0)
device = torch.device(options.device)


def scaled(size: int) -> int:
    return max(round(size * options.scale), 2)


def report(name: str, work: Callable[[], object], count: int, rounds: int = 3) -> None:
    seconds = race({name: work}, rounds)[name]
    show(name, 1e6 * seconds / count, "µs")
    if device.type == "cuda" and (busy := busy_seconds(work)):
        show("  the GPU is busy for", 1e6 * busy / count, "µs")


def updates(name: str, make: Callable[[], torch.nn.Module], *shape: int, count: int = 300) -> None:
    model, batch, count = make().to(device), torch.rand(shape, device=device) ** 4, scaled(count)
    report(f"{name}, an update", lambda: [model(batch) for _ in range(count)], count)


def cycles(name: str) -> None:
    memory, jets = VisualMemory(16, 80, device=device), torch.rand(scaled(320), 16, 80, device=device) ** 4
    report(f"{name}, a cycle", partial(memory.run, jets), len(jets))


def steps(name: str, build: Callable[[], Network]) -> None:
    net, duration = build().to(device), scaled(1000)
    net.run(duration=duration / 10)
    report(f"{name}, a step", partial(net.run, duration=duration, show_progress=False), round(duration / net.dt), 1)


def paper(name: str, **settings: float) -> Network:
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / "papers" / f"{name}.py"))["build"](**settings)


def dense_rates(size: int) -> Network:
    link = Projection("a", "a", LinearSynapse(size, size, weight=torch.randn(size, size) / size**0.5))
    return Network({}, {"a": LeakyRate(size, torch.tanh, bias=0.5)}, [link])


@torch.enable_grad()
def surrogate(name: str) -> None:
    """128 trials of 100 steps, from 784 inputs to 1,024 neurons, forward and backward."""
    size = scaled(1024)
    weight = torch.nn.Parameter(torch.randn(size, 784, device=device) / 28)
    spikes = (torch.rand(128, 100, 784, device=device) < 0.1).float()
    cells = LIF(size, tau=10, v_rest=0, v_reset=0, v_threshold=1, input="delta")
    links = [Projection("x", "cells", StaticSynapse(784, size, weight=torch.nn.Parameter(weight.detach().clone())))]
    net = Network({"x": 784}, {"cells": cells}, links, dt=1.0, stateful=False, device=device)

    def plain() -> None:
        v, total = spikes.new_zeros(128, size), 0
        for current in (spikes @ weight.T).unbind(1):
            v = 0.9 * v + current
            fired = spike(v - 1)
            v, total = v * (1 - fired.detach()), total + fired
        total.mean().backward()

    report(f"{name}, a step", lambda: [net(spikes)["cells"].mean().backward() for _ in range(4)], 4)
    report("  a plain torch loop", plain, 1)


@torch.enable_grad()
def stem(name: str) -> None:
    """64 photos of 224 pixels through a ResNet's first layer."""
    layer = Layer4Conv2d(3, 64, 7, 2, 3, weights="PHOTOS", device=device).eval()
    fused, conv = layer.fuse().requires_grad_(False), torch.nn.Conv2d(3, 64, 7, 2, 3, device=device)
    x = torch.rand(scaled(64), 3, 224, 224, device=device)
    for lowered in (False, True):
        with torch.autocast(device.type, torch.bfloat16, lowered), torch.no_grad():
            times = race({"fused": lambda: fused(x), "conv": lambda: conv(x).relu_()}, 9)
            rates = fused(x)
        show(f"{name}, {rates.dtype}, over a convolution and a ReLU", times["fused"] / times["conv"], "x")
    show("  the largest error of a rate", float((rates - fused(x)).abs().max()), "")
    report("  not fused, forward and backward", lambda: layer(x.detach().requires_grad_()).sum().backward(), 1)


WORK: dict[str, Callable[[str], None]] = {
    "layer 4": lambda name: updates(name, Layer4Network, 1000, 127),
    "front end": lambda name: updates(name, partial(Layer4Conv2d, 3, 64, 8, 2), 32, 3, 32, 32),
    "96 to 1,440": lambda name: updates(name, partial(Layer4Conv2d, 96, 1440, 3), scaled(64), 96, 16, 16, count=10),
    "the memory": cycles,
    **{
        f"COBA with {n:,}": partial(steps, build=partial(coba, scaled(n) + 100 * (options.scale < 1)))
        for n in (4000, 10**5, 10**6)
    },
    "Brunel": partial(steps, build=partial(paper, "brunel", size=scaled(12_500))),
    "the microcircuit": partial(steps, build=partial(paper, "microcircuit", fraction=options.scale)),
    "2,000 dense rates": partial(steps, build=partial(dense_rates, scaled(2000))),
    "surrogate gradients": surrogate,
    "a fused stem": stem,
}
for name, measure in WORK.items():
    if options.only.lower() in name.lower():
        measure(name)
