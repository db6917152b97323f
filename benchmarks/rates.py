"""Networks with continuous synapses on one thread, beside bare products, Brian2's C++ loop and ANNarchy.

Each simulator is optional, and has an environment of its own. benchmarks/spiking.py says how to make Brian2's.

    python3 -m venv .venv-annarchy && .venv-annarchy/bin/pip install ANNarchy==5.0.4.1
    python benchmarks/rates.py --brian .venv-brian/bin/python --annarchy .venv-annarchy/bin/python
"""

from __future__ import annotations

import copy
import os
import subprocess
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _measure import arguments, peak_gb, race, seconds, show
from _peers import ROOT, in_brian, paper
from torch import Tensor

from cortorch import wiring
from cortorch.circuits import Network, Projection
from cortorch.nn import LeakyRate, LinearSynapse, Synapse


class Oja(Synapse):
    def on_step(self, s: Any) -> Tensor:
        sent = s.weight * s.source.r
        s.weight = s.weight + 1e-4 * s.target.r * (s.source.r - s.target.r * s.weight)
        return sent


def network(size: int, share: float, learns: bool) -> Network:
    sparse = {} if share == 1 else {"wiring": wiring.Probability(share)}
    synapse = (Oja if learns else LinearSynapse)(size, size, weight=0.0, **sparse)
    synapse.weight.uniform_(-(size**-0.5), size**-0.5)
    return Network({}, {"a": LeakyRate(size, torch.tanh, bias=0.5)}, [Projection("a", "a", synapse)], dt=1.0)


def in_annarchy(python: str, *settings: object) -> float:
    folder = ROOT / "build" / "annarchy" / "-".join(map(str, settings))
    folder.mkdir(parents=True, exist_ok=True)
    path = f"{Path(python).absolute().parent}{os.pathsep}{os.environ['PATH']}"  # its compiler looks for Python there
    command = [Path(python).absolute(), Path(__file__).with_name("_annarchy.py"), *map(str, settings), folder]
    done = subprocess.run(command, env=os.environ | {"PATH": path}, check=True, stdout=subprocess.PIPE, text=True)
    return float(done.stdout.split()[-1])


def beside_a_product(size: int, share: float, learns: bool, trials: int, steps: int) -> None:
    net = network(size, share, learns)
    weight = net.projections[0].synapse.dense().nan_to_num()
    weight = weight if share == 1 else weight.to_sparse_csr()
    product, rates = (torch.mv, torch.rand(size)) if trials == 1 else (torch.mm, torch.rand(size, trials))

    def bare() -> None:
        for _ in range(steps):
            product(weight, rates)

    times = race({"ours": lambda: net.run(duration=steps, trials=trials), "bare": bare}, 7)
    print(f"{size:,} neurons, {share:.0%} of all pairs, {'Oja' if learns else 'fixed'}, a batch of {trials}")
    show("  a step", 1e6 * times["ours"] / steps, "µs")
    show(f"  over a bare torch.{product.__name__}", times["ours"] / times["bare"], "x")
    if options.annarchy and trials == 1:
        theirs = in_annarchy(options.annarchy, size, share, learns, steps // 4)
        show("  ANNarchy's time, over ours", theirs * steps / times["ours"], "x")


def beside_brian(model: str, duration: int) -> None:
    example = paper(model)
    net, currents, given = example["build"](), {}, {}
    if model == "ssn":
        given["drive"] = 10 * example["bump"](45, 30)
        currents = dict.fromkeys("ei", given["drive"])
    elif model == "nmda":
        currents = {"e": torch.cat([example["pulse"](), torch.zeros(10 * duration - 10_000, 1)]).double()}
    theirs = in_brian(options.brian, net, {"model": model, "duration": duration}, **given)
    twins = [copy.deepcopy(net) for _ in range(3)]
    for twin in twins:
        twin.run(duration=0)
    spikes = net.run(duration=duration, currents=currents).spikes
    time = min(seconds(lambda twin=twin: twin.run(duration=duration, currents=currents)) for twin in twins)
    if model == "ssn":
        print(f"ssn: the rates differ by {np.abs(net.get_state('e')['r'][0].numpy() - theirs['e']).max():.0e}")
    else:
        counts = sum(len(each.time) for each in spikes.values()), sum(theirs[name].shape[1] for name in spikes)
        print(f"{model}: {counts[0]:,} spikes, and {counts[1]:,} in Brian2")
    show("  a step", 1e6 * time * net.dt / duration, "µs")
    show("  Brian2 standalone's loop, over that", float(theirs["seconds"]) / time, "x")


def peak_bytes(size: int) -> float:
    parts = f"{{'a': cortorch.nn.LeakyRate({size})}}, [cortorch.circuits.Projection('a', 'a', synapse)]"
    code = (
        f"synapse = cortorch.nn.LinearSynapse({size}, {size})\ncortorch.circuits.Network({{}}, {parts}).run(duration=1)"
    )
    return 1e9 * peak_gb(code)


options = arguments(__doc__, brian="", annarchy="")
torch.set_num_threads(1)
warnings.filterwarnings("ignore", "Sparse CSR")
for learning in (False, True):
    beside_a_product(1000, 1, learning, trials=1, steps=1000)
    beside_a_product(4000, 1, learning, trials=1, steps=60)
    beside_a_product(10_000, 0.05, learning, trials=1, steps=60)
beside_a_product(1000, 1, False, trials=256, steps=60)
peak_bytes(1000)  # which compiles
show("a further dense weight, in the process's peak memory", (peak_bytes(12_000) - peak_bytes(1000)) / 143e6, "bytes")
if options.brian:
    beside_brian("ssn", 5000)
    beside_brian("gap_ring", 1000)
    beside_brian("nmda", 10_000)
