import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal, Uniform
from torch.testing import assert_close

import cortorch
from cortorch import wiring
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import LIF, DelaySTDPSynapse, StaticSynapse


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(wiring, "_TILE", 40)


def counts(rule, sources, targets, seed=0):
    """How many synapses each pair has."""
    return StaticSynapse(sources, targets, wiring=rule, generator=seed).dense().nan_to_num()


@given(st.integers(2, 60), st.integers(2, 60), st.floats(0, 1), st.booleans(), st.integers(0, 99))
def test_degrees_are_exact_and_partners_distinct(sources, targets, share, self_connections, seed):
    for rule, axis, partners in ((wiring.InDegree, 1, sources), (wiring.OutDegree, 0, targets)):
        degree = int(share * (partners - (not self_connections)))
        matrix = counts(rule(degree, self_connections), sources, targets, seed)
        assert matrix.max() <= 1 and (matrix.sum(axis) == degree).all()
        assert self_connections or not matrix.diagonal().any()


@pytest.mark.parametrize(
    "rule", [wiring.Probability(0.2), wiring.InDegree(6), wiring.OutDegree(8), wiring.Total(240), wiring.InDegree(15)]
)
def test_every_pair_is_as_likely_as_any_other(rule, monkeypatch):
    monkeypatch.setattr(wiring, "_TILE", 15)
    total = sum(counts(rule, 30, 40, seed) for seed in range(30)).numpy()
    p = rule._expected(30, 40) / 1200
    variance = 30 * p * (1 if isinstance(rule, wiring.Total) else 1 - p)
    assert total.mean() == pytest.approx(30 * p, rel=0.03)
    assert 1e-3 < stats.chi2.cdf(((total - 30 * p) ** 2 / variance).sum(), 1200) < 1 - 1e-3


def test_the_simple_rules():
    assert torch.equal(counts(wiring.OneToOne(), 500, 500), torch.eye(500))
    assert torch.equal(counts(wiring.Probability(1.0, self_connections=False), 30, 30), 1 - torch.eye(30))
    assert not counts(wiring.Probability(0.0), 5, 5).any()
    repeated = counts(wiring.Total(1000), 10, 10)
    assert repeated.sum() == 1000 and repeated.max() > 10


def test_distance_on_a_torus_against_all_pairs():
    sources, targets = torch.rand(200, 2).double() * 3 - 1, torch.rand(150, 2).double()
    gaps = (targets[:, None] - sources).abs() % 1
    distance = torch.minimum(gaps, 1 - gaps).norm(dim=2)
    rule = wiring.Distance(sources, targets, radius=0.2, period=1.0)
    synapse = StaticSynapse(200, 150, delays=lambda pre, post: 10 * rule.between(pre, post), wiring=rule)
    assert_close(
        synapse.dense(synapse.delays), (10 * distance).where(distance <= 0.2, torch.nan).float(), equal_nan=True
    )
    thinned = counts(
        wiring.Distance(sources, targets, radius=0.4, period=1.0, probability=lambda d: 1 - 2 * d), 200, 150
    )
    assert thinned[(distance - 0.3).abs() < 0.03].mean().item() == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array])
def test_a_sparse_matrix_gives_the_wiring_and_signed_weights(kind):
    matrix = np.where(np.random.default_rng(0).random((6, 9)) < 0.4, np.random.default_rng(1).normal(size=(6, 9)), 0)
    x = torch.rand(5, 9) < 0.5
    assert_close(StaticSynapse(9, 6, wiring=kind(matrix), dtype=torch.float64)(x), x.double() @ torch.tensor(matrix).T)


def test_values_come_from_distributions_and_a_seed_fixes_them():
    def make(seed):
        return StaticSynapse(100, 100, Uniform(1, 2), Normal(-3, 0.5), wiring=wiring.Probability(0.3), generator=seed)

    stream, synapse = torch.get_rng_state(), make(1)
    assert stats.kstest(synapse.weight, stats.norm(-3, 0.5).cdf).pvalue > 1e-3
    assert stats.kstest(synapse.delays, stats.uniform(1, 1).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(synapse.weight, synapse.delays)[0, 1]) < 0.06
    assert torch.equal(stream, torch.get_rng_state())
    assert_close(make(1).state_dict(), synapse.state_dict())
    assert not torch.equal(make(2).post[:50], synapse.post[:50])


def test_shared_values_are_held_once_in_the_networks_precision():
    synapse = StaticSynapse(50, 50, 1.5, 0.1, wiring=wiring.InDegree(20))
    SpikingNetwork({}, {"a": LIF(50)}, [Projection("a", "a", synapse)], dtype=torch.float64)
    assert (synapse.weight.item(), synapse.delays.item()) == (0.1, 1.5)
    assert {name: t.numel() for name, t in synapse.state_dict().items()} == {
        "pre_start": 51,
        "post": 1000,
        "delays": 1,
        "weight": 1,
    }


def test_state_dicts_pass_between_drawn_and_listed_wiring():
    drawn = DelaySTDPSynapse(9, 7, Uniform(0, 0.3), Uniform(0, 0.05), wiring=wiring.Probability(0.5))
    listed, x = DelaySTDPSynapse(9, 7, 0.1), torch.ones(1, 9)
    for saved, other in ((drawn, DelaySTDPSynapse(9, 7)), (listed, DelaySTDPSynapse(9, 7, wiring=wiring.InDegree(2)))):
        other.load_state_dict(saved.state_dict())
        assert_close([other(x) for _ in range(4)], [saved(x) for _ in range(4)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wiring.Probability(2), "p must be at least 0 and at most 1"),
        (lambda: StaticSynapse(5, 5, wiring=wiring.InDegree(5, False)), "5 distinct sources cannot be chosen from 4"),
        (lambda: StaticSynapse(5, 4, wiring=wiring.OneToOne()), "as many sources as targets"),
        (
            lambda: StaticSynapse(5, 4, wiring=wiring.Distance(torch.rand(5), radius=1)),
            "4 target positions, got 5 and 5",
        ),
        (lambda: StaticSynapse(5, 4, wiring=scipy.sparse.eye(5, 4)), "Did you mean wiring.T"),
        (lambda: StaticSynapse(5, 4, wiring=torch.ones(4, 5)), "A dense one goes in mask"),
        (lambda: StaticSynapse(10**6, 10**6, wiring=wiring.Probability(0.5)), "GiB"),
        (lambda: StaticSynapse(5, 5, Normal(0, 1), wiring=wiring.Total(99)).post, r"delays must lie in \[0"),
        (
            lambda: StaticSynapse(5, 5, weight=lambda pre, post: pre[:1], wiring=wiring.Total(9)).post,
            "result of weight",
        ),
        (lambda: DelaySTDPSynapse(5, 5, weight=1.0, wiring=wiring.OneToOne()), r"weight must lie in \[0, 0.05\]"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(cortorch.InputError, match=message):
        make()
