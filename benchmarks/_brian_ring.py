"""Run a network from benchmarks/ring.py in Brian2's C++ standalone mode. This needs Brian2, and not cortorch."""

from __future__ import annotations

import json
import sys
from pathlib import Path

import brian2 as b
import numpy as np

folder = Path(sys.argv[1])
spec, arrays = json.loads((folder / "network.json").read_text()), np.load(folder / "network.npz")
b.set_device("cpp_standalone", directory=str(folder / "build"), build_on_run=False)
b.prefs.devices.cpp_standalone.openmp_threads = 0
b.defaultclock.dt = 0.1 * b.ms

# Clock steps are kept as numbers, so that a tie between a spike and an arrival is exact.
EQUATIONS = "dv/dt = ((-70 - v) + ge * (0 - v) + gi * (-70 - v)) / (5 * ms) : 1\n"
EQUATIONS += "dge/dt = -ge * loss : 1\ndgi/dt = -gi * loss : 1\nlast : 1"
neurons = b.NeuronGroup(
    spec["neurons"], EQUATIONS, threshold="v >= -54", reset="v = -60; ge = 0; gi = 0; last = t_in_timesteps",
    method="euler", namespace={"loss": (1 - np.exp(-0.1 / 5)) / (0.1 * b.ms)},
)  # fmt: skip
neurons.v, neurons.last = -70, -1e9
neurons.resetter["spike"].when, neurons.resetter["spike"].order = "after_thresholds", 1
inputs = b.SpikeGeneratorGroup(spec["inputs"], arrays["unit"], arrays["time"] * b.ms)

DELIVER = "{}_post += w * int(t_in_timesteps - last_post >= 30)"
DEPRESS = "w = clip(w - int(arrival < last_post) * 0.025 * 0.05 * exp((last_post - t_in_timesteps) / 200), 0, 0.05)"
POTENTIATE = "w = clip(w + int(arrival >= last_post) * 0.02 * 0.05 * exp((arrival - t_in_timesteps) / 200), 0, 0.05)"
plastic = b.Synapses(
    inputs,
    neurons,
    "w : 1\narrival : 1",
    on_pre=f"{DELIVER.format('ge')}\n{DEPRESS}\narrival = t_in_timesteps",
    on_post=POTENTIATE,
)
plastic.post.when, plastic.post.order = "after_thresholds", 0  # before the reset moves `last`
groups = {
    "plastic": plastic,
    "background": b.Synapses(inputs, neurons, "w : 1", on_pre=DELIVER.format("gi"), delay=0 * b.ms),
    "feedback": b.Synapses(neurons, neurons, "w : 1", on_pre=DELIVER.format("gi"), delay=1 * b.ms),
}
for name, synapses in groups.items():
    pre, post, delays, weight = arrays[name]
    synapses.connect(i=pre.astype(int), j=post.astype(int))
    synapses.w = weight
plastic.delay, plastic.arrival = arrays["plastic"][2] * b.ms, -1e9
monitor = b.SpikeMonitor(neurons)
b.Network(neurons, inputs, *groups.values(), monitor).run(spec["duration"] * b.ms)
b.device.build(directory=str(folder / "build"), run=False)
times = []
for _ in range(9):
    b.device.run(with_output=False)
    times.append(b.device._last_run_time)  # the loop alone: no compiling, loading or saving
np.savez(
    folder / "brian.npz",
    step=np.rint(monitor.t / (0.1 * b.ms)),
    unit=monitor.i[:],
    weight=plastic.w[:],
    seconds=min(times),
)
