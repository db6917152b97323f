import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from torch.testing import assert_close

import cortorch
from cortorch import analysis, nn
from cortorch.circuits import Macrocolumn
from cortorch.data import Skin
from cortorch.functional import Conductances, hexagonal_lattice, neighbours, to_steps, two_compartment_response
from cortorch.models import Layer4Network


def corr(post, pre):
    return torch.from_numpy(np.corrcoef(post.T, pre.T)[: post.shape[1], post.shape[1] :])


@given(*[st.floats(0, 50)] * 3, st.floats(0.1, 2048))
def test_the_potentials_obey_kirchhoffs_law(g_de, g_di, g_pi, coupling):
    distal, proximal = np.linalg.solve(
        [[g_de + g_di + 1 + coupling, -coupling], [-coupling, g_pi + 1 + coupling]], [g_de, 0]
    )
    g = Conductances(*torch.tensor([g_de, g_di, g_pi], dtype=torch.float64))
    response = two_compartment_response(g, coupling, 0.01 ** (1 / 3), 3)
    assert list(map(float, response)) == pytest.approx([proximal**3 / (0.01 + proximal**3), distal])


def test_one_update_is_the_thesis_rule_with_the_old_gain():
    model = Layer4Network(dtype=torch.float64)
    model.gain.gain.uniform_(0.5, 2)
    x = Skin().sample(500).double()
    old, (rate, distal) = copy.deepcopy(model), model.settle(x)
    model(x)
    r = corr(distal, x)
    blend = (0.9 * old.afferent.weight * old.gain.gain[:, None] + 0.1 * r.sign() * r**2).clamp(min=0)
    assert_close(model.afferent.weight, blend / blend.sum(1, keepdim=True))
    assert_close(model.plastic_inhibition.weight, (0.1 * corr(distal, rate)).clamp(min=0).fill_diagonal_(0))
    assert_close(model.gain.gain, old.gain.gain * (0.9 + 0.1 * (0.075 / rate.mean(0)).clamp(max=10)))


@given(st.lists(st.integers(0, 7), min_size=1, max_size=4))
def test_small_batches_pool_into_one_update(sizes):
    pooled, whole = (Macrocolumn(5, 7, duration=5, generator=0, dtype=torch.float64) for _ in range(2))
    x, before = 100 + torch.rand(32, 5, dtype=torch.float64), pooled.afferent.weight.clone()
    for part in x.split([*sizes, 32 - sum(sizes)]):
        assert torch.equal(pooled.afferent.weight, before)
        pooled(part)
    whole(x)
    assert_close(pooled.state_dict(), whole.state_dict())


def test_a_constant_input_has_no_correlation_even_in_float32():
    inhibition = nn.AntiHebbianInhibition(3)
    inhibition.learn(torch.full((1000, 3), 0.1), torch.full((1000, 3), 0.7))
    assert not inhibition.weight.any()


def test_the_gain_reaches_its_target_and_a_silent_one_is_bounded():
    gain, x = nn.HomeostaticGain(2, target=0.3), torch.tensor([2.0, 0.0]).expand(32, 2)
    for _ in range(200):
        gain.learn(gain(x))
    assert gain.gain.tolist() == pytest.approx([0.15, 1e4], rel=1e-4)


def test_the_response_does_not_depend_on_the_step():
    x = torch.rand(5, 9)
    rates = [
        Macrocolumn(9, 7, neuron=nn.TwoCompartmentNeuron(dt=dt), duration=20, generator=0)(x) for dt in (0.1, 0.02)
    ]
    assert_close(*rates, atol=2e-3, rtol=0)


@given(st.integers(0, 10**4), st.sampled_from([0.1, 0.02, 0.05, 0.25, 1 / 3]))
def test_a_whole_number_of_steps_is_that_number(steps, dt):
    assert to_steps(steps * dt, dt) == to_steps(torch.tensor(steps * dt), dt) == steps


def test_whitening_gives_unit_covariance_however_the_batches_fall():
    x = torch.randn(4000, 5, dtype=torch.float64) @ torch.randn(5, 5, dtype=torch.float64) + 3
    whitening = nn.Whitening(5, epsilon=1e-12, dtype=torch.float64)
    for part in x.split(200):
        whitening.learn(part)
    assert_close(whitening(x).T.cov(correction=0), torch.eye(5).double())
    assert_close(whitening(x).mean(0), torch.zeros(5).double())


def test_oja_finds_the_first_principal_component():
    x = torch.randn(2000, 6) * torch.tensor([1.0, 2, 0.5, 1, 1, 0.2]) @ torch.linalg.qr(torch.randn(6, 6)).Q
    x, oja = x - x.mean(0), nn.OjaSynapse(6, 1, rate=0.05)
    for _ in range(300):
        oja.learn(x, oja(x))
    assert abs(float(oja.weight[0] @ torch.tensor(PCA(1).fit(x.numpy()).components_[0]))) == pytest.approx(1, abs=1e-3)


def test_bcm_becomes_selective_for_one_pattern():
    patterns, bcm = torch.eye(4) + 0.2 * torch.rand(4, 4), nn.BCMSynapse(4, 3, rate=0.05)
    for _ in range(2500):
        bcm.learn(patterns, bcm(patterns))
    assert_close(bcm(patterns).sort(0).values, torch.tensor([0.0, 0, 0, 4])[:, None].expand(4, 3), atol=0.02, rtol=0)


def test_the_lattices_are_the_thesis():
    assert neighbours(hexagonal_lattice(61)).sum() == 2 * 156  # a hexagon of side 5 has 3·4·13 edges
    skin = Skin()
    assert len(skin.points) == 2401
    assert skin.respond(torch.tensor([[0.0, 0.0], [1.5, 0.0]]))[0] == 1.5


def test_hidden_functions_are_hidden_from_every_linear_layer():
    stimuli, classes = Skin().hidden_functions(50)
    assert_close(stimuli[:, classes == 0].sum(1), stimuli[:, classes == 1].sum(1))
    assert analysis.omnipotency(stimuli, classes) == 0


def test_the_measures_against_numpy():
    rates, classes = np.random.default_rng(0).random((3, 20, 6)), np.arange(20) % 2
    scores = [np.corrcoef(r @ np.corrcoef(classes, r.T)[0, 1:], classes)[0, 1] ** 2 for r in rates]
    assert analysis.omnipotency(rates, classes) == pytest.approx(np.mean(scores))
    assert analysis.mean_squared_correlation(rates[0]) == pytest.approx(
        np.mean(np.corrcoef(rates[0].T)[np.triu_indices(6, 1)] ** 2)
    )
    places = hexagonal_lattice(19)
    assert analysis.neighbour_distance(
        analysis.field_centres(3 * torch.eye(19), 2 * places), neighbours(places)
    ) == pytest.approx(2)
    angles = torch.arange(180.0)
    tuning = analysis.orientation_tuning(1 + (2 * (angles[:, None] - 130)).deg2rad().cos(), angles)
    assert list(map(float, tuning)) == pytest.approx([130, 0.5], rel=1e-5)


def test_mistakes_are_named():
    with pytest.raises(cortorch.InputError, match="Did you mean 'distal'"):
        Macrocolumn(3, 4, fixed_site="distl")
    with pytest.raises(cortorch.InputError, match="gain must have size 4, got 5"):
        Macrocolumn(3, 4, gain=nn.HomeostaticGain(5))
    with pytest.raises(cortorch.InputError, match="GiB"):
        Layer4Network(127, 10**7)


def test_the_signed_rule_moves_towards_the_covariance():
    synapse = cortorch.nn.HebbianSynapse(3, 1, rate=0.25, signed=True, generator=0)
    pre = torch.randn(500, 3)
    post, before = pre @ torch.tensor([[2.0], [-1.0], [0.0]]), synapse.weight.clone()
    synapse.learn(pre, post)
    covariance = torch.cov(torch.cat([post, pre], 1).T)[0, 1:]
    expected = 0.75 * before + 0.25 * covariance / covariance.norm()
    torch.testing.assert_close(synapse.weight, expected / expected.norm())


def test_field_measures_have_their_closed_forms():
    weight = [[1.0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]]
    assert analysis.field_sparseness(weight) == pytest.approx(1 - (1 / 4 + 1 / 2) / 2)
    assert analysis.field_overlap(weight) == pytest.approx((2 / 3 + 1 / 3) / 2)
    assert not analysis.field_distance(weight).diagonal().any()  # also for a field that is all 0


def test_plastic_inhibition_is_its_strength_times_its_weights():
    inhibition = nn.AntiHebbianInhibition(2, strength=3.0)
    inhibition.weight.copy_(torch.tensor([[0, 0.5], [0.25, 0]]))
    assert inhibition(torch.tensor([1.0, 2.0])).tolist() == [3, 0.75]
