"""Inputs on which an analysis could give a wrong number in silence, by kind of fault."""

import math

import numpy as np
import pytest
import torch

from cortorch import InputError, analysis, plot
from cortorch.circuits import SpikingNetwork
from cortorch.data import Trials
from cortorch.functional import Spikes, to_events
from cortorch.nn import LIF

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE = Spikes(torch.tensor([1.0, 2.5, 4.0]), torch.tensor([0, 1, 1]), torch.tensor([0, 0, 0]))
SQUARE = np.ones((8, 8))


def in_unit_0(times):
    return Spikes(times, torch.zeros(len(times), dtype=torch.long))


@pytest.fixture(scope="module")
def activity():
    """Three trials, of which the last is silent, as is the last neuron."""
    currents = torch.tensor([[40.0, 25, 0], [25, 40, 0], [0, 0, 0]])[:, None].expand(-1, 1000, -1)
    return SpikingNetwork({}, {"cells": LIF(3)}, [], backend="torch").run(currents=currents)


# A count inferred from the spikes


def test_silent_last_trials_count(activity):
    def power(active):
        dense = torch.zeros(4, 1000, 1, dtype=torch.bool)
        dense[active, ::25] = True
        return analysis.rate_spectrum(to_events(dense, dt=1.0), 1, 0, 1000, trials=4).y[40].item()

    assert power([0, 1]) == pytest.approx(power([2, 3])) == pytest.approx(power([0, 1, 2, 3]) / 2)
    spikes = activity.spikes["cells"]
    assert spikes.trial.max() == 1
    assert analysis.firing_rates(activity, 3, 0, 100).sum() == pytest.approx(len(spikes.time) / 0.3)
    assert analysis.psth(activity, 3, 0, 100).y.mean() == pytest.approx(len(spikes.time) / 0.9)


@pytest.mark.parametrize("measure", [analysis.firing_rates, analysis.psth, analysis.rate_spectrum])
def test_a_doubtful_count_of_trials_is_named(measure):
    with pytest.warns(RuntimeWarning, match="show 3 trials.*trials="):
        measure(ONE._replace(trial=torch.tensor([0, 2, 2])), 2, 0, 10)


# Times on an edge


@pytest.mark.parametrize("clock", [0, 3000, 200_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_spike_on_an_edge_counts_in_the_bin_that_starts_there(dtype, clock):
    times = torch.tensor([clock + step / 10 for step in range(1000)], dtype=dtype)
    assert analysis.psth(in_unit_0(times), 1, clock, clock + 100, bin_width=0.1).y.tolist() == [10_000] * 1000
    assert analysis.trial_rates([times], times[:-1], times[1:]).unique().tolist() == [10_000]
    assert analysis.correlograms([times[:1], times], 100, 0.1)[0, 1000:-1].tolist() == [1] * 1000
    assert analysis.interval_cv(in_unit_0(times), 1, clock, clock + 100).item() == 0
    assert analysis.coincidence_histogram(in_unit_0(times), 1, window=0.1).tolist() == [0]


def test_edges_hold_for_products_in_float32_thirds_and_a_calendars_clock():
    assert analysis.psth(in_unit_0(torch.arange(1000) * 0.1), 1, 0, 100, bin_width=np.float32(0.1)).y.std() == 0
    assert analysis.psth(in_unit_0(np.arange(3000) / 30), 1, 0, 100, bin_width=1 / 30).y.std() < 1e-6
    assert analysis.psth(in_unit_0(torch.arange(3000) / 30), 1, 0, 100, bin_width=1 / 30).y.std() < 1e-6
    late = analysis.psth(in_unit_0(1.7e12 + np.arange(1000) / 10), 1, 1.7e12, 1.7e12 + 100, bin_width=0.1)
    assert late.y.tolist() == [10_000] * 1000


def test_times_too_coarse_for_their_bins_are_named():
    with pytest.warns(RuntimeWarning, match="float32.*precision"):
        analysis.correlograms(torch.tensor([[8e6], [8e6 + 1]]))


def test_the_end_of_one_trial_does_not_meet_the_start_of_the_next(activity):
    each = [analysis.correlograms(activity.trains(trial=trial), 30) for trial in range(3)]
    assert analysis.correlograms(activity, 30).equal(sum(each)) and activity.duration == 100
    assert analysis.correlograms(activity.trains(), 30).sum() > sum(each).sum()


# Degenerate curves


@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(0, 180, 5),
        np.linspace(0, 360, 9),
        [0, 20, 45, 80, 100, 125, 160],
        [0, 0, 0, 60, 120],
        [-90, -30, 30],
    ],
)
def test_orientation_tuning_weights_its_angles(angles):
    angles = np.array(angles)
    curves = np.stack(
        [10 + 0 * angles, 0 * angles, angles % 180 == angles[1] % 180, 1 + np.cos(np.radians(2 * angles - 80))]
    )
    preferred, selectivity = analysis.orientation_tuning(curves.T, angles)
    assert preferred[:2].isnan().all() and selectivity[:3].tolist() == pytest.approx([0, 0, 1])
    assert preferred[2].item() == pytest.approx(angles[1] % 180)
    assert (preferred[3].item(), selectivity[3].item()) == pytest.approx((40, 0.5))


def test_very_uneven_angles_are_named_and_a_flat_curve_is_still_flat():
    with pytest.warns(RuntimeWarning, match="angles are so uneven"):
        assert analysis.orientation_tuning(SQUARE[:6], [0, 15, 30, 45, 90, 135]).selectivity.max() == 0


def test_a_direction_that_is_listed_twice_counts_once():
    angles = np.linspace(0, 360, 9)
    rates = np.exp(np.cos(np.radians(angles - 20)))[:, None]
    torch.testing.assert_close(
        analysis.orientation_tuning(rates, angles), analysis.orientation_tuning(rates[:-1], angles[:-1])
    )


def test_rounding_does_not_pass_for_tuning():
    stimuli = np.repeat(np.arange(5), [3, 7, 11, 13, 49])
    flat = np.full((1, len(stimuli), 2), 0.1)
    assert not analysis.z_scores(analysis.tuning_curves(flat[..., 0], stimuli, baseline=[[0.1]])).any()
    assert not analysis.temporal_pca(analysis.tuning_curves(flat, stimuli)).any()
    assert not analysis.ring_covariance(np.tile(np.random.default_rng(0).random(10), (7, 1))).any()


def test_a_pattern_that_points_nowhere_is_a_guess():
    assert [analysis.map_error([[rate] * 20], [centre]) for rate in (0, 7) for centre in (0, 10)] == [5] * 4
    assert analysis.smooth_ring([[4, 0, 0, 0]]).tolist() == [[1] * 4]


def test_ties_share_a_win_and_silence_is_no_win():
    activity = torch.tensor([[0.0, 0, 0], [1, 1, 0], [0, 2, 0], [3, 0, 0]])
    assert analysis.win_shares(activity).tolist() == [0.375, 0.375, 0]
    assert analysis.cluster_accuracy(activity, [5, 5, 6, 5]) == pytest.approx((0 + 0.5 + 1 + 1) / 4)


# A result at the limit of its search


def test_a_result_at_the_end_of_a_search_is_named():
    angles = np.radians(np.arange(0, 360, 20) - np.arange(0, 360, 30)[:, None])
    with pytest.warns(RuntimeWarning, match="k = 6, the largest that was tried"):
        analysis.cluster_tuning(np.cos(angles), generator=0)
    with pytest.warns(RuntimeWarning, match="segment is cut"):
        analysis.rate_spectrum(ONE, 2, 0, 10, segment=20)
    stripes = (torch.arange(32) % 2 * math.pi / 2).expand(32, -1)
    assert math.isnan(analysis.column_spacing(stripes)) and math.isnan(
        analysis.pinwheel_density(math.pi * torch.rand(32, 32))
    )


# Stimuli with several factors


def test_a_stimulus_may_have_several_factors():
    shown, rates = [(90, 4), (0, 15), (90, 4), (0, 4), (135, 4)], [[1, 2, 3, 4, 5]]
    for form in (shown, np.array(shown), torch.tensor(shown), [(angle, f"{hz:02}") for angle, hz in shown]):
        assert analysis.tuning_curves(rates, form).tolist() == [[4, 2, 2, 5]]
    assert analysis.tuning_curves([[1, 3]], [0.3, 0.1 + 0.2]).tolist() == [[2]]
    assert analysis.cluster_consistency(shown, list("abacd"), shuffles=1).value == 1


# One type taken for another, and unchecked input


def test_a_matrix_of_members_need_not_be_boolean():
    members = torch.rand(4, 30) < 0.4
    for form in (members.long(), members.float()):
        assert analysis.pathway_overlaps(form).equal(members.long().matmul(members.long().T).int())


def test_a_unit_is_not_its_own_neighbour():
    assert analysis.neighbour_distance([[0.0], [3.0]], np.ones((2, 2))) == 3


DOUBTED = [
    ("table of time and unit", lambda: analysis.correlograms(np.stack([np.arange(40) / 3, np.arange(40) % 2]))),
    ("table of time and unit", lambda: analysis.correlograms(np.stack([np.arange(40) / 3, np.arange(40) % 2], 1))),
    ("almost no spikes", lambda: analysis.synchrony_test([np.arange(90.0), [1e6]], surrogates=1)),
    ("fewer than 3 stimuli", lambda: analysis.tuning_correlation([[1, 2], [4, 3]])),
    ("no field", lambda: analysis.field_centres([[0, 0]], np.eye(2))),
    ("same for every pair", lambda: analysis.fit_synchrony_model(torch.rand(12, 12), np.ones((12, 12)), splits=1)),
]


@pytest.mark.parametrize(("doubt", "call"), DOUBTED, ids=[doubt for doubt, _ in DOUBTED])
def test_what_is_seldom_meant_is_named(doubt, call):
    with pytest.warns(RuntimeWarning, match=doubt):
        call()


REFUSED = [
    ("Spikes do not say", lambda: analysis.trial_rates(ONE, [0], [10])),
    ("Spikes do not say", lambda: analysis.synchrony_test({"cells": ONE})),
    ("Spikes do not say", lambda: analysis.correlograms(ONE[:2])),
    ("Spikes do not say", lambda: analysis.jitter(ONE)),
    ("got Spikes", lambda: analysis.sparseness(ONE)),
    ("one population's Spikes", lambda: analysis.coincidence_histogram([[1.0], [2.0]], 3)),
    ("booleans", lambda: analysis.correlograms(torch.rand(2, 100) < 0.1)),
    ("counts in bins", lambda: analysis.correlograms((torch.rand(2, 100) < 0.1).float())),
    ("trains is empty", lambda: analysis.trial_rates([], [0], [1])),
    ("must be finite", lambda: analysis.firing_rates(ONE._replace(time=[1, math.nan, 2]), 2, 0, 10)),
    ("whole numbers", lambda: analysis.psth(Spikes(ONE.unit, ONE.time), 5, 0, 10)),
    ("must have shape", lambda: analysis.interval_cv(ONE._replace(unit=[0]), 2, 0, 10)),
    ("bin_width must be at most", lambda: analysis.psth(ONE, 2, 0, 10, bin_width=11)),
    ("must be a cortorch.data.Trials", lambda: analysis.jitter([[1.0]], trials=4)),
    ("stop after it starts", lambda: analysis.synchrony_test([[1.0], [2.0]], observed=[[9, 0]])),
    ("no spike can move", lambda: analysis.synchrony_test([[1.0], [2.0]], window=1)),
    ("masked", lambda: analysis.z_scores(np.ma.masked_equal([[1, 2, -999]], -999))),
    ("complex", lambda: analysis.z_scores(np.array([[1j, 2]]))),
    ("is empty", lambda: analysis.tuning_curves([[1, 2]], ["a", "b"], baseline=[[]])),
    ("no label at index 1", lambda: analysis.tuning_curves([[1, 2]], [0, math.nan])),
    ("list or array of labels", lambda: analysis.tuning_curves([[1, 2]], "ab")),
    ("must be in degrees", lambda: analysis.orientation_tuning(SQUARE, np.arange(8) * np.pi / 8)),
    ("gap of 90", lambda: analysis.orientation_tuning(SQUARE[:3], [0, 45, 90])),
    ("with itself", lambda: analysis.match_probability([0, 1], [[1, 1]])),
    ("whole numbers", lambda: analysis.match_probability([0, 1], [[0.2, 0.9]])),
    ("is a correlation", lambda: analysis.tuning_synchrony_link(SQUARE, 200 * SQUARE)),
    ("distance must be at least 0", lambda: analysis.fit_synchrony_model(SQUARE, SQUARE, -SQUARE)),
    ("no unit responds", lambda: analysis.category_readout(SQUARE, [0, 1] * 4)),
    ("all the same", lambda: analysis.omnipotency(SQUARE[None], [1] * 8)),
    ("at least 0", lambda: analysis.field_sparseness([[1, -1]])),
    ("at least 0", lambda: analysis.ring_selectivity(-np.ones((1, 100)), [0])),
    ("patterns must be at least 2", lambda: analysis.ring_covariance(SQUARE[:1])),
    ("distances", lambda: analysis.neighbour_distance(np.eye(3), [[0, 1, 2], [1, 0, 1], [2, 1, 0]])),
    ("one neuron twice", lambda: analysis.pathway_overlaps(torch.tensor([[3, 3, 4]]))),
    ("whole numbers", lambda: analysis.pathway_overlaps(torch.rand(3, 9))),
    ("must lie in", lambda: analysis.extrapolate_slice(np.eye(2), [[0, 7]], [[0, 0]])),
    ("dense raster", lambda: plot.raster({"": torch.zeros(100, 5)})),
]


@pytest.mark.parametrize(("cause", "call"), REFUSED, ids=[cause for cause, _ in REFUSED])
def test_what_cannot_be_meant_is_refused(cause, call):
    with pytest.raises(InputError, match=cause):
        call()


def test_time_that_a_run_did_not_have_is_refused(activity):
    with pytest.raises(InputError, match="within the run, from 0 to 100 ms"):
        analysis.firing_rates(activity, 3, 0, 200)
    with pytest.raises(InputError, match="within the run, from 0 to 300 ms"):
        analysis.trial_rates(activity, [250], [350])
    with pytest.raises(InputError, match="has 3 neurons"):
        analysis.psth(activity, 2, 0, 100)


def test_a_raster_keeps_trials_apart(activity):
    spikes = activity.spikes["cells"]
    for given in (activity, activity.spikes, spikes):
        (ax,) = plot.raster(given).axes
        rows = ax.lines[0].get_ydata()
        assert "trial" in ax.get_ylabel() and np.array_equal(rows.round(), spikes.trial) and len(set(rows)) == 4
    assert plot.raster(activity).axes[0].get_ylim() == (-0.5, 2.5)
    assert plot.raster({"": ONE}).axes[0].lines[0].get_ydata().tolist() == [0, 1, 1]
    assert plot.traces({"v": torch.rand(3, 5, 2)}).axes[0].get_title() == "the first of 3 trials"


def test_trials_read_short_floats_and_labels_as_the_analyses_do():
    onsets = (100.1 * np.arange(200)).round(1)
    trials = Trials(torch.tensor(onsets).float(), np.float32(onsets + 50), torch.tensor([0.1, 45] * 100))
    unit = analysis.unit_responses([onsets], trials)["0"]
    assert unit.rates.tolist() == [20] * 200 and unit.stimuli == ["0.1", "45.0"]
    assert Trials([0, 1], [1, 2], np.array([[0, 1], [45, 0.5]])).stimulus == ["0 1", "45 0.5"]
    assert len(set(Trials([0, 1], [1, 2], [45, 45.0]).stimulus)) == 1
    with pytest.warns(RuntimeWarning, match="no label at index 1"):
        assert Trials([0, 1], [1, 2], [0, math.nan]).stimulus == ["0", "nan"]
    with pytest.raises(InputError, match="list or array"):
        Trials([0, 1], [1, 2], "ab")
    with pytest.warns(RuntimeWarning, match="precision"):
        Trials(np.float32([1e7]), np.float32([2e7]), ["a"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: analysis.correlograms(50 * np.random.default_rng(0).random((2, 500))), "not in s"),
        (lambda: analysis.trial_rates(np.array([[1.5, 2, 3], [1.5, 0, 0]]), [0], [9]), "padding"),
        (lambda: analysis.orientation_tuning(np.ones((4, 1)), [0, 90, 180, 270]), "two orientations"),
        (lambda: analysis.sparseness_consistency(np.eye(6), np.eye(6), resamples=1), "same throughout"),
        (lambda: analysis.tuning_synchrony_link(SQUARE, 0 * SQUARE, resamples=1), "same throughout"),
        (
            lambda: analysis.unit_responses([[5.0]], Trials(range(20), np.arange(20) + [0.1, 0.9] * 10, [0, 1] * 10)),
            "length depends",
        ),
    ],
)
def test_what_cannot_mean_what_it_seems_to_gets_a_warning(call, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        call()


def test_rasters_names_triangles_and_windows_are_not_mistaken(activity):
    with pytest.raises(InputError, match="dense raster"):
        analysis.trial_rates(np.eye(100, 4), [0], [100])
    with pytest.raises(InputError, match="same name"):
        analysis.unit_table({1: [1.0], "1": [2.0]})
    with pytest.raises(InputError, match="within the run"):
        analysis.unit_responses(activity, Trials([0, 200], [100, 300], [0, 1]), stop=150)
    strength, tuning, distance = np.random.default_rng(0).random((3, 12, 12))
    upper = np.triu(distance)
    links = [analysis.tuning_synchrony_link(strength, tuning, d, resamples=1).r for d in (upper, upper.T)]
    assert links[0] == links[1]
    series = pytest.importorskip("pandas").Series({"a": [1.0], "b": [2.0]})
    assert [row["unit"] for row in analysis.unit_table(series)] == ["a", "b"]


def test_no_lag_is_beyond_max_lag():
    assert analysis.correlograms([[0.0], [6.0]], 5.5).tolist() == [[0] * 11]
    assert analysis.correlograms([[0.0], [0.3]], 0.3, 0.1).tolist() == [[0] * 6 + [1]]


def test_the_rounding_of_float32_is_no_tuning():
    flat = torch.full((1, 8), 0.3)
    flat[0, 1] = flat[0, 1].nextafter(torch.tensor(1.0))
    assert not analysis.z_scores(flat).any()
    assert not analysis.z_scores(analysis.tuning_curves(flat, [0, 1, 2, 0, 1, 2, 0, 1])).any()
    for small_but_real in ([[1e7, 1e7 + 1, 1e7]], [[0.3, 0.3 + 1e-8, 0.3]], torch.tensor([[0.3, 0.30001, 0.3]])):
        assert analysis.z_scores(small_but_real)[0, 1] > 1
