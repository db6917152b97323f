"""What your own model costs: a copy of a built-in part, a rate rule, compiling, and a closed loop of short calls."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from _measure import arguments, race, show
from _peers import ROOT, paper
from torch import Tensor

from cortorch.circuits import ColumnNetwork, Projection, SpikingNetwork
from cortorch.data import Skin, poisson_spikes
from cortorch.functional import Spikes, spike, to_dense
from cortorch.models import Layer4Network, VisualMemory
from cortorch.nn import (
    LIF,
    DelaySTDPSynapse,
    GammaColumn,
    HomeostaticThreshold,
    Neuron,
    PlasticModule,
    Synapse,
    Trace,
    TwoCompartmentNeuron,
)
from cortorch.vision import Layer4Conv2d

COLD = """
import runpy, time, torch
build = runpy.run_path({path!r})["build"]
net = build()
began = time.perf_counter()
net.run(duration=1)
print(time.perf_counter() - began)
"""


class OwnLIF(Neuron):
    """The neuron of the COBA benchmark, as a user would write it."""

    def __init__(self, size: int) -> None:
        state = {"v": -60.0, "g_excitatory": 0.0, "g_inhibitory": 0.0, "wait": 0.0}
        super().__init__(size, state, ports=("excitatory", "inhibitory"))

    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, dt: float) -> Tensor:
        g_e, g_i = s.g_excitatory + excitatory, s.g_inhibitory + inhibitory
        s.g_excitatory, s.g_inhibitory = g_e * (1 - dt / 5), g_i * (1 - dt / 10)
        wait = (s.wait - 1).clamp(min=0)
        v = torch.where(wait > 0, s.v, s.v + dt / 20 * (-60 - s.v + g_e * (0 - s.v) + g_i * (-80 - s.v)))
        fired = spike(v + 50)
        s.v = torch.where(fired > 0, -60.0, v)
        s.wait = torch.where(fired > 0, 5 / dt, wait)
        return fired


class OwnSTDP(Synapse):
    """DelaySTDPSynapse with all pairs, as a user would write it."""

    traces = {"x": Trace(20.0, of="arrival"), "y": Trace(20.0, of="spike")}
    first = "spike"

    def on_arrival(self, s: Any) -> Tensor:
        weight = s.weight
        s.weight = (weight - 0.025 * 0.05 * s.y).clamp(min=0)
        return weight

    def on_spike(self, s: Any) -> None:
        s.weight = (s.weight + 0.02 * 0.05 * s.x).clamp(max=0.05)


def feedforward(kind: type, **rule: Any) -> SpikingNetwork:
    """500 inputs onto 500 neurons: 250,000 plastic synapses, with delays of up to 5 ms."""
    delays = 5 * torch.rand(500, 500, generator=torch.Generator().manual_seed(0))
    synapse = kind(500, 500, delays, 0.02, **rule)
    return SpikingNetwork({"x": 500}, {"a": LIF(500)}, [Projection("x", "a", synapse)], backend="numba")


def copies() -> None:
    built_in, own = paper("coba")["build"](), paper("coba")["build"]()
    own.load_state_dict(built_in.state_dict())
    start = {name: value[0] for name, value in built_in.get_state("cells").items()}
    own.populations["cells"] = OwnLIF(4000).set_initial(**start)
    times = race({"built-in": lambda: built_in.run(duration=1000), "own": lambda: own.run(duration=1000)}, 9)
    show("a user's copy of LIF in COBA, over the built-in's time", times["own"] / times["built-in"], "x")

    inputs = poisson_spikes(torch.full((500,), 10.0), 2000)
    built_in, own = feedforward(DelaySTDPSynapse, pairing="all"), feedforward(OwnSTDP)
    times = race({"built-in": lambda: built_in.run(inputs, 2000), "own": lambda: own.run(inputs, 2000)}, 9)
    show("a user's copy of DelaySTDPSynapse, over the built-in's time", times["own"] / times["built-in"], "x")


class OwnRule(PlasticModule):
    """Competitive learning, as a user would write it."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.rand(out_features, in_features) / in_features)

    def forward(self, pre: Tensor) -> Tensor:
        return pre @ self.weight.T

    def learn(self, pre: Tensor, post: Tensor) -> None:
        self.weight += 0.01 * (post.T @ pre - post.sum(0)[:, None] * self.weight)


def rate_rule() -> None:
    """A user's rule in a small column network: from the input, and between two columns."""
    x = torch.rand(500, 30) / 3

    def network(first: Any = None, second: Any = None) -> ColumnNetwork:
        links = [Projection("x", "a", first), Projection("a", "b", second)]
        return ColumnNetwork({"x": 30}, {"a": 8, "b": 4}, links, backend="numba")

    nets = {"built-in": network(), "input": network(OwnRule(30, 8)), "both": network(OwnRule(30, 8), OwnRule(8, 4))}
    times = race({name: partial(net, x) for name, net in nets.items()}, 9)
    show("a cycle of two small columns, with the built-in rule", 1e6 * times["built-in"] / len(x), "µs")
    show("  with a user's rule from the input, over that", times["input"] / times["built-in"], "x")
    show("  with a user's rule in both projections", times["both"] / times["built-in"], "x")


class OwnColumn(GammaColumn):
    def step(self, s: Any, driving: Tensor, modulating: Tensor, inhibitory: Tensor, dt: float) -> Tensor:
        return super().step(s, torch.tanh(driving), modulating, inhibitory, dt)


class OwnThreshold(HomeostaticThreshold):
    def adapted(self, theta: Tensor, activity: Tensor, duration: Tensor | float) -> Tensor:
        return theta + self.rate * duration * torch.tanh(self.target - activity)


class OwnNeuron(TwoCompartmentNeuron):
    def step(self, s: Any, excitatory: Tensor, inhibitory: Tensor, proximal: Tensor, dt: float) -> Tensor:
        """The inhibition is no longer only filtered, so the kernel must keep all three conductances."""
        return super().step(s, excitatory, inhibitory / (1 + 0.1 * inhibitory), proximal, dt)


class OwnBidirectional(Synapse):
    """BidirectionalSynapse, as a user would write it."""

    def __init__(self, sources: int, targets: int) -> None:
        super().__init__(sources, targets, weight=sources**-0.5)
        self.declare(floor=torch.full((targets,), 1 / targets), ceiling=0.5)

    def on_step(self, s: Any) -> Tensor:
        return s.weight * (s.source.output - s.source_mean(s.source.output))

    def on_settled(self, s: Any) -> None:
        def change(t: Any) -> Tensor:
            p = t.target.output
            passes = (p >= s.floor) & (t.target_sum(p) <= s.ceiling)
            return t.source.output * (passes * torch.where(p >= t.target_max(p), p, -p))

        weight = (s.weight + 5e-4 * s.dt * s.step_sum(change)).clamp(min=0)
        s.weight = torch.where(s.every(10), weight / s.sum_by_target(weight**2).sqrt(), weight)
        mean = s.step_sum(lambda t: t.target.output) * s.dt / s.time
        s.floor = s.floor + 0.05 * (mean - s.floor)
        s.ceiling = s.ceiling + 0.025 * (s.target_sum(mean) - s.ceiling)


def changed_mechanisms() -> None:
    """Each rate circuit while it learns, with a part whose equation is a user's."""
    memories = {
        name: VisualMemory(generator=0) for name in ("built-in", "a column", "a threshold", "a copy of the rule")
    }
    for name, column in memories["built-in"].columns.items():
        memories["a column"].columns[name] = OwnColumn(column.size)
        memories["a threshold"].columns[name].threshold = OwnThreshold(column.size)
    for link in memories["a copy of the rule"].projections:
        link.synapse = OwnBidirectional(link.synapse.in_features, link.synapse.out_features)
    layers = {name: Layer4Network(generator=0) for name in ("built-in", "a neuron")}
    layers["a neuron"].neuron = OwnNeuron()
    ends = {
        "built-in": Layer4Conv2d(3, 64, 8, 2),
        "a neuron": Layer4Conv2d(3, 64, 8, 2, neuron=OwnNeuron(tau=2.0, exponent=2)),
    }
    jets = torch.nn.functional.normalize(torch.rand(40, 6, 40) ** 3, dim=2).repeat(10, 1, 1)
    cases: list[tuple[str, Mapping[str, Any], Tensor]] = [("the memory", memories, jets)]
    cases += [("layer 4", layers, Skin().sample(1000)), ("the front end", ends, torch.rand(32, 3, 32, 32))]
    for circuit, models, x in cases:
        times = race({name: partial(model, x) for name, model in models.items()}, 25)
        for name in list(models)[1:]:
            show(f"{circuit} with {name} of a user's, over the built-in", times[name] / times["built-in"], "x")


def one_by_one(call: Callable[[Any], object], pieces: list[Any]) -> None:
    for piece in pieces:
        call(piece)


def closed_loop() -> None:
    """One second, as one call and as a thousand. The pieces of input are cut beforehand."""
    inputs = poisson_spikes(torch.full((500,), 10.0), 1000)
    slot = (inputs.time + 0.05).long()
    pieces = [Spikes((inputs.time[slot == k] - k).abs(), inputs.unit[slot == k]) for k in range(1000)]
    dense = to_dense(inputs, 500, 1000)
    dense_pieces = [piece.contiguous() for piece in dense.split(10, 1)]
    net, coba = feedforward(DelaySTDPSynapse), paper("coba")["build"]()
    cases = {
        "250,000 plastic synapses, event lists": (lambda: net.run(inputs, 1000), lambda x: net.run(x, 1), pieces),
        "250,000 plastic synapses, dense tensors": (lambda: net(dense), net, dense_pieces),
        "COBA, 320,000 static synapses": (lambda: coba.run(duration=1000), lambda _: coba.run(duration=1), pieces),
    }
    for name, (long, short, given) in cases.items():
        times = race({"long": long, "short": partial(one_by_one, short, given)}, 15)
        show(f"{name}: a call of 1 ms", 1000 * times["short"], "µs")
        show("  a thousand of them, over one long call", times["short"] / times["long"], "x")


def noticing() -> None:
    """What each call spends to find out that nothing has changed."""
    each = LIF(4000, tau=torch.full((4000,), 20.0), v_threshold=torch.full((4000,), -50.0))
    nets = {
        "COBA": paper("coba")["build"](),
        "a user's rule on 250,000 synapses": feedforward(OwnSTDP),
        "4,000 neurons with settings of their own": SpikingNetwork({}, {"a": each}, []),
        "the microcircuit": paper("microcircuit")["build"](0.05),
    }
    for name, net in nets.items():
        net.run(duration=1)
        assert net._cache.holds(1, 10, ())
        check = partial(one_by_one, partial(net._cache.holds, 1, 10), [()] * 1000)
        show(f"noticing changes, in {name}", 1000 * race({"check": check}, 9)["check"], "µs")


def compiling() -> None:
    """The first run in a new process: with an empty cache, with only the loop in it, and with everything."""
    with tempfile.TemporaryDirectory() as folder:
        for model, what in (
            ("diehl_cook", "an empty cache"),
            ("dopamine", "a new model"),
            ("dopamine", "a cached model"),
        ):
            code = COLD.format(path=str(ROOT / "examples" / "papers" / f"{model}.py"))
            output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"CORTORCH_CACHE": folder})
            show(f"the first run, with {what} ({model})", float(output), "s")


arguments(__doc__)
torch.set_num_threads(1)
copies()
changed_mechanisms()
rate_rule()
closed_loop()
noticing()
compiling()
