"""Large spiking networks: beside Brian2 and NEST, on one thread and two, and what a synapse costs.

Each peer gets an environment of its own. benchmarks/spiking.py says how to install Brian2.

    python3 -m venv .venv-nest && .venv-nest/bin/pip install nest-simulator
    python benchmarks/scale.py --parts brunel,growth,memory,microcircuit,ranks
"""

from __future__ import annotations

import copy
import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import numba
import numpy as np
import torch
from _measure import arguments, peak_gb, race, seconds, show
from _peers import ROOT, in_brian, paper

from cortorch.circuits import SpikingNetwork

DURATION = 500  # ms of Brunel's network, from its start
TURNS = 9
MEMORY = """
from torch.distributions import Uniform
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork
from cortorch.nn import LIF, DelaySTDPSynapse, StaticSynapse
N, wiring, delays, weights = 100_000, cortorch.wiring.InDegree({degree}), Uniform(0.5, 3), Uniform(0, 1e-4)
links = [Projection("a", "a", {synapse})]
net = SpikingNetwork({{}}, {{"a": LIF(N, current=16)}}, links, drives=[PoissonDrive("a", 100.0, 0.1)])
assert len(net.run(duration=100).spikes["a"].time) > N
"""
SYNAPSES = {
    "static, one weight and one delay": "StaticSynapse(N, N, 1.5, 1e-4, wiring=wiring)",
    "static, a weight each": "StaticSynapse(N, N, 1.5, weights, wiring=wiring)",
    "static, a weight and a delay each": "StaticSynapse(N, N, delays, weights, wiring=wiring)",
    "STDP with nearest pairs, one delay": "DelaySTDPSynapse(N, N, 1.5, weights, w_max=1e-4, wiring=wiring)",
    "STDP with all pairs, a delay each": "DelaySTDPSynapse(N, N, delays, weights, w_max=1e-4, pairing='all', "
    "wiring=wiring)",
}
EXCHANGE = """
import time, torch, cortorch
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, StaticSynapse
links = [Projection("a", "a", StaticSynapse(200, 200, 0.1, 0.0, wiring=cortorch.wiring.InDegree(1)))]
net = SpikingNetwork({}, {"a": LIF(200, current=torch.linspace(50, 200, 200))}, links, distributed=True)
net.run(duration=10)
began = time.perf_counter()
net.run(duration=500)
if cortorch.distributed.rank() == 0:
    print((time.perf_counter() - began) / 5000)
"""


def from_the_start(net: SpikingNetwork, threads: int, duration: float) -> float:
    """The seconds of a run. Sorting the synapses is left out, as it is for the peers."""
    torch.set_num_threads(threads)
    net.reset()
    net.run(duration=0)
    return seconds(lambda: net.run(duration=duration))


def brunel() -> None:
    nest = {}
    for threads in (1, 2):
        command = [options.nest, Path(__file__).with_name("_nest_brunel.py"), str(threads), str(DURATION)]
        nest[threads], rate = map(float, subprocess.check_output(command, text=True).splitlines()[-1].split())
    show("Brunel at g = 5 and η = 2: NEST's rate", rate, "Hz")
    for dtype in (torch.float32, torch.float64):
        torch.set_default_dtype(dtype)
        net = paper("brunel")["build"]()
        turns = [{threads: from_the_start(net, threads, DURATION) for threads in (1, 2)} for _ in range(TURNS)]
        ours = {threads: min(turn[threads] for turn in turns) for threads in (1, 2)}
        for threads in (1, 2):
            spec = {"model": "brunel", "duration": DURATION, "threads": threads}
            net.reset()
            brian = float(in_brian(options.brian, net, spec)["seconds"])
            show(
                f"{dtype}, {threads} thread(s): cortorch, for a simulated second", 1000 * ours[threads] / DURATION, "s"
            )
            show("  Brian2 standalone's loop, over that", brian / ours[threads], "x")
            show("  NEST, which has float64 only, over that", nest[threads] / ours[threads], "x")
        show("  two threads are as fast as one, times", ours[1] / ours[2], "")
        show("    in the median turn", statistics.median(turn[1] / turn[2] for turn in turns), "")
    torch.set_default_dtype(torch.float32)


def growth() -> None:
    small, large = (paper("brunel")["build"](size=size) for size in (12_500, 125_000))
    times = [min(from_the_start(net, 1, 200) for _ in range(3)) for net in (small, large)]
    show("Brunel with ten times the neurons, over the time of 12,500", times[1] / times[0], "x")


def memory() -> None:
    for name, synapse in SYNAPSES.items():
        few, many = (peak_gb(MEMORY.format(degree=degree, synapse=synapse)) for degree in (1, 1000))
        show(f"10⁸ synapses, {name}: the peak", many, "GB")
        show("  over that with 10⁵, for each synapse", 10 * (many - few), "bytes")


@numba.njit
def scatter_add(sources: np.ndarray, first: np.ndarray, post: np.ndarray, weight: np.ndarray, sink: np.ndarray) -> None:
    for source in sources:
        for synapse in range(np.uint64(first[source]), np.uint64(first[source + 1])):
            sink[np.uint32(post[synapse])] += weight[synapse]


def microcircuit() -> None:
    example, made = paper("microcircuit"), []
    torch.set_num_threads(2)
    show("the microcircuit: building", seconds(lambda: made.append(example["build"]()) or made[0].run(duration=0)), "s")
    (net,) = made
    net.run(duration=500)
    times = {}
    for threads in (2, 1):
        torch.set_num_threads(threads)
        net.run(duration=0)
        times[threads] = min(seconds(lambda: net.run(duration=500)) for _ in range(2)) * 2
        show(f"  a simulated second, on {threads} thread(s)", times[threads], "s")
    show("  two threads are as fast as one, times", times[1] / times[2], "")

    spikes, jobs, events = net.run(duration=1000).spikes, [], 0
    for projection in net.projections:
        synapse, sources = projection.synapse, spikes[projection.source[0]].unit
        events += int(synapse.pre_start.diff()[sources].sum())
        arrays = (sources, synapse.pre_start, synapse.post, synapse.weight, torch.zeros(synapse.out_features))
        jobs.append(partial(scatter_add, *(array.numpy() for array in arrays)))
    bare = race({"bare": lambda: [job() for job in jobs]}, 2)["bare"]
    populations = {name: copy.deepcopy(cells) for name, cells in net.populations.items()}
    neurons = from_the_start(SpikingNetwork({}, populations, []), 1, 1000)
    show("  synaptic events in a simulated second", events / 1e6, "million")
    show("  the neurons alone, on one thread", neurons, "s")
    show("  the rest, for each event", 1e9 * (times[1] - neurons) / events, "ns")
    show("  a bare scatter-add of the same spikes, with no delays", 1e9 * bare / events, "ns")


def ranks() -> None:
    script = ROOT / "build" / "exchange.py"
    script.parent.mkdir(exist_ok=True)
    script.write_text(EXCHANGE)
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    output = subprocess.check_output([*torchrun, script], text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    show("an exchange of spikes between two ranks, over loopback", 1e6 * float(output.split()[-1]), "µs")


peers = {"brian": ".venv-brian/bin/python", "nest": ".venv-nest/bin/python"}
options = arguments(__doc__, **peers, parts="brunel,growth,memory,microcircuit,ranks")
for part in options.parts.split(","):
    globals()[part]()
