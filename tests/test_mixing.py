"""Every mechanism with every other, and any rate synapse in any rate circuit."""

import copy
import itertools

import pytest
import torch
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import ColumnNetwork, Macrocolumn, Projection, SpikingNetwork
from cortorch.functional import Conductances
from cortorch.vision import Layer4Conv2d


class Instar(nn.PlasticModule):
    """A user's rule, with a bias and no attribute `weight`."""

    def __init__(self, in_features, out_features):
        super().__init__()
        self.register_buffer("w", torch.rand(in_features, out_features) / in_features)

    def forward(self, pre):
        return pre @ self.w + 0.01

    def learn(self, pre, post):
        self.w += 0.1 * (pre.T @ post - self.w * post.abs().sum(0)) / len(pre)


class Squashed(Instar):
    def forward(self, pre):
        return torch.tanh(5 * super().forward(pre))


def hebbian(*sizes):
    return nn.HebbianSynapse(*sizes, min_samples=3)


RULES = [hebbian, nn.BidirectionalSynapse, nn.BCMSynapse, nn.OjaSynapse, Instar]


def on_both(make, x, on, tolerance=1e-3):
    """A model on a back end and on torch: their outputs and what they learn must agree. Returns what changed."""
    model = make(backend="torch")
    twin, before = make(**on), copy.deepcopy(model.state_dict())
    twin.load_state_dict(before)
    for batch in x:
        assert_close(twin(batch.to(on["device"])), model(batch), rtol=tolerance, atol=tolerance, check_device=False)
    assert_close(twin.state_dict(), model.state_dict(), rtol=tolerance, atol=tolerance, check_device=False)
    return {name for name, value in model.state_dict().items() if not torch.allclose(value, before[name], 1e-5, 0)}


def weights(changed, prefix):
    return {f"{prefix}.weight", f"{prefix}.w"} & changed


@pytest.mark.parametrize("rule", RULES)
def test_any_rule_learns_in_a_macrocolumn(rule, on):
    changed = on_both(
        lambda **o: Macrocolumn(9, 7, afferent=rule(9, 7), duration=6, ramp=1, **o), 4 * torch.rand(2, 40, 9), on
    )
    assert weights(changed, "afferent")


@pytest.mark.parametrize("rule", [hebbian, nn.OjaSynapse])
def test_a_linear_rule_as_lateral_inhibition_stays_on_the_kernel(rule, on):
    changed = on_both(
        lambda **o: Macrocolumn(9, 7, plastic_inhibition=rule(7, 7), duration=6, **o), torch.rand(2, 40, 9), on
    )
    assert weights(changed, "plastic_inhibition")


@pytest.mark.parametrize("rule", RULES)
def test_any_rule_learns_in_a_front_end(rule):
    def make(**options):
        return Layer4Conv2d(1, 5, 3, afferent=rule(9, 5), **options)

    assert weights(on_both(make, torch.rand(3, 4, 1, 12, 12), {"backend": "numba", "device": "cpu"}), "column.afferent")
    assert make().fields().shape == (5, 1, 3, 3)


class Counted(nn.BidirectionalSynapse):
    def learn(self, pre, post, dt):
        self.weight.add_(post.flatten(0, 1).T @ pre.flatten(0, 1), alpha=0.01 * dt)


@pytest.mark.parametrize("rule", [hebbian, nn.BCMSynapse, nn.OjaSynapse, Instar, Counted])
def test_any_rule_learns_in_a_column_network(rule, on):
    if on["backend"] == "triton" and rule is not Instar:
        pytest.skip("one rule is enough for Triton's slow interpreter")

    def make(**options):
        links = [
            Projection("x", "a", rule(6, 3)),
            Projection(["a", "x"], "b", rule(9, 2)),
            Projection("b", "a", rule(2, 3), role="modulating"),
            Projection("x", "b", Squashed(6, 2), role="modulating"),
            Projection("a", "b"),
        ]
        return ColumnNetwork({"x": 6}, {"a": 3, "b": 2}, links, period=2, generator=0, **options)

    changed = on_both(make, torch.rand(1, 4, 6), on)
    assert all(weights(changed, f"projections.{k}.synapse") for k in range(4))


def test_a_synapse_between_columns_that_is_not_linear_is_named():
    def make(backend):
        torch.manual_seed(0)
        links = [Projection("x", "a"), Projection("a", "a", Squashed(3, 3))]
        return ColumnNetwork({"x": 6}, {"a": 3}, links, period=2, generator=0, backend=backend)

    x = torch.rand(2, 6)
    with pytest.raises(cortorch.InputError, match="Squashed takes input from columns, and is not linear"):
        make("numba")(x)
    with pytest.warns(RuntimeWarning, match="not linear in it. Using the torch back end"):
        assert_close(make("auto")(x), make("torch")(x))


def test_a_two_compartment_population_fires_at_the_rate_neurons_output():
    drive, state, neuron = torch.tensor([0.0, 0.5, 1.0, 4.0]), None, nn.TwoCompartmentNeuron(coupling=3.0)
    for _ in range(200):
        response, state = neuron(Conductances(drive, torch.zeros(4), torch.full((4,), 0.8)), state)
    links = [Projection("x", "a", nn.StaticSynapse(1, 4, weight=0.8 * 0.1 / 4), port="proximal")]
    net = SpikingNetwork({"x": 1}, {"a": nn.TwoCompartmentSpiking(4, neuron)}, links, backend="numba")
    counts = net(torch.ones(1, 50_000, 1), currents=drive)["a"].sum(1)[0]
    assert counts.tolist() == pytest.approx((response.rate * 200 * 5).tolist(), abs=2)


def test_a_gamma_rhythm_leaves_the_most_driven_neuron_once_a_cycle(on):
    net = SpikingNetwork({}, {"a": nn.GammaWinner(nn.LIF(21, tau=2), period=1.0)}, [], **on)
    drive = torch.stack([100 * torch.rand(21), 3 * torch.rand(21), torch.full((21,), 500.0)])
    spikes = net(currents=drive[:, None].expand(3, 20, 21).to(on["device"]))["a"].cpu()
    winners = torch.eye(21)[drive.argmax(1)]
    assert torch.equal(spikes.view(3, 2, 10, 21).sum(2), winners[:, None].expand(3, 2, 21).long())
    assert spikes[1, 9].any() and not spikes[0, 9].any()  # a weak winner fires at the cycle's end


@pytest.mark.parametrize("neuron", [nn.LIF, nn.ConductanceLIF, nn.Izhikevich])
def test_homeostasis_brings_spiking_neurons_to_their_target(neuron):
    threshold = nn.HomeostaticThreshold(3, target=20.0, rate=2e-4)
    net = SpikingNetwork({}, {"a": nn.Homeostatic(neuron(3), threshold)}, [], backend="numba")
    drive = torch.tensor([-5.0, 0.0, 30.0])
    net.run(duration=20_000, currents=drive)
    spikes = net.run(duration=10_000, currents=drive).spikes["a"]
    assert cortorch.analysis.firing_rates(spikes, 3, 0, 10_000).tolist() == pytest.approx([20] * 3, abs=0.5)
    before = cortorch.freeze(threshold).theta.clone()
    net.run(duration=100, currents=drive)
    assert torch.equal(threshold.theta, before) and "populations.a.threshold.theta" in net.state_dict()


def test_the_spiking_anti_hebbian_weight_is_the_correlation_of_counts():
    synapse = nn.AntiHebbianSynapse(3, 3, period=10.0, strength=2.0, memory=300, rate=0.01)
    net = SpikingNetwork({}, {"a": nn.PoissonSource(3)}, [Projection("a", "a", synapse)], dt=1.0, backend="numba")
    levels = (400 * torch.rand(3000, 2)).repeat_interleave(10, 0)[:, [0, 0, 1]]
    counts = net(currents=levels[None])["a"].view(3000, 10, 3).sum(1).double()
    expected = 2 * counts.T.corrcoef()
    assert expected[0, 1] > 0.8
    assert_close(
        synapse.dense().double(), expected.clamp(min=0).fill_diagonal_(torch.nan), atol=0.15, rtol=0, equal_nan=True
    )


@pytest.mark.parametrize("code", ["poisson", "regular"])
def test_rates_survive_the_way_to_spikes_and_back(code):
    rates = torch.rand(4, 2, 3, requires_grad=True)
    back = nn.SpikesToRates(dt=1.0)(nn.RateToSpikes(100_000.0, code=code, dt=1.0)(rates))
    assert_close(back, rates.flatten(1), atol=0.04 if code == "poisson" else 1e-3, rtol=0)
    assert_close(torch.autograd.grad(back.sum(), rates)[0], torch.ones_like(rates), atol=1e-2, rtol=0)


def test_sequential_holds_a_front_end_a_spiking_network_and_a_column_network(tmp_path):
    stdp = nn.DelaySTDPSynapse(4 * 9, 10, weight=torch.rand(10, 36) * 0.3, w_max=0.3)
    model = torch.nn.Sequential(
        Layer4Conv2d(1, 4, 4, stride=2),
        nn.RateToSpikes(40.0, max_rate=500),
        SpikingNetwork({"x": 36}, {"cells": nn.LIF(10)}, [Projection("x", "cells", stdp)], stateful=False),
        nn.SpikesToRates(max_rate=400),
        ColumnNetwork({"x": 10}, {"a": 3}, [Projection("x", "a")]),
    )
    before, images = copy.deepcopy(model.state_dict()), torch.rand(240, 1, 8, 8)
    assert model(images)["a"].shape == (240, 3)
    for name in ("0.column.afferent.weight", "2.projections.0.synapse.weight", "4.projections.0.synapse.weight"):
        assert not torch.equal(before[name], model.state_dict()[name])
    cortorch.save(model, tmp_path / "model")
    assert_close(cortorch.load(tmp_path / "model")(images[:3]), model.eval()(images[:3]))


MECHANISMS = ("stdp", "gamma", "homeostasis", "bidirectional", "anti_hebbian", "two_compartment")


def patterns(count):
    """Three kinds of stimulus, each on its own third of 12 inputs. The first is the commonest."""
    kinds = torch.multinomial(torch.tensor([3.0, 1, 1]), count, True, generator=torch.Generator().manual_seed(0))
    return torch.eye(3)[kinds].repeat_interleave(4, 1)


def spiking(used):
    """Six neurons with each mechanism in `used`, and something plain in the place of each other one."""
    torch.manual_seed(0)
    cells, scale = nn.LIF(6, tau=10, tau_excitatory=3, tau_inhibitory=5), 0.3
    if "two_compartment" in used:
        cells, scale = nn.TwoCompartmentSpiking(6), 0.4
    if "gamma" in used:
        cells = nn.GammaWinner(cells, period=25)
    if "homeostasis" in used:
        rate = 2e-5 if "two_compartment" in used else 3e-4
        cells = nn.Homeostatic(cells, nn.HomeostaticThreshold(6, target=1000 / 25 / 6, rate=rate))
    weight = scale * torch.rand(6, 12) * torch.linspace(0.5, 1, 6)[:, None]
    stdp = nn.DelaySTDPSynapse(12, 6, 2 * torch.rand(6, 12), weight, w_max=scale, a_minus=0.02, plastic="stdp" in used)
    links = [Projection("x", "a", stdp)]
    if "anti_hebbian" in used:
        links.append(Projection("a", "a", nn.AntiHebbianSynapse(6, 6, strength=20.0, period=100.0), port="inhibitory"))
    net = SpikingNetwork({"x": 12}, {"a": cells}, links, dt=0.5, backend="numba")
    vars(net)["untrained"] = copy.deepcopy(net)
    return net


def run_spiking(used):
    net, stimuli = spiking(used), patterns(300)
    x = nn.RateToSpikes(100.0, max_rate=200, dt=0.5, generator=0)(stimuli).view(1, -1, 12)
    return net, net(x)["a"].view(300, 4, 50, 6).sum(2)  # counts by stimulus, cycle and neuron


def imbalance(activity):
    mean = activity.float().flatten(0, -2).mean(0)
    return float(mean.std() / mean.mean())


def likeness(activity):
    """The highest correlation between two neurons."""
    return float(activity.float().T.corrcoef().nan_to_num().triu(1).max())


def spiking_effect(mechanism, net, counts, without):
    """Whether `mechanism` shows its own mark, beside the `counts` of the same model `without` it."""
    late, other = counts[150:], without[150:]
    if mechanism == "stdp":  # synapses compete: the neuron that learns most spreads its weights, strong ones upwards
        before, after = (model.projections[0].synapse.dense() for model in (net.untrained, net))
        before, after = (weight[(after - before).abs().sum(1).argmax()] for weight in (before, after))
        return after.std() > 1.1 * before.std() and torch.stack([before, after - before]).corrcoef()[0, 1] > 0
    if mechanism == "gamma":
        return (counts.sum(2) == 1).all() and not (without.sum(2) == 1).all()
    if mechanism == "homeostasis":
        errors = [(each.float().mean((0, 1)) - 1 / 6).abs().max() for each in (late, other)]  # in spikes a cycle
        return errors[0] < errors[1] / 4
    if mechanism == "anti_hebbian":
        return net.projections[1].synapse.weight.max() > 0.5 and likeness(late.sum(1)) < likeness(other.sum(1))
    net.set_state("a", g_excitatory=3.0, g_inhibitory=0.0, g_proximal=torch.tensor([0.0, 50.0]).repeat(3))
    distal = net.eval().run(duration=0.5, record="distal").variables["a"]["distal"].flatten()
    return distal[1::2].min() > 0.3  # inhibition at the proximal compartment hardly shunts the distal one


def run_two_columns(used):
    """Two populations that see the same stimuli, and may learn to inhibit each other."""
    torch.manual_seed(0)
    cells = {name: nn.LIF(3, tau=10) for name in "ab"}
    cells = {name: nn.GammaWinner(neuron) if "gamma" in used else neuron for name, neuron in cells.items()}
    tuned = 0.15 * torch.eye(3).repeat_interleave(4, 1) + 0.2
    links = [
        Projection("x", name, nn.StaticSynapse(12, 3, weight=tuned * gain)) for name, gain in {"a": 1, "b": 0.5}.items()
    ]
    lateral = nn.AntiHebbianSynapse(
        3, 3, mask=torch.ones(3, 3, dtype=torch.bool), strength=5.0 * ("anti_hebbian" in used)
    )
    net = SpikingNetwork({"x": 12}, cells, [*links, Projection("a", "b", lateral, port="inhibitory")], dt=0.5)
    x = nn.RateToSpikes(100.0, max_rate=200, dt=0.5, generator=0)(patterns(300)).view(1, -1, 12)
    return net, torch.stack([spikes.view(1200, 50, 3).sum(1) for spikes in net(x).values()])[:, 600:]


def two_column_effect(mechanism, net, counts, without):
    if mechanism == "gamma":
        return (counts.sum(2) == 1).all() and not (without.sum(2) == 1).all()
    together = [(each[0] * each[1]).sum() for each in (counts, without)]  # how often the like-tuned win together
    return together[0] < 0.75 * together[1]


def columns(used):
    threshold = nn.HomeostaticThreshold(4, rate=1e-4 * ("homeostasis" in used))
    column = nn.GammaColumn(4, threshold=threshold, competition=2.0 * ("gamma" in used))
    synapse = nn.BidirectionalSynapse(12, 4, rate=5e-3 * ("bidirectional" in used))
    return ColumnNetwork({"x": 12}, {"a": column}, [Projection("x", "a", synapse)], generator=0, backend="numba")


def run_columns(used):
    net = columns(used)
    return net, net(patterns(1500) / 2)["a"][1000:]


def column_effect(mechanism, net, final, without):
    if mechanism == "gamma":
        return ((final > 0.1).sum(1) == 1).float().mean() > 0.9 > ((without > 0.1).sum(1) == 1).float().mean()
    if mechanism == "homeostasis":
        return imbalance(final) < imbalance(without) / 2
    weight = net.projections[0].synapse.weight.view(4, 3, 4).mean(2)  # a unit comes to prefer one kind of stimulus
    return (weight.amax(1) / weight.amin(1)).max() > 2


def run_macrocolumn(used):
    afferent = nn.BidirectionalSynapse(12, 7, rate=5e-3 * ("bidirectional" in used))
    column = Macrocolumn(
        12,
        7,
        afferent=afferent,
        neuron=nn.TwoCompartmentNeuron(2.0 if "two_compartment" in used else 1e3),
        backend="numba",
    )
    column.plastic_inhibition.rate = 0.1 * ("anti_hebbian" in used)
    x = patterns(200) + 0.5 * torch.rand(200, 12, generator=torch.Generator().manual_seed(0))
    for _ in range(60):
        column(x)
    return column, column.settle(x)


def macrocolumn_effect(mechanism, column, response, without):
    if mechanism == "anti_hebbian":
        return column.plastic_inhibition.weight.max() > 0.1 and likeness(response.rate) < likeness(without.rate)
    if mechanism == "two_compartment":  # merged, the rate is a function of the distal potential; apart, it is not

        def misfit(rate, distal):
            return (rate - distal**3 / (0.01 + distal**3)).abs().max()

        return misfit(*response) > 0.1 > 10 * misfit(*without)
    before = nn.BidirectionalSynapse(12, 7)
    Macrocolumn(12, 7, afferent=before)
    spread = [synapse.weight.view(7, 3, 4).mean(2).std(1) for synapse in (before, column.afferent)]
    return (spread[1] / spread[0]).max() > 2  # a winner comes to prefer one kind of stimulus


def run_chain(used):
    """A spiking network whose rates feed a column network."""
    net, reader = spiking(used), ColumnNetwork({"x": 6}, {"a": 3}, [Projection("x", "a")], generator=0, backend="numba")
    reader.projections[0].synapse.rate = 5e-3 * ("bidirectional" in used)
    coder = nn.RateToSpikes(100.0, max_rate=200, dt=0.5, generator=0)
    model = torch.nn.Sequential(coder, net, nn.SpikesToRates(max_rate=300, dt=0.5), reader)
    return model, torch.cat([model(stimulus)["a"] for stimulus in patterns(300).split(1)])


def chain_effect(mechanism, model, final, without):
    if mechanism == "stdp":
        return spiking_effect("stdp", model[1], final, without)
    return model[3].projections[0].synapse.weight.std() > 0.05


@pytest.mark.parametrize("pair", list(itertools.combinations(MECHANISMS, 2)), ids="-".join)
def test_each_pair_of_mechanisms_runs_in_one_model_and_both_have_their_effect(pair):
    run, effect, background = run_spiking, spiking_effect, ()
    if pair == ("stdp", "bidirectional"):
        run, effect = run_chain, chain_effect
    elif pair == ("gamma", "anti_hebbian"):
        run, effect = run_two_columns, two_column_effect
    elif pair in (("gamma", "bidirectional"), ("homeostasis", "bidirectional")):
        run, effect, background = run_columns, column_effect, {"gamma", "homeostasis"} - {*pair}
    elif "bidirectional" in pair:
        run, effect, background = run_macrocolumn, macrocolumn_effect, {"anti_hebbian", "two_compartment"} - {*pair}
    model, output = run({*pair, *background})
    for mechanism, other in itertools.permutations(pair):
        without = run({other, *background})[1]
        assert not torch.equal(
            output[0] if isinstance(output, tuple) else output, without[0] if isinstance(without, tuple) else without
        )
        assert effect(mechanism, model, output, without), mechanism


def spiking_with(synapse=None, population=None):
    links = [Projection("x", "a", synapse or nn.StaticSynapse(3, 3))]
    return SpikingNetwork({"x": 3}, {"a": population or nn.LIF(3)}, links)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: spiking_with(nn.OjaSynapse(3, 3)), "needs a cortorch.nn.Synapse.* got OjaSynapse"),
        (lambda: spiking_with(population=nn.HomeostaticThreshold(3)), r"Homeostatic\(neuron, threshold\)"),
        (lambda: spiking_with(population=nn.TwoCompartmentNeuron()), "TwoCompartmentSpiking"),
        (
            lambda: Macrocolumn(3, 3, afferent=nn.DelaySTDPSynapse(3, 3)),
            "afferent needs a rate synapse.*SpikingNetwork",
        ),
        (lambda: Macrocolumn(3, 3, afferent=nn.Whitening(3)), r"Whitening has learn\(\w+\)"),
        (lambda: Macrocolumn(3, 3, neuron=nn.LIF(3)), "neuron must be a TwoCompartmentNeuron"),
        (lambda: ColumnNetwork({"x": 3}, {"a": 3}, [Projection("x", "a", nn.StaticSynapse(3, 3))]), "needs a rate syn"),
        (lambda: ColumnNetwork({"x": 3}, {"a": nn.LIF(3)}, [Projection("x", "a")]), "must be a GammaColumn"),
        (lambda: nn.GammaWinner(nn.GammaColumn(3)), "goes around a spiking neuron"),
        (lambda: nn.Homeostatic(nn.LIF(3), nn.HomeostaticThreshold(4)), "HomeostaticThreshold of size 3"),
        (lambda: nn.SpikesToRates()({"a": None, "b": None}), "say which to take, with source="),
    ],
)
def test_a_part_in_the_wrong_place_is_told_what_the_place_needs(make, message):
    with pytest.raises(cortorch.InputError, match=message):
        make()
