"""Whole papers and real data sets. The docs have these runs with more seeds."""

import numpy as np
import pytest
import torch

from cortorch.experiments.layer4.reproduce import SWEEPS
from cortorch.experiments.layer4.train import MEASURES, Layer4Config, Layer4Experiment


def layer4(seeds, **settings):
    runs = [Layer4Experiment(Layer4Config(seed, **settings), torch.device("cpu")) for seed in range(seeds)]
    for experiment in runs:
        experiment.run()
    return np.mean([[result[name] for name in MEASURES] for result in (e.measure() for e in runs)], 0)


@pytest.mark.slow
def test_layer4_at_its_optimum():
    omnipotency, correlation, distance = layer4(5)
    assert 0.45 <= omnipotency <= 0.53 and 0.035 <= correlation <= 0.045 and 4.9 <= distance <= 5.4


@pytest.mark.paper
@pytest.mark.parametrize("sweep", SWEEPS, ids=lambda sweep: sweep.symbol)
def test_layer4_follows_every_row_of_a_table(sweep):
    ours = [
        layer4(5 if value <= 2 else 2, **{sweep.field: value})[0] for value in sweep.values
    ]  # weak inhibition varies most
    assert ours == pytest.approx(sweep.omnipotency, abs=0.05)


@pytest.mark.slow
def test_the_ring_meets_every_criterion_and_can_be_analysed(run, tmp_path):
    metrics = run("reproduce", "ring")
    assert metrics["criteria_met"] == metrics["criteria"] == 10
    run("train", "ring", "--recurrent", "--width", 0.3, "--jitter", 1, "--delay-spread", 3, out="ring")
    found = run("analyze", tmp_path / "ring", "--surrogates", 60, "--units-drawn", 4, out="pairs")
    assert found["tuning_link_beyond_distance_limits"][0] > 0 and found["decoding_accuracy"] > 0.5


@pytest.mark.slow
def test_pathways_follow_their_theory(run):
    metrics = run("reproduce", "pathways", "--seeds", 1, "--test-trials", 5000)
    assert metrics == {"rates_within_limits": 10, "rates_tested": 10, "interfering_pairs": 1}


@pytest.mark.paper
@pytest.mark.parametrize(("views", "unseen"), [(1, 0.12), (5, 0.03)])
def test_the_memory_learns_real_faces(data, run, views, unseen, no_figures):
    metrics = run("train", "memory", "--data", data / "orl_faces", "--train-views", views)
    assert metrics["learning_error"] <= 0.05 and metrics["integrator_agreement"] >= 0.95
    assert metrics["unseen_error"] <= unseen


@pytest.mark.slow
def test_the_memorys_reproduction_compares_both_networks(run):
    settings = run("reproduce", "memory", "--people", 6, "--seeds", 1, "--cycles", 8000)["settings"]
    assert len(settings) == 4 and settings["recurrent"]["learning_error"] <= 0.05


@pytest.mark.paper
@pytest.mark.parametrize("name", ["fashion", "cifar"])
def test_the_front_end_beats_its_controls(request, run, name):
    folder = (
        request.getfixturevalue("fashion") if name == "fashion" else request.getfixturevalue("data") / "cifar10_subset"
    )
    metrics = run("train", "frontend", "--data", folder)
    assert metrics["accuracy"] >= metrics["accuracy_untrained"] + 0.02
    assert metrics["accuracy"] > max(metrics["accuracy_random"], metrics["accuracy_pixels"])
