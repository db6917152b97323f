"""Print a digest of the spikes and the weights of each reference model, on each back end.

    python tools/fingerprints.py [BACKEND ...] > before.txt

A change that should alter no result must print the same afterwards, on the same machine. Without a GPU, Triton runs in
its interpreter, and so gets short runs and no large networks. It uses public names only, and so runs on a release too.
"""

from __future__ import annotations

import hashlib
import os
import runpy
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

import cortorch
from cortorch import nn
from cortorch.circuits import Projection, Record, SpikingNetwork
from cortorch.data import poisson_spikes

PAPERS = Path(__file__).parents[1] / "examples" / "papers"
GPU = torch.cuda.is_available()
if not GPU:
    os.environ["TRITON_INTERPRET"] = "1"
STEPS = {"numba": 2000, "torch": 60, "triton": 2000 if GPU else 12}


def spiking(build: Callable[[], SpikingNetwork], trials: int, backend: str, device: str) -> Any:
    """Two calls, so that spikes are in flight between them. Every neuron with a port for it gets a current."""
    net = build().to(device, torch.float32)
    net.backend, duration = backend, STEPS[backend] * net.dt
    inputs = {name: poisson_spikes(torch.full((size,), 20 / net.dt), duration) for name, size in net.inputs.items()}
    fed = [name for name, cells in net.populations.items() if "current" in cells.ports]
    currents = {name: 3000 * torch.linspace(1, 0, net.populations[name].size) ** 16 for name in fed}
    currents = {name: current.to(device) for name, current in currents.items()}
    record = {"weights": Record(net.projections[0], "weight", [0, 1], every=3 * net.dt)}
    runs = [net.run(inputs, duration, trials=trials, currents=currents, record=record) for _ in range(2)]
    assert any(len(spikes.time) for run in runs for spikes in run.spikes.values()), "it fired no spike"
    return [tuple(run) for run in runs], net.state_dict(), [net.get_state(name) for name in net.populations]


def one_rule(rule: type[nn.Synapse]) -> SpikingNetwork:
    link = Projection("x", "cells", rule(30, 20, torch.rand(20, 30) / 2))
    return SpikingNetwork({"x": 30}, {"cells": nn.LIF(20, input="delta", noise=1.0)}, [link])


def gradients(backend: str, device: str) -> Any:
    trained = nn.StaticSynapse(9, 7, torch.nn.Parameter(torch.rand(7, 9)), torch.nn.Parameter(9 * torch.rand(7, 9)))
    links = [Projection("x", "a", trained), Projection("a", "a", nn.TripletSynapse(7, 7, 0.2))]
    links.append(Projection("a", "b", nn.StaticSynapse(7, 3, 0.1, torch.nn.Parameter(9 * torch.rand(3, 7)))))
    net = SpikingNetwork({"x": 9}, {name: nn.LIF(n, input="delta") for name, n in (("a", 7), ("b", 3))}, links)
    fired = net.to(device)(torch.rand(2, 50, 9).to(device) < 0.3)
    fired["b"].sum().backward()
    return fired, [parameter.grad for parameter in net.parameters()], net.state_dict()


def rates(make: Callable[..., torch.nn.Module], shape: tuple[int, ...], backend: str, device: str) -> Any:
    model, x = make(backend=backend, generator=0, device=device), torch.rand(shape).to(device) / 3
    return [model(x) for _ in range(2)], model.eval()(x), model.state_dict()


def cases(backend: str) -> Iterator[tuple[str, Callable[[str, str], Any]]]:
    large = backend == "numba" or GPU
    sizes = {"brunel": {"size": 12_500 if large else 1500}, "microcircuit": {"fraction": 0.05 if large else 0.003}}
    sizes["diehl_cook"] = {"size": 100 if large else 5}
    names = ["song", "coba", "cuba", "brunel", "vogels", "polychronization", "dopamine", "diehl_cook", "microcircuit"]
    for name in names:
        build = partial(runpy.run_path(str(PAPERS / f"{name}.py"))["build"], **sizes.get(name, {}))
        yield name, partial(spiking, build, 1)
    for rule in (nn.TripletSynapse, nn.ShortTermSynapse):
        yield rule.__name__, partial(spiking, partial(one_rule, rule), 2)
    for trials in (1, 3):
        ring = partial(cortorch.models.SynfireRing, 100 if large else 30, recurrent=True)
        yield f"ring of {trials} trials", partial(spiking, ring, trials)
    yield "layer4", partial(rates, cortorch.models.Layer4Network, (40, 127))
    yield "front end", partial(rates, partial(cortorch.vision.Layer4Conv2d, 3, 8, 4), (13, 3, 16, 16))
    yield "memory", partial(rates, partial(cortorch.models.VisualMemory, integrator="coarse"), (2 + 50 * large, 6, 40))
    if backend == "torch":
        yield "gradients", gradients


def main() -> None:
    warnings.simplefilter("ignore")
    for backend in sys.argv[1:] or list(STEPS):
        for name, case in cases(backend):
            torch.manual_seed(0)
            digest = hashlib.sha256()
            for tensor in tree_leaves(case(backend, "cuda" if GPU and backend == "triton" else "cpu")):
                digest.update(tensor.numpy(force=True).tobytes())
            print(f"{backend:<8}{name:<20}{digest.hexdigest()[:24]}", flush=True)


if __name__ == "__main__":
    main()
