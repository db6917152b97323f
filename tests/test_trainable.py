"""Every quantity that can be trained, against finite differences and plain loops, through `forward` and `run`."""

import math

import pytest
import torch
from torch.testing import assert_close

from cortorch import nn
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork
from cortorch.functional import spike
from cortorch.wiring import Probability

STEPS, SIZE = 12, 3
WIDE = {"dtype": torch.float64}


def inputs():
    return (torch.rand(2, STEPS, 4, generator=torch.Generator().manual_seed(1)) < 0.4).double()


class Reader(nn.Neuron):
    """A leaky sum with no reset, so its potential is smooth in all that feeds it."""

    def __init__(self):
        super().__init__(SIZE, {"v": 0.0}, ("current",), **WIDE)

    def step(self, s, current, dt):
        s.v = 0.8 * s.v + current
        return spike(s.v - 1)


def finite_differences(loss, value):
    found = torch.zeros_like(value)
    for place in range(value.numel()):
        step = torch.zeros_like(value).flatten().index_fill(0, torch.tensor(place), 1e-6).view_as(value)
        with torch.no_grad():
            found.view(-1)[place] = (loss(value + step) - loss(value - step)) / 2e-6
    return found


def potential(net, name="a", variable="v", **call):
    course = net.run(inputs(), record={name: variable}, **call).variables[name][variable]
    return (course * torch.linspace(1, 2, course.numel(), **WIDE).view_as(course)).sum()


def fed(cells, weight=0.05, dt=0.5):
    ports = [port for port in cells.ports if port != "current"][:2]
    links = [Projection("x", "a", nn.StaticSynapse(4, SIZE, 1.0, weight, **WIDE), port=port) for port in ports]
    return SpikingNetwork({"x": 4}, {"a": cells}, links, dt=dt, backend="torch", generator=0, **WIDE)


LIF = {"tau": 20, "v_rest": -65, "current": 3, "noise": 0.5, "tau_excitatory": 5, "tau_inhibitory": 20}
ADEX = {"capacitance": 281, "leak": 30, "v_rest": -70, "v_threshold": -60, "slope": 2, "tau_adaptation": 100, "a": 4}
ADEX |= {"tau_excitatory": 5, "tau_inhibitory": 10, "v_excitatory": 0, "v_inhibitory": -80, "current": 50}
SETTINGS = [
    *(
        (nn.LIF, {"input": kind, "method": method}, name, value)
        for kind in ("conductance", "current")
        for method in ("euler", "exact")
        for name, value in (LIF | {"v_excitatory": 0, "v_inhibitory": -80} if kind == "conductance" else LIF).items()
    ),
    (nn.LIF, {"input": "delta", "current": 90.0, "refractory": 0.0}, "v_reset", -60),
    *((nn.AdEx, {}, name, value) for name, value in ADEX.items()),
    *((nn.AdEx, {"current": 3000.0}, name, value) for name, value in {"b": 80, "v_reset": -60}.items()),
    *((nn.Izhikevich, {}, name, value) for name, value in {"a": 0.02, "b": 0.2, "current": 1}.items()),
    *((nn.Izhikevich, {"current": 30.0}, name, value) for name, value in {"c": -60, "d": 2}.items()),
]


@pytest.mark.parametrize("given_as", ["a Parameter", "computed"])
@pytest.mark.parametrize(("kind", "options", "name", "value"), SETTINGS)
def test_a_neurons_setting_has_the_gradient_of_finite_differences(kind, options, name, value, given_as):
    def loss(setting):
        cells = kind(SIZE, **options, **{name: setting}, **WIDE).set_initial(v=-62.0)
        return potential(fed(cells.set_initial(u=-13.0) if kind is nn.Izhikevich else cells))

    parameter = torch.nn.Parameter(torch.full((SIZE,), float(value), **WIDE))
    loss(parameter if given_as == "a Parameter" else 1 * parameter).backward()
    assert parameter.grad.abs().min() > 0
    assert_close(parameter.grad, finite_differences(loss, parameter.detach()), rtol=2e-4, atol=1e-5)


class Negative(nn.Synapse):
    def on_arrival(self, s):
        return -2 * s.weight


class Conductance(nn.Synapse):
    def on_arrival(self, s):
        return s.weight * (3 - s.target.v)


class Elsewhere(nn.Neuron):
    """Its gain is no attribute of any module."""

    def __init__(self, holder):
        super().__init__(SIZE, {"v": 0.0}, ("current",), **WIDE)
        self.holder = holder

    def step(self, s, current, dt):
        s.v = s.v + self.holder["gain"]


def through(synapse, **more):
    return SpikingNetwork({"x": 4}, {"a": Reader()}, [Projection("x", "a", synapse)], dt=1.0, generator=0, **more)


def assigned(weight):
    synapse = nn.StaticSynapse(4, SIZE, **WIDE)
    synapse.weight = weight.flatten()
    return synapse


OTHERS = {
    "weights": lambda p: potential(through(nn.StaticSynapse(4, SIZE, 2.0, p.exp(), **WIDE))),
    "weights of a rule's wiring": lambda p: potential(
        through(nn.StaticSynapse(4, SIZE, 2.0, p.exp(), wiring=Probability(0.9), generator=0, **WIDE))
    ),
    "one weight for all": lambda p: potential(through(nn.StaticSynapse(4, SIZE, 2.0, p.sum(), **WIDE))),
    "weights that are assigned": lambda p: potential(through(assigned(p.exp()))),
    "weights that a handler scales": lambda p: potential(
        through(Negative(4, SIZE, 1.0, p.exp(), plastic=False, **WIDE))
    ),
    "conductances": lambda p: potential(through(Conductance(4, SIZE, 1.0, p.exp() / 9, plastic=False, **WIDE))),
    "a current": lambda p: potential(through(Conductance(4, SIZE, 1.0, 0.1, **WIDE)), currents=p.view(STEPS, 1)),
    "a start": lambda p: potential(fed(nn.LIF(SIZE, **WIDE).set_initial(v=p[:, 0] - 60))),
    "a drive's weight": lambda p: potential(
        through(nn.StaticSynapse(4, SIZE, **WIDE), drives=[PoissonDrive("a", 500.0, p[:, 0])])
    ),
    "a tensor in a dict": lambda p: potential(
        SpikingNetwork({"x": 4}, {"a": Elsewhere({"gain": p[:, 0]})}, [], **WIDE)
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_all_else_that_is_smooth_has_the_gradient_of_finite_differences(name):
    parameter = torch.nn.Parameter(torch.randn(SIZE, 4, **WIDE) / 3)
    OTHERS[name](parameter).backward()
    assert_close(parameter.grad, finite_differences(OTHERS[name], parameter.detach()), rtol=1e-5, atol=1e-5)


def plain_loop(x, weight, delays, offer):
    """`Reader` behind synapses that each deliver `offer(weight, v)`. It returns the spikes and the potentials."""
    v, arrived, fired, course = x.new_zeros(2, SIZE), 0, [], []
    moved = delays - delays.detach()
    for step in range(STEPS):
        v = 0.8 * v + arrived
        fired.append(spike(v - 1)), course.append(v)
        now, before = (x[:, step - lag, None] * (step >= lag) for lag in (1, 2))
        each = offer(weight, v[..., None])
        arrived = (each * now + each.detach() * (before - now).detach() * moved).sum(2)
    return torch.stack(fired, 1), torch.stack(course, 1)


@pytest.mark.parametrize("way", ["forward", "run"])
@pytest.mark.parametrize(
    ("kind", "offer"),
    [(nn.StaticSynapse, lambda w, v: w), (Negative, lambda w, v: -2 * w), (Conductance, lambda w, v: w * (3 - v))],
)
def test_spikes_weights_and_delays_have_the_gradients_of_a_plain_loop(kind, offer, way):
    weight, delays = (
        torch.nn.Parameter(torch.randn(SIZE, 4, **WIDE) / 4),
        torch.nn.Parameter(torch.ones(SIZE, 4, **WIDE)),
    )
    synapse, x, scale = (
        kind(4, SIZE, delays, weight, plastic=False, **WIDE),
        inputs().requires_grad_(),
        torch.rand(SIZE),
    )
    net = through(synapse)
    found = net(x)["a"] if way == "forward" else net.run(x, record="v").variables["a"]["v"]
    right = plain_loop(x, weight, delays, offer)[way == "run"]
    assert_close(found, right)
    found = torch.autograd.grad((found * scale).sum(), [x, synapse.weight, synapse.delays])
    right = torch.autograd.grad((right * scale).sum(), [x, weight, delays])
    assert_close([each.flatten() for each in found], [each.flatten() for each in right])


@pytest.mark.parametrize("name", ["tau", "v_threshold", "v_rest", "current"])
def test_a_setting_has_the_surrogate_gradient_of_a_plain_loop_through_forward(name):
    settings = {"tau": 5.0, "v_threshold": -60.0, "v_rest": -64.0, "current": 6.0}
    own = settings[name] = torch.nn.Parameter(torch.full((SIZE,), settings[name], **WIDE))
    cells = nn.LIF(SIZE, input="delta", refractory=0.0, **settings, **WIDE).set_initial(v=-65.0)
    found = SpikingNetwork({"x": 4}, {"a": cells}, [], dt=1.0, **WIDE)(inputs())["a"][0].sum()
    v, right = torch.full((SIZE,), -65.0, **WIDE), 0
    for _ in range(STEPS):
        v = v + (settings["v_rest"] + settings["current"] - v) / settings["tau"]
        fired = spike(v - settings["v_threshold"])
        v, right = torch.where(fired > 0, -65.0, v), right + fired.sum()
    assert found == right > 0
    assert_close(*(torch.autograd.grad(loss, own) for loss in (found, right)))


def test_a_depressing_synapse_passes_on_what_it_would_release_in_each_step():
    net = through(nn.ShortTermSynapse(4, SIZE, weight=0.1, release=0.5, tau_recovery=1e12, **WIDE))
    x = torch.ones(1, 4, 4, **WIDE, requires_grad=True)
    net.run(x, record="v").variables["a"]["v"][0, -1, 0].backward()
    assert x.grad[0, :, 0].tolist() == pytest.approx([0.05 * 0.8**2, 0.025 * 0.8, 0.0125, 0])


def test_equal_time_constants_have_the_gradient_of_the_closed_form():
    tau = torch.nn.Parameter(torch.tensor([5.0], **WIDE))
    cells = nn.LIF(1, input="current", method="exact", tau=tau, tau_excitatory=5.0, dt=1.0, **WIDE)
    cells(torch.ones(1, **WIDE))[1]["v"].sum().backward()
    assert float(tau.grad) == pytest.approx((1 / 10 - 1) / 25 * math.exp(-1 / 5))


def test_where_no_gradient_can_pass_it_is_said():
    net = through(nn.StaticSynapse(4, SIZE, **WIDE))
    with pytest.warns(RuntimeWarning, match="no gradient passes through set_state"):
        net.set_state("a", v=torch.zeros(SIZE, requires_grad=True))
    net.projections[0].synapse.register_forward_hook(lambda module, given, output: -output)
    with pytest.warns(RuntimeWarning, match="gradients ignore that"):
        net(inputs().requires_grad_())
    with pytest.warns(RuntimeWarning, match="no gradient trains the Parameter"):
        nn.DelaySTDPSynapse(1, 1, weight=torch.nn.Parameter(torch.zeros(1, 1)))
    computed = nn.LIF(SIZE, tau=torch.full((SIZE,), 3.0, requires_grad=True).exp())
    with pytest.warns(RuntimeWarning, match="computed from a Parameter"):
        SpikingNetwork({}, {"a": computed}, [], backend="numba").run(duration=1)
