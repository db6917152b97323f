"""With its mechanisms changed, rewritten or mixed, each rate circuit's kernel gives the torch back end's result."""

import copy
import random

import pytest
import torch
from test_backends import close
from test_tracing import expression, options

import cortorch
from cortorch import analysis, nn, plot
from cortorch.circuits import ColumnNetwork, Episode, GammaLayer, Macrocolumn, Network, Projection
from cortorch.functional import bidirectional_gate
from cortorch.vision import Layer4Conv2d

pytestmark = pytest.mark.filterwarnings("error:.*(torch back end|Using torch)")
WIDE = {"dtype": torch.float64}


class CopyOfTheRule(nn.Synapse):
    """BidirectionalSynapse, as a user would write it from the paper."""

    def __init__(self, sources, targets, rate=5e-4, **more):
        super().__init__(sources, targets, weight=sources**-0.5, **more)
        self.declare(floor=torch.full((targets,), 1 / targets, **WIDE), ceiling=0.5)
        self.rate, self.scale_every = rate, 10

    def on_step(self, s):
        return s.weight * s.source.output - s.weight * s.source_mean(s.source.output)

    def on_settled(self, s):
        def change(t):
            p = t.target.output
            passes = (p >= s.floor) & (t.target_sum(p) <= s.ceiling)
            return t.source.output * p * passes * torch.where(p >= t.target_max(p), 1.0, -1.0)

        weight = (s.weight + self.rate * s.dt * s.batch_mean(s.step_sum(change))).clamp(min=0)
        s.weight = torch.where(s.every(self.scale_every), weight / s.sum_by_target(weight**2).sqrt(), weight)
        mean = s.batch_mean(s.step_sum(lambda t: t.target.output)) * s.dt / s.time
        s.floor = s.floor + 2e-3 * s.time * (mean - s.floor)
        s.ceiling = s.ceiling + 1e-3 * s.time * (s.target_sum(mean) - s.ceiling)


def columns(column=nn.GammaColumn, synapse=nn.BidirectionalSynapse, **more):
    """With inputs and columns as sources, alone and mixed."""
    sizes, generator = {"x": 19, "a": 5, "b": 18}, torch.Generator().manual_seed(0)
    routes = [(["x"], "a", 0), (["a"], "b", 0), (["b", "x", "a"], "a", 1), (["x"], "b", 0), (["a"], "b", 0)]
    cells = {name: column(sizes[name]) for name in "ab"}
    links = [Projection(a, b, synapse(sum(map(sizes.get, a)), sizes[b]), cells[b].ports[k]) for a, b, k in routes]
    net = ColumnNetwork({"x": 19}, cells, links, period=2, generator=0, **more)
    for link in links:
        link.synapse.weight.copy_(
            torch.rand(link.synapse.weight.numel(), generator=generator).view_as(link.synapse.weight) / 3
        )
        vars(link.synapse).update(rate=0.2, scale_every=2)
        getattr(link.synapse, "ceiling", torch.zeros(())).fill_(3)
    return net, torch.rand(3, 19, generator=generator).to(link.synapse.weight) / 2


def macrocolumn(neuron, afferent=None, **more):
    column = Macrocolumn(9, 21, neuron=neuron, afferent=afferent, duration=6, ramp=2, generator=0, **more)
    return column, torch.rand(40, 9, generator=torch.Generator().manual_seed(0)).to(column.gain.gain)


def front_end(neuron, afferent=None, **more):
    layer = Layer4Conv2d(1, 21, 3, neuron=neuron, afferent=afferent, generator=0, **more)
    return layer, torch.rand(2, 1, 40, 40, generator=torch.Generator().manual_seed(0)).to(layer.whitening.weight)


def assert_as_defined(make, plain=None, tolerance=1e-8, **more):
    """While it learns and afterwards. It must also differ from the `plain` one."""
    more = more or {"backend": "numba", **WIDE}
    (ours, x), (defined, _) = make(**more), make(**more | {"backend": "torch"})
    for training in (True, False):
        close(found := ours.train(training)(x), defined.train(training)(x), tolerance)
        close(ours.state_dict(), defined.state_dict(), tolerance)
    if plain is not None:
        other, _ = plain(**more)
        other(x)
        with pytest.raises(AssertionError):
            close(found, other.eval()(x), 1e-5)


class Squared(nn.GammaColumn):
    def step(self, s, driving, modulating, inhibitory, dt):
        return super().step(s, driving * driving.abs(), modulating, inhibitory, dt)


class Doubled(nn.GammaColumn):
    def forward(self, p, drive=None, modulation=None, eta=None, *, omega, **more):
        return super().forward(p, 2 * drive, modulation, eta, omega=omega * 0.9, **more)


class Eager(nn.HomeostaticThreshold):
    def adapted(self, theta, activity, duration):
        return theta + 0.1 * torch.tanh(self.target - activity)


class Counting(nn.HomeostaticThreshold):
    count = 0

    def learn(self, post, duration):
        self.count += 1
        self.theta += 0.01 * self.count * post[0]

    def forward(self):
        return self.theta * (1 + self.count)


class Softmax(nn.Neuron):
    """It has variables, noise, a setting for each unit, reductions of its input, and learns in each step and after."""

    output = "rate"

    def __init__(self, size):
        learned = {"fatigue": 0.0, "gain": 1.0}
        super().__init__(size, {"v": torch.linspace(0, 1, size), "u": 0.3}, ("drive", "context"), learned=learned)
        self.lean = torch.linspace(0, 0.2, size)

    def step(self, s, drive, context, dt):
        noise = 0.1 * s.uniform() + 0.1 * s.rough_normal()
        s.v = 0.5 * s.v + s.gain * drive + s.u * context + self.lean * s.time - s.fatigue + noise
        share = (s.v - s.v.amax(-1, keepdim=True)).exp()
        s.fatigue = s.fatigue + 0.01 * share
        return share / share.sum(-1, keepdim=True)

    def on_settled(self, s):
        s.gain = s.gain + 0.01 * (s.step_sum(lambda t: t.v * s.fatigue) - s.v.mean(-1, keepdim=True))


class Instar(nn.LinearSynapse):
    def on_settled(self, s):
        early = s.step_sum(lambda t: (t.time < 1) * t.target.output * (t.source.output.sqrt() - s.weight))
        s.weight = s.weight + 0.05 * s.batch_mean(early + s.target.output * s.source_mean(s.source.output))


class Slow(nn.BidirectionalSynapse):
    def on_step(self, s):
        return 0.5 * s.weight * s.source.output

    def on_settled(self, s):
        super().on_settled(s)
        s.weight = 0.9 * s.weight


def with_threshold(kind):
    return lambda size: nn.GammaColumn(size, threshold=kind(size))


COLUMNS = {
    "step": {"column": Squared},
    "forward": {"column": Doubled},
    "adapted": {"column": with_threshold(Eager)},
    "threshold's learn": {"column": with_threshold(Counting)},
    "a neuron": {"column": Softmax, "synapse": Instar},
    "a wrapped neuron": {"column": lambda size: nn.Homeostatic(Softmax(size), nn.HomeostaticThreshold(size, rate=0.1))},
    "handlers": {"synapse": Slow},
}


@pytest.mark.parametrize("changed", COLUMNS)
def test_a_column_network_with_a_changed_part(changed):
    assert_as_defined(lambda **more: columns(**COLUMNS[changed], **more), columns)


def own_columns(**more):
    return columns(Softmax, Instar, **more)


class Adapting(nn.TwoCompartmentNeuron):
    def __init__(self):
        super().__init__()
        self.declare({"fatigue": 0.1})

    def step(self, s, excitatory, inhibitory, proximal, dt):
        rate = super().step(s, excitatory, inhibitory + s.fatigue, proximal, dt)
        s.fatigue = s.fatigue + 0.1 * (rate - s.fatigue) * s.time
        return rate


class Rooted(nn.TwoCompartmentNeuron):
    def forward(self, inputs, state=None):
        response, state = super().forward(inputs, state)
        return response._replace(rate=(response.rate + 0.01).sqrt() / 2), state


class Point(nn.Neuron):
    output = "rate"

    def __init__(self):
        super().__init__(21, {"r": 0.0}, ("excitation", "inhibition", "shunt"), dt=1.0)
        self.slope = torch.linspace(1, 2, 21)

    def step(self, s, excitation, inhibition, shunt, dt):
        s.r = s.r + 0.3 * (torch.sigmoid(self.slope * (excitation - inhibition)) / (1 + shunt) - s.r)
        return s.r


class FromDistal(nn.Synapse):
    def on_step(self, s):
        return s.weight * s.source.output.abs() ** 1.5

    def on_settled(self, s):
        s.weight = s.weight + 0.1 * s.batch_mean(s.target.distal * (s.source.output - s.weight))


@pytest.mark.parametrize("circuit", [macrocolumn, front_end])
@pytest.mark.parametrize("neuron", [Adapting, Rooted, Point])
def test_a_macrocolumn_and_the_front_end_with_a_changed_neuron(circuit, neuron):
    assert_as_defined(
        lambda **more: circuit(neuron(), **more), lambda **more: circuit(nn.TwoCompartmentNeuron(), **more)
    )


def own_macrocolumn(**more):
    return macrocolumn(Adapting(), FromDistal(9, 21, weight=torch.linspace(0, 0.3, 189).view(21, 9)), **more)


@pytest.mark.parametrize("make", [own_columns, own_macrocolumn])
def test_own_parts_on_triton(make):
    assert_as_defined(make, tolerance=2e-3, **options("triton"))


def test_an_afferents_handlers_are_the_written_formulas_and_pass_gradients():
    column, x = own_macrocolumn(**WIDE)
    weight, response = column.afferent.dense(), column.settle(x.requires_grad_())
    close(column._afferent(x), x**1.5 @ weight.T)
    assert torch.autograd.gradcheck(lambda x: column.settle(x).rate, x[:2], fast_mode=True)
    column(x)
    distal = response.distal.detach()
    close(column.afferent.dense(), weight + 0.1 * (distal.T @ x - distal.sum(0)[:, None] * weight) / len(x))


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_copy_of_the_bidirectional_rule_is_that_rule(backend):
    (ours, x), (theirs, _) = (
        columns(synapse=kind, backend=backend, **WIDE) for kind in (nn.BidirectionalSynapse, CopyOfTheRule)
    )
    close(ours(x), theirs(x), 1e-6)
    for built_in, own in zip(ours.projections, theirs.projections, strict=True):
        close(built_in.synapse.weight, own.synapse.dense(), 1e-6)
        close(*([link.synapse.floor, link.synapse.ceiling, link.synapse.updates] for link in (built_in, own)), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_random_rules_are_the_same_on_the_kernel(seed):
    def make(**more):
        chance = random.Random(seed)
        sources = [lambda m, s: s.source.output, lambda m, s: s.source_mean(s.source.output), lambda m, s: s.time]
        targets = [lambda m, s: s.target.p, lambda m, s: s.target_max(s.target.output), lambda m, s: s.target.theta]
        f, g = (
            expression(chance, [*leaves, lambda m, s, first=leaves[0]: first(m, s)], 2) for leaves in (sources, targets)
        )
        summed = [lambda m, s: s.step_sum(lambda t: f(m, t) * g(m, t) - s.weight * g(m, t)), lambda m, s: s.weight]
        whole = expression(chance, sources + targets + summed + [lambda m, s: s.sum_by_target(s.weight)], 3)

        def on_settled(self, s):
            s.weight = (s.weight + 0.01 * (whole(self, s) + summed[0](self, s))).clamp(0, 1)

        return columns(synapse=type("Random", (nn.LinearSynapse,), {"on_settled": on_settled}), **more)

    assert_as_defined(make, tolerance=1e-5)


def test_a_kernel_follows_each_change():
    (ours, x), (defined, _) = (columns(Squared, backend=name, **WIDE) for name in ("numba", "torch"))
    changes = [
        lambda net: setattr(net.columns["a"], "alpha", 1.2),
        lambda net: setattr(net.columns["b"].threshold, "rate", 0.1),
        lambda net: setattr(net.projections[1].synapse, "strength", 2.0),
        lambda net: net.projections[0].synapse.weight.data.mul_(2),
        lambda net: setattr(net.projections[0].synapse, "weight", net.projections[0].synapse.weight.flip(0)),
        lambda net: cortorch.freeze(net.columns["a"].threshold),
        lambda net: net.projections[2].synapse.eval(),
        lambda net: setattr(net.projections[1], "role", "modulating"),
        lambda net: setattr(net, "period", 3),
        lambda net: net.columns.update({"a": nn.GammaColumn(5, **WIDE)}),
        lambda net: net.eval(),
        lambda net: net.train(),
    ]
    for change in changes:
        change(ours), change(defined)
        close([ours(x[:1]), ours.state_dict()], [defined(x[:1]), defined.state_dict()], 1e-8)


def test_what_cannot_be_traced_is_named_with_its_line():
    class Branching(nn.GammaColumn):
        def step(self, s, driving, modulating, inhibitory, dt):
            return super().step(s, driving if driving.sum() > 0 else -driving, modulating, inhibitory, dt)

    class Sorting(nn.TwoCompartmentNeuron):
        def step(self, s, excitatory, inhibitory, proximal, dt):
            return super().step(s, excitatory.flip(-1), inhibitory, proximal, dt)

    for model, x in (columns(Branching), macrocolumn(Sorting())):
        with pytest.warns(RuntimeWarning, match=r"cannot be traced at .*test_own_parts.py, line \d+ \(`return super"):
            model(x)


def part(base, **methods):
    return type("Mine", (base,), methods)


MISTAKES = {
    "only a circuit can call": lambda: Squared(3)(torch.rand(3), omega=0.5, nu=0.5),
    "has no delays": lambda: Macrocolumn(3, 3, afferent=nn.LinearSynapse(3, 3, 2.0)),
    "on_step reads v": lambda: macrocolumn(None, part(nn.Synapse, on_step=lambda _, s: s.target.v)(9, 21)),
    "reads the time": lambda: macrocolumn(None, part(nn.Synapse, on_step=lambda _, s: s.time)(9, 21)),
    "belongs in on_settled": lambda: columns(synapse=part(nn.Synapse, on_step=lambda _, s: setattr(s, "weight", 0))),
    "no variable distal": lambda: columns(synapse=part(nn.LinearSynapse, on_settled=FromDistal.on_settled)),
    "needs 3 ports": lambda: macrocolumn(nn.LeakyRate(21)),
    "only the gain": lambda: macrocolumn(part(Point, on_settled=lambda _, s: None)()),
    "diverged": lambda: columns(
        synapse=part(nn.LinearSynapse, on_settled=lambda _, s: setattr(s, "weight", s.weight / (0 * s.weight)))
    ),
    "which it would not call": lambda: Network({}, {"a": Doubled(3)}, []),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_part_that_does_not_fit_is_told_why(message):
    with pytest.raises(cortorch.InputError, match=message):
        model, x = MISTAKES[message]()
        model(x[:1])


def test_in_a_network_the_columns_parts_do_what_they_do_in_theirs(on):
    def parts():
        synapses = [nn.BidirectionalSynapse(6, 4, rate=0.1, scale_every=2), nn.BidirectionalSynapse(4, 3, rate=0.1)]
        for synapse in synapses:
            synapse.weight.copy_(torch.rand(synapse.weight.shape, generator=torch.manual_seed(0)))
            synapse.ceiling.fill_(3)
        cells = {name: nn.GammaColumn(size, noise=0, period=2) for name, size in (("a", 4), ("b", 3))}
        return {"x": 6}, cells, [Projection("x", "a", synapses[0]), Projection("a", "b", synapses[1])]

    net, x = Network(*parts(), dt=0.2, episode=Episode(2, "in order", "b"), **on), torch.rand(3, 6)
    own = ColumnNetwork(*parts(), period=2, backend="torch")
    close(net(x.to(on["device"])), own(x)["b"])
    close(
        *([*(k.synapse.state_dict() for k in m.projections), m.projection("a", "b").synapse.floor] for m in (net, own))
    )
    close(net.populations["a"].theta, own.columns["a"].threshold.theta)


def test_in_a_network_the_macrocolumns_parts_do_what_they_do_in_theirs():
    column, x = Macrocolumn(9, 12, ramp=0, duration=8, generator=0), torch.rand(50, 9)
    column.gain.rate, twin = 0.0, copy.deepcopy(column)
    links = [Projection("x", "a", twin.afferent), Projection("a", "a", twin.plastic_inhibition)]
    links.append(Projection("a", "a", twin.fixed_inhibition, port="proximal"))
    net = Network({"x": 9}, {"a": nn.TwoCompartmentNeuron(size=12)}, links, dt=1.0, episode=Episode(8, "pooled"))
    for _ in range(3):
        close(net(x), column(x))
    close(twin.state_dict(), column.state_dict())


def test_stdp_and_the_bidirectional_rule_meet_in_one_network():
    stdp = nn.DelaySTDPSynapse(6, 4, torch.rand(4, 6), w_max=4.0)
    rule, cells = nn.BidirectionalSynapse(4, 3, rate=0.1), {"lif": nn.LIF(4), "column": nn.GammaColumn(3)}
    links = [Projection("x", "lif", stdp), Projection("lif", "column", rule, name="read-out")]
    net = Network({"x": 6}, cells, links, dt=0.2, episode=Episode(25, "in order", "column"), generator=0)
    before = stdp.weight.clone()
    rule.ceiling.fill_(3)
    net(torch.rand(5, 125, 6) < 0.1)
    assert not torch.equal(stdp.weight, before) and net.projection("read-out").synapse.weight.std() > 0.01


def test_the_bidirectional_rules_handler_is_the_papers_formula():
    synapse, pre, post = nn.BidirectionalSynapse(4, 3, rate=0.1), torch.rand(2, 5, 4), torch.rand(2, 5, 3) / 2
    synapse.ceiling.fill_(0.9)
    other = part(nn.BidirectionalSynapse, on_settled=lambda self, s: nn.BidirectionalSynapse.on_settled(self, s))(
        4, 3, rate=0.1
    )
    other.load_state_dict(synapse.state_dict())
    change = bidirectional_gate(post, synapse.floor, synapse.ceiling).flatten(0, 1).T @ pre.flatten(0, 1) / 2
    for each in (synapse, other):
        each.learn(pre, post, 0.3)
        close(each.weight, (0.5 + 0.03 * change).clamp(min=0))
    close(synapse.state_dict(), other.state_dict())


def test_a_gamma_layer_is_its_columns_and_finds_planted_clusters():
    patterns, labels = torch.rand(4, 2, 30) ** 4, torch.arange(4).repeat(3000)
    layer = GammaLayer(2, 30, 4, generator=0)
    layer(7 * (patterns[labels] + 0.1 * torch.rand(len(labels), 2, 30)))
    x = patterns[labels[:40]] + 0.1 * torch.rand(40, 2, 30)
    graded, cycles = (
        layer.eval()(x),
        layer.run(dict(zip(layer.inputs, torch.nn.functional.normalize(x, dim=2).unbind(1), strict=True))),
    )
    close(graded[:, 1], cycles.mean["column1"])
    layer.answer = "winners"
    assert torch.equal(layer(x)[:, 0].argmax(1), cycles.final["column0"].argmax(1)) and (layer(x).sum(2) == 1).all()
    assert analysis.cluster_accuracy(graded[:20, 0], labels[:20], graded[20:, 0], labels[20:40]) == 1
    close(analysis.win_shares(graded), torch.full((2, 4), 0.25))


def test_accuracy_by_cluster_is_a_vote():
    known, labels = torch.tensor([0, 0, 0, 1, 1, 5]), [2, 2, 9, 4, 3, 9]
    assert analysis.cluster_accuracy(known, labels) == pytest.approx(4 / 6)
    assert analysis.cluster_accuracy(known, labels, torch.eye(6)[[0, 1, 2, 5]], [2, 3, 2, 8]) == 0.5
    with pytest.raises(cortorch.InputError, match="one column's"):
        analysis.cluster_accuracy(torch.rand(6, 2, 3), labels)


def test_projections_by_name_and_the_wiring_of_any_circuit():
    net, _ = columns(synapse=Instar)
    assert net.projection("x", "a", "modulating") is net.projections[2]
    for arguments, message in ((("a", "b"), "has 2 projections"), (("top",), "no projections named 'top'")):
        with pytest.raises(cortorch.InputError, match=message):
            net.projection(*arguments)
    column = Macrocolumn(5, 7, afferent=nn.OjaSynapse(5, 7))
    for model, count, first in ((net, 5, net.projections[0].synapse.dense()), (column, 3, column.afferent.weight)):
        images = [image for axes in plot.wiring(model).axes for image in axes.images]
        assert len(images) == count
        close(torch.tensor(images[0].get_array().filled()).float(), first)
