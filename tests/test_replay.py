"""Replayed gradients, on a stand-in for CUDA graphs that takes CPU tensors for a device's."""

import copy
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import Macrocolumn, Projection, SpikingNetwork
from cortorch.engine.replay import recording, slots
from tools.gpu.graphs import on_the_cpu

pytestmark = pytest.mark.filterwarnings("error:.*a CUDA graph")
SHARPNESS = [2.0]


@pytest.fixture
def driver():
    SHARPNESS[0] = 2.0
    with on_the_cpu() as installed:
        yield installed


class Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return (x > 0).to(x.dtype)

    @staticmethod
    def backward(ctx, gradient):
        return gradient * torch.exp(-SHARPNESS[0] * ctx.saved_tensors[0].abs())


class Leaky(nn.Neuron):
    def __init__(self, size, noise=0.0):
        super().__init__(size, {"v": 0.0}, ("current",))
        self.keep, self.gain, self.noise = torch.nn.Parameter(torch.full((size,), 0.8)), 1.0, noise

    def step(self, s, current, dt):
        v = self.keep * s.v + self.gain * current + (self.noise * s.uniform() if self.noise else 0)
        fired = Step.apply(v - 1)
        s.v = v - fired
        return fired


def network(stateful=False, noise=0.0):
    torch.manual_seed(1)

    def link(source, target, sources, size, delays=0.0):
        weight = torch.nn.Parameter(torch.rand(size, sources) - 0.2)
        return Projection(source, target, nn.StaticSynapse(sources, size, delays, weight))

    cells = {"a": Leaky(5, noise), "b": nn.LIF(3, tau=5, v_rest=0, v_reset=0, v_threshold=1, input="delta")}
    links = [link("x", "a", 4, 5), link("a", "a", 5, 5, 3 * torch.rand(5, 5)), link("a", "b", 5, 3, 2.0)]
    return SpikingNetwork({"x": 4}, cells, links, dt=1.0, stateful=stateful, generator=0)


def plainly(call, *args):
    with mock.patch.object(recording, "has_graphs", lambda device: False):
        return call(*args)


def spikes(steps=8):
    return (torch.rand(2, steps, 4) < 0.5).float()


def update(net, x, population="b"):
    x, current = x.clone().requires_grad_(), torch.full((5,), 0.1, requires_grad=True)
    net.zero_grad()
    fired = net(x, currents={"a": current})
    (fired[population] * torch.arange(x.shape[1])[:, None]).sum().backward()
    gradients = [x.grad, current.grad, *(p.grad for p in net.parameters())]
    with torch.no_grad():
        for parameter in net.parameters():
            parameter -= 0 if parameter.grad is None else 1e-3 * parameter.grad
    return fired, gradients, net.get_state("a"), net.time


def train_both(nets, times, population="b"):
    for _ in range(times):
        x = spikes()
        assert_close(update(nets[0], x, population), plainly(update, nets[1], x, population))


@pytest.mark.parametrize(("stateful", "noise", "replays"), [(False, 0.5, True), (True, 0, True), (True, 0.5, False)])
def test_training_from_graphs_equals_training_without(driver, stateful, noise, replays):
    nets = [network(stateful, noise) for _ in range(2)]
    train_both(nets, 5)
    driver.calls.clear()
    train_both(nets, 1, "a")  # the weights onto b get no gradient, and not one of zeros
    assert driver.calls["replay"] == 2 * replays


CHANGES = {
    "a number": lambda net: setattr(net.populations["a"], "gain", 1.5),
    "a built-in setting": lambda net: setattr(net.populations["b"], "tau", 9.0),
    "what only the backward pass reads": lambda net: SHARPNESS.insert(0, 5.0),
    "a new weight": lambda net: setattr(net.projections[0].synapse, "weight", torch.nn.Parameter(torch.ones(20) / 3)),
    "a frozen weight": lambda net: net.projections[0].synapse.weight.requires_grad_(False),
    "a weight's data": lambda net: setattr(net.projections[0].synapse.weight, "data", torch.ones(20) / 3),
    "delays": lambda net: net.projections[2].synapse.set_delays(1.0),
    "the seed": lambda net: net.reset(generator=5),
    "a start": lambda net: net.populations["a"].set_initial(v=0.5),
}


@pytest.mark.parametrize("what", CHANGES)
def test_a_change_is_followed(driver, what):
    nets = [network(noise=0.5) for _ in range(2)]
    train_both(nets, 4)
    for net in nets:
        CHANGES[what](net)
    train_both(nets, 1)


def test_the_stand_in_catches_a_frozen_number(driver, monkeypatch):
    nets = [network() for _ in range(2)]
    train_both(nets, 4)
    monkeypatch.setattr(slots.Slot, "is_stale", lambda self: False)
    SHARPNESS[0] = 5.0
    with pytest.raises(AssertionError):
        train_both(nets, 1)


def test_two_calls_before_a_backward_pass_a_second_pass_and_a_second_derivative(driver):
    def gradients(net, inputs):
        weights = [net.projections[0].synapse.weight, net.populations["a"].keep]
        first, second = (net.run(x, record={"a": "v"}).variables["a"]["v"].square().sum() for x in inputs)
        found = [torch.autograd.grad(loss, weights, retain_graph=True) for loss in (first, second, first)]
        return found, torch.autograd.grad(torch.autograd.grad(first, weights, create_graph=True)[0].sum(), weights)

    net = network()
    del net.projections[1]  # uneven delays have no second derivative
    twin = copy.deepcopy(net)
    for _ in range(3):
        inputs = [spikes(), spikes()]
        assert_close(gradients(net, inputs), plainly(gradients, twin, inputs))
    assert driver.calls["replay"] >= 6


def test_a_weight_that_changes_before_the_backward_pass_is_refused(driver):
    net = network()
    for _ in range(4):
        update(net, spikes())
    loss = net(spikes().requires_grad_(), currents={"a": torch.ones(5, requires_grad=True)})["b"].sum()
    with torch.no_grad():
        net.projections[2].synapse.weight.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_nan_is_reported_with_its_time(driver):
    net, current = network(stateful=True), torch.zeros(2, 8, 5)
    for _ in range(4):
        net(currents={"a": current})
    current[0, 3, 0] = torch.inf
    net(currents={"a": current})
    assert driver.calls["replay"] >= 2
    with pytest.raises(cortorch.InputError, match="NaN or infinite at 35 ms"):
        cortorch.check(net)


def test_no_alarm_is_made_up_when_a_graph_serves_an_earlier_time(driver):
    net = network(stateful=True)
    for call in range(8):
        net.reset() if call == 5 else None
        update(net, spikes())
    cortorch.check(net)


def test_an_input_may_be_refilled_or_come_from_a_parameter(driver):
    def gradient(net, x):
        keep, noise = net.populations["a"].keep, torch.ones(5)
        loss = net(x, currents={"a": keep * 0.5, "a[:]": noise})["a"].sum()
        noise.zero_()
        return torch.autograd.grad(loss, keep, create_graph=True)

    nets = [network(), network()]
    for net in nets:
        del net.projections[1]
    for x in [spikes() for _ in range(4)]:
        assert_close(gradient(nets[0], x), plainly(gradient, nets[1], x))
    assert driver.calls["replay"] >= 2


def test_a_backward_pass_that_waits_is_never_captured(driver, monkeypatch):
    monkeypatch.setattr(Step, "backward", staticmethod(lambda ctx, gradient: gradient / (1 + gradient.norm().item())))
    nets = [network(), network()]
    train_both(nets, 5)
    assert driver.calls["capture"] == 1


def test_the_hosts_calls_do_not_grow_with_the_steps(driver):
    """A plain torch loop makes some ten for each step."""
    net, counts = network(), []
    for steps in (5, 40):
        for _ in range(4):
            x = spikes(steps)
            driver.calls.clear()
            net(x)["b"].sum().backward()
        counts.append(driver.calls.total())
    assert counts[0] == counts[1] <= 100, driver.calls


def test_a_graph_is_kept_apart_for_each_of_torchs_modes_and_for_inputs_that_want_a_gradient(driver):
    column, twin = (Macrocolumn(6, 7, duration=3, backend="torch", generator=0) for _ in range(2))
    for mode in (torch.inference_mode, torch.no_grad, torch.enable_grad):
        for _ in range(4):
            x = torch.rand(40, 6, requires_grad=True)
            with mode():
                rates = column(x), plainly(twin, x)
            assert_close(*rates)
    assert_close(*(torch.autograd.grad(rate.sum(), x) for rate in rates))
    assert driver.calls["capture"] == 2
