"""A network as a layer: settling from rest, and on_settled against hand-written updates."""

import random

import pytest
import torch
from test_backends import close
from test_tracing import expression
from torch.utils.checkpoint import checkpoint

import cortorch
from cortorch import nn
from cortorch.circuits import Episode, Network, Projection
from cortorch.nn import _factored

STEPS = 4


class Cells(nn.Neuron):
    output = "rate"

    def __init__(self, size, noise=0.0):
        super().__init__(size, {"r": 0.1}, ("drive",), learned={"theta": 0.0})
        self.noise = noise

    def step(self, s, drive, dt):
        s.r = s.r + 0.5 * (torch.tanh(drive - s.theta + s.time / 10) - s.r) + (self.noise and self.noise * s.uniform())
        return s.r

    def on_settled(self, s):
        s.theta = s.theta + 0.1 * (s.r + s.step_sum(lambda s: s.r**2))


class Oja(nn.LinearSynapse):
    def on_settled(self, s):
        s.weight = s.weight + 0.1 * s.target.r * (s.source.output - s.target.r * s.weight)


def layer(batch, synapse=None, noise=0.0, **more):
    link = Projection("x", "a", synapse or Oja(6, 3, weight=start()))
    return Network({"x": 6}, {"a": Cells(3, noise)}, [link], dt=1.0, episode=Episode(STEPS, batch), generator=0, **more)


def start():
    return torch.randn(3, 6, generator=torch.Generator().manual_seed(1)) / 2


def settled(w, theta, x):
    """The rates after each step, (steps, rows, units)."""
    course = [torch.full((len(x), 3), 0.1)]
    for step in range(STEPS):
        course.append(course[-1] + 0.5 * (torch.tanh(x @ w.T - theta + step / 10) - course[-1]))
    return torch.stack(course[1:])


def updated(w, theta, x):
    course = settled(w, theta, x)
    r = course[-1]
    change = (r[:, :, None] * (x[:, None] - r[:, :, None] * w)).mean(0)
    return r, w + 0.1 * change, theta + 0.1 * (r + course.square().sum(0)).mean(0)


@pytest.mark.parametrize("batch", ["pooled", "in order", "separate"])
def test_each_kind_of_batch_learns_as_written(on, batch):
    net, inputs = layer(batch, **on), torch.rand(3, 4, 6)
    learned = [(start(), torch.zeros(3))] * (4 if batch == "separate" else 1)
    for x in inputs:
        answers = []
        for number, rows in enumerate([x] if batch == "pooled" else x.split(1)):
            own = number % len(learned)
            answer, *learned[own] = updated(*learned[own], rows)
            answers.append(answer)
        close(net(x.to(on["device"])), torch.cat(answers))
    w, theta = (torch.stack(values).mean(0) for values in zip(*learned, strict=True))
    close([net.projections[0].synapse.dense(), net.populations["a"].theta], [w, theta])
    before = {name: value.clone() for name, value in net.state_dict().items()}
    close(net.eval()(inputs[0].to(on["device"])), settled(w, theta, inputs[0])[-1])
    close(net.state_dict(), before, 0)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_reductions(sparse):
    class Reducing(nn.LinearSynapse):
        def on_settled(self, s):
            def change(s):
                post = s.target.r
                share = post / s.target_sum(post.abs()) - s.target_max(post) * s.time
                return share * (s.source.output - s.source_mean(s.source.output))

            pre, post = s.source.output, s.target.output
            covariance = s.batch_mean((pre - s.batch_mean(pre)) * (post - s.batch_mean(post)))
            new = (s.weight + covariance + s.batch_mean(s.step_sum(change))).abs()
            s.weight = new / s.sum_by_target(new)

    mask, x = torch.arange(18).view(3, 6) % 4 >= sparse, torch.rand(5, 6)
    net, w = layer("pooled", Reducing(6, 3, weight=start(), mask=mask if sparse else None)), start() * mask
    course = settled(w, 0, x)
    share = course / course.abs().sum(2, True) - course.amax(2, True) * torch.arange(STEPS)[:, None, None]
    covariance = torch.cov(torch.cat([course[-1], x], 1).T, correction=0)[:3, 3:]
    new = (w + covariance + share.sum(0).T @ (x - x.mean(1, True)) / 5).abs() * mask
    net(x)
    close(net.projections[0].synapse.dense().nan_to_num(), new / new.sum(1, True))


@pytest.mark.parametrize("seed", range(25))
def test_factors_give_what_values_for_each_synapse_do(seed):
    chance, synapse = random.Random(seed), nn.LinearSynapse(4, 3, mask=torch.rand(3, 4) < 0.7 if seed % 3 else None)
    values = [torch.randn(6, 4), torch.randn(6, 3), torch.randn(1, len(synapse.post)), torch.randn(6, 1)]
    leaves = [lambda *given, k=k: given[k] for k in range(4)] + [
        lambda a, b, w, c: (b > 0) * (1 - a) * b / (2 + a * a) - w
    ]
    function = expression(chance, leaves)
    lazy = function(
        *(_factored.on_side(synapse, *pair) for pair in zip(("source", "target"), values, strict=False)), *values[2:]
    )
    plain = function(values[0][:, synapse.pre], values[1][:, synapse.post], *values[2:])
    close(*torch.broadcast_tensors(_factored.written_out(lazy), plain))
    if len(lazy) == 6:
        close(
            *torch.broadcast_tensors(
                _factored.written_out(_factored.summed_rows(lazy, 2)), plain.unflatten(0, (3, 2)).sum(0)
            )
        )


def test_a_pooled_update_never_holds_a_matrix_for_each_row(monkeypatch):
    sizes, spread = [], nn.Synapse._spread
    monkeypatch.setattr(nn.Synapse, "_spread", lambda self, side, x: sizes.append(len(x)) or spread(self, side, x))
    layer("pooled")(torch.rand(50, 6))
    assert max(sizes, default=1) == 1


def test_it_is_a_layer_that_passes_gradients_and_resumes(tmp_path):
    model = torch.nn.Sequential(torch.nn.Linear(2, 6), layer("in order", noise=0.1), torch.nn.Linear(3, 1))
    x = torch.rand(4, 2)
    model(x).sum().backward()
    assert model[0].weight.grad.abs().min() > 0
    cortorch.save(model, tmp_path / "model")
    with torch.no_grad():
        close(cortorch.load(tmp_path / "model").train()(x), model(x), 0)
    frozen, given = cortorch.freeze(layer("pooled")), torch.rand(2, 6, requires_grad=True)
    close(*(torch.autograd.grad(y.sum(), given) for y in (frozen(given), settled(start(), 0, given)[-1])))


def test_activation_checkpointing_gives_the_plain_gradient():
    net, x = layer("pooled").eval(), torch.rand(2, 6, requires_grad=True)
    close(*(torch.autograd.grad(y.sum(), x) for y in (net(x), checkpoint(net, x, use_reentrant=False))))


def test_noise_is_new_in_each_episode_that_learns_and_the_same_otherwise():
    net, x = layer("in order", nn.LinearSynapse(6, 3), noise=1.0), torch.ones(1, 6)
    net.populations["a"].eval()
    assert not torch.equal(net(x), net(x))
    assert torch.equal(net.eval()(x), net(x))


def test_spikes_in_flight_and_delayed_rates_end_with_their_episode(on):
    cells = {"a": nn.LIF(3, tau=5, v_rest=0, v_reset=0, v_threshold=1, refractory=0, input="delta")}
    links = [
        Projection("x", "a", nn.LinearSynapse(3, 3, 1.0, torch.eye(3))),
        Projection("a", "a", nn.StaticSynapse(3, 3, 3.0, 0.4)),
    ]
    net = Network({"x": 3}, cells, links, dt=1.0, episode=Episode(7, "in order"), **on)
    x = torch.tensor([[2.0, 0.5, 0.0]], device=on["device"]).repeat(3, 1)
    counts = net(x)
    assert (counts == net.eval()(x[:1])).all() and counts[0, 0] > counts[0, 1] > 0


def rule(**handlers):
    return type("Rule", (nn.LinearSynapse,), handlers)(6, 3)


MISTAKES = {
    "unknown kind of batch": lambda: layer("mean"),
    "pooled rows share their weights": lambda: layer(
        "pooled", rule(on_step=lambda _, s: setattr(s, "weight", s.target.r))
    ),
    "from s.source and numbers alone": lambda: layer("pooled", rule(on_settled=lambda _, s: s.source_mean(s.weight))),
    "'x' has no variable r": lambda: layer("pooled", rule(on_settled=lambda _, s: s.source.r)),
    "`sum` would run over all": lambda: layer("pooled", rule(on_settled=lambda _, s: s.weight.sum(-1, keepdim=True))),
    "`softmax` would run over all": lambda: layer("pooled", rule(on_step=lambda _, s: s.target.r.softmax(-1))),
    "cannot be changed in place": lambda: layer("pooled", rule(on_settled=lambda _, s: s.weight.add_(s.target.r))),
    "has diverged": lambda: layer("pooled", rule(on_settled=lambda _, s: setattr(s, "weight", s.weight / 0))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_told(message):
    with pytest.raises(cortorch.InputError, match=message):
        MISTAKES[message]()(torch.rand(2, 6))


def test_on_settled_without_an_episode_warns():
    with pytest.warns(RuntimeWarning, match="nothing calls its parts' on_settled"):
        Network({}, {"a": Cells(3)}, []).run(duration=1)


def learned_by(on_settled, x, batch="pooled", **more):
    net = layer(batch, rule(on_settled=on_settled), **more)
    net(x), net(x)
    return net.projections[0].synapse.weight


def test_ways_to_write_one_rule_agree():
    def plainly(_, s):
        mean, decay = s.step_sum(lambda s: s.target.r) / STEPS, s.weight * s.target.r**2
        both = s.step_sum(lambda s: s.target.r * s.source.output) - mean * s.step_sum(lambda s: s.source.output)
        s.weight = s.weight + s.batch_mean(both + STEPS * s.target.r) - s.batch_mean(decay)

    def otherwise(_, s):
        mean, decay = s.step_sum(lambda s: s.target.r) / STEPS, s.weight * s.target.r**2
        s.weight += s.batch_mean(
            s.step_sum(lambda t: (t.target.r - mean) * t.source.output) + s.step_sum(lambda _: s.target.r)
        )
        s.weight -= s.batch_mean(decay)

    x = torch.rand(5, STEPS, 6)
    close(learned_by(plainly, x), learned_by(otherwise, x))


def test_the_noise_of_on_settled_is_new_each_time(on):
    def drifts(_, s):
        s.weight = s.weight + s.uniform()

    x = torch.rand(1, 6)
    close(learned_by(drifts, x.to(on["device"]), **on), learned_by(drifts, x, backend="torch"))


def test_separate_rows_stay_apart_with_gradients_and_past_a_look_at_other_rows():
    class Biased(Cells):
        def step(self, s, drive, dt):
            return super().step(s, drive, dt) + s.theta

    def make():
        links = [
            Projection("x", "a", Oja(6, 3, weight=start())),
            Projection("a", "a", nn.LinearSynapse(3, 3, weight=0.3)),
        ]
        return Network({"x": 6}, {"a": Biased(3)}, links, dt=1.0, episode=Episode(2, "separate"))

    net, alone, x = make(), [make(), make()], torch.rand(2, 6)
    for given in (x, x.clone().requires_grad_(), x):
        close(net.train()(given), torch.cat([own(row[None]) for own, row in zip(alone, x, strict=True)]))
        net.eval()(torch.rand(5, 6))
    with pytest.warns(RuntimeWarning, match="mean weights"):
        net.train()(torch.rand(3, 6))


def test_a_wrapped_neuron_learns_and_a_masked_batch_takes_products():
    mask, x = ~torch.eye(150, dtype=torch.bool), torch.rand(9, 150)
    nets = []
    for backend in ("numba", "torch"):
        links = [Projection("a", "a", Oja(150, 150, weight=-0.01, mask=mask))]
        nets.append(Network({}, {"a": Cells(150)}, links, dt=1.0, episode=Episode(3, "pooled"), backend=backend))
    close(*([net(currents=x), net(currents=x)] for net in nets))
    assert "matrix product" in nets[0].explain()

    class Counting(nn.LIF):
        def on_settled(self, s):
            s.seen = s.seen + 1

    inner = Counting(2)
    inner.declare(learned={"seen": 0.0})
    Network({}, {"a": nn.GammaWinner(inner)}, [], episode=Episode(1, "in order"))(currents=torch.zeros(3, 2))
    assert inner.seen.tolist() == [3, 3]
