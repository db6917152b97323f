"""Ordinary code gives the right result, or is told why it cannot."""

import copy
import itertools
import random
from unittest import mock

import numpy as np
import pytest
import torch
from cases import CASES
from torch.testing import assert_close

import cortorch
from cortorch import InputError, nn, wiring
from cortorch.circuits import Projection, SpikingNetwork, to_nir
from cortorch.engine.trace import attempt


def population(step, size=3, state=None, **settings):
    made = type("Mine", (nn.Neuron,), {"step": step})(size, state or {"v": 0.0}, ("current",))
    for name, value in settings.items():
        setattr(made, name, value)
    return made


def alone(cells, **more):
    return SpikingNetwork({}, {"a": cells}, [], **more)


def joined(synapse, cells=None, **more):
    cells = cells or nn.LIF(synapse.out_features, input="delta")
    return SpikingNetwork({"x": synapse.in_features}, {"a": cells}, [Projection("x", "a", synapse)], **more)


def after(net, steps=1, name="v", **call):
    net.run(duration=steps * net.dt, **call)
    return net.get_state("a")[name][0].cpu()


# Stale code and numbers

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "rare",
    [
        lambda: torch.rand(()) < 1e-9,
        lambda: random.random() < 1e-9,
        lambda: np.random.rand() < 1e-9,
        lambda: RANDOM.random() < 1e-9,
    ],
)
def test_a_draw_from_any_other_generator_is_not_frozen_and_the_trace_uses_none_up(rare):
    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2], RANDOM.bit_generator.state

    def step(self, s, current, dt):
        s.v = s.v + 1.0 * rare()

    net = alone(population(step), backend="numba")
    before = states()
    with pytest.raises(InputError, match="generator"):
        after(net)
    assert states() == before


def test_a_trace_that_fails_leaves_nothing_behind():
    log, calls = [], 0

    def step(self, s, current, dt):
        nonlocal calls
        calls += 1
        log.append(s.v)
        self.total = self.total + current
        self.inside["n"] += 1

    cells = population(step, 1, total=torch.zeros(1), inside={"n": 0})
    with pytest.warns(RuntimeWarning, match="cannot be traced"):
        after(alone(cells), 10, currents=1.0)
    assert calls == len(log) == cells.inside["n"] == cells.total == 10


def test_a_cache_that_a_step_fills_once_and_its_own_tensors_are_allowed():
    def step(self, s, current, dt):
        if self.table is None:
            self.table = {"gain": 2.0}
        scratch = torch.zeros(3)
        scratch += self.table["gain"]
        s.v = s.v + scratch

    assert after(alone(population(step, table=None), backend="numba"), 4).tolist() == [8] * 3


def test_what_cannot_be_watched_is_traced_for_each_call_and_all_else_once(tmp_path):
    file = tmp_path / "gain"

    def step(self, s, current, dt):
        s.v = float(file.read_text()) if self.reads else 5.0

    cells = population(step, reads=True)
    net = alone(cells, backend="numba")
    for gain in (1, 2):
        file.write_text(str(gain))
        assert after(net)[0] == gain
    net = joined(nn.DelaySTDPSynapse(2, 3), nn.Homeostatic(nn.LIF(3, tau=torch.ones(3)), nn.HomeostaticThreshold(3)))
    after(net)
    with mock.patch.object(attempt, "_Attempt", None):
        after(net), net.reset(), after(net)


def test_a_step_that_computes_with_what_it_learns_is_not_given_yesterdays_values():
    class Shrinking(nn.Synapse):
        def on_period(self, s):
            s.weight = s.weight - self.weight.mean() / 2

    synapse = Shrinking(2, 1)
    with pytest.warns(RuntimeWarning, match="learning changes"):
        after(joined(synapse), 2)
    assert synapse.weight.tolist() == [0.25] * 2


def test_on_a_device_settings_are_worked_out_again_and_never_read_by_the_host():
    pytest.importorskip("triton")

    def step(self, s, current, dt):
        s.v = (-self.each).exp() * self.one.square() + self.plain

    cells = population(step, each=torch.zeros(3), one=torch.ones(()), plain=torch.zeros(3))
    net = alone(cells, backend="triton", device="cuda" if torch.cuda.is_available() else "cpu")
    with mock.patch.object(torch.Tensor, "is_cpu", False):
        assert after(net).tolist() == [1] * 3
        cells.each.data.fill_(-1), cells.one.data.fill_(2), cells.plain.data.fill_(1)
        with mock.patch.object(attempt, "_Attempt", None):
            assert_close(after(net), torch.full((3,), 4 * np.e + 1))


# Kernels


def test_remainders_and_rounding_are_torchs_at_the_edges(on):
    x = torch.cat([torch.arange(-60, 60) / 10, torch.tensor([0.49999997, 8388609.0, -2.5, 1e5])])
    operations = [torch.remainder, torch.floor_divide, torch.fmod, lambda x, y: x.round()]

    def step(self, s, current, dt):
        for number, (operation, y) in enumerate(itertools.product(operations, (0.1, -0.3))):
            setattr(s, f"r{number}", operation(s.x, y))

    net = alone(population(step, len(x), {"x": x} | {f"r{k}": 0.0 for k in range(8)}), **on)
    after(net, name="x")
    for number, (operation, y) in enumerate(itertools.product(operations, (0.1, -0.3))):
        assert_close(net.get_state("a")[f"r{number}"][0].cpu(), operation(x, y), rtol=1e-6, atol=0)


def test_a_reduction_has_one_column(on):
    def step(self, s, current, dt):
        mean = s.v.mean(-1, keepdim=True)
        s.v = (2 * mean).sum(-1, keepdim=True) + mean.expand_as(s.v).sum(-1, keepdim=True) + mean.shape[1]

    assert after(alone(population(step, 4, {"v": 1.0}), **on)).tolist() == [7] * 4


def test_a_step_with_nothing_to_do_runs(on):
    assert after(alone(population(lambda self, s, current, dt: None), **on)).tolist() == [0] * 3


def test_weights_that_are_not_finite_are_reported_in_their_call(on):
    class Exploding(nn.Synapse):
        def on_arrival(self, s):
            s.weight = s.weight / 0
            return 0.0

    with pytest.raises(InputError, match=r"Exploding.*NaN or infinite"):
        joined(Exploding(2, 2), **on).run(torch.ones(1, 2, 2, device=on["device"]))


@pytest.mark.parametrize("value", [-1.0, 0.25, 2.0])
@pytest.mark.parametrize("gradients", [True, False])
def test_a_value_other_than_0_or_1_is_refused(value, gradients):
    cells = {"s": population(lambda self, s, current, dt: current, 1), "a": nn.LIF(1, input="delta", tau=1e9)}
    link = Projection("s", "a", nn.StaticSynapse(1, 1, weight=torch.nn.Parameter(torch.ones(1, 1))))
    with pytest.raises(cortorch.InputError, match='write output = "rate"'):
        after(SpikingNetwork({}, cells, [link], gradients=gradients), 3, currents={"s": value})


# Time and noise


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(("decay", "lost"), [(1e-9, True), (1e-5, False)])
def test_updates_that_float32_loses_are_warned_of(decay, lost, backend, recwarn):
    class Fading(nn.Synapse):
        def on_period(self, s):
            s.weight = s.weight * (1 - decay)

    synapse = Fading(2, 2)
    after(joined(synapse, backend=backend), 5)
    assert (
        any("less than float32 can hold" in str(each.message) for each in recwarn) == lost == (synapse.weight[0] == 1)
    )


def test_a_threshold_that_has_outgrown_its_steps_is_warned_of_and_the_built_in_rules_are_not(recwarn):
    for kind in (nn.DelaySTDPSynapse, nn.TripletSynapse, nn.AntiHebbianSynapse):
        after(joined(kind(3, 3), nn.LIF(3, current=20.0)), 20_000)
    cells = nn.Homeostatic(nn.LIF(3), nn.HomeostaticThreshold(3, target=1.0, rate=1e-6))
    cells.theta = -20.0
    after(alone(copy.deepcopy(cells), dtype=torch.float64))
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="changes theta by less"):
        after(alone(cells))


def test_time_that_float32_blurs_is_warned_of():
    def step(self, s, current, dt):
        s.v = s.time

    with pytest.warns(RuntimeWarning, match="too coarse in float32"):
        after(alone(population(step)), 2**21 + 2)


def test_no_trial_has_anothers_noise_shifted_in_time():
    def step(self, s, current, dt):
        s.v = s.uniform()

    net = alone(population(step, 1), dt=1.0, generator=0)
    v = net.run(duration=2000, trials=4000, record="v").variables["a"]["v"][..., 0].double().numpy() * 2**24
    pairs = np.sort((v[:, :-1] * 2**24 + v[:, 1:]).ravel())
    assert np.count_nonzero(np.diff(pairs) == 0) < 3  # 0.1 are expected among 8 million pairs of 48 bits


def test_replicates_of_the_rings_parts_with_noise_differ():
    class Unreliable(nn.DelaySTDPSynapse):
        def on_arrival(self, s):
            return s.weight * s.uniform()

    assert len({joined(Unreliable(2, 2), nn.ConductanceLIF(2)).seed for _ in range(2)}) == 2


# Settings and state


@pytest.mark.parametrize("cls", CASES, ids=lambda cls: cls.__name__)
def test_each_listed_setting_refuses_a_wrong_value_and_keeps_its_own(cls):
    for module in CASES[cls].make(0).modules():
        for name in getattr(module, "_SETTINGS", ()):
            before = getattr(module, name)
            for wrong in (float("nan"), "wrong", torch.tensor([float("nan")])):
                with pytest.raises(InputError, match=name):
                    setattr(module, name, wrong)
            assert getattr(module, name) is before


def test_a_setting_that_goes_wrong_in_place_or_beside_another_is_refused_at_the_run():
    cells, synapse = nn.LIF(2, tau=torch.ones(2), method="exact"), nn.TripletSynapse(2, 2, w_max=2.0)
    net = joined(synapse, cells)
    after(net)
    cells.tau.data.neg_()
    with pytest.raises(InputError, match="tau must be at least 0"):
        after(net)
    cells.tau, synapse.w_min = 5.0, 3.0
    with pytest.raises(InputError, match="w_max must be at least 3"):
        after(net)


def test_a_wrapper_passes_a_setting_on_to_the_part_that_has_it():
    cells = nn.Homeostatic(nn.GammaWinner(nn.LIF(2)), nn.HomeostaticThreshold(2))
    cells.current, cells.period, cells.target = 3.0, 10.0, 7.0
    assert (cells.neuron.neuron.current, cells.neuron.period, cells.threshold.target, cells.current) == (3, 10, 7, 3)
    with pytest.raises(InputError, match="each have a rate"):
        nn.Homeostatic(nn.PoissonSource(2), nn.HomeostaticThreshold(2)).rate = 1.0


@pytest.mark.parametrize("given", [torch.tensor([1, 2]), np.array([1.0, 2]), [1, 2], torch.tensor([1.0, 2]).double()])
def test_assigned_weights_take_the_networks_dtype(given):
    net = joined(synapse := nn.StaticSynapse(2, 1))
    synapse.weight = given
    assert after(net).dtype == torch.float32 and synapse.weight.tolist() == [1, 2]


def test_another_dt_needs_a_reset():
    net = alone(nn.LIF(1))
    after(net, 10)
    net.dt = 0.5
    with pytest.raises(InputError, match=r"dt was changed from 0\.1 to 0\.5"):
        after(net)
    assert net.time == 1
    net.reset(), after(net)
    assert net.time == 0.5


def test_without_stateful_what_is_set_holds_for_the_next_call_alone():
    synapse = nn.ShortTermSynapse(1, 1, release=0.5)
    net, x = joined(synapse, nn.LIF(1, input="delta", tau=1e9), stateful=False), torch.tensor([[[1], [0]]])
    for depleted in (True, True, False):
        if depleted:
            synapse.set_state(inactive=0.8), net.set_state("a", v=-60.0)
        net(x)
        assert float(net.get_state("a")["v"]) == pytest.approx(-59.9 if depleted else -64.5, abs=1e-3)


def test_classes_that_one_function_made_load_as_they_were_saved(tmp_path):
    def counting_by(amount):
        class Counter(nn.Neuron):
            def step(self, s, dt):
                s.v = s.v + amount

        return Counter

    kinds = [counting_by(1.0), counting_by(5.0), counting_by(7.0)]
    for kind in kinds:
        cortorch.save(kind(1, {"v": 0.0}), tmp_path / "cells")
        assert type(cortorch.load(tmp_path / "cells")) is kind


# Wiring


RULES = [wiring.Probability(1.0, False), wiring.InDegree(3, False), wiring.OutDegree(5, False)]


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("weight", [1.0, lambda pre, post: pre + 1.0])
def test_no_neuron_reaches_itself_whatever_the_slices(rule, weight):
    synapse = nn.StaticSynapse(4, 6, weight=weight, wiring=rule)
    SpikingNetwork({"x": 1}, {"a": nn.LIF(9)}, [Projection(["x", "a[4:7]"], "a[2:8]", synapse)])
    pairs = set(zip(synapse.pre.tolist(), synapse.post.tolist(), strict=True))
    assert not pairs & {(1, 2), (2, 3), (3, 4)} and len(pairs) == [21, 18, 20][RULES.index(rule)]


def test_wiring_that_was_drawn_too_early_for_its_slices_is_warned_of():
    synapse = nn.StaticSynapse(2, 6, wiring=RULES[0])
    assert len(synapse.post) == 10
    with pytest.warns(RuntimeWarning, match="self_connections"):
        SpikingNetwork({}, {"a": nn.LIF(6)}, [Projection("a[4:]", "a", synapse)])


def test_a_function_gives_its_values_when_the_synapse_is_made_or_a_large_one_is_refused():
    gain = 1.0
    small, large = (nn.StaticSynapse(n, n, weight=lambda pre, post: gain + 0 * pre, wiring=RULES[0]) for n in (5, 1100))
    gain = 2.0
    joined(small, dt=0.5, dtype=torch.float64)
    assert small.weight.unique().tolist() == [1]
    with pytest.raises(InputError, match="other values now"):
        joined(large)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lattice_has_all_its_neighbours_and_no_more(dtype):
    grid = 0.1 * torch.cartesian_prod(*[torch.arange(20, dtype=dtype)] * 2)
    rule = wiring.Distance(grid, radius=0.1, period=2.0, self_connections=False)
    assert nn.StaticSynapse(400, 400, wiring=rule).post.bincount().unique().tolist() == [4]


# Code that would be ignored


def test_methods_and_results_that_nothing_takes_are_warned_of(recwarn):
    class Helped(nn.Synapse):
        def on_spike(self, s):
            self.on_post(s)

        def on_post(self, s):
            s.weight = s.weight + 1

    Helped(1, 1)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="nothing calls its method update.*in step"):
        type("Mine", (nn.LIF,), {"update": lambda self, s: None})(1)
    with pytest.warns(RuntimeWarning, match="what on_period returns is not delivered"):
        after(joined(type("Tonic", (nn.Synapse,), {"on_period": lambda self, s: s.weight})(1, 1)))


def test_an_export_has_distinct_names_and_an_input_for_every_node(tmp_path):
    nir = pytest.importorskip("nir")
    cells = {name: nn.LIF(2, input="delta", refractory=0.0) for name in ("a_out", "a")}
    nir.write(tmp_path / "net", to_nir(SpikingNetwork({}, cells, [Projection("a_out", "a", nn.StaticSynapse(2, 2))])))
    kinds = [type(node).__name__ for node in nir.read(tmp_path / "net").nodes.values()]
    assert [kinds.count(kind) for kind in ("LIF", "Output", "Input")] == [2, 2, 1]


# verify


def test_verify_agrees_and_changes_nothing(on):
    backend = "auto" if on["backend"] == "torch" else on["backend"]
    net = joined(
        nn.TripletSynapse(4, 3, 0.3, 6.0),
        nn.LIF(3, input="delta", refractory=0.2, noise=1.0),
        **on | {"backend": backend},
    )
    x = (torch.rand(2, 8, 4) < 0.5).to(on["device"])
    net(x)
    untouched, stream = copy.deepcopy(net), torch.get_rng_state()
    result = cortorch.verify(net, x)
    assert result and result.difference is None and result.spikes > 0 and "agree over 0.8 ms" in str(result)
    assert torch.equal(stream, torch.get_rng_state())
    assert_close((net(x), net.state_dict()), (untouched(x), untouched.state_dict()), rtol=0, atol=0)


def test_verify_says_where_they_first_part():
    def step(self, s, current, dt):
        is_traced = type(s.v) is not torch.Tensor
        s.v = s.v + 1 + is_traced * (s.v >= 3) * self.which

    result = cortorch.verify(alone(population(step, which=torch.tensor([0.0, 0, 1])), dt=1.0))
    assert not result and result.difference == (3.0, "'a'", "v", 0, 2, 5.0, 4.0)
    assert "first part at 3 ms: v of 'a', number 2" in str(result)
