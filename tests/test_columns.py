import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import cortorch
from cortorch import analysis
from cortorch.circuits import ColumnNetwork, Projection
from cortorch.models import VisualMemory
from cortorch.nn import BidirectionalSynapse, GammaColumn, HomeostaticThreshold


def settle(column, p, steps, **inputs):
    for _ in range(steps):
        p = column(p, **inputs)
    return p


@pytest.mark.parametrize(("alpha", "competition"), [(1.0, 2.0), (0.8, 1.0)])
def test_a_column_bifurcates_at_alpha_over_lambda(alpha, competition):
    column = GammaColumn(3, alpha=alpha, competition=competition, background=0, dtype=torch.float64)
    level = alpha / (alpha + 1)
    start = level + torch.tensor([0, -1e-3, -1e-3], dtype=torch.float64)
    below, above = (settle(column, start, 1500, omega=1.0, nu=share * alpha / competition) for share in (0.96, 1.04))
    assert below.tolist() == pytest.approx([level] * 3, abs=1e-5)
    assert above.tolist() == pytest.approx([level, 0, 0], abs=1e-5)


@given(st.floats(0, 0.9), st.floats(0, 1), st.floats(0.25, 0.75), st.booleans())
def test_the_winner_settles_at_eq_5(drive, modulation, omega, literal):
    inputs = {"drive": torch.tensor([drive]), "modulation": torch.tensor([modulation]), "omega": omega, "nu": 1.0}
    p = settle(
        GammaColumn(1, background=0),
        torch.tensor([0.3]),
        200 if literal else 50,
        dt=0.02 if literal else 0.2,
        integrator="literal" if literal else "fast",
        **inputs,
    )
    gain = omega * (1 + modulation)
    assert float(p) == pytest.approx((gain + drive) / (gain + 1), abs=1e-3)


def test_the_rule_potentiates_the_winner_and_depresses_its_rival():
    synapse = BidirectionalSynapse(4, 3, rate=0.1, dtype=torch.float64)
    synapse.floor.fill_(0.1)
    pre = torch.tensor([1.0, 0.5, 0, 0]).double().expand(1, 2, 4)
    post = torch.tensor([[[0.3, 0.15, 0.01], [0.9, 0.5, 0.2]]]).double()  # the second step is over the ceiling
    synapse.learn(pre, post, dt=2.0)
    assert_close(synapse.weight, 0.5 + 0.2 * torch.outer(torch.tensor([0.3, -0.15, 0]).double(), pre[0, 0]))
    assert_close(synapse.floor, 0.1 + 0.008 * (post.mean((0, 1)) - 0.1))
    assert float(synapse.ceiling) == pytest.approx(0.5 + 0.004 * (1.03 - 0.5))
    for _ in range(9):
        synapse.learn(pre, post, dt=2.0)
    assert_close(synapse.weight.norm(dim=1), torch.ones(3).double())
    assert_close(synapse(torch.full((1, 4), 0.7).double()), torch.zeros(1, 3).double())  # forward inhibition


def test_an_idle_unit_becomes_easier_to_excite():
    threshold = HomeostaticThreshold(2)
    threshold.learn(torch.tensor([[0.0, 0.8], [0.2, 1.0]]), 25.0)
    assert threshold.theta.tolist() == pytest.approx([0.001, -0.001])


def test_the_measures_of_structure():
    assert [m(torch.eye(4)) for m in (analysis.differentiation, analysis.field_sparseness, analysis.field_overlap)] == [
        0.5,
        0.75,
        0.25,
    ]
    assert [
        m(torch.ones(2, 4, 4)) for m in (analysis.differentiation, analysis.field_sparseness, analysis.field_overlap)
    ] == [0, 0, 1]
    assert analysis.signal_coordination([1, 2, 3], [6, 4, 2]) == pytest.approx(-1)


@pytest.fixture(scope="module")
def learned():
    generator = torch.Generator().manual_seed(0)
    jets = torch.nn.functional.normalize(torch.rand(6, 4, 30, generator=generator) ** 6, dim=2)
    memory = VisualMemory(4, 30, 6, 6, generator=generator)
    memory(jets[torch.randint(6, (12000,), generator=generator)])
    return memory, jets, memory.recall(jets)


def test_each_pattern_gets_a_unit_and_recall_does_not_learn(learned):
    memory, jets, recall = learned
    assert len(recall.identity.unique()) == 6
    assert memory.training and memory.cycles == 12000
    assert torch.equal(memory.recall(jets[2:3]).parts, recall.parts[2:3])


def test_hidden_parts_are_filled_in_with_less_confidence(learned):
    memory, jets, recall = learned
    partial = memory.recall(jets, hidden=torch.tensor([True, False, False, False]))
    assert torch.equal(partial.parts, recall.parts) and torch.equal(partial.identity, recall.identity)
    assert (partial.confidence < recall.confidence).all()


def test_replay_calls_up_the_parts_and_priming_settles_a_blend(learned):
    memory, jets, recall = learned
    assert torch.equal(memory.replay(recall.identity).parts, recall.parts)
    blend = (jets[:2].sum(0) / 2).expand(2, -1, -1)
    assert torch.equal(memory.recall(blend, prime=recall.identity[:2]).identity, recall.identity[:2])


def test_mistakes_in_wiring_are_named():
    with pytest.raises(cortorch.InputError, match=r"unknown source 'prat'\. Did you mean 'part'"):
        ColumnNetwork({"x": 2}, {"part": 2}, [Projection("prat", "part")])
    with pytest.raises(cortorch.InputError, match=r"must have shape \(2, 3\)"):
        ColumnNetwork({"x": 3}, {"a": 2}, [Projection("x", "a", BidirectionalSynapse(2, 3))])
    with pytest.raises(cortorch.InputError, match="used twice"):
        ColumnNetwork({"a": 3}, {"a": 2}, [Projection("a", "a")])


def drowsy(synapse=None, **options):
    links = [Projection("x", "a", synapse), Projection("a", "b"), Projection("b", "a", role="modulating")]
    net = ColumnNetwork({"x": 6}, {"a": 4, "b": 3}, links, generator=0, **options)
    net.columns["a"].threshold.theta.copy_(torch.tensor([0.02, -0.01, -0.03, -0.02]))
    return net


@pytest.mark.parametrize("guest", [False, True])
def test_sleep_changes_the_thresholds_alone_by_their_own_rule(on, guest):
    net = drowsy(cortorch.nn.HebbianSynapse(6, 4) if guest else None, period=2, **on)
    twin = copy.deepcopy(net)
    for link in twin.projections:
        cortorch.freeze(link.synapse)
    before = copy.deepcopy(net.projections.state_dict())
    net.eval().sleep(3, keep_level=False)
    twin(torch.zeros(3, 6, device=on["device"]))
    assert_close(net.projections.state_dict(), before, rtol=0, atol=0)
    assert_close(net.columns.state_dict(), twin.columns.state_dict())
    assert net.columns["b"].threshold.theta.any() and not any(module.training for module in net.modules())


def test_sleep_evens_out_the_thresholds_and_keeps_their_mean():
    net = drowsy()
    net.sleep()
    theta = net.columns["a"].threshold.theta
    assert theta.std() < 0.002 and float(theta.mean()) == pytest.approx(-0.01, abs=1e-6)
    with pytest.raises(cortorch.InputError, match="frozen"):
        cortorch.freeze(net).sleep()


def test_a_threshold_adds_to_its_input():
    threshold = HomeostaticThreshold(2)
    threshold.theta.copy_(torch.tensor([0.5, -1.0]))
    assert threshold(torch.ones(2)).tolist() == [1.5, 0]


def test_memories_run_together_on_their_jets():
    together, alone = ([VisualMemory(2, 6, 3, 3, generator=seed) for seed in range(2)] for _ in range(2))
    jets = torch.rand(2, 3, 2, 6)
    for cycles, memory, own in zip(ColumnNetwork.run_together(together, list(jets)), alone, jets, strict=True):
        torch.testing.assert_close(cycles.final["identity"], memory(own))
