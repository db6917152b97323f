import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cortorch
from cortorch import analysis
from cortorch.cli import main
from cortorch.experiments.pathways.reproduce import TABLE_2
from cortorch.functional.pathways import gaussian_width
from cortorch.models import PathwayAssembly
from cortorch.nn import PathwayReadout, StochasticPopulation


def test_the_reference_values():
    assert [analysis.max_overlap(1000, p) for p in (0.06, 0.1, 0.5)] == [501, 606, 858]
    assert [analysis.max_overlap(1000, *p) for p in ((0.5, 0.4), (0.2, 0.1), (0.95, 0.85))] == [268, 448, 635]
    assert analysis.optimal_threshold(1000, 268, 0.5, 0.4) == pytest.approx(463.13, abs=0.005)
    assert analysis.error_rates(1000, 268, 0.5, 0.4) == pytest.approx((0.01046, 0.00939), abs=5e-6)
    density = [
        10 ** (analysis.capacity(10**6, 1000, m, layout)[0] - 6)
        for layout in ("dense2d", "dense3d")
        for m in (500, 900)
    ]
    assert density == pytest.approx([0.005557, 0.14672, 0.017677, 2.48800], rel=1e-4)
    scores = analysis.interference_scores(TABLE_2)
    assert scores[2, 3] == pytest.approx(1.37, abs=0.005)
    assert scores[tuple(torch.triu_indices(5, 5, 1))].sort().values[[1, -1]].tolist() == pytest.approx(
        [2.44, 3.66], abs=0.005
    )


def test_the_definite_codes_by_counting():
    code = analysis.definite_code(12, 3)
    assert code == pytest.approx((math.log10(220), math.comb(11, 2) / 220, 3 / math.log2(220)))


@given(st.integers(200, 3000), st.floats(0.55, 1), st.floats(0, 0.3))
def test_the_exact_overlap_is_the_largest_that_some_threshold_allows(size, p, p0):
    def best(overlap):
        return max(
            analysis.error_rates(size, overlap, p, p0, analysis.optimal_threshold(size, overlap, p, p0, exact=True))
        )

    most = analysis.max_overlap(size, p, p0, exact=True)
    assert best(most) < 0.01 <= best(most + 1)


@given(st.integers(20, 400), st.integers(1, 20), st.integers(0, 20))
def test_the_overlap_law_is_hypergeometric(neurons, size, overlap):
    overlap = min(overlap, size)
    expected = stats.hypergeom.sf(overlap - 1, neurons, size, size)
    assert 10 ** analysis.log10_overlap_tail(neurons, size, overlap) == pytest.approx(expected, rel=1e-6)


def test_the_asymptotic_law_holds_only_far_out():
    assert analysis.log10_overlap_tail(10**9, 50, 9, asymptotic=True) == pytest.approx(
        analysis.log10_overlap_tail(10**9, 50, 9), abs=1e-4
    )
    with pytest.raises(cortorch.InputError, match=r"eq\. 28 needs"):
        analysis.log10_overlap_tail(1000, 50, 9, asymptotic=True)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("distance", [0.0, 1.0, 5.0])
def test_eqs_56_and_61_on_a_gaussian(dimensions, distance):
    overlap = analysis.profile_overlap(lambda r: np.exp(-(r**2) / 8), distance, dimensions, reach=20)
    assert overlap == pytest.approx((4 * math.pi) ** (dimensions / 2) * math.exp(-(distance**2) / 16), rel=1e-4)


@pytest.mark.parametrize("layout", ["dense2d", "dense3d", "cutoff2d", "cutoff3d", "distance2d", "distance3d"])
def test_built_layouts_agree_with_the_formulas(layout):
    members = PathwayAssembly(30_000, None, 150, layout=layout, overlap=20, generator=0).population.members
    capacity, overlaps = analysis.capacity(30_000, 150, 20, layout), analysis.pathway_overlaps(members).double()
    assert capacity.phase == "ordered"
    assert 0.9 * 10**capacity.log10_pathways < len(members) <= 10**capacity.log10_pathways
    assert float(overlaps.diagonal().mean()) == pytest.approx(150, rel=0.02)
    nearest = overlaps.topk(7 if "2d" in layout else 13).values[:, 1:]
    assert float(nearest.mean()) == pytest.approx(20, rel=0.15)


def test_random_pathways_overlap_by_the_hypergeometric_law():
    members = PathwayAssembly(2000, 300, 100, layout="random", overlap=10, generator=0).population.members
    shared = analysis.pathway_overlaps(members)[tuple(torch.triu_indices(300, 300, 1))]
    assert float((shared >= 10).double().mean()) == pytest.approx(
        10 ** analysis.log10_overlap_tail(2000, 100, 10), rel=0.1
    )
    assert analysis.worst_overlap(members)[2] == shared.max()


@pytest.mark.parametrize("layout", ["cutoff2d", "distance2d"])
def test_the_disordered_capacity_keeps_interfering_pairs_rare(layout):
    options = {"layout": layout, "dilution": 10 if layout == "cutoff2d" else 5, "error": 0.1}
    capacity = analysis.capacity(20_000, 50, 9, **options)
    count = int(10**capacity.log10_pathways)
    built = [
        PathwayAssembly(20_000, count, 50, overlap=9, generator=seed, **options).population.members for seed in range(4)
    ]
    clashes = np.mean([int((analysis.pathway_overlaps(members).triu(1) >= 9).sum()) for members in built]) / count
    assert capacity.phase == "disordered" and count > 20
    assert (0.05 if layout == "distance2d" else 0) <= clashes < 0.15  # eq. 48 is a bound; the integral is an estimate
    assert gaussian_width(50, 5, 2) == pytest.approx(math.sqrt(250 / (2 * math.pi)))


def test_simulated_rates_lie_within_binomial_limits():
    pair = PathwayAssembly(1732, 2, generator=0)
    active = pair(torch.tensor([[1, 0]]).expand(40_000, 2)).sum(0).tolist()
    for count, exact in zip((40_000 - active[0], active[1]), analysis.error_rates(1000, 268, 0.5, 0.4), strict=True):
        assert stats.binomtest(count, 40_000, exact).pvalue > 0.001


def test_several_signals_own_probabilities_and_lesions():
    population = StochasticPopulation(5, [[0, 1], [1, 2, 4]], torch.tensor([0.9, 0.7, 0.5, 1, 1]), 0.1, generator=0)
    population.lesion([4])
    assert population(torch.ones(20_000, 2)).float().mean(0).tolist() == pytest.approx(
        [0.9, 0.7, 0.5, 0.1, 0], abs=0.012
    )


def test_trials_and_learning_do_not_depend_on_the_batches():
    signals, (whole, pieces) = (
        torch.eye(3, 2).repeat(500, 1),
        (PathwayAssembly(300, 2, 100, p=0.8, plastic=True, generator=0) for _ in range(2)),
    )
    whole(signals)
    for part in signals.split(77):
        pieces(part)
    torch.testing.assert_close(whole.state_dict(), pieces.state_dict())
    assert whole.readout.weight[0, :100].float().mean() > 0.9 and whole.readout.weight[0, 100:].float().mean() < 0.05


def test_a_noiseless_readout_is_right():
    readout = PathwayReadout(4, [[0, 1, 2], [1, 2, 3]], p=1.0, p0=0.0, overlap=2)
    assert readout(torch.tensor([[1, 1, 1, 0]])).tolist() == [[True, False]]


def test_the_default_run_learns_both_rates(run):
    metrics = run("train", "pathways")
    assert metrics["worst_overlap"] == 268 and metrics["miss_rate"] <= 0.02 and metrics["interference_rate"] <= 0.02


@pytest.mark.parametrize("first", [-1, 0])
def test_pathways_are_estimated_from_responses(first):
    population = PathwayAssembly(500, 4, 100, p=0.6, p0=0.2, overlap=30, generator=0).population
    labels = torch.arange(first, 4).repeat(500)
    estimate = analysis.estimate_pathways(population(labels[:, None] == torch.arange(4)), labels)
    assert torch.equal(estimate.overlaps, analysis.pathway_overlaps(population.members))
    assert (estimate.p, estimate.p0) == pytest.approx((0.6, 0.2), abs=0.01)


def test_a_slice_extrapolates_to_the_spheres():
    places = torch.rand(60_000, 2) * torch.tensor([500, 300])
    found = analysis.extrapolate_slice(places, torch.rand(2, 60_000) < 0.5, [[100, 100], [350, 100]])
    sphere = 60_000 / (500 * 300 * 20) * 4 / 3 * math.pi * 250**3
    assert found.neurons.tolist() == pytest.approx([sphere] * 2, rel=0.02)
    assert found.overlaps[0].tolist() == pytest.approx([sphere / 2, sphere / 4 * 5 / 16], rel=0.03)


def test_the_calculator(capsys, tmp_path):
    assert main(["capacity"]) == 0
    assert "may share 268" in capsys.readouterr().out
    (tmp_path / "m.csv").write_text("\n".join(",".join(map(str, row)) for row in TABLE_2))
    assert main(["capacity", "--overlaps", str(tmp_path / "m.csv")]) == 0
    assert "1 of 10 pairs interfere at error 0.01 (to be clear: a score above 2.33): (3, 4)." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--p 0.4", "must be above p0"),
        ("--neurons 500", "cannot be more than neurons"),
        ("--pathway-size 10 --p 0.01 --p0 0", "no overlap, not even 0"),
        ("--pathway-size 10 --exact", "no overlap, not even 0"),
        ("--error 0", "error must be"),
        ("--overlaps wide.csv", "must be square, but it has 2 rows of 3"),
        ("--overlaps skew.csv", "not symmetric: row 1, column 2 is 2, but row 2, column 1 is 3"),
    ],
)
def test_impossible_questions_are_refused(refused, tmp_path, flags, message):
    (tmp_path / "wide.csv").write_text("9,2,1\n2,9,1\n")
    (tmp_path / "skew.csv").write_text("9,2\n3,9\n")
    assert message in refused("capacity", *flags.split())
