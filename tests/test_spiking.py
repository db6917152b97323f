import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import cortorch
from cortorch import analysis, data
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.experiments.ring.reproduce import weight_change
from cortorch.functional import Spikes, to_dense
from cortorch.models import SynfireRing
from cortorch.nn import ConductanceLIF, DelaySTDPSynapse


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
def test_the_window_is_eq_4_timed_at_arrival(dt):
    gaps, time = torch.tensor([-15.0, -5, -1, 0, 1, 5, 15]).double(), torch.arange(round(40 / dt))[:, None] * dt
    change = weight_change(
        ((time - 17).abs() < dt / 2).expand(-1, 7), (time - 20 - gaps).abs() < dt / 2, dt=dt, delays=3.0
    )
    assert_close(change, torch.where(gaps > 0, 0.02 * (-gaps / 20).exp(), -0.025 * (gaps / 20).exp()))


@given(
    st.lists(st.sampled_from(["", "pre", "post", "pre post"]), min_size=1, max_size=14),
    st.sampled_from(["reduced", "symmetric", "all"]),
)
def test_pairing_against_a_sum_over_pairs(steps, pairing):
    events = [(t, kind) for t, names in enumerate(steps) for kind in ("post", "pre") if kind in names]
    expected = 0.0
    for i, (t, kind) in enumerate(events):
        earlier = [
            s for s, other in (events[max(i - 1, 0) : i] if pairing == "reduced" else events[:i]) if other != kind
        ]
        expected += sum(
            (0.02 if kind == "post" else -0.025) * math.exp((s - t) / 20) for s in earlier[-1 * (pairing != "all") :]
        )
    pre, post = (torch.tensor([[kind in names] for names in steps]) for kind in ("pre", "post"))
    assert float(weight_change(pre, post, dt=1.0, pairing=pairing)) == pytest.approx(expected, abs=1e-12)


def relay(delays, cells=None, **options):
    """One input to a neuron for each delay. Their conductance never decays, so it counts what has arrived."""
    synapse = DelaySTDPSynapse(1, len(delays), torch.tensor(delays)[:, None], 1.0, plastic=False)
    cells = cells or ConductanceLIF(len(delays), tau=1e6, tau_excitatory=1e30, v_threshold=1.0)
    return SpikingNetwork({"x": 1}, {"a": cells}, [Projection("x", "a", synapse)], **options)


def arrived(net, events, duration):
    spikes = Spikes(torch.tensor(events).double(), torch.zeros(len(events)))
    return net.run(spikes, duration, record={"a": "g_excitatory"}).variables["a"]["g_excitatory"][0].cpu()


def test_an_impulse_arrives_exactly_at_its_delay(on):
    counts = arrived(relay([0.0, 0.3, 0.7, 1.6], **on), [0.2], 2.2)
    assert counts.argmax(0).tolist() == [3, 6, 10, 19]  # a neuron takes in what arrived in the step before
    assert counts[-1].tolist() == [1, 1, 1, 1]


def test_spikes_in_flight_survive_a_checkpoint(on, tmp_path):
    net = relay([0.0, 0.9], **on)
    arrived(net, [0.1, 0.3], 0.5)
    cortorch.save(net, tmp_path / "net")
    counts = arrived(cortorch.load(tmp_path / "net", device=on["device"]), [], 1.0)
    assert counts[:, 1].tolist() == [0] * 6 + [1, 1, 2, 2]


def test_changing_delays_delivers_each_spike_once_or_is_refused(on):
    net = relay([0.2, 0.6], **on)
    synapse = net.projections[0].synapse
    arrived(net, [0.0], 0.4)
    with pytest.raises(cortorch.InputError, match="in flight"):
        synapse.set_delays(1.0)
    meddled = copy.deepcopy(net)
    meddled.projections[0].synapse.delays.mul_(2)
    with pytest.raises(cortorch.InputError, match="in flight"):
        arrived(meddled, [], 0.1)
    arrived(net, [], 0.3)
    synapse.set_delays(torch.tensor([1.0, 0.1]))
    assert arrived(net, [0.0], 1.3)[[0, 5, -1]].tolist() == [[1, 1], [1, 2], [2, 2]]


def test_firing_on_every_step_loses_nothing():
    size, steps, delays = 600, 500, torch.rand(3, 600) * 5
    populations = {
        "a": ConductanceLIF(size, v_threshold=-80, refractory=0),
        "b": ConductanceLIF(3, tau=1e9, tau_excitatory=1e30),
    }
    link = Projection("a", "b", DelaySTDPSynapse(size, 3, delays, 1.0, plastic=False))
    activity = SpikingNetwork({}, populations, [link], backend="numba").run(
        duration=steps / 10, record={"b": "g_excitatory"}
    )
    assert len(activity.spikes["a"].time) == size * steps
    assert torch.equal(activity.variables["b"]["g_excitatory"][0, -1], (steps - 1 - (delays * 10).round()).sum(1))


@pytest.mark.parametrize("dt", [0.1, 0.01])
def test_the_rate_of_a_tonic_neuron_is_the_closed_form(dt):
    net = SpikingNetwork({}, {"a": ConductanceLIF(1, v_rest=-52)}, [], dt=dt)
    assert float(net.run(duration=200).spikes["a"].time.diff().mean()) == pytest.approx(5 * math.log(8 / 2), abs=dt)


def test_trials_are_independent_and_the_weight_is_their_mean():
    x, ring = torch.rand(3, 200, 100) < 0.02, SynfireRing(generator=0, dtype=torch.float64)
    singles = [copy.deepcopy(ring) for _ in x]
    spikes = ring({"stimulus": x})["excitatory"]
    assert spikes.any()
    assert torch.equal(
        spikes, torch.cat([net({"stimulus": trial[None]})["excitatory"] for net, trial in zip(singles, x, strict=True)])
    )
    assert_close(ring.stimulus_synapse.weight, torch.stack([net.stimulus_synapse.weight for net in singles]).mean(0))


def test_a_larger_ring_keeps_the_in_degree():
    small, large = (
        sum(len(link.synapse.pre) for link in SynfireRing(size, generator=0).projections) for size in (100, 1000)
    )
    assert small == pytest.approx(37450, rel=0.01) and large == pytest.approx(10 * small, rel=0.01)
    assert (
        SynfireRing(generator=0)
        .stimulus_synapse.dense(SynfireRing(generator=0).stimulus_synapse.delays)
        .nan_to_num()
        .max()
        == 3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: DelaySTDPSynapse(100, 150, torch.ones(100, 150)),
            r"must have shape \(150, 100\), got \(100, 150\). Did you mean delays.T",
        ),
        (lambda: DelaySTDPSynapse(2, 2, -1.0), r"delays must lie in \[0"),
        (lambda: DelaySTDPSynapse(2, 2, math.nan), "delays must be finite"),
        (lambda: DelaySTDPSynapse(2, 2, 1.0, 0.06), r"weight must lie in \[0, 0.05\]"),
        (lambda: DelaySTDPSynapse(10**6, 10**6), "GiB"),
        (lambda: SynfireRing().run({"stimulis": None}, 1), "Did you mean 'stimulus'"),
        (lambda: SynfireRing().run(duration=1, record={"exitatory": "v"}), "Did you mean 'excitatory'"),
        (lambda: relay([0.0]).run(Spikes([0.0], [1]), 1), r"unit must lie in \[0, 0\], got 1"),
        (lambda: relay([0.0]).run(Spikes([1.0], [0]), 1), "event at 1 ms, but the run ends at 1 ms"),
        (lambda: relay([0.0]).run(Spikes([-1.0], [0]), 1), "time must be at least 0"),
        (lambda: relay([0.0])(torch.full((1, 2, 1), 0.5)), "0 or 1"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(cortorch.InputError, match=message):
        make()


@pytest.mark.parametrize(("rate", "dt"), [(10, 0.1), (10, 1.0), (150, 1.0), (600, 1.0)])
def test_poisson_rates_do_not_depend_on_the_step(rate, dt):
    count = len(data.poisson_spikes(torch.full((2, 100), float(rate)), 5000, dt=dt, generator=0).time)
    assert stats.binomtest(count, round(200 * 5000 / dt), rate * dt / 1000).pvalue > 1e-3


def test_volleys_and_codes():
    dense = to_dense(data.synchronous_volleys(torch.tensor([0, 50]), jitter=0, background_rate=0), 100, 50)[0]
    assert dense[125].nonzero()[:, 0].tolist() == [*range(13), *range(88, 100)] and dense.sum() == 50
    image = torch.tensor([[[0.0, 0.25], [0.5, 1.0]]])
    assert data.rate_code(image, 100_000, generator=0).unit.bincount().tolist() == pytest.approx(
        [0, 2500, 5000, 10000], rel=0.06
    )
    assert data.latency_code(image, 10.1).time.tolist() == pytest.approx([7.5, 5, 0])


def test_ring_measures_on_a_cosine():
    centres = torch.arange(0, 100, 10)
    rates = 1 + torch.cos(2 * math.pi * (torch.arange(100) - centres[:, None]) / 100)
    kept = math.sin(11 * math.pi / 100) / (11 * math.sin(math.pi / 100))  # by a boxcar of 11
    assert analysis.roughness(rates) == pytest.approx((1 - kept) ** 2 / 3, rel=1e-3)
    assert analysis.ring_covariance(rates).tolist() == pytest.approx(np.cos(2 * np.pi * np.arange(51) / 100), abs=1e-6)
    assert analysis.map_error(rates, centres + 3) == pytest.approx(3)
    assert analysis.ring_selectivity((rates > 1.7) * 2.0 + 1, centres) == pytest.approx(0.5)


def test_the_coincidence_histogram_against_all_pairs():
    time, unit = torch.rand(200).double() * 50, torch.randint(10, (200,))
    apart = (unit[:, None] - unit).abs()
    expected = torch.minimum(apart, 10 - apart)[((time[:, None] - time).abs() < 1).triu(1)].bincount()
    assert torch.equal(analysis.coincidence_histogram(Spikes(time, unit), 10), expected)
