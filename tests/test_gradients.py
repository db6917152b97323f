"""Gradients through spiking networks, against a loop written by hand with plain autograd."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import Parameter
from torch.testing import assert_close

import cortorch
from cortorch import nn, wiring
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork
from cortorch.engine.torch import transfer
from cortorch.functional import spike


class Leaky(nn.Neuron):
    def __init__(self, size):
        super().__init__(size, {"v": 0.0}, ("current",), dtype=torch.float64)
        self.keep = Parameter(torch.linspace(0.5, 0.9, size, dtype=torch.float64))

    def step(self, s, current, dt):
        v = self.keep * s.v + current
        fired = spike(v - 1)
        s.v = v - fired
        return fired


def by_hand(x, links, keeps):
    """Dense weights and delays in steps. A delay's gradient is that of mixing in the spikes of one step earlier."""
    spikes = {"x": list(x.unbind(1)), "a": [], "b": []}
    v, arrived = dict.fromkeys(keeps, 0), dict.fromkeys(keeps, 0)
    for t in range(x.shape[1]):
        for name, keep in keeps.items():
            v[name] = keep * v[name] + arrived[name] + x.new_zeros(len(x), 1)
            spikes[name].append(spike(v[name] - 1))
            v[name], arrived[name] = v[name] - spikes[name][-1], 0
        for source, target, weight, delays in links:
            slip = delays - delays.detach()
            for lag in range(min(t, 6) + 1):
                matrix = weight * ((delays.round() == lag) * (1 - slip) + (delays.round() == lag - 1) * slip)
                arrived[target] = arrived[target] + spikes[source][t - lag] @ matrix.T
    return torch.stack(spikes["b"], 1)


@given(st.integers(0, 1000), st.sampled_from([0, 4]), st.booleans(), st.booleans())
def test_gradients_through_recurrence_and_delays_are_those_of_a_plain_loop(seed, spread, learn_delays, dense):
    torch.manual_seed(seed)
    sizes, links, projections = {"x": 5, "a": 4, "b": 3}, [], []
    for source, target in (("x", "a"), ("a", "a"), ("a", "b"), ("x", "b"), ("b", "a"))[: 4 + seed % 2]:
        weight, delays = torch.rand(2, sizes[target], sizes[source], dtype=torch.float64)
        weight, delays = Parameter(weight - 0.2), Parameter(spread * delays + seed % 3 / 2 + 0.01, learn_delays)
        synapse = nn.StaticSynapse(
            *weight.shape[::-1], delays if learn_delays else delays.data, weight, dtype=torch.float64
        )
        links.append((source, target, weight, delays))
        projections.append(Projection(source, target, synapse))
    net = SpikingNetwork({"x": 5}, {"b": Leaky(3), "a": Leaky(4)}, projections, dt=1.0)
    x, score = (torch.rand(2, 14, 5) < 0.4).double().requires_grad_(), torch.randn(2, 14, 3).double()
    with pytest.MonkeyPatch.context() as patch:
        for name in () if dense else ("_DENSE", "_SMALL"):
            patch.setattr(transfer, name, 0)
        found = net(x)["b"]
    keeps = {name: net.populations[name].keep for name in "ab"}
    expected = by_hand(x, links, keeps)
    assert_close(found, expected)
    ours = [p for link in projections for p in (link.synapse.weight, link.synapse.delays) if p.requires_grad]
    theirs = [p for link in links for p in link[2:] if p.requires_grad]
    gradients = (
        [g.flatten() for g in torch.autograd.grad((y * score).sum(), [x, *keeps.values(), *own])]
        for y, own in ((found, ours), (expected, theirs))
    )
    assert_close(*gradients)


def mixed(**options):
    torch.manual_seed(0)
    links = [
        Projection("x", "a", nn.StaticSynapse(6, 5, 2 * torch.rand(5, 6), Parameter(8 * torch.rand(5, 6)))),
        Projection("a", "b", nn.RewardSynapse(5, 4, 1.0, 8.0, w_max=12, period=2.0, signal="m")),
        Projection(
            "b[1:]", "b[:3]", nn.StaticSynapse(3, 3, 3.0, Parameter(torch.tensor(-1.0)), wiring=wiring.OneToOne())
        ),
        Projection("b", "m", nn.StaticSynapse(4, 1)),
    ]
    cells = nn.LIF(5, input="delta", tau=Parameter(torch.tensor(10.0)), v_threshold=Parameter(torch.full((5,), -50.0)))
    populations = {
        "a": cells,
        "b": nn.Homeostatic(nn.LIF(4, input="delta"), nn.HomeostaticThreshold(4)),
        "m": nn.Modulator(),
    }
    drives = [PoissonDrive("b", 500.0)]
    return SpikingNetwork({"x": 6}, populations, links, drives=drives, dt=1.0, dtype=torch.float64, **options)


def test_with_gradients_it_runs_and_learns_as_the_kernel_does_from_call_to_call():
    ours, kernel, x = mixed(), mixed(backend="numba"), torch.rand(2, 40, 6) < 0.3
    before = copy.deepcopy(ours.state_dict())
    for piece, differentiate in zip(x.split([15, 1, 10, 14], 1), [True, True, False, True], strict=True):
        with torch.set_grad_enabled(differentiate):
            found = ours(piece)
        with torch.no_grad():
            assert_close(found, kernel(piece))
    assert_close(ours.state_dict(), kernel.state_dict())
    assert not torch.equal(before["projections.1.synapse.weight"], ours.projections[1].synapse.weight)
    found["b"].sum().backward()  # through the projection that learns by its own rule
    assert len(list(ours.parameters())) == 4 and all(p.grad.abs().sum() > 0 for p in ours.parameters())


def test_a_recorded_potential_has_the_gradient_of_finite_differences():
    def final_v(current, tau):
        cells = nn.LIF(2, input="current", method="exact", v_threshold=1e3)
        cells.tau = tau
        net = SpikingNetwork({}, {"a": cells}, [], dt=1.0, dtype=torch.float64)
        return net.run(currents=current, record="v").variables["a"]["v"]

    current, tau = torch.rand(5, 2, dtype=torch.float64, requires_grad=True), torch.tensor([5.0, 9.0]).double()
    assert torch.autograd.gradcheck(final_v, (current, tau.requires_grad_()))


def test_memory_follows_neurons_over_time_and_not_synapses():
    def saved(degree, steps):
        delays, weight = torch.distributions.Uniform(0, 5), Parameter(torch.tensor(0.01))
        synapse = nn.StaticSynapse(300, 300, delays, weight, wiring=wiring.InDegree(degree))
        rule = nn.TripletSynapse(300, 300, weight=0.01, wiring=wiring.InDegree(degree))
        net = SpikingNetwork(
            {}, {"a": nn.LIF(300, current=90)}, [Projection("a", "a", s) for s in (synapse, rule)], dt=1.0
        )
        storages = {}

        def note(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            spikes = net(currents=torch.zeros(2, steps, 1))
        assert spikes["a"].requires_grad
        return sum(storages.values())

    sparse, dense = (saved(degree, 30) - saved(degree, 10) for degree in (3, 150))
    assert 0 < dense < 1.1 * sparse and dense < 20 * 2 * 300 * 4 * 30


def test_parameters_are_saved_and_delays_stay_valid(tmp_path):
    synapse = nn.StaticSynapse(2, 2, Parameter(torch.tensor(0.5)), 20.0)
    net = SpikingNetwork({"x": 2}, {"a": nn.LIF(2, input="delta")}, [Projection("x", "a", synapse)], stateful=False)
    with torch.no_grad():
        synapse.delays -= 2
    assert net(torch.ones(1, 3, 2))["a"][0, :, 0].tolist() == [0, 1, 0]
    cortorch.save(net, tmp_path / "net")
    assert [name for name, _ in cortorch.load(tmp_path / "net").named_parameters()] == ["projections.0.synapse.delays"]


def test_what_cannot_be_differentiated_is_named():
    x = torch.ones(1, 3, 6)
    with pytest.raises(cortorch.InputError, match="only the torch back end gives gradients"):
        mixed(backend="numba")(x)
    net = mixed()
    net.projections[1].synapse.weight = Parameter(net.projections[1].synapse.weight)
    with pytest.raises(cortorch.InputError, match="RewardSynapse: it has a Parameter, and also a rule"):
        net(x)
    with pytest.raises(cortorch.InputError, match=r"v of population 'a' .* at 2 ms"):
        SpikingNetwork({}, {"a": Leaky(1)}, [], dt=1.0).double()(
            currents=torch.full((1, 5, 1), -1.1e308, dtype=torch.float64)
        )
