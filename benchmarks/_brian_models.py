"""Run a model of examples/papers in Brian2's C++ standalone mode. This needs Brian2, and not cortorch.

The wiring, the starting state and any input spikes are cortorch's own. The equations are written here anew.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path

import brian2 as b
import numpy as np
from brian2 import Hz, ms

folder = Path(sys.argv[1])
spec, arrays = json.loads((folder / "network.json").read_text()), np.load(folder / "network.npz")
b.set_device("cpp_standalone", directory=str(folder / "build"), build_on_run=False)
b.prefs.devices.cpp_standalone.openmp_threads = spec["threads"] if spec["threads"] > 1 else 0
b.prefs.core.default_float_dtype = getattr(np, spec["dtype"])
b.defaultclock.dt = spec["dt"] * ms
duration = spec["duration"] * ms


def connect(
    number: int, source: b.Group, target: b.Group, on_pre: str, model: str = "", **options: object
) -> b.Synapses:
    """Projection `number`. A weight or a delay that all its synapses share is given as a constant, which is faster."""
    pre, post, delay, weight = (arrays[f"{number}.{name}"] for name in ("pre", "post", "delay", "weight"))
    own = bool((model and on_pre) or weight.min() != weight.max())
    options |= {} if own else {"namespace": {"w": float(weight[0])}}
    options |= {"delay": float(delay[0]) * ms} if on_pre and delay.min() == delay.max() else {}
    synapses = b.Synapses(source, target, "w : 1\n" * own + model, on_pre=on_pre or None, **options)
    synapses.connect(i=pre, j=post)
    if own:
        synapses.w = weight
    if on_pre and "delay" not in options:
        synapses.delay = delay * ms
    return synapses


def lif(name: str, equations: str, threshold: float, reset: float, refractory: float, method: str = "euler") -> b.Group:
    size = len(arrays[f"{name}.v"])
    options = {"refractory": refractory * ms} if refractory else {}
    equations = equations.replace("HELD", "(unless refractory)" if refractory else "")
    group = b.NeuronGroup(size, equations, threshold=f"v > {threshold}", reset=f"v = {reset}", method=method, **options)
    for ours, theirs in (("v", "v"), ("g_excitatory", "ge"), ("g_inhibitory", "gi")):
        if f"{name}.{ours}" in arrays and theirs in group.variables:
            setattr(group, theirs, arrays[f"{name}.{ours}"])
    return group


def replay(size: int) -> b.Group:
    return b.SpikeGeneratorGroup(size, arrays["unit"], arrays["time"] * ms)


DECAYS = "\ndge/dt = -ge / (5 * ms) : 1\ndgi/dt = -gi / (10 * ms) : 1"
CONDUCTANCES = "dv/dt = ({} - v - ge * v + gi * (-80 - v)) / (20 * ms) : 1 HELD" + DECAYS
TRACES = "dx/dt = -x / (20 * ms) : 1 (event-driven)\ndy/dt = -y / (20 * ms) : 1 (event-driven)"


def song() -> tuple[dict[str, b.Group], list]:
    cell = lif("neuron", "dv/dt = (-74 - v - ge * v) / (10 * ms) : 1\ndge/dt = -ge / (5 * ms) : 1", -54, -60, 0)
    inputs = replay(1000)
    arrive = "ge_post += w\nx += 1\nw = clip(w - 1.05e-4 * y, 0, 0.01)"
    stdp = connect(0, inputs, cell, arrive, TRACES, on_post="y += 1\nw = clip(w + 1e-4 * x, 0, 0.01)")
    return {"neuron": cell}, [inputs, stdp]


def coba(equations: str = CONDUCTANCES.format(-60)) -> tuple[dict[str, b.Group], list]:
    cells = lif("cells", equations, -50, -60, 5)
    return {"cells": cells}, [connect(0, cells[:3200], cells, "ge += w"), connect(1, cells[3200:], cells, "gi += w")]


def cuba() -> tuple[dict[str, b.Group], list]:
    return coba("dv/dt = (-49 - v + ge - gi) / (20 * ms) : 1 HELD" + DECAYS)


def brunel() -> tuple[dict[str, b.Group], list]:
    cells = lif("cells", "dv/dt = -v / (20 * ms) : 1 HELD", 20, 10, 2, "exact")
    split = len(cells) * 4 // 5
    synapses = [connect(0, cells[:split], cells, "v += w"), connect(1, cells[split:], cells, "v += w")]
    return {"cells": cells}, [*synapses, b.PoissonInput(cells, "v", 1000, 10 * spec.get("eta", 2) * Hz, 0.1)]


def vogels() -> tuple[dict[str, b.Group], list]:
    e, i = (lif(name, CONDUCTANCES.format(-40), -50, -60, 5) for name in "EI")
    arrive = "x += 1\nw = clip(w + 0.001 * (y - 0.12), 0, 10)\ngi += w"
    plastic = connect(0, i, e, arrive, TRACES, on_post="y += 1\nw = clip(w + 0.001 * x, 0, 10)")
    static = [connect(1, i, i, "gi += w"), connect(2, e, e, "ge += w"), connect(3, e, i, "ge += w")]
    return {"E": e, "I": i}, [plastic, *static]


def izhikevich(noise: str, depression: float, model: str = "") -> tuple[b.Group, b.Synapses, b.Synapses]:
    equations = "v : 1\nu : 1\nI : 1\nlast : second\na : 1 (constant)\nd : 1 (constant)"
    cells = b.NeuronGroup(1000, equations, threshold="v > 30", reset="v = -65; u += d; last = t")
    half = "v += 0.5 * ((0.04 * v + 5) * v + 140 - u + I)\n"
    cells.run_regularly(noise + 2 * half + "u += a * (0.2 * v - u)\nI = 0", when="groups")
    cells.resetter["spike"].when = "after_thresholds"
    cells.v, cells.u, cells.last = -65, -13, -1e6 * ms
    cells.a, cells.d = "0.02 + 0.08 * int(i >= 800)", "8 - 6 * int(i >= 800)"
    rate = f"{np.log(0.95)} / ms"
    arrive = f"I_post += w\nc -= {depression} * exp({rate} * (t - last_post))\narrival = t"
    spike = f"c += {0.1 / 0.95} * exp({rate} * (t - arrival))"
    plastic = connect(0, cells[:800], cells, arrive, "c : 1\narrival : second\n" + model, on_post=spike)
    plastic.post.order = -2
    plastic.arrival = -1e6 * ms
    return cells, plastic, connect(1, cells[800:], cells[:800], "I_post += w")


def polychronization() -> tuple[dict[str, b.Group], list]:
    cells, plastic, inhibition = izhikevich("", 0.12)
    plastic.run_regularly("w = clip(w + int(t > 0 * ms) * 0.01 + c, 0, 10)\nc *= 0.9", dt=1000 * ms, when="start")
    thalamus = replay(1000)
    return {"cells": cells}, [plastic, inhibition, thalamus, connect(2, thalamus, cells, "I_post += w")]


def dopamine() -> tuple[dict[str, b.Group], list]:
    cells, plastic, inhibition = izhikevich("I += 13 * (rand() - 0.5)\n", 0.15, "level : 1 (shared)")
    reward = f"level = level * {0.995**10} + 0.5 * int(timestep(t, 10 * ms) % 500 == 250)\n"
    plastic.run_regularly(reward + "w = clip(w + (0.002 + level) * c, 0, 4)\nc *= 0.99", dt=10 * ms, when="end")
    return {"cells": cells}, [plastic, inhibition]


def diehl_cook() -> tuple[dict[str, b.Group], list]:
    """Without the normalisation between images, which standalone mode cannot do. That only saves it time."""
    size, decays = len(arrays["E.v"]), "\ndge/dt = -ge / ms : 1\ndgi/dt = -gi / (2 * ms) : 1"
    equations = "dv/dt = (-65 - v - ge * v + gi * (-100 - v)) / (100 * ms) : 1 (unless refractory)" + decays
    e = b.NeuronGroup(
        size,
        equations + "\ndtheta/dt = -theta / (1e7 * ms) : 1\nlast : second",
        threshold="v > -72 + theta and t - last > 49.9 * ms",
        reset="v = -65; theta += 0.05; last = t",
        refractory=5 * ms,
        method="euler",
    )
    e.v, e.theta, e.last = -65, 20, -1e6 * ms
    i = lif("I", "dv/dt = (-60 - v - ge * v + gi * (-85 - v)) / (10 * ms) : 1 HELD" + decays, -40, -45, 2)
    shown = b.TimedArray(arrays["rates"] * Hz, dt=50 * ms)
    pixels = b.PoissonGroup(784, "shown(t, i)", namespace={"shown": shown})
    arrive = "ge += w\nw = clip(w - 1e-4 * exp((last_post - t) / (20 * ms)), 0, 1)\narrival = t"
    spike = "w = clip(w + 0.01 * exp((arrival - t) / (20 * ms) + (last_post - t) / (40 * ms)), 0, 1)"
    fields = connect(0, pixels, e, arrive, "arrival : second", on_post=spike)
    fields.arrival = -1e6 * ms
    return {"E": e, "I": i}, [pixels, fields, connect(1, e, i, "ge += w"), connect(2, i, e, "gi += w")]


def summed(number: int, source: b.Group, target: b.Group, total: str) -> b.Synapses:
    """Projection `number`, as a variable of its targets that is summed in every step."""
    return connect(number, source, target, "", f"{total} : 1 (summed)")


def ssn() -> tuple[dict[str, b.Group], list]:
    equations = (
        "dr/dt = (0.04 * clip(h + of_e + of_i, 0, inf)**2 - r) / ({} * ms) : 1\nh : 1 (constant)\nof_e : 1\nof_i : 1"
    )
    cells = {name: b.NeuronGroup(180, equations.format(tau), method="euler") for name, tau in (("e", 20), ("i", 10))}
    for group in cells.values():
        group.h = arrays["drive"]
    pairs = enumerate(("ee", "ie", "ei", "ii"))
    return cells, [summed(k, cells[source], cells[to], f"of_{source}_post = w * r_pre") for k, (source, to) in pairs]


def gap_ring() -> tuple[dict[str, b.Group], list]:
    equations = """
    dv/dt = (0.8 + 0.02 * i + gap - 35 * m**3 * h * (v - 55) - 9 * n**4 * (v + 90) - 0.1 * (v + 65)) / ms : 1
    dh/dt = 5 * (0.07 * exp(-(v + 58) / 20) * (1 - h) - h / (1 + exp(-0.1 * (v + 28)))) / ms : 1
    dn/dt = 5 * (0.1 / exprel(-0.1 * (v + 34)) * (1 - n) - 0.125 * exp(-(v + 44) / 80) * n) / ms : 1
    m = 1 / (1 + 4 * exp(-(v + 60) / 18) * exprel(-0.1 * (v + 35))) : 1
    gap : 1"""
    cells = b.NeuronGroup(20, equations, threshold="v > -20", refractory="v > -20", method="euler")
    cells.v, cells.h = arrays["cells.v"], 1
    return {"cells": cells}, [summed(0, cells, cells, "gap_post = w * (v_pre - v_post)")]


def nmda() -> tuple[dict[str, b.Group], list]:
    def population(size: int, capacitance: float, leak: float, bias: float, refractory: float, pulse: float) -> b.Group:
        current = f"{bias} + 80 * k + {pulse} * int(abs(timestep(t, dt) - 1999.5) < 1000)"
        synaptic = f"({leak} + gaba) * (v + 70) + gates * v / (1 + exp(-0.062 * v) / 3.57)"
        equations = f"""
        dv/dt = ({current} - ({synaptic})) / ({capacitance} * ms) : 1 (unless refractory)
        dgate/dt = (0.5 * x * (1 - gate) - gate / 100) / ms : 1
        dx/dt = -x / (2 * ms) : 1
        dy/dt = -y / (5 * ms) : 1
        k : 1 (constant)
        gates : 1
        gaba : 1"""
        events = {"threshold": "v > -50", "reset": "v = -55; x += 1; y += 1", "refractory": refractory * ms}
        group = b.NeuronGroup(size, equations, method="euler", **events)
        group.k, group.v = np.linspace(0, 1, size), np.linspace(-70, -60, size)
        return group

    e, i = population(40, 500, 25, 400, 2, 200), population(10, 200, 20, 300, 1, 0)
    excitation = [summed(k, e, to, "gates_post = w * gate_pre") for k, to in enumerate((e, i))]
    inhibition = [summed(k, i, to, "gaba_post = w * y_pre") for k, to in enumerate((e, i), 2)]
    return {"e": e, "i": i}, excitation + inhibition


populations, others = globals()[spec["model"]]()
monitors = {name: b.SpikeMonitor(group) for name, group in populations.items() if group.events}
b.Network(*populations.values(), *others, *monitors.values()).run(duration)
b.device.build(directory=str(folder / "build"), run=False)
times = []
for _ in range(spec["rounds"]):
    b.device.run(with_output=False)
    times.append(b.device._last_run_time)  # the loop alone: no compiling, loading or saving
spikes = {name: np.stack([np.rint(m.t[:] / b.defaultclock.dt), m.i[:]]).astype(int) for name, m in monitors.items()}
rates = {name: group.r[:] for name, group in populations.items() if not group.events}
np.savez(folder / "brian.npz", seconds=min(times), **spikes, **rates)
