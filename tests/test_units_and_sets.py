"""Units' responses, decoding, two sets of stimuli and arrays: on planted data, and on data with no effect."""

import csv

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.neighbors import NearestCentroid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cortorch import InputError, analysis, plot
from cortorch.circuits import SpikingNetwork
from cortorch.data import Recording, Trials
from cortorch.experiments.synchrony import analyze, measures, readout, study
from cortorch.experiments.synchrony.config import AnalyzeConfig
from cortorch.nn import PoissonSource


def test_a_units_response_is_counted_by_hand():
    trials = Trials([100, 200, 300, 400], [140, 240, 340, 420], ["135", "-45", "22.5", "135"])
    unit = analysis.unit_responses({"a": [95, 100, 110, 139, 140, 205, 401, 425]}, trials, before=10, bin_width=10)["a"]
    assert unit.stimuli == ["-45", "22.5", "135"] and unit.preferred == "135"
    assert unit.spike_time.tolist() == [-5, 0, 10, 39, 5, 1] and unit.spike_trial.tolist() == [0, 0, 0, 0, 1, 3]
    assert unit.psth[2].tolist() == [50, 100, 50, 0, 100]  # the last two bins are the first trial's alone
    assert (
        unit.tuning.tolist() == [25, 0, 62.5] and unit.error[2] == stats.sem([75, 50]) and unit.error[:2].isnan().all()
    )
    assert unit.p == pytest.approx(stats.kruskal([25], [0], [75, 50]).pvalue)


def test_the_table_counts_observed_time_only():
    (row,) = analysis.unit_table({"a": [-5, 1, 2, 4, 50, 101, 104]}, observed={"a": [[0, 10], [100, 110]]})
    assert (row["spikes"], row["rate_hz"], row["short_intervals_percent"]) == (5, 250, pytest.approx(100 / 3))
    with pytest.raises(InputError, match="must be in order"):
        analysis.unit_table([[1.0]], observed={"0": [[5, 9], [0, 6]]})


def test_a_networks_activity_with_two_stimuli_is_described_drawn_and_decoded():
    rates = torch.tensor([[150.0, 20, 0], [20, 150, 0]]).repeat(6, 1)
    net = SpikingNetwork({}, {"E": PoissonSource(3)}, [], generator=0, backend="torch", dt=1.0)
    activity, stimuli = net.run(currents=rates[:, None].expand(-1, 200, -1)), [135.0, 45.0] * 6
    units = analysis.unit_responses(activity, stimuli)
    assert {name: unit.preferred for name, unit in units.items()} == {"E 0": "135", "E 1": "45", "E 2": None}
    assert units["E 0"].p < 0.01 and units["E 2"].p == 1
    assert sum(len(unit.spike_time) for unit in units.values()) == len(activity.spikes["E"].time)
    table, window = analysis.unit_table(activity, units), (activity, 3, 0, 200)
    np.testing.assert_allclose([row["rate_hz"] for row in table], analysis.firing_rates(*window))
    np.testing.assert_allclose([row["interval_cv"] for row in table], analysis.interval_cv(*window))
    found = analysis.decode_stimulus(activity, stimuli, shuffles=50, generator=0)
    assert found.confusion.tolist() == [[6, 0], [0, 6]] and found.p < 0.05
    raster, psth, tuning = plot.unit_responses(units).axes[:3]
    assert raster.get_title("left") == "unit E 0" and np.array_equal(
        raster.lines[0].get_xdata(), units["E 0"].spike_time
    )
    assert np.array_equal(raster.lines[0].get_ydata() >= 6, units["E 0"].spike_trial % 2 == 0)
    assert np.array_equal(psth.patches[0].get_data().values, units["E 0"].psth[1])
    assert np.array_equal(tuning.lines[0].get_xydata(), np.stack([[45, 135], units["E 0"].tuning], 1))
    with pytest.raises(InputError, match="each of the run's 12 trials"):
        analysis.unit_responses(activity, [0, 1])
    with pytest.raises(InputError, match="no time outside"):
        analysis.unit_responses(activity, stimuli, before=10)


def test_decoding_is_scikit_learns_nearest_centroid_on_held_out_trials():
    rng, stimuli = np.random.default_rng(0), np.arange(60) % 3
    rates = (rng.normal(size=(8, 3))[:, stimuli] + 2 * rng.normal(size=(8, 60))) * rng.uniform(1, 20, (8, 1))
    confusion, model = np.zeros((3, 3)), make_pipeline(StandardScaler(), NearestCentroid())
    for held in np.arange(60) // 3 % 5 == np.arange(5)[:, None]:
        np.add.at(confusion, (stimuli[held], model.fit(rates.T[~held], stimuli[~held]).predict(rates.T[held])), 1)
    found = analysis.decode_stimulus(rates, stimuli, shuffles=30, generator=0)
    assert found.confusion.tolist() == confusion.tolist() and 0.5 < found.accuracy < 0.9 and found.p == 1 / 31


def test_noise_decodes_at_chance_even_with_many_units_and_a_rare_stimulus():
    rng, stimuli = np.random.default_rng(0), ["common"] * 36 + ["rare"] * 4
    runs = [analysis.decode_stimulus(rng.poisson(3, (30, 40)), stimuli, shuffles=9, generator=0) for _ in range(20)]
    assert np.mean([run.accuracy for run in runs]) == pytest.approx(0.5, abs=0.05)
    assert 0.3 < np.mean([run.p for run in runs]) < 0.7
    assert analysis.decode_stimulus(np.zeros((2, 40)), stimuli, shuffles=3)[:3] == (0.5, 0.5, 1)


def responses_to(rng, loadings, stimuli=40):
    """Units mix a few features of fresh stimuli."""
    return 20 + loadings @ rng.normal(size=(loadings.shape[1], stimuli)) + rng.normal(size=(len(loadings), stimuli)) / 3


def test_tuning_consistency_finds_shared_features_and_not_mere_distance():
    rng, upper = np.random.default_rng(0), np.triu_indices(40, 1)
    options, own = {"resamples": 200, "generator": 0}, rng.normal(size=(40, 3))
    place = np.sort(rng.random(40))
    distance = np.abs(place[:, None] - place)
    first, second = responses_to(rng, own), responses_to(rng, own)
    plain = np.corrcoef(*(np.arctanh(np.corrcoef(x)[upper]) for x in (first, second)))[0, 1]
    assert analysis.tuning_consistency(first, second, **options).r == pytest.approx(plain)
    assert analysis.tuning_consistency(first, second, distance, **options).low > 0.8
    unrelated = analysis.tuning_consistency(first, responses_to(rng, rng.normal(size=(40, 3))), **options)
    assert unrelated.low < 0 < unrelated.high
    near = [responses_to(rng, np.linalg.cholesky(np.exp(-8 * distance)), 100) for _ in range(2)]
    assert analysis.tuning_consistency(*near, **options).low > 0.6
    beyond = analysis.tuning_consistency(*near, distance, **options)
    assert beyond.low < 0 < beyond.high


def test_sparseness_consistency_finds_widths_that_belong_to_the_units():
    rng = np.random.default_rng(0)
    first, second = rng.random((2, 50, 60)) ** rng.uniform(0.3, 8, (50, 1))
    link = analysis.sparseness_consistency(first, second, resamples=200, generator=0)
    assert link.r == pytest.approx(stats.pearsonr(analysis.sparseness(first), analysis.sparseness(second))[0])
    none = analysis.sparseness_consistency(first, rng.permutation(second), resamples=200, generator=0)
    assert link.low > 0.8 and none.low < 0 < none.high


def test_clusters_are_stable_only_if_the_same_units_form_them():
    rng, kinds, options = np.random.default_rng(0), np.eye(3)[np.arange(30) % 3], {"shuffles": 99, "generator": 0}
    first, second = responses_to(rng, kinds), responses_to(rng, kinds, 25)
    found = analysis.cluster_stability(first, second, 3, **options)
    assert (found.value, found.p) == (1, 0.01)
    assert analysis.cluster_stability(first, second, 3, groups=np.arange(30) % 3, **options).p == 1
    assert analysis.cluster_stability(first, rng.permutation(second), 3, **options).p > 0.05


def test_the_sparseness_control_fires_only_if_clusters_differ_in_width():
    rng, options = np.random.default_rng(0), {"shuffles": 99, "generator": 0}
    likes = np.arange(30)[:, None] % 2 == np.arange(40) % 2
    noise = rng.random((30, 40)) / 10
    by_cluster, by_chance = (3.0 * (np.arange(30)[:, None] // step % 2) for step in (1, 2))
    assert analysis.sparseness_control(likes + noise + by_cluster, 2, **options).value == 1
    control = analysis.sparseness_control(likes + noise + by_chance, 2, **options)
    assert control.value == 0.5 and control.p > 0.05


def test_the_link_among_significant_pairs_is_theirs_alone():
    rng = np.random.default_rng(0)
    fisher, noise, draw = rng.normal(size=(3, 50, 50))
    significant, options = np.triu(draw > 1.2, 1), {"resamples": 200, "generator": 0}
    strength = np.exp(np.where(significant, fisher + noise / 3, noise))
    link = analysis.tuning_synchrony_link(strength, np.tanh(fisher / 3), among=significant, **options)
    assert (
        link.r == pytest.approx(stats.pearsonr(fisher[significant], np.log(strength[significant]))[0])
        and link.low > 0.8
    )
    others = analysis.tuning_synchrony_link(strength, np.tanh(fisher / 3), among=~significant, **options)
    assert others.low < 0 < others.high


def test_the_read_out_clusters_each_array_and_can_limit_their_sizes():
    rng, categories, arrays = np.random.default_rng(0), np.arange(60) % 2, np.arange(120) // 60
    noise, kind = rng.normal(size=(120, 60)), np.arange(120) % 2
    tuning = 0.7 * (kind[:, None] == categories) + noise

    def run(x, method="kmeans", **options):
        return analysis.category_readout(x, categories, method, 2, runs=6, generator=0, arrays=arrays, **options)

    whole, eight, one = (run(tuning, max_units=most) for most in (None, 8, 1))
    assert [set(arrays[pool]) for pool in whole.pools[0]] == [{0}, {0}, {1}, {1}]
    assert sorted(np.concatenate(whole.pools[0])) == list(range(120))
    assert {len(pool) for pools in eight.pools for pool in pools} == {8}
    assert whole.accuracy.mean() > 0.95 and eight.accuracy.mean() > 0.85 > one.accuracy.mean()
    assert eight.accuracy.mean() > run(tuning, "random", max_units=8).accuracy.mean() + 0.1
    assert run(noise, max_units=8).accuracy.mean().item() == pytest.approx(0.5, abs=0.12)


def planted(rates, stimuli, categories=None, repeats=8):
    """`rates` (units, stimuli) from 100 to 200 ms, and one spike at 50 ms in every trial."""
    rng, shown = np.random.default_rng(0), np.tile(np.arange(len(stimuli)), repeats)
    onsets = 1000.0 + 400 * np.arange(len(shown))
    evoked = (np.repeat(onsets, rng.poisson(own[shown] / 10)) for own in np.asarray(rates))
    trains = {f"u{i}": np.sort(np.append(t + rng.uniform(100, 200, len(t)), onsets + 50)) for i, t in enumerate(evoked)}
    labels = [None if names is None else np.array(names)[shown] for names in (stimuli, categories)]
    return Recording(trains, Trials(onsets, onsets + 250, *labels))


@pytest.fixture
def analysed(run, monkeypatch):
    """The command's metrics and report for a Recording, without the time that saving the figures takes."""

    def analysed(recording, *flags):
        reports, write = [], analyze.write_report

        def keep(folder, report, config):
            reports.append({picture.name: picture.figure for picture in report.pictures})
            report.pictures.clear()
            write(folder, report, config)

        monkeypatch.setattr(study.Study, "_read", lambda *_, **__: recording)
        monkeypatch.setattr(analyze, "write_report", keep)
        return run("analyze", "planted", "--response-start", 100, "--response-stop", 200, *flags), reports[0]

    return analysed


def test_the_report_has_units_and_decoding_for_two_stimuli_and_takes_the_papers_baseline(analysed, tmp_path):
    recording = planted([[200, 0], [0, 200], [0, 0]], ["135", "45"])
    recording.trains["=late"] = recording.trains.pop("u2")
    metrics, figures = analysed(recording, "--baseline-start", 30, "--baseline-stop", 80)
    assert (metrics["decoding_accuracy"], metrics["units_tuned"]) == (1, 2) and "tuning" in metrics["skipped"]
    assert [text.get_text() for text in figures["decoding"].axes[0].get_xticklabels()] == ["45", "135"]
    assert len(figures["units_1"].axes) == 9
    rows = list(csv.DictReader((tmp_path / "out" / "units.csv").read_text().splitlines()))
    assert [(row["unit"], row["preferred"], row["baseline_hz"]) for row in rows] == [
        ("u0", "135", "20"),
        ("u1", "45", "20"),
        ("'=late", "", "20"),
    ]
    assert float(rows[0]["evoked_hz"]) == pytest.approx(180, rel=0.15)
    assert (float(rows[2]["rate_hz"]), float(rows[2]["interval_cv"])) == (pytest.approx(16 / 6.25), 0)


def test_units_of_separate_sessions_are_decoded_together_and_only_in_their_own_trials(analysed, tmp_path):
    recording = planted([[900, 0, 0], [0, 900, 0]], ["a", "b", "c"])
    for name, (start, stop) in {"u0": (0, 5700), "u1": (5700, 11_000)}.items():
        train = recording.trains[name]
        recording.trains[name], recording.intervals[name] = (
            train[(train >= start) & (train < stop)],
            np.array([[start, stop]], float),
        )
    metrics, figures = analysed(recording, "--units-drawn", 1)
    assert metrics["decoding_accuracy"] == 1 and len(figures["units_1"].axes) == 3
    assert "n-th repeats" in (tmp_path / "out" / "report.html").read_text()
    assert [text.get_text() for text in figures["tuning_matrix"].axes[0].get_yticklabels()] == ["u0", "u1"]


def test_a_count_of_clusters_at_the_limit_is_not_reported(analysed, tmp_path, monkeypatch):
    monkeypatch.setattr("cortorch.experiments.synchrony.groups.MAX_K", 2)
    angles = np.arange(0, 180, 10)
    rates = 300 * np.exp(2 * np.cos(np.radians(2 * (angles - np.arange(0, 180, 15)[:, None]))))
    assert analysed(planted(rates, angles, repeats=1), "--units-drawn", 0)[0]["clusters"] is None
    assert "the largest that was tried" in (tmp_path / "out" / "report.html").read_text()


def test_named_sets_are_compared_in_each_array(analysed, tmp_path, monkeypatch):
    """Array 2 has the same two kinds of unit in both sets. In array 10 the units pair off anew."""
    monkeypatch.setattr("cortorch.experiments.synchrony.groups.MAX_K", 2)
    monkeypatch.setattr(readout, "MAX_K", 2)
    monkeypatch.setattr(readout._Readout, "shuffled", lambda *_: np.nan)
    unit, odd = np.arange(24)[:, None], np.arange(6) % 2
    rates = 50 + 300 * np.hstack([unit % 2 == odd, np.where(unit < 12, unit, unit // 2) % 2 == odd])
    stimuli = [f"{kind} {number}" for kind in ("face", "tool") for number in range(6)]
    (tmp_path / "arrays.csv").write_text("unit,array\n" + "".join(f"u{u},{2 if u < 12 else 10}\n" for u in range(24)))
    flags = ("--first-set", "face *", "--arrays", tmp_path / "arrays.csv", "--units-drawn", 0)
    metrics, figures = analysed(planted(rates, stimuli, ["even", "odd"] * 6), *flags)
    stable, changing = metrics["arrays"].values()
    assert list(metrics["arrays"]) == ["2", "10"] and {"array_1_sets", "array_2_clusters", "readout"} <= set(figures)
    assert stable["tuning_consistency"] > 0.9 and changing["tuning_consistency"] < 0.1
    assert [own["cluster_consistency"]["all units"]["2"]["value"] for own in (stable, changing)] == [1, 0.5]
    assert metrics["readout_at_most_8_units"]["kmeans"] == 1 and "sparseness_control" in stable
    assert figures["confusion"].get_suptitle() == "Read-out from 2 clusters in each array"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--first-set", "x,fase"], "no stimulus or category is called 'fase'"),
        (["--first-set", "x", "--second-set", "c,d,e"], "both have c"),
        (["--first-set", "a,b"], "stimuli in 'a,b' must be at least 3"),
        (["--second-set", "y"], "needs --first-set"),
        (["--baseline-start", 30], "baseline_stop must be above 30"),
        (["--arrays", "few.csv"], "no array for these units: u1"),
        (["--arrays", "twice.csv"], "'u0' is in two arrays"),
    ],
)
def test_sets_arrays_and_baselines_that_cannot_be_meant_are_refused(flags, cause, refused, monkeypatch, tmp_path):
    monkeypatch.setattr(study.Study, "_read", lambda *_, **__: planted(np.ones((2, 6)), list("abcdef"), list("xxxyyy")))
    (tmp_path / "few.csv").write_text("unit,array\nu0,1\n")
    (tmp_path / "twice.csv").write_text("unit,array\nu0,1\nu0,2\nu1,1\n")
    assert cause in refused("analyze", "planted", *flags)


def test_the_report_takes_angles_in_order_and_notes_unequal_trials(analysed, tmp_path, monkeypatch):
    monkeypatch.setattr("cortorch.experiments.synchrony.groups.MAX_K", 2)
    recording = planted(300 * np.eye(6), [0, 30, 60, 90, 120, 150])
    recording.trials.offset[::6] += 100
    tuning = measures.measure_tuning(recording, AnalyzeConfig(response_start=100, response_stop=200))
    assert tuning.stimuli == ["0", "30", "60", "90", "120", "150"] and tuning.rates.argmax(1).tolist() == [*range(6)]
    analysed(recording, "--response-stop", 0, "--units-drawn", 0)
    assert "depends on the stimulus" in (tmp_path / "out" / "report.html").read_text()


def test_a_link_that_chance_explains_is_called_so(analysed, tmp_path, monkeypatch):
    monkeypatch.setattr("cortorch.experiments.synchrony.groups.MAX_K", 2)
    recording = planted(np.tile(300 * np.eye(3) + 5, (8, 1)), list("abc"), repeats=30)
    recording.simulated = True  # or the spike that all share would make them suspect
    metrics, _ = analysed(recording, "--min-spikes", 1, "--surrogates", 20, "--units-drawn", 0)
    assert (
        metrics["tuning_link"] > 0.5 and "chance coincidences alone" in (tmp_path / "out" / "report.html").read_text()
    )
