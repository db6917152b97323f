"""The public analyses, held to what should not matter, and to Elephant and SciPy on real recordings."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from torch.testing import assert_close

from cortorch import analysis
from cortorch.data import Trials, read_recording
from cortorch.functional import Spikes

UNITS, TRIALS, LENGTH = 6, 12, 100.0
STIMULI = [0, 45, 135] * 4
seeds = st.integers(0, 2**31)
# Whole bins. The last is a calendar's.
clocks = st.sampled_from([-5003.0, 7.0, 86_400_000.0, 1_700_000_000_000.0])
few = settings(max_examples=5)


def same(a, b):
    assert_close(a, b, rtol=1e-9, atol=1e-9, equal_nan=True, check_dtype=False)


def random_spikes(rng):
    """On a grid of 0.1 ms, so that many lie on edges."""
    flat = rng.choice(1000 * UNITS * TRIALS, 900, replace=False)
    return Spikes(flat % 1000 / 10, flat // 1000 % UNITS, flat // (1000 * UNITS))


def of_spikes(spikes, size, clock=0.0):
    """Measures with one value for each unit, and measures of the whole population."""
    window = (size, clock + 10.3, clock + 90.3)
    each = [analysis.firing_rates(spikes, *window, trials=TRIALS), analysis.interval_cv(spikes, *window)]
    options = {"bin_width": 0.2, "trials": TRIALS}
    summed = [analysis.psth(spikes, *window, **options).y * size]
    return torch.stack(each), [*summed, analysis.rate_spectrum(spikes, *window, **options).y * size**2]


@given(seeds, clocks)
def test_measures_of_spikes(seed, clock):
    rng = np.random.default_rng(seed)
    spikes, order, units = random_spikes(rng), rng.permutation(900), rng.permutation(UNITS)
    each, whole = of_spikes(spikes, UNITS)
    moved = Spikes(*(field[order] for field in spikes._replace(time=spikes.time + clock)))
    same(analysis.coincidence_histogram(moved, UNITS), analysis.coincidence_histogram(spikes, UNITS))
    moved = Spikes(moved.time, units[moved.unit], rng.permutation(TRIALS)[moved.trial])
    other, others_whole = of_spikes(moved, UNITS + 1, clock)
    same((other[:, units], others_whole), (each, whole))
    assert other[0, -1] == 0 and other[1, -1].isnan()


def by_pair(values, units):
    """(pairs, lags) as (units, units, lags)."""
    first, second = torch.triu_indices(units, units, 1)
    full = values.new_zeros(units, units, values.shape[1])
    full[first, second], full[second, first] = values, values.flip(1)
    return full


def of_trains(trains, clock=0.0):
    onsets = clock + LENGTH * np.arange(TRIALS)
    trials = Trials(onsets, onsets + LENGTH, STIMULI)
    responses = list(analysis.unit_responses(trains, trials, start=10.3, stop=60.1, before=20).values())
    each = [torch.stack([getattr(unit, field) for unit in responses]) for field in ("rates", "psth", "error")]
    each += [analysis.trial_rates(trains, onsets + 0.3, onsets + 90.3, 9), torch.tensor([unit.p for unit in responses])]
    each.append(torch.tensor([list(row.values())[1:] for row in analysis.unit_table(trains)]))
    test = analysis.synchrony_test(trains, trials=trials, surrogates=2, generator=0)
    pairs = [by_pair(values, len(trains)) for values in (analysis.correlograms(trains, 5), test.raw)]
    return each, pairs, analysis.decode_stimulus(each[0], STIMULI, shuffles=1, generator=0).confusion


def random_trains(rng):
    time, unit, trial = random_spikes(rng)
    return [np.sort((time + LENGTH * trial)[unit == own]) for own in range(UNITS)]


@few
@given(seeds, clocks)
def test_measures_of_trains(seed, clock):
    rng = np.random.default_rng(seed)
    trains, units = random_trains(rng), rng.permutation(UNITS)
    each, pairs, confusion = of_trains(trains)
    other = of_trains([[], *(rng.permutation(trains[unit]) + clock for unit in units)], clock)
    same([values[1:] for values in other[0]], [values[units] for values in each])
    same([values[1:, 1:] for values in other[1]], [values[units][:, units] for values in pairs])
    same(other[2], confusion)


@few
@given(seeds, clocks)
def test_surrogates_ignore_the_clock_the_order_of_spikes_and_a_silent_unit(seed, clock):
    rng = np.random.default_rng(seed)
    trains = random_trains(rng)
    moved = [*(rng.permutation(train) + clock for train in trains), []]
    whole = clock - clock % 25  # `jitter` counts its windows from time 0
    jittered = analysis.jitter([np.add(t, whole - clock) for t in moved], generator=0)
    same([t - whole for t in jittered[:-1]], analysis.jitter(trains, generator=0))
    first, second = (analysis.synchrony_test(own, surrogates=9, generator=0) for own in (trains, moved))
    old = second.pairs[:, 1] < UNITS
    same([field[old] for field in second[:5]], list(first[:5]))
    assert not second.significant[~old].any() and not second.strength[~old].any()


def three_kinds(rng):
    """Rates (18 units, 24 stimuli) of units that each like one of three categories."""
    return (6.0 * (np.arange(18)[:, None] % 3 == np.arange(24) % 3) + rng.random((18, 24))) * rng.uniform(1, 3, (18, 1))


def of_tuning(rates):
    shown, halves, once = [0, 1, 2, 3] * 6, (rates[:, :12], rates[:, 12:]), {"generator": 0}
    each = [analysis.z_scores(rates), analysis.sparseness(rates), analysis.reliability(rates, shown)]
    each += [analysis.tuning_curves(rates, shown, rates[:, :2]), analysis.temporal_pca(rates.reshape(-1, 8, 3))]
    each += [*analysis.orientation_tuning(rates.T, 15 * np.arange(24)), analysis.win_shares(rates.T.round())]
    whole = [
        analysis.mean_squared_correlation(rates.T),
        analysis.omnipotency(rates.T[None], [0, 1] * 12),
        analysis.differentiation(rates),
        analysis.field_sparseness(rates),
        analysis.cluster_accuracy(rates.T.round(), shown),
        analysis.tuning_consistency(*halves, resamples=1, **once).r,
        analysis.sparseness_consistency(*halves, resamples=1, **once).r,
        analysis.cluster_stability(*halves, 3, shuffles=1, **once).value,
    ]
    methods = ("kmeans", "correlated", "soloists", "all")
    whole += [analysis.category_readout(rates, np.arange(24) % 3, m, 3, runs=1, **once).confusion for m in methods]
    return each, analysis.tuning_correlation(rates), whole


@few
@given(seeds)
def test_measures_of_tuning(seed):
    rng = np.random.default_rng(seed)
    rates, units = three_kinds(rng), rng.permutation(18)
    each, correlation, whole = of_tuning(rates)
    other = of_tuning(np.vstack([np.zeros(24), rates[units]]))
    same([values[1:] for values in other[0]], [values[units] for values in each])
    same((other[1][1:, 1:], other[2]), (correlation[units][:, units], whole))
    labels = [analysis.cluster_tuning(analysis.z_scores(x), generator=0).labels for x in (rates, rates[units])]
    assert analysis.cluster_consistency(labels[0][units], labels[1], shuffles=1).value == 1


@few
@given(seeds)
def test_measures_of_pairs(seed):
    rng = np.random.default_rng(seed)
    matrices, units = [(m + m.T) / 2 for m in rng.random((3, 20, 20))], rng.permutation(20)
    link = analysis.tuning_synchrony_link(*matrices, resamples=20, generator=0)
    same(analysis.tuning_synchrony_link(*(m[units][:, units] for m in matrices), resamples=1).r, link.r)
    silent = [np.pad(m, (1, 0)) for m in matrices]
    same(analysis.tuning_synchrony_link(*silent, resamples=20, generator=0), link)
    assert analysis.fit_synchrony_model(*silent, splits=3, generator=0) == analysis.fit_synchrony_model(
        *matrices, splits=3, generator=0
    )
    members = torch.from_numpy(matrices[0] > 0.5)
    same(
        analysis.pathway_overlaps(torch.nn.functional.pad(members[:, units], (1, 0))),
        analysis.pathway_overlaps(members),
    )


@few
@given(seeds, st.integers(1, 59))
def test_measures_of_a_ring_ignore_where_it_begins(seed, turn):
    def measures(rates, centres):
        placed = [analysis.ring_selectivity(rates, centres), analysis.map_error(rates, centres)]
        return [*placed, analysis.roughness(rates), analysis.ring_covariance(rates)]

    rng = np.random.default_rng(seed)
    rates, centres = rng.random((4, 60)) * [[1], [1], [1], [0]], rng.integers(60, size=4)
    same(measures(np.roll(rates, turn, 1), (centres + turn) % 60), measures(rates, centres))


RECORDINGS = [
    "pvc3_cat_v1/drifting_bar.npz",
    "pvc3_cat_v1/spont_area17.npz",
    "pvc3_cat_v1/spont_area18.npz",
    "nwb_pynapple/A8604-211122.nwb",
    "kilosort_bombcell",
    "zhang_desimone_it/zhang_desimone_7objects.npz",
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", RECORDINGS)
def test_rates_psths_cvs_and_spectra_are_elephants_and_scipys_on_a_real_recording(data, name):
    statistics, ms = pytest.importorskip("elephant.statistics"), pytest.importorskip("quantities").ms
    import neo

    recording, stop = read_recording(data / name, sample_rate=30_000), 120_000
    trains = [own for train in recording.trains.values() if len(own := train[train < stop]) >= 5][:20]
    spikes = Spikes(np.concatenate(trains), np.repeat(np.arange(len(trains)), list(map(len, trains))))
    window, theirs = (spikes, len(trains), 0, stop), [neo.SpikeTrain(train, stop, "ms") for train in trains]
    assert len(trains) >= 3
    rates = [float(statistics.mean_firing_rate(train).rescale("Hz")) for train in theirs]
    np.testing.assert_allclose(analysis.firing_rates(*window), rates, rtol=1e-9)
    np.testing.assert_allclose(
        analysis.interval_cv(*window), [statistics.cv(statistics.isi(t)) for t in theirs], rtol=1e-6
    )
    rate = statistics.time_histogram(theirs, 2 * ms, output="rate").rescale("Hz").magnitude.ravel()
    np.testing.assert_allclose(analysis.psth(*window, bin_width=2).y, rate, rtol=1e-9)
    ours = analysis.rate_spectrum(*window, bin_width=2, segment=1000)
    np.testing.assert_allclose(torch.stack(ours), signal.welch(rate, 500, nperseg=500), rtol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_a_units_psth_and_tuning_are_elephants_on_the_cats_trials(data):
    statistics, ms = pytest.importorskip("elephant.statistics"), pytest.importorskip("quantities").ms
    import neo

    recording = read_recording(data / RECORDINGS[0])
    train, trials = recording.trains["18"], recording.trials
    unit = analysis.unit_responses(recording, trials, stop=3900, bin_width=100)["18"]
    onsets = trials.onset[np.array(trials.stimulus) == unit.preferred]
    cut = [neo.SpikeTrain(train[(train >= t) & (train < t + 3900)] - t, 3900, "ms") for t in onsets]
    rate = statistics.time_histogram(cut, 100 * ms, output="rate").rescale("Hz").magnitude.ravel()
    np.testing.assert_allclose(unit.psth[unit.stimuli.index(unit.preferred), :39], rate, rtol=1e-9)
    assert unit.tuning.max().item() == pytest.approx(rate.mean())


@few
@given(seeds)
def test_clusters_ignore_a_silent_unit_and_the_order_of_units(seed):
    rng = np.random.default_rng(seed)
    scores, noise, units = analysis.z_scores(three_kinds(rng)), rng.normal(size=(30, 8)), rng.permutation(30)
    found = [analysis.cluster_tuning(x, max_k=4, generator=0).bic for x in (scores, np.r_[scores, np.zeros((1, 24))])]
    same(*found)
    first, second = (analysis.cluster_tuning(x, 4, generator=0).labels for x in (noise, noise[units]))
    same(first[units], second)
