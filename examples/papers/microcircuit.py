"""A square millimetre of cortex (Potjans and Diesmann 2014), with the constants of the authors' reference code.

python examples/papers/microcircuit.py                    # 77,169 neurons and 300 million synapses: about 5 GB
python examples/papers/microcircuit.py --fraction 0.1     # fewer neurons, each with all of its synapses
torchrun --nproc-per-node 2 examples/papers/microcircuit.py
"""

import argparse
import json
import math
import time
from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cortorch import analysis, distributed
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.functional import Spikes
from cortorch.nn import LIF, StaticSynapse
from cortorch.wiring import Total

NAMES = ["L23E", "L23I", "L4E", "L4I", "L5E", "L5I", "L6E", "L6I"]
SIZES = [20683, 5834, 21915, 5479, 4850, 1065, 14395, 2948]
OUTSIDE = [1600, 1500, 2100, 1900, 2000, 1900, 2900, 2100]  # synapses from elsewhere, given as a constant current
V_MEAN = [-68.28, -63.16, -63.33, -63.45, -63.11, -61.66, -66.72, -61.43]
V_SPREAD = [5.36, 4.57, 4.74, 4.94, 4.94, 4.55, 5.46, 4.48]
REFERENCE_RATES = [0.903, 2.965, 4.414, 5.876, 7.569, 8.633, 1.105, 7.829]
PROBABILITIES = [  # a row for each target
    [0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0.0, 0.0076, 0.0],
    [0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0.0, 0.0042, 0.0],
    [0.0077, 0.0059, 0.0497, 0.135, 0.0067, 0.0003, 0.0453, 0.0],
    [0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0.0, 0.1057, 0.0],
    [0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0.0],
    [0.0548, 0.0269, 0.0257, 0.0022, 0.06, 0.3158, 0.0086, 0.0],
    [0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252],
    [0.0364, 0.001, 0.0034, 0.0005, 0.0277, 0.008, 0.0658, 0.1443],
]
RESISTANCE = 0.04  # mV for each pA
WARM_UP = 500  # ms


def normal_above(mean: float, spread: float, least: float) -> Callable[[Tensor, Tensor], Tensor]:
    """Normal values, each drawn again while it lies below `least`."""

    def draw(pre: Tensor, post: Tensor) -> Tensor:
        values = mean + spread * torch.randn(len(pre))
        while len(low := (values < least).nonzero()[:, 0]):
            values[low] = mean + spread * torch.randn(len(low))
        return values

    return draw


def build(fraction: float = 1.0) -> SpikingNetwork:
    sizes, populations, projections = [max(round(fraction * size), 1) for size in SIZES], {}, []
    for name, size, outside, mean, spread in zip(NAMES, sizes, OUTSIDE, V_MEAN, V_SPREAD, strict=True):
        constants = {"tau": 10, "tau_excitatory": 0.5, "tau_inhibitory": 0.5, "refractory": 2}
        cells = LIF(size, input="current", method="exact", current=RESISTANCE * 0.35123 * outside, **constants)
        populations[name] = cells.set_initial(v=mean + spread * torch.randn(size))

    for i, target in enumerate(NAMES):
        for j, source in enumerate(NAMES):
            count = math.log1p(-PROBABILITIES[i][j]) / math.log1p(-1 / (SIZES[i] * SIZES[j]))
            if not count:
                continue
            excites = source.endswith("E")
            weight = RESISTANCE * (87.81 if excites else 351.24) * (2 if (source, target) == ("L4E", "L23E") else 1)
            delay = 1.5 if excites else 0.75
            synapse = StaticSynapse(
                sizes[j],
                sizes[i],
                delays=normal_above(delay, delay / 2, 0.05),
                weight=normal_above(weight, weight / 10, 0.0),
                wiring=Total(round(count * sizes[i] / SIZES[i])),
            )
            projections.append(Projection(source, target, synapse, port="excitatory" if excites else "inhibitory"))
    return SpikingNetwork({}, populations, projections, distributed=True)


def raster(spikes: dict[str, Spikes], sizes: dict[str, int], start: float) -> Figure:
    """A twentieth of the full circuit's neurons, with layer 2/3 at the top."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    axes, top, middles = figure.subplots(), 0, []
    for name, full in zip(NAMES, SIZES, strict=True):
        rows, (when, unit, _) = min(full // 20, sizes[name]), spikes[name]
        shown = (unit < rows) & (when >= start)
        axes.plot(when[shown], top + unit[shown], ".", markersize=2, color="#0072B2" if name[-1] == "E" else "#D55E00")
        middles.append(top + rows / 2)
        top += rows
    axes.set(title="The cortical microcircuit", xlabel="time (ms)", ylim=(top, 0), yticks=middles, yticklabels=NAMES)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fraction", type=float, default=1.0, help="the share of the neurons")
    parser.add_argument("--duration", type=float, default=1000.0, help="the ms to measure, after 500 ms")
    options = parser.parse_args()
    torch.manual_seed(0)

    began = time.perf_counter()
    net = build(options.fraction)
    net.run(duration=0)
    built = time.perf_counter()
    net.run(duration=WARM_UP)
    warm = time.perf_counter()
    activity = net.run(duration=options.duration)
    finished = time.perf_counter()

    if distributed.rank() == 0:
        raster(activity.spikes, activity.sizes, options.duration - 400).savefig("microcircuit.png")
        rates = {
            name: analysis.firing_rates(activity.spikes[name], size, 0, options.duration).mean().item()
            for name, size in activity.sizes.items()
        }
        measures = {
            "rates": rates,
            "largest_gap": max(
                abs(rate / known - 1) for rate, known in zip(rates.values(), REFERENCE_RATES, strict=True)
            ),
            "synapses_on_this_rank": sum(len(projection.synapse.post) for projection in net.projections),
            "build_seconds": built - began,
            "seconds_per_simulated_second": (finished - warm) / (options.duration / 1000),
        }
        print(json.dumps(measures))
