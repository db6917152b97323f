"""The models of examples/papers beside Brian2's C++ standalone loop, on one thread: the same spikes, and the time.

Brian2 needs an older NumPy, so it gets an environment of its own:

    python3 -m venv .venv-brian && .venv-brian/bin/pip install brian2==2.9.0 "numpy==2.2.*" setuptools
    python benchmarks/spiking.py --brian .venv-brian/bin/python
"""

from __future__ import annotations

import copy
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import torch
from _measure import arguments, seconds, show
from _peers import in_brian, paper

from cortorch.circuits import SpikingNetwork
from cortorch.data import poisson_spikes
from cortorch.functional import Spikes

#: The ms that are timed.
DURATIONS = {
    "song": 50_000,
    "coba": 2000,
    "cuba": 2000,
    "brunel": 500,
    "vogels": 5000,
    "polychronization": 20_000,
    "dopamine": 20_000,
    "diehl_cook": 10_000,
}
SAME_SPIKES = ("song", "coba", "cuba", "vogels")  # over the first 100 ms, in float64
Job = Callable[[SpikingNetwork], dict[str, Spikes]]


def prepare(model: str, duration: int) -> tuple[SpikingNetwork, Job, dict[str, Any]]:
    """The network, how to run it, and the input that Brian2 needs."""
    example = paper(model)
    if model == "diehl_cook":
        rates = torch.zeros(duration // 500, 10, 784)  # an image every 500 ms, in slots of 50
        rates[:, :7] = 63.75 * example["digits"]()[0][: len(rates), None]

        def show_images(net: SpikingNetwork) -> dict[str, Spikes]:
            found = []
            for image in rates[:, 0]:
                found += [net.run(duration=350, currents={"pixels": image}), net.run(duration=150)]
            return {"E": Spikes(*map(torch.cat, zip(*(activity.spikes["E"] for activity in found), strict=True)))}

        return example["build"](400).to(torch.get_default_dtype()), show_images, {"rates": rates.flatten(0, 1)}
    inputs = None
    if model == "song":
        inputs = poisson_spikes(torch.full((1000,), 15.0), duration)
    elif model == "polychronization":
        inputs = example["thalamus"](duration)
    elif model == "dopamine":
        inputs = Spikes(torch.arange(2500.0, duration, 5000), torch.zeros(duration // 5000))
    events = {} if inputs is None else {"time": inputs.time, "unit": inputs.unit}
    return example["build"](), lambda net: net.run(inputs, duration).spikes, events


def first_difference(ours: Spikes, theirs: Any, dt: float) -> float:
    """The time of the first spike that only one of the two has."""
    mine = set(zip((ours.time / dt).round().long().tolist(), ours.unit.tolist(), strict=True))
    return min((step * dt for step, _ in mine ^ set(zip(*theirs.tolist(), strict=True))), default=float("inf"))


def beside_brian(python: str, model: str) -> float:
    duration = DURATIONS[model]
    net, job, given = prepare(model, duration)
    theirs = in_brian(python, net, {"model": model, "duration": duration}, **given)
    spikes = job(copy.deepcopy(net))
    copies = [copy.deepcopy(net) for _ in range(3)]
    for twin in copies:
        twin.run(duration=0)  # sorts the synapses, which Brian2 too does before its timed loop
    time = min(seconds(lambda twin=twin: job(twin)) for twin in copies)  # the best of 3, for both

    names = [name for name in spikes if name in theirs]
    counts = [sum(len(spikes[name].time) for name in names), sum(theirs[name].shape[1] for name in names)]
    print(f"{model}: {counts[0]:,} spikes in {duration / 1000:g} s, and {counts[1]:,} in Brian2")
    if model in SAME_SPIKES and torch.get_default_dtype() == torch.float64:
        same_until = min(duration, *(first_difference(spikes[name], theirs[name], net.dt) for name in names))
        show("  the spikes are the same for", same_until, "ms")
        if same_until < 100:
            raise SystemExit("The spikes are not the same.")
    show("  cortorch, for a simulated second, input checks included", 1e6 * time / duration, "ms")
    show("  Brian2 standalone's loop, over that", float(theirs["seconds"]) / time, "x")
    return float(theirs["seconds"]) / time


options = arguments(__doc__, brian=".venv-brian/bin/python", models=",".join(DURATIONS), dtype="float64")
torch.set_num_threads(1)
torch.set_default_dtype(getattr(torch, options.dtype))
warnings.filterwarnings("ignore", ".*dt is too coarse")  # Diehl and Cook's own step is, when many neurons tie
ratios = [beside_brian(options.brian, model) for model in options.models.split(",")]
show("the geometric mean", statistics.geometric_mean(ratios), "x")
