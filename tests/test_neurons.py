"""Neurons, and what feeds them, against closed forms and SciPy's integrator."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import cortorch
from cortorch import analysis, nn
from cortorch.circuits import PoissonDrive, Projection, Record, SpikingNetwork
from cortorch.functional import Spikes, noise


def alone(neuron, **options):
    return SpikingNetwork({}, {"a": neuron}, [], **{"dtype": torch.float64} | options)


def fed(neuron, weight, port=None, **options):
    synapse = nn.StaticSynapse(1, neuron.size, weight=weight, dtype=options.pop("dtype", torch.float64))
    return SpikingNetwork({"x": 1}, {"a": neuron}, [Projection("x", "a", synapse, port=port)], **options)


def at(*times):
    return Spikes(torch.tensor(times, dtype=torch.float64), torch.zeros(len(times)))


def course(net, variable, *args, **options):
    return net.run(*args, record={"a": variable}, **options).variables["a"][variable][0].cpu()


class Tally(nn.Neuron):
    """It shows what came in."""

    def __init__(self, size):
        super().__init__(size, {"got": 0.0}, ("current",))

    def step(self, s, current, dt):
        s.got = current


class Quadratic(nn.Neuron):
    def __init__(self, size, tau=10.0):
        super().__init__(size, state={"v": -1.0}, ports=("current",))
        self.tau = tau

    def step(self, s, current, dt):
        v = s.v + dt / self.tau * (s.v**2 + current)
        spike = cortorch.functional.spike(v - 10)
        s.v = torch.where(spike > 0, -10.0, v)
        return spike


def test_a_users_neuron_with_a_setting_for_each_fires_at_its_closed_form():
    tau = torch.tensor([5.0, 10.0, 20.0])
    spikes = alone(Quadratic(3, tau), dt=0.001, backend="numba").run(duration=150, currents=4.0).spikes["a"]
    periods = [spikes.time[spikes.unit == k].diff().mean().item() for k in range(3)]
    assert periods == pytest.approx((tau * math.atan(10 / 2)).tolist(), rel=1e-3)
    assert "tau" in Quadratic(3, tau).state_dict()


@pytest.mark.parametrize("kind", ["conductance", "current", "delta"])
@pytest.mark.parametrize("method", ["euler", "exact"])
def test_the_lif_interval_is_the_refractory_time_and_the_climb(kind, method):
    neuron = nn.LIF(1, input=kind, method=method, current=20, refractory=4)
    interval = alone(neuron, dt=0.01).run(duration=200).spikes["a"].time.diff()
    assert interval.tolist() == pytest.approx([4 + 20 * math.log(20 / 5)] * len(interval), abs=0.025)


@pytest.mark.parametrize("tau_synapse", [0.5, 10.0])
def test_exact_currents_give_the_closed_form_at_a_coarse_step(tau_synapse):
    neuron = nn.LIF(1, input="current", method="exact", tau=10, tau_inhibitory=tau_synapse, v_rest=0, v_threshold=9)
    v, t = course(fed(neuron, 2.0, "inhibitory", dt=1.0), "v", at(0.0), 20)[:, 0], torch.arange(20.0).double()
    if tau_synapse == 10:
        assert_close(v, -2 * t / 10 * (-t / 10).exp())
    else:
        assert_close(v, -2 * 0.5 / 9.5 * ((-t / 10).exp() - (-t / 0.5).exp()))


def test_while_refractory_v_is_held_conductances_go_on_and_jumps_are_lost(on):
    options = on | {"dtype": torch.float32}
    net = fed(nn.LIF(1, refractory=0.4).set_initial(v=0.0), 1.0, **options)
    found = net.run(at(0.1), 0.6, record={"a": ["v", "g_excitatory"]}).variables["a"]
    assert (found["v"].flatten() == -65).tolist() == [True] * 4 + [False] * 2
    assert found["g_excitatory"].flatten().tolist() == pytest.approx([0, 0, 0.98, 0.98**2, 0.98**3, 0.98**4])
    net = fed(nn.LIF(1, input="delta", tau=1e9, refractory=0.3).set_initial(v=0.0), 1.0, **options)
    assert course(net, "v", at(0.0, 0.1, 0.2, 0.3, 0.4), 0.6).flatten().tolist() == [-65] * 4 + [-64, -63]


def test_exact_conductances_never_overshoot():
    net = fed(nn.LIF(1, method="exact"), 5000.0, "inhibitory", dt=1.0)
    assert course(net, "v", at(0.0), 30).min().item() == pytest.approx(-80, abs=0.01)


def spike_times(derivative, start, peak, reset, duration):
    def crossing(t, y):
        return y[0] - peak

    crossing.terminal, times, t = True, [], 0.0
    while (solved := solve_ivp(derivative, (t, duration), start, events=crossing, rtol=1e-9, atol=1e-9)).status == 1:
        t, start = solved.t[-1], reset(solved.y[:, -1])
        times.append(t)
    return times


def test_izhikevich_and_adex_fire_when_scipy_says():
    def izhikevich(t, y):
        return [0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + 10, 0.02 * (0.2 * y[0] - y[1])]

    def adex(t, y):
        upswing = 60 * math.exp(min((y[0] + 50.4) / 2, 50))
        return [(30 * (-70.6 - y[0]) + upswing - y[1] + 1000) / 281, (4 * (y[0] + 70.6) - y[1]) / 144]

    cases = [
        (nn.Izhikevich(1, current=10), spike_times(izhikevich, [-65, -13], 30, lambda y: [-65, y[1] + 8], 200)),
        (nn.AdEx(1, current=1000), spike_times(adex, [-70.6, 0], -40.4, lambda y: [-70.6, y[1] + 80.5], 200)),
    ]
    for neuron, expected in cases:
        assert len(expected) > 4
        assert alone(neuron, dt=0.001).run(duration=200).spikes["a"].time.tolist() == pytest.approx(expected, abs=0.05)


def test_gaussian_noise_is_scipys_and_gives_v_its_deviation():
    even = torch.arange(0, 2**24, 997).double() / 2**24
    assert_close(noise.normal(even), torch.from_numpy(stats.norm.ppf(even + 2.0**-25)), rtol=1e-5, atol=1e-6)
    net = alone(nn.LIF(20_000, tau=2, noise=3.0, v_threshold=1e3), dtype=torch.float32)
    net.run(duration=20)
    assert stats.kstest(net.get_state("a")["v"][0], stats.norm(-65, 3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mean", [0.002, 2.0, 15.9, 40.0, 3000.0])
def test_poisson_drive_has_poisson_counts_at_any_rate(mean, dtype):
    net = alone(Tally(1000), drives=[PoissonDrive("a", rate=1e4 * mean, weight=-0.5)], dtype=dtype)
    counts = (-2 * course(net, "got", duration=20)).double().numpy()
    edges = np.unique([-1, 0, *stats.poisson.ppf(np.linspace(0.001, 0.999, 12), mean), np.inf])
    edges = edges[(edges != 0) | (mean < 5)]
    expected = np.diff(stats.poisson.cdf(edges, mean)) * counts.size
    assert stats.chisquare(np.histogram(counts, edges + 0.5)[0], expected).pvalue > 1e-3
    for a, b in ((counts[1:], counts[:-1]), (counts[:, 1:], counts[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.01


def test_every_back_end_draws_the_same_noise_however_the_run_is_cut(on):
    def make(**options):
        drive = PoissonDrive("a[2:]", rate=torch.linspace(0, 3e5, 19))
        populations = {"a": Tally(21), "b": nn.PoissonSource(40, 2000.0)}
        return SpikingNetwork({}, populations, [], drives=[drive], generator=5, **options)

    whole = make(backend="torch").run(duration=0.6, trials=2, record={"a": "got"})
    net = make(**on)
    pieces = [net.run(duration=length, trials=2, record={"a": "got"}) for length in (0.2, 0.4)]
    assert_close(torch.cat([p.variables["a"]["got"].cpu() for p in pieces], 1), whole.variables["a"]["got"])
    assert sum(len(p.spikes["b"].unit) for p in pieces) == len(whole.spikes["b"].unit) > 50
    assert not torch.equal(*whole.variables["a"]["got"]) and not whole.variables["a"]["got"][..., :3].any()


def test_noise_repeats_after_a_reset_unless_it_is_seeded_anew():
    net = alone(nn.PoissonSource(100, 500.0))
    first = net.run(duration=10)
    net.reset()
    assert_close(net.run(duration=10), first)
    net.reset(generator=1)
    others = [net, alone(nn.PoissonSource(100, 500.0))]
    assert all(other.run(duration=10).spikes["a"].unit.tolist() != first.spikes["a"].unit.tolist() for other in others)


def test_a_poisson_source_follows_a_rate_over_time():
    rate = torch.tensor([20.0, 300.0]).repeat_interleave(5000)[:, None]
    spikes = alone(nn.PoissonSource(500)).run(currents=rate).spikes["a"]
    assert analysis.psth(spikes, 500, 0, 1000, bin_width=500).y.tolist() == pytest.approx([20, 300], rel=0.04)


@pytest.mark.parametrize("shape", [(), (4,), (3, 1), (3, 4), (2, 1, 4), (2, 3, 4)])
def test_currents_broadcast_to_trials_steps_and_a_slice(on, shape):
    values = torch.rand(shape)
    net = alone(Tally(7), **on, dtype=torch.float32)
    found = net.run(duration=0.3, trials=2, currents={"a[2:-1]": values.to(on["device"])}, record={"a": "got"})
    assert_close(found.variables["a"]["got"].cpu(), torch.nn.functional.pad(values.expand(2, 3, 4), (2, 1)))
    assert not course(net, "got", duration=0.1, trials=2).any()


def test_state_can_be_set_before_the_first_run_and_a_reset_returns_to_the_initial_values(on):
    net = alone(nn.LIF(3, tau=1e9).set_initial(v=torch.tensor([-61.0, -62, -63])), **on, dtype=torch.float32)
    net.set_state("a[1:]", v=-70.0)
    assert net.run(duration=0.1, trials=2, record="v").variables["a"]["v"][:, 0].tolist() == [[-61, -70, -70]] * 2
    net.v[1, 0] = -55
    assert net.run(duration=0.1, trials=2, record="v").variables["a"]["v"][:, 0, 0].tolist() == [-61, -55]
    net.reset()
    assert net.get_state("a")["v"].tolist() == [[-61, -62, -63]] and net.time == 0
    net.set_state("a", v=torch.tensor([[-66.0], [-67.0], [-68.0]]))
    assert net.run(duration=0.1, record="v").variables["a"]["v"][:, 0, 0].tolist() == [-66, -67, -68]


class Counting(nn.Neuron):
    def __init__(self, size):
        super().__init__(size, ports=("current",), learned={"total": 1.0})

    def step(self, s, current, dt):
        s.total += current
        return s.total > 4


def test_a_neuron_learns_in_each_trial_and_not_in_eval(on):
    net = alone(Counting(2), **on, dtype=torch.float32)
    cells, current = net.populations["a"], torch.tensor([[[1.0, 0]], [[0, 0.5]]], device=on["device"])
    assert net.run(duration=0.2, currents=current).spikes["a"].unit.tolist() == []
    assert net.run(duration=0.2, currents=current).spikes["a"].trial.tolist() == [0]
    assert net.state_dict()["populations.a.total"].tolist() == [3, 2]
    net.reset()
    assert net.eval().run(duration=0.5, currents=1.0).spikes["a"].unit.tolist() == []
    net.train().frozen = True
    net.run(duration=0.5, currents=1.0)
    assert cells.total.tolist() == [3, 2]
    cortorch.unfreeze(net).run(duration=0.3, currents=1.0)
    assert cells.total.tolist() == [6, 5]


def test_a_slice_is_the_same_as_a_population_of_its_own(on):
    x = torch.rand(2, 15, 5, device=on["device"]) < 0.5
    synapses = [nn.TripletSynapse(*size, 0.2, 9 * torch.rand(size[::-1])) for size in ((3, 4), (6, 3))]

    def make(populations, *ends):
        links = [Projection(*pair, copy.deepcopy(synapse)) for pair, synapse in zip(ends, synapses, strict=True)]
        cells = {name: nn.LIF(size, input="delta", refractory=0.2) for name, size in populations.items()}
        return SpikingNetwork({"x": 5}, cells, links, **on)

    joined = make({"a": 7}, ("x[2:]", "a[:4]"), (["a[:4]", "x[:2]"], "a[-3:]"))
    apart = make({"e": 4, "i": 3}, ("x[2:]", "e"), (["e", "x[:2]"], "i"))
    spikes = joined(x)["a"]
    assert spikes[..., 4:].any() and torch.equal(spikes, torch.cat(list(apart(x).values()), 2))
    assert_close(joined.projections.state_dict(), apart.projections.state_dict())


def test_chosen_neurons_and_synapses_are_recorded_at_an_interval(on):
    def make():
        synapse = nn.TripletSynapse(3, 4, weight=6.0)
        cells = nn.LIF(4, input="delta", refractory=0).set_initial(v=torch.linspace(-65, -55, 4))
        return SpikingNetwork({"x": 3}, {"a": cells}, [Projection("x", "a", synapse)], **on), synapse

    x = torch.rand(2, 10, 3, device=on["device"]) < 0.6
    net, synapse = make()
    record = {"w": Record(synapse, "weight", [7, 0], every=0.3), "v": Record("a[1:]", "v", [2, 0], every=0.3)}
    found = net.run(x, record=record).variables
    net, synapse = make()
    for sample, piece in enumerate(x.split(3, 1)[:3]):
        net(piece)
        assert_close(found["w"]["weight"][:, sample], synapse.trial_weight[:, [7, 0]])
        assert_close(found["v"]["v"][:, sample], net.get_state("a")["v"][:, [3, 1]])
    assert found["w"]["weight"].shape == (2, 3, 2) and found["w"]["weight"].std() > 0


class Runaway(nn.Neuron):
    def __init__(self, size):
        super().__init__(size, {"calm": 0.0, "wild": torch.tensor([1.0, 1.0, 1e10])})

    def step(self, s, dt):
        s.calm, s.wild = s.calm + 1, s.wild * 1e5


def test_a_state_that_is_not_finite_is_named_with_its_population_and_time(on):
    net = SpikingNetwork({}, {"fine": nn.LIF(2), "bad": Runaway(3)}, [], **on)
    net.run(duration=0.2)
    with pytest.raises(
        cortorch.InputError, match=r"wild of population 'bad' \(Runaway\) became NaN or infinite at 0.5 ms"
    ):
        net.run(duration=0.8)
    net.reset()
    net.run(duration=0.2)


@pytest.mark.parametrize("neuron", [nn.ConductanceLIF, nn.LIF, nn.AdEx])
def test_a_step_too_coarse_for_the_conductance_is_reported_once(on, neuron, recwarn):
    net = fed(neuron(1), 400.0, "inhibitory", dt=1.0, dtype=torch.float32, **on)
    for _ in range(2):
        net.run(at(2.0), 4)
    (message,) = [str(warning.message) for warning in recwarn if warning.filename == __file__]
    assert "population 'a'" in message and "at 3 ms, dt is too coarse" in message


def test_a_step_too_coarse_for_spikes_is_reported():
    with pytest.warns(RuntimeWarning, match="too coarse for the input 'x'. 2 of its 3 events"):
        fed(nn.LIF(1), 0.1, dt=1.0).run(at(0.9, 1.0, 1.1), 3)
    with pytest.warns(RuntimeWarning, match="too coarse for this rate"):
        alone(nn.PoissonSource(2, 1500.0), dt=1.0).run(duration=1)


class Typo(Quadratic):
    def step(self, s, current, dt):
        s.V = s.v + current


class Forgetful(Quadratic):
    def step(self, s, dt):
        pass


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: alone(nn.LIF(2)).set_state("a", vm=0), "unknown state variable of 'a': 'vm'. Did you mean 'v'"),
        (lambda: alone(nn.LIF(2)).set_state("a", v=torch.zeros(3)), r"must broadcast to \(trials, size\) = \(1, 2\)"),
        (lambda: alone(nn.LIF(2)).set_state("a", v=math.nan), "v must be finite"),
        (lambda: nn.LIF(2).set_initial(u=0), "unknown state variable 'u'"),
        (lambda: setattr(nn.LIF(2), "v", -60), r"v is a state variable. Use set_initial\(v="),
        (lambda: alone(Typo(1)).run(duration=1), "s.V cannot be set.* Did you mean 'v'"),
        (lambda: Typo(1)(torch.zeros(1)), "s.V cannot be set"),
        (lambda: alone(Forgetful(1)).run(duration=1), r"step must take \(self, s, current, dt\)"),
        (lambda: alone(nn.Neuron(1)).run(duration=1), "define step"),
        (lambda: nn.Neuron(1, {"a b": 0}), "cannot name a variable"),
        (lambda: nn.Neuron(1, {"time": 0}), "has a meaning already"),
        (lambda: nn.LIF(3, tau=torch.ones(2)), r"tau must have shape \(3,\)"),
        (lambda: alone(nn.LIF(1, tau_excitatory=0.5), dt=1.0).run(duration=1), "dt = 1 ms is too coarse for tau_exc"),
        (lambda: fed(nn.LIF(1), 1.0, "inhibitor"), "Did you mean 'inhibitory'"),
        (lambda: alone(nn.LIF(4)).run(duration=1, record={"a[2:9]": "v"}), "out of range: 'a' has 4 units"),
        (lambda: alone(nn.LIF(4)).run(duration=1, record={"a[::2]": "v"}), "A slice is written as"),
        (lambda: alone(nn.LIF(4)).run(duration=1, currents=torch.ones(10)), r"has shape \(steps, 1\)"),
        (lambda: alone(nn.Neuron(4, ports=("a", "b"))).run(duration=1, currents=1.0), "needs a port named 'current'"),
        (lambda: alone(nn.LIF(4), drives=[PoissonDrive("a", torch.ones(3))]), r"rate must have shape \(4,\)"),
        (lambda: alone(nn.LIF(4), drives=[PoissonDrive("a", 1e12)]), "too coarse for a rate"),
        (lambda: alone(nn.HomeostaticGain(4)), "A population must be a cortorch.nn.Neuron"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(cortorch.InputError, match=message):
        make()
