"""Kernels generated from users' code: they equal that code, follow its changes, and refuse what they cannot do."""

import math
import os
import random
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork
from cortorch.engine.cpu.spiking import printer
from cortorch.engine.trace import cache

KERNELS = ["numba", "triton"]


def options(backend):
    if backend == "triton":
        pytest.importorskip("triton")
    return {"backend": backend, "device": "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"}


def neuron(step, size=3, state=None, **settings):
    made = type("Mine", (nn.Neuron,), {"step": step})(size, state or {"v": 1.0}, ("current",))
    for name, value in settings.items():
        setattr(made, name, value)
    return made


def alone(population, **more):
    return SpikingNetwork({}, {"a": population}, [], **more)


def after_a_step(net):
    net.reset()
    net.run(duration=net.dt)
    return net.get_state("a")["v"][0].tolist()


def masked(x, y):
    x = x.clone()
    x[y > 0] = 3.0
    return x.mul_(2).clamp_(max=4)


OPERATIONS = [
    *(
        lambda x, y, f=f: f(x)
        for f in (torch.neg, torch.abs, torch.exp, torch.expm1, torch.exp2, torch.log, torch.log1p)
    ),
    *(
        lambda x, y, f=f: f(x)
        for f in (torch.log2, torch.log10, torch.sqrt, torch.rsqrt, torch.reciprocal, torch.square)
    ),
    *(lambda x, y, f=f: f(x) for f in (torch.sin, torch.cos, torch.tanh, torch.sinh, torch.cosh, torch.sigmoid)),
    *(lambda x, y, f=f: f(x) for f in (torch.floor, torch.ceil, torch.round, torch.trunc, torch.frac, torch.sign)),
    *(lambda x, y, f=f: f(x) for f in (F.relu, F.softplus, F.silu, F.leaky_relu, F.hardtanh, torch.ones_like)),
    *(torch.add, torch.sub, torch.mul, torch.div, torch.maximum, torch.minimum, torch.remainder, torch.fmod, torch.pow),
    *(
        torch.lt,
        torch.le,
        torch.gt,
        torch.ge,
        torch.eq,
        torch.ne,
        torch.logical_and,
        torch.logical_xor,
        torch.heaviside,
    ),
    masked,
    lambda x, y: 3 - x + 2 / y - x // 0.75,
    lambda x, y: x**2 + x**3 + y**-2 + 2**y,
    lambda x, y: torch.add(x, y, alpha=3) + torch.lerp(x, y, 0.25) + torch.addcmul(x, x, y, value=2),
    lambda x, y: ((x > 0) & ~(y > 1) | (x < -2)) * y + ((x > 0) + (y > 0)) + (x > 0).long() + x.int(),
    lambda x, y: x.clamp(y, y + 1).clip(-1, 2).masked_fill(y < 0, 7) + torch.where(x > y, x > 1, y < 0),
    lambda x, y: (x.log().clamp(min=0).isnan()) + 2.0 * torch.maximum(y, x.sqrt()).isnan() + 4.0 * (1 / x).isinf(),
    lambda x, y: torch.tan(x / 40) + x.new_full(x.shape, 2) + torch.zeros_like(x).detach() + torch.tensor(3.0),
]


@pytest.mark.parametrize(
    ("backend", "dtype"), [("numba", torch.float32), ("numba", torch.float64), ("triton", torch.float32)]
)
def test_every_operation_gives_what_torch_gives(backend, dtype):
    values = torch.tensor([-30, -2.5, -1.5, -1, -0.5, -1e-6, 0, 1e-9, 0.3, 0.5, 1, 2, 2.5, 7, 25], dtype=dtype)
    x, y = torch.cartesian_prod(values, values[1:-1][values[1:-1].abs() > 0.4]).T

    def tamed(value):
        value = value + 0.0
        return torch.where(value != value, -123.0, value.clamp(-1e30, 1e30))

    def step(self, s, current, dt):
        for k, operation in enumerate(OPERATIONS):
            setattr(s, f"r{k}", tamed(operation(s.x, s.y)))

    state = {"x": x, "y": y} | {f"r{k}": 0.0 for k in range(len(OPERATIONS))}
    made = type("Mine", (nn.Neuron,), {"step": step})(len(x), state, ("current",), dtype=dtype)
    net = alone(made, dtype=dtype, **options(backend))
    net.run(duration=0.1)
    tolerance = 1e-13 if dtype == torch.float64 else 2e-5
    for k, operation in enumerate(OPERATIONS):
        expected = tamed(operation(x, y)).to(dtype)
        assert_close(
            net.get_state("a")[f"r{k}"][0].cpu(), expected, rtol=tolerance, atol=1e-30, msg=lambda m, k=k: f"{k}: {m}"
        )


def expression(chance, leaves, depth=3):
    """A random function of (module, s, inputs), which stays bounded and has no jumps for rounding to fall across."""
    if depth == 0 or chance.random() < 0.15:
        return chance.choice(leaves)
    a, b, number = expression(chance, leaves, depth - 1), expression(chance, leaves, depth - 1), chance.uniform(-1, 1)
    combine = chance.choice(
        [
            lambda x, y: x + y * number,
            lambda x, y: x * y.clamp(-1, 1),
            lambda x, y: torch.where(x > y, x, y) - number,
            lambda x, y: x / (2 + y.abs()),
            lambda x, y: torch.tanh(x) - torch.sigmoid(y),
            lambda x, y: (-x.square()).exp() * torch.minimum(x, y),
        ]
    )
    return lambda *given: combine(a(*given), b(*given))


def random_network(seed, **more):
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    size, sources = chance.randint(1, 40), chance.randint(1, 9)
    names = ("v", "u", "theta")
    leaves = [lambda m, s, x, name=name: getattr(s, name) for name in names]
    leaves += [lambda m, s, x: x[0], lambda m, s, x: x[1], lambda m, s, x: s.v * m.own, lambda m, s, x: s.time]
    leaves += [lambda m, s, x: s.normal(), lambda m, s, x: s.poisson(m.own * 3)]
    leaves += [lambda m, s, x: s.v.amax(-1, keepdim=True), lambda m, s, x: (s.u * x[0]).mean(-1, keepdim=True)]
    updates = {name: expression(chance, leaves) for name in names}

    class Cells(nn.Neuron):
        def step(self, s, first, second, dt):
            for name, update in updates.items():
                setattr(s, name, (0.5 * getattr(s, name) + update(self, s, (first, second)) + 0.1 * first).clamp(-3, 3))
            return s.uniform() < 0.3 + 0.1 * (s.v > 0.123)

    def random_rule():
        kinds = [nn.Trace(chance.uniform(0.1, 3), side, chance.random() < 0.5) for side in ("arrival", "spike")]
        reads = [lambda m, s, name=name: getattr(s, name) for name in ("weight", "c", "x", "y")]
        reads += [lambda m, s: s.gap.clamp(max=1), lambda m, s: s.target.u, lambda m, s: s.signal("m")]
        reads += [lambda m, s: s.uniform(), lambda m, s: s.c * m.own]

        def handler(more=(), delivers=False):
            changes = {
                name: expression(chance, [*reads, *more], 2)
                for name in chance.sample(["weight", "c"], chance.randint(0, 2))
            }
            result = expression(chance, reads, 1)

            def handle(self, s):
                for name, change in changes.items():
                    setattr(s, name, (getattr(s, name) + 0.3 * change(self, s)).clamp(-2, 2))
                return result(self, s) if delivers else None

            return handle

        members = {
            "traces": {"x": kinds[0], "y": kinds[1], "gap": nn.Since(chance.choice(["arrival", "spike"]))},
            "variables": {"c": 0.5},
            "first": chance.choice(["arrival", "spike"]),
            "period": chance.choice([None, 0.3]),
            "on_arrival": handler(delivers=True),
            "on_spike": handler(),
            "on_period": handler([lambda m, s: s.weight_sum / s.in_degree]),
        }
        return type("Rule", (nn.Synapse,), members)

    cells = Cells(
        size, {"v": 0.1, "u": torch.rand(size, generator=generator)}, ("first", "second"), learned={"theta": 0.2}
    )
    cells.own = torch.rand(size, generator=generator)
    delays = chance.choice([0.0, 0.2, torch.distributions.Uniform(0, 0.5), torch.distributions.Uniform(0.2, 0.4)])
    layout = chance.choice([{"wiring": cortorch.wiring.Total(3 * size)}, {}])
    synapse = random_rule()(sources + size, size, delays, 0.3, generator=seed, **layout)
    synapse.own = torch.rand(len(synapse.post), generator=generator)
    links = [Projection(["x", "a"], "a", synapse), Projection("x", "m", nn.StaticSynapse(sources, 1, weight=0.1))]
    drives = [PoissonDrive("a", 5000.0, 0.3, port="second")]
    net = SpikingNetwork(
        {"x": sources}, {"a": cells, "m": nn.Modulator(1.0)}, links, drives=drives, generator=seed, **more
    )
    return net.train(chance.random() < 0.8), torch.rand(chance.randint(1, 2), 10, sources, generator=generator) < 0.4


def equal_on(seed, backend, dtype, tolerance):
    (ours, x), (defined, _) = (
        random_network(seed, dtype=dtype, **options(backend)),
        random_network(seed, dtype=dtype, backend="torch"),
    )
    spikes = torch.cat([ours(part.to(options(backend)["device"]))["a"] for part in x.split([4, 1, 5], 1)], 1)
    assert torch.equal(spikes.cpu(), defined(x)["a"])
    found, expected = (
        (net.state_dict(), net.get_state("a"), net.projections[0].synapse.get_state()) for net in (ours, defined)
    )
    assert_close(found, expected, rtol=tolerance, atol=tolerance, check_device=False)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_random_steps_and_rules_are_the_same_on_numba(seed):
    equal_on(seed, "numba", torch.float64, 1e-9)


@pytest.mark.slow
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_random_steps_and_rules_are_the_same_on_triton(seed):
    equal_on(seed, "triton", torch.float32, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", KERNELS)
def test_many_more_random_steps_and_rules(backend):
    for seed in range(100, 120):
        equal_on(seed, backend, torch.float32, 2e-3)


GAIN = 2.0
CONFIG = types.SimpleNamespace(gain=1.0, more=[1.0])


def helper():
    return GAIN * CONFIG.gain * CONFIG.more[0]


def test_a_changed_number_takes_effect_wherever_it_is_kept_and_compiles_nothing(monkeypatch):
    closed = 1.0

    def step(self, s, current, dt):
        s.v = s.v * helper() * closed * self.number * self.each * self.table["k"] * self.in_class * math.exp(0 * dt)

    cells = neuron(step, number=1.0, each=torch.ones(3), table={"k": 1.0})
    type(cells).in_class = 1.0
    net = alone(cells, backend="numba")
    assert after_a_step(net) == [2] * 3
    monkeypatch.setattr(printer, "compile_source", None)

    def close():
        nonlocal closed
        closed = 2.0

    changes = [
        lambda: monkeypatch.setitem(globals(), "GAIN", 4.0),
        lambda: monkeypatch.setattr(CONFIG, "gain", 2.0),
        lambda: monkeypatch.setattr(CONFIG, "more", [2.0]),
        lambda: CONFIG.more.insert(0, 4.0),
        close,
        lambda: setattr(cells, "number", 2.0),
        lambda: cells.each.mul_(2),
        lambda: cells.each.data.mul_(2),
        lambda: setattr(cells, "each", cells.each * 2),
        lambda: cells.table.update(k=2.0),
        lambda: setattr(type(cells), "in_class", 2.0),
    ]
    for doublings, change in enumerate(changes, 2):
        net.set_state("a", v=1.0)
        change()
        net.run(duration=0.1)
        assert net.get_state("a")["v"].tolist() == [[2**doublings] * 3]


def test_a_sweep_over_a_built_in_model_compiles_once(monkeypatch):
    def run(k):
        cells = nn.LIF(5 + k, tau=10.0 + k, v_rest=-k, v_excitatory=k, refractory=k, current=k)
        synapse = nn.DelaySTDPSynapse(5 + k, 5 + k, torch.rand(5 + k, 5 + k) * k, tau_plus=10.0 ** (k + 1), a_plus=k)
        drives = [PoissonDrive("a", 10.0 ** (3 * k), 1e-4)]
        SpikingNetwork({}, {"a": cells}, [Projection("a", "a", synapse)], drives=drives, dt=0.1 / (k + 1)).run(
            duration=1
        )

    run(0)
    monkeypatch.setattr(printer, "compile_source", None)
    run(1), run(2)


def test_an_empty_subclass_runs_on_the_kernel():
    cells, rule = (type("Mine", (base,), {}) for base in (nn.ConductanceLIF, nn.DelaySTDPSynapse))
    net = SpikingNetwork({"x": 40}, {"a": cells(3)}, [Projection("x", "a", rule(40, 3))], backend="numba")
    assert net(torch.ones(1, 20, 40))["a"].any()


def branches(self, s, current, dt):
    if s.v.sum() > 0:
        s.v = s.v * 2


def branches_on_one(self, s, current, dt):
    s.v = 2 * s.v if s.v > 0 else s.v


def uses_math(self, s, current, dt):
    s.v = s.v + math.exp(s.v - 1)


def uses_numpy(self, s, current, dt):
    s.v = torch.as_tensor(np.exp2(s.v.numpy()))


def uses_torchs_noise(self, s, current, dt):
    s.v = 2 + 0 * torch.randn_like(s.v)


def changes_a_buffer(self, s, current, dt):
    self.each += s.v[0]
    s.v = 2.0


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (branches, "reduces over units in a way"),
        (branches_on_one, "branches on a variable"),
        (uses_math, "hands a variable to Python"),
        (uses_numpy, "hands a variable to Python"),
        (uses_torchs_noise, r"`randn_like` draws from torch's generator. Use s.uniform\(\)"),
        (changes_a_buffer, "`select` is not"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line(step, named, recwarn):
    where = rf"Mine cannot be traced at .*test_tracing.py, line {step.__code__.co_firstlineno + 1} \(`.+`\): .*{named}"
    net = alone(neuron(step, 1, each=torch.zeros(1)))
    with pytest.warns(RuntimeWarning, match=where + ".*Using the torch back end"):
        assert after_a_step(net) == [2]
    assert after_a_step(net) == [2] and not recwarn
    for backend in KERNELS:
        with pytest.raises(cortorch.InputError, match=where):
            after_a_step(alone(neuron(step, 1, each=torch.zeros(1)), **options(backend)))


def counts_calls(self, s, current, dt):
    self.calls += 1
    s.v = float(self.calls)


def draws_outside(self, s, current, dt):
    s.v = s.v + torch.randn(self.size)


def test_what_a_trace_would_freeze_is_refused():
    with pytest.raises(cortorch.InputError, match="`randn` draws from"):
        after_a_step(alone(neuron(draws_outside), backend="numba"))
    with pytest.warns(RuntimeWarning, match="changes attributes"):
        assert after_a_step(alone(neuron(counts_calls, calls=0))) == [1] * 3


def test_no_name_reaches_the_generated_source(monkeypatch):
    texts, load = [], cache.load
    monkeypatch.setattr(cache, "load", lambda text, *args: texts.append(text) or load(text, *args))

    def step(self, s, secret_port, dt):
        s.secret_state = s.secret_state * self.secret_setting + secret_port * 987.25
        s.warn_if(s.secret_state > 1e9, "secret message\nimport os")

    for backend in KERNELS:
        cells = type("Secret", (nn.Neuron,), {"step": step})(2, {"secret_state": 1.0}, ("secret_port",))
        cells.secret_setting = torch.ones(2)
        SpikingNetwork({}, {"secret')\nimport os": cells}, [], **options(backend)).run(duration=0.1, currents=1.0)
    assert len(texts) >= 2 and not any("secret" in text.lower() or "987" in text for text in texts)


def test_the_cache_is_used_only_where_it_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("CORTORCH_CACHE", str(tmp_path / "new"))
    assert cache.folder().stat().st_mode & 0o777 == 0o700
    cache.folder().chmod(0o777)
    assert cache.folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("CORTORCH_CACHE", str(tmp_path / "file"))
    assert cache.folder() is None and printer.compile_source("def function(x):\n    return x + 41\n", 1).ctypes(1) == 42


RUN = """
import cortorch
net = cortorch.circuits.SpikingNetwork({}, {"a": cortorch.nn.LIF(2, current=20)}, [], backend="numba")
print(len(net.run(duration=100).spikes["a"].time))
"""


@pytest.mark.slow
def test_the_cache_survives_a_kill_two_processes_and_damage(tmp_path):
    def start(folder=tmp_path):
        environment = os.environ | {"CORTORCH_CACHE": str(folder)}
        return subprocess.Popen([sys.executable, "-c", RUN], env=environment, stdout=subprocess.PIPE, text=True)

    victim = start()
    while not list(tmp_path.glob("kernels/*.py")) and victim.poll() is None:
        time.sleep(0.01)
    victim.send_signal(signal.SIGKILL)
    assert [process.communicate()[0] for process in (start(), start())] == ["6\n"] * 2
    for pattern in ("*.nbc", "*.nbi", "*.py"):
        files = list(tmp_path.rglob(pattern))
        for file in files:
            file.write_bytes(b"raise SystemExit(3)" if pattern == "*.py" else file.read_bytes()[:100])
        assert files and start().communicate()[0] == start().communicate()[0] == "6\n"
    assert start(next(tmp_path.rglob("*.py"))).communicate()[0] == "6\n"  # a file is unwritable for root too
