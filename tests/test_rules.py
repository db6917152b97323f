"""Spiking rules against papers' tables and sums worked by hand."""

import math

import pytest
import torch
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import Projection, Record, SpikingNetwork
from cortorch.functional import Spikes


class Clamped(nn.Neuron):
    """It fires in the step in which a current comes, and adds up what its synapses deliver."""

    def __init__(self, size):
        super().__init__(size, {"total": 0.0}, ("synapses", "current"))

    def step(self, s, current, synapses, dt):  # by name, in another order than declared
        s.total = s.total + synapses
        return current > 0


def clamp(synapse, dt=1.0, **options):
    populations = {"a": Clamped(synapse.out_features), "dopamine": nn.Modulator(50.0)}
    links = [Projection("x", "a", synapse)]
    return SpikingNetwork({"x": synapse.in_features}, populations, links, dt=dt, **options)


def impose(net, arrivals, spikes, steps, dopamine=0.0, **options):
    """Every source sends at the steps `arrivals`, and every target fires at `spikes`."""
    x, command = torch.zeros(1, steps, net.inputs["x"]), torch.zeros(steps, 1)
    x[0, arrivals], command[spikes] = 1, 1
    device = net.projections[0].synapse.weight.device
    return net.run(x.to(device), currents={"a": command.to(device), "dopamine": dopamine}, **options)


@pytest.mark.parametrize(
    ("period", "lag", "expected"), [(100, 10, 0.1321), (20, 10, 0.7409), (100, -10, -0.3336), (25, -10, 0.1548)]
)
def test_the_triplet_rule_gives_the_changes_that_brian2_does(period, lag, expected):
    synapse, arrivals = nn.TripletSynapse(1, 1, weight=0.0, w_min=None), 20 + period * torch.arange(60)
    impose(clamp(synapse), arrivals, arrivals + lag, 60 * period + 40)
    assert synapse.weight.item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"release": 0.5, "tau_recovery": 800, "tau_active": 3}, [0.5, 0.26426, 0.15395, 0.07818, 0.05741, 0.05694]),
        (
            {"release": 0.03, "tau_recovery": 130, "tau_facilitation": 530, "tau_active": 1.5},
            [0.03, 0.05531, 0.07569, 0.10412, 0.13705, 0.15736],
        ),
    ],
)
def test_short_term_releases_are_brian2s_in_eval_too(rule, expected):
    net = clamp(nn.ShortTermSynapse(1, 1, weight=2.0, **rule)).eval()
    total = impose(net, 50 * torch.arange(20), [], 1000, record={"a": Record("a", "total", every=50)}).variables["a"][
        "total"
    ]
    releases = total.flatten().diff(prepend=torch.zeros(1)) / 2
    assert releases[[0, 1, 2, 4, 9, 19]].tolist() == pytest.approx(expected, abs=1e-5)


def test_reward_turns_eligibility_into_weight(on):
    synapse = nn.RewardSynapse(1, 1, weight=1.0, period=4.0, tau_eligibility=30.0)
    impose(clamp(synapse, **on), [1, 6], [3], 12, dopamine=2.0)
    eligibility, weight = 0.1 * math.exp(-2 / 20), 1.0
    for end in (4, 8, 12):
        eligibility -= 0.15 * math.exp(-3 / 20) * (end == 8)
        weight += 0.1 * 4 * (0.002 + 2 * (1 - math.exp(-end / 50))) * eligibility
        eligibility *= math.exp(-4 / 30)
    assert synapse.weight.item() == pytest.approx(weight, abs=1e-6)
    assert synapse.get_state()["eligibility"].item() == pytest.approx(eligibility, abs=1e-6)


class Pairs(nn.Synapse):
    traces = {"x": nn.Trace(10.0, of="arrival"), "y": nn.Trace(10.0, of="spike")}

    def on_arrival(self, s):
        s.weight -= s.y
        return s.weight

    def on_spike(self, s):
        s.weight += 2 * s.x


@pytest.mark.parametrize(("first", "expected"), [("arrival", 7.0), ("spike", 4.0)])
def test_a_tie_goes_as_the_rule_says_and_never_changes_what_is_delivered(on, first, expected):
    synapse = Pairs(1, 1, weight=5.0)
    synapse.first = first
    net = clamp(synapse, **on)
    impose(net, [1], [1], 3)
    assert synapse.weight.item() == expected and net.get_state("a")["total"].item() == 5


def test_in_eval_the_stored_weight_is_delivered_and_time_passes_for_traces(on):
    synapse = Pairs(1, 1, weight=5.0)
    net = clamp(synapse, **on).eval()
    impose(net, [3], [0], 5)
    assert synapse.weight.item() == net.get_state("a")["total"].item() == 5
    impose(net.train(), [], [2], 3)
    assert synapse.weight.item() == pytest.approx(5 + 2 * math.exp(-4 / 10))


def test_stdp_does_not_pair_across_a_long_gap_in_eval():
    synapse = nn.DelaySTDPSynapse(1, 1, weight=0.025, dtype=torch.float64)
    net = clamp(synapse)
    impose(net, [0], [], 2)
    impose(net.eval(), [], [], 58)
    impose(net.train(), [], [0], 1)
    assert synapse.weight.item() == pytest.approx(0.025 + 0.001 * math.exp(-3), abs=1e-12)


@pytest.mark.parametrize("tau", [0.3, 700.0, 1e7])
def test_a_trace_decays_exactly_over_any_span(tau):
    synapse = Pairs(1, 1, weight=0.0, dtype=torch.float64)
    synapse.traces = {"x": nn.Trace(tau), "y": nn.Trace(1.0, of="spike")}
    impose(clamp(synapse, backend="numba"), [0, 4997], [5000], 5001)
    assert synapse.weight.item() == pytest.approx(2 * math.exp(-5000 / tau) + 2 * math.exp(-3 / tau), rel=1e-12)


def test_stamps_move_up_before_they_could_overflow(monkeypatch):
    for module in ("cortorch.functional.synapse_state", "cortorch.circuits._spiking.runner"):
        monkeypatch.setattr(f"{module}.HORIZON", 4)
    synapse = Pairs(1, 1, 2.0, weight=0.0)
    net = clamp(synapse, backend="numba")
    for arrivals, spikes in (([2], []), ([], []), ([], []), ([], [1])):
        impose(net, arrivals, spikes, 3)
    assert synapse._fast_state.origin > 0 and synapse.weight.item() == pytest.approx(2 * math.exp(-6 / 10))


class Subtractive(nn.Synapse):
    """It grows by its target's state, and is brought back to a sum of 6."""

    period = 3.0

    def on_arrival(self, s):
        s.weight = s.weight + s.target.total * self.gain

    def on_period(self, s):
        s.weight = s.weight - (s.weight_sum - 6) / s.in_degree


def test_a_rule_reads_its_target_and_a_setting_for_each_synapse_and_normalises(on):
    synapse = Subtractive(3, 2, weight=1.0, mask=torch.tensor([[1, 1, 1], [0, 1, 1]]).bool())
    synapse.gain = torch.tensor([0.0, 1, 2, 0, 1])
    net = clamp(synapse, **on)
    net.set_state("a", total=torch.tensor([1.0, 10.0]))
    impose(net, [0], [], 2)
    assert synapse.weight.tolist() == [1, 2, 3, 1, 11]
    impose(net, [], [], 1)
    assert synapse.weight.tolist() == [1, 2, 3, -2, 8]
    synapse.normalize(3)
    assert synapse.dense().nansum(1).tolist() == [3, 3]


def test_weights_and_variables_set_between_calls_take_effect(on):
    synapse = nn.ShortTermSynapse(1, 1, weight=1.0, tau_recovery=1e30)
    net = clamp(synapse, **on)
    synapse.set_state(inactive=0.5)
    impose(net, [0], [], 2)
    synapse.weight.data.mul_(8)
    impose(net, [0], [], 2)
    synapse.reset()
    synapse.weight = torch.tensor([-2.0], device=on["device"])
    impose(net, [0], [], 2)
    assert net.get_state("a")["total"].item() == pytest.approx(0.25 + 8 * 0.125 - 2 * 0.5)


def test_a_run_may_change_back_end_with_spikes_in_flight():
    def make():
        delays = torch.arange(12.0).view(3, 4) % 5
        return clamp(nn.TripletSynapse(4, 3, delays, a3_plus=0.1), backend="torch")

    x, command = torch.rand(2, 16, 4) < 0.5, (torch.rand(2, 16, 3) < 0.3).float()
    whole, mixed = make(), make()
    whole(x, currents={"a": command})
    for step, backend in zip(range(0, 16, 2), ["numba", "torch", "triton", "numba"] * 2, strict=True):
        mixed.backend = "torch" if backend == "triton" and torch.cuda.is_available() else backend
        mixed(x[:, step : step + 2], currents={"a": command[:, step : step + 2]})
    assert_close(mixed.state_dict(), whole.state_dict())
    assert_close(mixed.get_state("a"), whole.get_state("a"))


def test_a_modulator_takes_rewards_from_an_input():
    links = [Projection("x", "m", nn.StaticSynapse(1, 1, weight=0.5))]
    net = SpikingNetwork({"x": 1}, {"m": nn.Modulator(200.0)}, links, dt=1.0)
    net.run(Spikes(torch.tensor([0.0]), torch.tensor([0])), 102)
    assert net.get_state("m")["level"].item() == pytest.approx(0.5 * math.exp(-0.5), rel=1e-5)


def rule(**members):
    return clamp(type("Mine", (nn.Synapse,), members)(1, 1))


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"on_arrival": lambda self, s: s.wieght}, "s.wieght does not exist. Did you mean 'weight'"),
        ({"on_arrival": lambda self, s: s.target.v}, "s.target.v does not exist. Choose from: total"),
        ({"on_arrival": lambda self, s: s.signal("serotonin")}, "needs a Modulator among its populations, named 'sero"),
        ({"on_arrival": lambda self, s: s.weight_sum}, "s.weight_sum does not exist"),
        ({"traces": Pairs.traces, "on_spike": lambda self, s: setattr(s, "x", 0)}, "s.x can be read here, but not set"),
        ({"traces": {"x": nn.Trace(20.0, of="pre")}}, "unknown event 'pre'"),
        ({"traces": {"x": 20.0}}, "must be a Trace or a Since"),
        ({"variables": {"weight": 0.0}}, "has a meaning already"),
        ({"period": 0.1, "on_period": lambda self, s: setattr(s, "weight", 0)}, "too coarse for a period"),
    ],
)
def test_mistakes_are_named(members, message, backend):
    net = rule(**members)
    net.backend = backend
    with pytest.raises(cortorch.InputError, match=message):
        impose(net, [0], [0], 1)
