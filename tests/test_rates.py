"""Rates and spikes in one network: on_step against hand-written loops, and every back end against the others."""

import copy
import random

import pytest
import torch
from test_backends import close
from test_tracing import expression, options
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import Network, Projection, Record
from cortorch.engine.cpu.spiking import couplings, shares
from cortorch.functional import Spikes
from cortorch.wiring import Probability

pytestmark = pytest.mark.filterwarnings("error:.*(torch back end|Using torch)")
WIDE = {"dtype": torch.float64}


class Oja(nn.Synapse):
    def on_step(self, s):
        sent = s.weight * s.source.r
        s.weight = s.weight + 0.01 * s.target.r * (s.source.r - s.target.r * s.weight)
        return sent


def recurrent(synapse, size=5, **more):
    cells = nn.LeakyRate(size, torch.tanh, tau=4.0, bias=0.3).set_initial(r=torch.linspace(-1, 1, size))
    return Network({}, {"a": cells}, [Projection("a", "a", synapse)], dt=1.0, **more)


def rates_of(net, steps, **call):
    return net.run(duration=steps, record={"a": "output"}, **call).variables["a"]["output"].cpu()


@pytest.mark.parametrize("size", [5, 37])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_network_of_rates_is_forward_euler_from_its_first_step(on, size, sparse):
    mask = torch.rand(size, size) < (0.5 if sparse else 1)
    w, r, expected = torch.randn(size, size) * mask / 3, torch.linspace(-1, 1, size), []
    net = recurrent(Oja(size, size, weight=w, mask=mask if sparse else None), size, **on)
    for _ in range(6):
        r, w = r + (torch.tanh(w @ r + 0.3) - r) / 4, w + 0.01 * mask * r[:, None] * (r - r[:, None] * w)
        expected.append(r)
    close(torch.cat([rates_of(net, steps) for steps in (2, 0, 4)], 1)[0], torch.stack(expected))
    close(net.projections[0].synapse.dense().nan_to_num(), w)


@pytest.mark.parametrize("even", [True, False])
def test_a_delayed_synapse_reads_its_source_as_it_was(on, even):
    lags, w = torch.full((5, 5), 3) if even else torch.randint(5, (5, 5)), torch.randn(5, 5)
    net, past = recurrent(nn.LinearSynapse(5, 5, 3.0 if even else lags, w), **on), [torch.linspace(-1, 1, 5)] * 5
    for _ in range(12):
        seen = torch.stack(past)[-1 - lags, torch.arange(5)]
        past.append(past[-1] + (torch.tanh((w * seen).sum(1) + 0.3) - past[-1]) / 4)
    first = rates_of(net, 7)
    net = copy.deepcopy(net)
    close(torch.cat([first, rates_of(net, 5)], 1)[0], torch.stack(past[5:]))
    net.projections[0].synapse.set_delays(9.0)
    with pytest.raises(cortorch.InputError, match="cannot change once it has run"):
        rates_of(net, 1)


class Tanh(nn.Neuron):
    output = "rate"

    def __init__(self, size):
        super().__init__(size, {"v": 0.5}, ("drive", "other"))

    def step(self, s, drive, other, dt):
        v = s.v + 0.5 * (drive - other - s.v)
        s.v = v
        return v.tanh()


def test_the_output_follows_the_starting_state_and_one_that_is_set(on):
    net = Network({}, {"a": Tanh(2)}, [Projection("a", "a", nn.LinearSynapse(2, 2))], dt=1.0, **on)
    close(net.get_state("a")["output"], torch.full((1, 2), 0.5).tanh())
    net.set_state("a[1:]", v=2.0)
    v = torch.tensor([0.5, 2.0])
    close(rates_of(net, 1, currents={"a.other": 1.0})[0, 0], (v + 0.5 * (v.tanh().sum() - 1 - v)).tanh())


def test_rates_come_in_as_a_course_a_constant_or_events(on):
    links = [Projection(("x[1:]", "y"), "a", nn.LinearSynapse(3, 1, 1.0, torch.tensor([[1.0, 10, 100]])))]
    net = Network({"x": 3, "y": 1}, {"a": nn.LeakyRate(1, tau=1.0)}, links, dt=1.0, stateful=False, **on)
    x = torch.rand(2, 4, 3, device=on["device"])
    sums = (x[..., 1] + 10 * x[..., 2]).cpu()
    close(net({"x": x})["a"][..., 0], torch.cat([torch.zeros(2, 1), sums[:, :-1]], 1))
    found = rates_of(net, 3, inputs={"x": x[:, 0], "y": Spikes([1.0], [0], [1])})[..., 0]
    close(found, sums[:, :1] * torch.tensor([0, 1, 1]) + torch.tensor([[0, 0, 0], [0, 0, 100]]))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("trials", [1, 2])
def test_shared_weights_are_read_before_they_learn(on, sparse, trials, tmp_path):
    class Up(nn.Synapse):
        def on_step(self, s):
            s.weight = s.weight + 0.1 * s.target.r * s.source.r
            return s.weight * s.source.r

    mask = torch.rand(7, 19) < (0.6 if sparse else 1)
    w, x = torch.randn(7, 19) * mask / 4, torch.rand(trials, 1, 19)
    up = Up(19, 7, weight=w, mask=mask if sparse else None)
    links = [Projection("a", "b", up), Projection("b", "a", nn.LinearSynapse(7, 19, weight=up.T))]
    links.append(Projection("a", "b", nn.LinearSynapse(19, 7, weight=up)))
    cells = {"a": nn.LeakyRate(19, tau=2.0), "b": nn.LeakyRate(7, torch.tanh, tau=2.0)}
    net = Network({}, cells, links, dt=1.0, **on)
    net.run(duration=3, currents={"a": x.to(on["device"])}, trials=trials)
    cortorch.save(net, tmp_path / "net")
    net = cortorch.load(tmp_path / "net", device=on["device"]).train()
    found = rates_of(net, 3, currents={"a": x.to(on["device"])}, trials=trials)[:, -1]
    for trial in range(trials):
        a, b, own = torch.zeros(19), torch.zeros(7), w
        for _ in range(6):
            new = own + 0.1 * mask * b[:, None] * a
            a, b, own = a + (own.T @ b + x[trial, 0] - a) / 2, b + (torch.tanh((new + own) @ a) - b) / 2, new
        close(found[trial], a)


def random_network(seed, size=None, **more):
    """Rates and spikes, with on_step code that is a product, learns in one pass, or is neither."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    size = size or chance.randint(1, 40)

    class Rates(nn.Neuron):
        output = "rate"

        def step(self, s, drive, dt):
            s.v = 0.7 * s.v + 0.3 * drive.clamp(-2, 2)
            return s.v.tanh()

    class Spiking(nn.Neuron):
        def step(self, s, drive, dt):
            s.v = 0.7 * s.v + 0.3 * drive.clamp(-2, 2)
            return s.uniform() < 0.3

    def rule(source, target):
        sources = [lambda m, s: s.source.output, lambda m, s: s.source.output * s.time]
        sources += [lambda m, s: s.source.v] * ("x" not in source)
        targets = [lambda m, s: s.target.v, lambda m, s: s.target.v * s.signal("m")]
        f, g, f2, g2 = (expression(chance, leaves, 2) for leaves in (sources, targets) * 2)
        has_spikes = source == ("spikes",) and target != "rates" and chance.random() < 0.7
        own = [lambda m, s: s.weight, lambda m, s: s.c, lambda m, s: s.uniform(), lambda m, s: s.c * m.own]
        own += [lambda m, s: s.x, lambda m, s: s.y] * has_spikes
        anything = [expression(chance, sources + targets + own, 2) for _ in range(4)]
        kind = chance.choice(["product", "product", "learns", "sweep", "silent"])

        def on_step(self, s):
            sent = s.weight * (f(self, s) * g(self, s) - f2(self, s) / (2 + g2(self, s).abs()))
            if kind in ("learns", "silent"):
                s.weight = (s.weight + 0.1 * (g(self, s) - s.weight) * (f2(self, s) > 0.123)).clamp(-1, 1)
            if kind == "sweep":
                s.c = anything[0](self, s).clamp(-1, 1)
            return None if kind == "silent" else 0.1 * anything[1](self, s) if kind == "sweep" else sent

        def on_event(self, s):
            s.c = anything[2](self, s).clamp(-1, 1)

        members = {"on_step": on_step, "variables": {"c": 0.3}}
        if has_spikes:
            members["traces"] = {"x": nn.Trace(0.4), "y": nn.Trace(0.6, "spike")}
            members |= {"on_arrival": lambda self, s: 0.1 * anything[3](self, s), "on_spike": on_event}
            members |= {"first": chance.choice(["arrival", "spike"])}
        if chance.random() < 0.2:
            members |= {"on_period": on_event, "period": 0.3}
        shape = (size, sum(3 if name == "x" else size for name in source))
        delays = chance.choice([0.0, 0.0, 0.2, torch.rand(shape, generator=generator) * 0.4])
        wiring = {"wiring": Probability(0.6), "generator": seed} if chance.random() < 0.3 else {}
        weight = torch.randn(shape, generator=generator) / shape[1] ** 0.5
        synapse = type("Random", (nn.Synapse,), members)(*shape[::-1], delays, weight, **wiring)
        synapse.own = torch.rand(len(synapse.post), generator=generator)
        return Projection(source, target, synapse)

    starts = [{"v": torch.rand(size, generator=generator)} for _ in range(2)]
    cells = {"rates": Rates(size, starts[0], ["drive"]), "spikes": Spiking(size, starts[1], ["drive"])}
    pairs = [(("x", "rates"), "spikes"), (("spikes",), "rates"), (("rates",), "rates"), (("spikes",), "spikes")]
    links = [rule(*pair) for pair in pairs] + [Projection("spikes", "m", nn.StaticSynapse(size, 1, weight=0.1 / size))]
    net = Network({"x": 3}, cells | {"m": nn.Modulator()}, links, generator=seed, **more)
    return net, torch.rand(chance.choice([1, 1, 3]), 9, 3, generator=generator).to(net.anchor)


def assert_alike(seed, tolerance, size=None, trials=None, **more):
    (ours, x), (defined, _) = (
        random_network(seed, size, **more),
        random_network(seed, size, backend="torch", dtype=more.get("dtype")),
    )
    x = x[:1].repeat(trials, 1, 1).cumsum(0).sin() if trials else x
    pieces = [ours(part) for part in x.split([4, 5], 1)]
    found = {name: torch.cat([piece[name] for piece in pieces], 1) for name in pieces[0]}
    close(found, defined(x.cpu()), tolerance)
    close(*([net.state_dict(), net.get_state("spikes")] for net in (ours, defined)), tolerance)
    return ours, found


@pytest.mark.parametrize("seed", range(4))
def test_random_couplings_are_the_same_on_the_cpus_kernel(seed):
    assert_alike(seed, 1e-9, backend="numba", **WIDE)


@pytest.mark.parametrize("seed", range(2))
def test_random_couplings_are_the_same_on_triton(seed):
    assert_alike(seed, 2e-3, size=5, **options("triton"))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "triton"])
def test_many_more_random_couplings(backend):
    for seed in range(4, 10):
        assert_alike(seed, 2e-3, size=7 if backend == "triton" else None, **options(backend))


def test_a_batch_goes_to_matrix_products_and_threads_change_no_bit(monkeypatch, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    monkeypatch.setattr(couplings, "_WEIGHTS", 0)
    monkeypatch.setattr(shares, "WORTH_A_THREAD", 1)
    seeds = range(4)
    assert any(
        "matrix product" in assert_alike(seed, 1e-9, 20, 8, backend="numba", **WIDE)[0].explain() for seed in seeds
    )
    for seed in seeds:
        results = []
        for threads in (1, 3):
            torch.set_num_threads(threads)
            net, x = random_network(seed, 70, backend="numba", **WIDE)
            results.append([net(x[:1]), net.state_dict()])
        assert net._cache.backend.shares == 3
        close(*results, 0)


def test_a_spike_rule_reads_its_source_after_the_step(on):
    class Marks(nn.Synapse):
        variables = {"seen": 0.0}

        def on_spike(self, s):
            s.seen = s.seen + s.source.output + s.source.count

    class Counter(nn.Neuron):
        def step(self, s, current, dt):
            s.count = s.count + self.pace
            return s.count >= 2

    cells = Counter(2, {"count": 0.0}, ["current"])
    cells.pace = torch.tensor([1.0, 0.25])
    net = Network({}, {"a": cells}, [Projection("a", "a", Marks(2, 2))], dt=1.0, **on)
    net.run(duration=3)
    close(net.projections[0].synapse.get_state()["seen"], torch.tensor([[1 + 2 + 1 + 3, 0.5 + 0.75, 0, 0]]))


@pytest.mark.parametrize("kind", ["dense", "sparse", "delayed", "gap", "shared"])
def test_gradients_equal_finite_differences(kind):
    def course(weight, tau, start, x):
        delays = torch.arange(16).view(4, 4) % 3 if kind == "delayed" else 1.0 * (kind == "dense")
        make = {"gap": lambda *a, **k: nn.GapJunction(*a, variable="r", **k)}.get(kind, nn.LinearSynapse)
        own = make(4, 4, delays, weight, mask=torch.eye(4) == 0 if kind == "sparse" else None, **WIDE)
        links = [Projection("a", "a", own), Projection("x", "a", nn.LinearSynapse(2, 4, **WIDE))]
        links += [Projection("a", "a", nn.LinearSynapse(4, 4, weight=own.T))] * (kind == "shared")
        cells = nn.LeakyRate(4, torch.tanh, tau=tau, **WIDE).set_initial(r=start)
        net = Network({"x": 2}, {"a": cells}, links, dt=1.0, backend="torch", **WIDE)
        return net.run(x, record={"a": "r"}).variables["a"]["r"] if kind == "gap" else net(x)["a"]

    given = (
        torch.randn(4, 4, **WIDE) / 2,
        2 + torch.rand(4, **WIDE),
        torch.rand(4, **WIDE),
        torch.rand(2, 5, 2, **WIDE),
    )
    assert torch.autograd.gradcheck(course, [x.requires_grad_() for x in given], fast_mode=True)


def test_a_matrix_takes_four_bytes_a_weight_also_for_a_batch():
    synapse = nn.GapJunction(300, 300, variable="r", weight=torch.distributions.Uniform(0, 1e-3), plastic=True)
    net = recurrent(synapse, 300)
    net.run(duration=2, trials=9, record={"w": Record(synapse, "weight", [0, 7])})
    assert sum(tensor.nbytes for tensor in synapse.buffers()) <= 4.01 * 300**2 and synapse.trial_weight.stride(0) == 0
    assert_close(synapse.dense()[synapse.post, synapse.pre], synapse.weight)
    assert "90,000 synapses, dense; on_step is a matrix product" in net.explain()


def test_explain_and_verify():
    class Kuramoto(nn.Synapse):
        def on_step(self, s):
            return s.weight * torch.sin(s.source.r - s.target.r)

    assert (
        "sparse; on_step is a product, and learns in the same pass"
        in recurrent(Oja(5, 5, mask=torch.eye(5) > 0)).explain()
    )
    assert "dense; on_step is a sweep" in recurrent(Kuramoto(5, 5)).explain()
    assert str(cortorch.verify(recurrent(Kuramoto(5, 5)))).endswith("agree over 200 ms.")


class Forgetful(nn.Neuron):
    def step(self, s, drive, dt):
        return drive + 0.5


def with_method(name, **more):
    return type("Mine", (nn.Synapse,), {name: lambda self, s: s.source.w})(5, 5, **more)


def stealing():
    lender = nn.LinearSynapse(5, 5)
    net = recurrent(lender)
    net.projections.append(Projection("a", "a", Oja(5, 5, weight=lender)))
    return net


MISTAKES = {
    'write output = "rate"': lambda on: Network({}, {"a": Forgetful(2, ports=["drive"])}, [], **on),
    "waits for spikes, and 'a' gives rates.*LinearSynapse": lambda on: recurrent(nn.TripletSynapse(5, 5), **on),
    r"s\.source\.w does not exist in 'a'.*r, output": lambda on: recurrent(with_method("on_step"), **on),
    "on_pre. Name it on_arrival": lambda on: with_method("on_pre"),
    "on_tick. Write the equations in on_arrival": lambda on: with_method("on_tick"),
    "in no projection here": lambda on: recurrent(nn.LinearSynapse(5, 5, weight=Oja(5, 5)), **on),
    r"add or drop \.T": lambda on: nn.LinearSynapse(5, 3, weight=Oja(3, 5)),
    "another synapse's. Put the rule in that one": lambda on: stealing().to(on["device"]),
    r"r of population 'a' \(LeakyRate\) became NaN or infinite at 1 ms": lambda on: Network(
        {},
        {"a": nn.LeakyRate(1, torch.exp, tau=1.0, bias=10.0)},
        [Projection("a", "a", nn.LinearSynapse(1, 1))],
        dt=1.0,
        **on,
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_told_with_what_to_write(on, message):
    with pytest.raises(cortorch.InputError, match=message):
        MISTAKES[message](on).run(duration=3)


def test_ranks_are_refused(monkeypatch):
    monkeypatch.setattr(cortorch._util.ranks, "world_size", lambda: 2)
    with pytest.raises(cortorch.InputError, match="ranks pass only spikes"):
        recurrent(nn.LinearSynapse(5, 5)).distribute()


def test_a_released_parts_own_source_and_output_keep_their_meaning(on):
    class Cells(nn.Neuron):
        def step(self, s, current, dt):
            s.output = s.output + 2
            return s.output > 0

    class Own(nn.Synapse):
        variables = {"source": 3.0}

        def on_arrival(self, s):
            s.source = s.source + s.target.output * self.T

    synapse = Own(1, 1)
    synapse.T = 10.0
    net = Network({}, {"a": Cells(1, {"output": 0.0}, ["current"])}, [Projection("a", "a", synapse)], dt=1.0, **on)
    net.run(duration=2)
    assert synapse.get_state()["source"].item() == 3 + 20 + 40


def test_a_delayed_source_is_remembered_while_only_the_rule_would_read_it(on):
    class Late(nn.Synapse):
        def on_step(self, s):
            s.weight = s.weight + 0.1 * s.source.r

    nets = [recurrent(Late(5, 5, 3.0), **on), recurrent(Late(5, 5, 3.0), backend="torch")]
    for training in (False, True, False, True):
        for net in nets:
            net.train(training).run(duration=2)
    close(*(net.state_dict() for net in nets))


@pytest.mark.parametrize("spikes", [False, True])
def test_with_gradients_a_borrower_follows_each_trials_weights(spikes):
    class Grows(nn.Synapse):
        def on_step(self, s):
            s.weight = s.weight + 0.1 * s.source.output

    def course(x):
        lender = Grows(1, 1, mask=torch.ones(1, 1, dtype=torch.bool) if spikes else None)
        borrower = (nn.StaticSynapse if spikes else nn.LinearSynapse)(1, 1, weight=lender).eval()
        links = [Projection("x", "a", lender), Projection("x", "a", borrower)]
        return Network({"x": 1}, {"a": nn.LeakyRate(1, tau=1.0)}, links, dt=1.0)(x)["a"]

    x = torch.tensor([[1.0, 1, 1, 1], [0, 0, 1, 1]])[..., None]
    assert course(x)[0, -1] > 1.25 > course(x)[1, -1]
    close(course(x.clone().requires_grad_()), course(x))


def test_a_detached_weight_gets_no_gradient_and_released_attributes_keep_their_meaning():
    class Held(nn.Synapse):
        def on_step(self, s):
            return (s.weight.detach() + s.weight) * s.source.output

    synapse = Held(1, 1, weight=torch.nn.Parameter(torch.ones(1, 1)))
    synapse.T = torch.nn.Parameter(torch.ones(()))
    net = Network({"x": 1}, {"a": nn.LeakyRate(1, tau=1.0)}, [Projection("x", "a", synapse)], dt=1.0)
    net.episode = 0
    net(torch.ones(1, 3, 1))["a"].sum().backward()
    assert synapse.weight.grad.item() == 3
