import csv

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.decomposition import PCA

from cortorch import analysis
from cortorch.data import Trials, read_recording


def poisson(rng, rate, duration):
    return np.sort(rng.random(rng.poisson(rate * duration / 1000)) * duration)


@given(
    st.lists(st.lists(st.integers(0, 400), max_size=25), min_size=2, max_size=4),
    st.sampled_from([0, 86_400_000, 1_700_000_000_000]),
)
def test_correlograms_against_every_pair_of_spikes(tenths, clock):
    expected = [
        [sum(b // 10 - a // 10 == lag for a in tenths[i] for b in tenths[j]) for lag in range(-4, 5)]
        for i, j in torch.triu_indices(len(tenths), len(tenths), 1).T
    ]
    assert analysis.correlograms([(np.array(t) / 1e4 + clock / 1000) * 1000 for t in tenths], 4).tolist() == expected


@pytest.mark.filterwarnings("ignore")
def test_correlograms_equal_elephants_on_the_cat(data):
    pytest.importorskip("elephant")
    import neo
    import quantities as pq
    from elephant.conversion import BinnedSpikeTrain
    from elephant.spike_train_correlation import cross_correlation_histogram

    arrays = np.load(data / "pvc3_cat_v1" / "spont_area18.npz")
    busiest = np.bincount(arrays["spike_units"]).argsort()[-4:]
    trains = [neo.SpikeTrain(arrays["spike_times_s"][arrays["spike_units"] == unit], 331, "s") for unit in busiest]
    binned = [BinnedSpikeTrain(train, bin_size=1 * pq.ms) for train in trains]
    theirs = [
        cross_correlation_histogram(binned[i], binned[j], window=[-50, 50])[0].magnitude[:, 0]
        for i, j in torch.triu_indices(4, 4, 1).T
    ]
    assert analysis.correlograms(trains).tolist() == np.rint(theirs).tolist()


def test_jitter_keeps_each_fixed_window_and_with_trials_the_psth():
    rng = np.random.default_rng(0)
    train = poisson(rng, 80, 20_000)
    moved = analysis.jitter([train], generator=0)[0].numpy()
    assert (
        np.array_equal(moved // 25, train // 25)
        and stats.chisquare(np.bincount((moved % 25).astype(int))).pvalue > 0.001
    )
    trials = Trials(np.arange(100) * 200.0, np.arange(1, 101) * 200.0, ["a", "b"] * 50)
    moved = analysis.jitter([train], trials=trials, generator=0)[0].numpy()
    assert np.array_equal(moved // 25, train // 25) and np.mean(moved == train // 1) < 0.2
    assert np.array_equal(np.sort(moved % 400), np.sort(train // 1 % 400))


@pytest.mark.parametrize("shared", ["nothing", "slow rate", "stimulus"])
def test_false_positives_stay_within_the_level(shared):
    rng, duration = np.random.default_rng(1), 40_000
    gain = {
        "nothing": lambda t: 0.5,
        "slow rate": lambda t: (1 + np.sin(t / 160)) / 2,
        "stimulus": lambda t: 0.1 + (t % 100 < 5),
    }[shared]
    trains = [t[rng.random(len(t)) < gain(t)] for t in (poisson(rng, 100, duration) for _ in range(40))]
    trials = Trials(np.arange(400) * 100.0, np.arange(1, 401) * 100.0, ["a"] * 400) if shared == "stimulus" else None
    found = analysis.synchrony_test(trains, trials=trials, surrogates=54, generator=0)
    assert found.level == pytest.approx(0.04)
    assert 0 < found.significant.sum() <= stats.binom.ppf(0.995, 780, found.level)
    if trials:  # the same trains fool the other jitter
        assert analysis.synchrony_test(trains[:8], surrogates=54, generator=0).significant.float().mean() > 0.5


def test_planted_synchrony_is_found_and_a_copied_unit_is_marked():
    rng = np.random.default_rng(0)
    trains, common = [poisson(rng, 15, 200_000) for _ in range(5)], poisson(rng, 2, 200_000)
    trains[0], trains[1] = (np.append(trains[i], common + 2 * i + rng.normal(0, 1, len(common))) for i in (0, 1))
    trains[3] = np.append(trains[3], trains[2][::4])
    trains[4] = np.append(trains[4], trains[2][trains[2] < 90_000][1::4] + 3)  # in the first half only
    found = analysis.synchrony_test(trains, generator=0)
    assert found.pairs[found.significant].tolist() == [[0, 1], [2, 3]] and found.pairs[found.duplicate].tolist() == [
        [2, 3]
    ]
    assert found.lags[found.raw[0].argmax()] == 2
    assert float(found.strength[7]) == pytest.approx(
        len(trains[2]) / 4 / np.sqrt(len(trains[2]) * len(trains[3])), rel=0.1
    )
    smooth = analysis.synchrony_test(trains[:2], smoothing=7, surrogates=5, generator=0).raw[0]
    assert smooth.tolist() == pytest.approx(
        np.convolve(analysis.correlograms(trains[:2], 8, normalize=True)[0], np.ones(7) / 7, "valid")
    )


def test_tuning_measures():
    rng = np.random.default_rng(0)
    binned = rng.random((3, 40, 1)) * np.array([1, 3, 2, 1, 0.5]) + 0.1 * rng.random((3, 40, 5))
    np.testing.assert_allclose(analysis.temporal_pca(binned)[1], PCA(1).fit_transform(binned[1])[:, 0], atol=1e-9)
    np.testing.assert_allclose(analysis.z_scores(binned[..., 0]), stats.zscore(binned[..., 0], 1))
    np.testing.assert_allclose(analysis.tuning_correlation(binned[..., 0]), np.corrcoef(binned[..., 0]))
    assert float(analysis.sparseness([[1, 1, 0, 0]])) == pytest.approx(2 / 3)
    rates = np.tile(rng.normal(size=(50, 200)), 10) + 10**0.5 * rng.normal(
        size=(50, 2000)
    )  # the mean of ten is half signal
    assert float(analysis.reliability(rates, list(range(200)) * 10).mean()) == pytest.approx(0.5, abs=0.04)


def pair_matrices(rng, units, from_tuning):
    place = rng.random(units) * 1.4
    distance, noise = np.abs(place[:, None] - place), rng.normal(size=(2, units, units))
    fisher = np.exp(-6 * distance) + 0.15 * noise[0]
    return (
        np.exp(-4 + from_tuning * fisher + (0 if from_tuning else np.exp(-6 * distance)) + 0.1 * noise[1]),
        np.tanh(fisher),
        distance,
    )


def test_the_model_recovers_its_coefficients_and_curved_distance_fakes_no_link():
    rng = np.random.default_rng(0)
    tuned, placed = pair_matrices(rng, 60, 0.8), pair_matrices(rng, 60, 0)
    both = analysis.fit_synchrony_model(*tuned, splits=30, generator=0)["both"]
    assert (
        both.coefficients == pytest.approx({"offset": -4, "tuning": 0.8, "distance": 0}, abs=0.04)
        and both.explained > 0.7
    )
    assert analysis.tuning_synchrony_link(*tuned, generator=0).low > 0.6
    assert analysis.tuning_synchrony_link(*placed[:2], generator=0).low > 0.6
    link = analysis.tuning_synchrony_link(*placed, generator=0)
    assert link.low < 0 < link.high


def test_the_model_is_judged_on_other_cells():
    """Strength and tuning both follow the cells, and not each other. Held-out pairs of the same cells would score."""
    rng, explained, leaked = np.random.default_rng(0), [], []
    for _ in range(20):
        log, fisher = (own[:, None] + own for own in 0.3 * rng.normal(size=(2, 12)))
        explained.append(
            analysis.fit_synchrony_model(np.exp(log), np.tanh(fisher), splits=20, generator=0)["tuning"].explained
        )
        leaked.append(np.corrcoef(log.ravel(), fisher.ravel())[0, 1] ** 2)
    assert np.mean(explained) < 0 < 0.03 < np.mean(leaked)


def planted(rng, clusters=3):
    """36 units in clusters that like different categories, and 48 stimuli in four categories."""
    truth, categories = np.arange(36) % clusters, np.arange(48) % 4
    return 2.0 * (truth[:, None] == categories) + rng.normal(size=(36, 48)) / 2, truth, categories


def test_planted_clusters_are_found():
    tuning, truth, _ = planted(np.random.default_rng(0))
    labels = analysis.cluster_tuning(analysis.z_scores(tuning), generator=0).labels
    test = analysis.cluster_consistency(labels, truth, generator=0)
    assert len(labels.unique()) == 3 and test.value == 1 and test.p < 0.002 and test.limit < 0.6
    assert analysis.cluster_consistency(labels, truth, groups=truth, generator=0).p == 1
    assert analysis.cluster_consistency(np.arange(30), np.arange(30)[::-1], shuffles=1).value == 1
    match = analysis.match_probability(labels, [[0, 3], [1, 4], [0, 1], [2, 8]], shuffles=2000, generator=0)
    assert match.value == 0.75 and match.chance == pytest.approx(11 / 35, abs=0.02)


def test_clusters_read_out_and_shuffled_labels_do_not():
    rng = np.random.default_rng(0)
    tuning, truth, categories = planted(rng)
    methods = ("kmeans", "choristers", "groups", "random")
    accuracy = {
        m: float(analysis.category_readout(tuning, categories, m, 3, groups=truth, runs=5, generator=0).accuracy.mean())
        for m in methods
    }
    assert (
        min(accuracy["kmeans"], accuracy["groups"]) > 0.95
        and accuracy["choristers"] > 0.8
        and accuracy["random"] < accuracy["kmeans"]
    )
    shuffled = [
        analysis.category_readout(tuning, rng.permutation(categories), k=3, runs=1, generator=i).accuracy
        for i in range(40)
    ]
    assert float(np.mean(shuffled)) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("method", ["kmeans", "choristers", "correlated", "soloists"])
def test_groups_are_chosen_without_the_test_stimuli(method):
    rng = np.random.default_rng(0)
    tuning, categories = rng.normal(size=(20, 24)), np.arange(24) % 3
    first = analysis.category_readout(tuning, categories, method, 4, runs=1, generator=0)
    tuning[:, first.held_out[0]] = 50 * rng.normal(size=(20, 9))
    assert analysis.category_readout(tuning, categories, method, 4, runs=1, generator=0).pools == first.pools


def write_spikes(path, trains, clock=0.0, order=1):
    with path.open("w", newline="") as file:
        rows = [(name, f"{t / 1000 + clock:.5f}") for name, train in trains.items() for t in train]
        csv.writer(file).writerows([("unit", "time"), *rows[::order]])


def test_the_command_ignores_order_and_clock_and_keeps_names_as_text(tmp_path, run):
    rng = np.random.default_rng(0)
    trains = {name: poisson(rng, 20, 60_000).round(2) for name in ("=1+1", "<script>$x^$", "40")}
    trains["<script>$x^$"] = np.append(trains["<script>$x^$"], trains["=1+1"][::3] + 3)
    write_spikes(tmp_path / "a.csv", trains)
    write_spikes(tmp_path / "b.csv", trains, 86_400, -1)
    first, second = (run("analyze", tmp_path / f"{name}.csv", "--min-spikes", 500, out=name) for name in "ab")
    assert (
        first == second
        and (first["pairs_tested"], first["pairs_significant"]) == (3, 1)
        and "tuning" in first["skipped"]
    )
    table = (tmp_path / "a" / "pairs.csv").read_text()
    assert table == (tmp_path / "b" / "pairs.csv").read_text() and "'=1+1" in table
    assert "<script>" not in (tmp_path / "a" / "report.html").read_text()


@pytest.mark.slow
def test_the_command_with_trials_and_positions_finds_what_was_planted(tmp_path, run):
    rng, stimuli, onsets = np.random.default_rng(0), np.arange(600) % 12, np.arange(600) * 300.0
    common = [poisson(rng, 3, 180_000) for _ in range(2)]
    trains = {}
    for unit in range(16):
        own = poisson(rng, 40, 180_000)
        own = own[rng.random(len(own)) < np.where(stimuli[(own // 300).astype(int)] // 6 == unit % 2, 1, 0.3)]
        trains[str(unit)] = np.append(own, common[unit % 2] + rng.normal(0, 1.5, len(common[unit % 2])))
    write_spikes(tmp_path / "a.csv", trains)
    (tmp_path / "t.csv").write_text(
        "onset,stimulus,category\n"
        + "\n".join(f"{t / 1000},s{s},c{s // 6}" for t, s in zip(onsets, stimuli, strict=True))
    )
    (tmp_path / "p.csv").write_text(
        "unit,x,y\n" + "\n".join(f"{u},{200 * (u // 4)},{200 * (u % 4)}" for u in range(17))
    )
    metrics = run("analyze", tmp_path / "a.csv", "--trials", tmp_path / "t.csv", "--positions", tmp_path / "p.csv")
    assert 56 <= metrics["pairs_significant"] <= 58 and metrics["clusters"] == 2 and metrics["readout_accuracy"] == 1
    assert (
        metrics["tuning_link_beyond_distance_limits"][0] > 0.3
        and metrics["match_probability"]["all units"]["2"]["value"] > 0.95
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("pvc3_cat_v1/spont_area18.npz", 190),
        ("nwb_pynapple/A8604-211122.nwb", 3),
        ("kilosort_bombcell", 28),
        ("zhang_desimone_it/zhang_desimone_7objects.npz", 202),
    ],
)
def test_the_command_runs_on_every_real_recording(data, run, name, pairs):
    metrics = run("analyze", data / name, "--sample-rate", 30000, "--units-drawn", 4)
    assert metrics["pairs_tested"] == pairs
    if "zhang" in name:
        assert len(read_recording(data / name).trains) == 132
        assert metrics["readout_accuracy"] > 0.8 and metrics["readout_shuffled"] == pytest.approx(1 / 7, abs=0.05)


def test_the_chance_strength_is_what_independent_pairs_reach():
    rng = np.random.default_rng(0)
    found = analysis.synchrony_test([poisson(rng, 30, 100_000) for _ in range(12)], surrogates=40, generator=0)
    assert float(found.chance_strength.mean()) == pytest.approx(float(found.strength.mean()), rel=0.15)


def test_the_bic_of_one_cluster_is_that_of_a_gaussian():
    x = np.random.default_rng(0).normal(size=(9, 4))
    spread = np.sqrt(x.var(0, ddof=1).mean())
    deviance = -2 * stats.norm.logpdf(x, x.mean(0), spread).sum() - x.size * np.log(2 * np.pi)
    assert analysis.cluster_tuning(x, 1, generator=0).bic[1] == pytest.approx(deviance + (4 + 1) * np.log(9))


def test_a_pair_beyond_the_units_is_refused():
    with pytest.raises(ValueError, match=r"must lie in \[0, 2\]"):
        analysis.match_probability([0, 1, 1], [[0, 3]])
