"""Trials that differ in a second factor are different stimuli, and no category is made up."""

import numpy as np

from cortorch.data import read_recording


def trials_of(tmp_path, headings, rows):
    (tmp_path / "spikes.csv").write_text("unit,time (s)\n" + "".join(f"1,{t**1.1:.3f}\n" for t in range(20)))
    lines = [f"{onset},0.5,{row}" for onset, row in enumerate(rows * 2, 1)]
    (tmp_path / "trials.csv").write_text("\n".join([f"onset (s),duration (s),{headings}", *lines]))
    return read_recording(tmp_path / "spikes.csv", trials=tmp_path / "trials.csv").trials


def test_a_second_factor_and_blank_trials_are_kept_apart(tmp_path):
    trials = trials_of(tmp_path, "orientation,temporal_frequency,blank_sweep", ["0,1,0", "0,4,0", "90,4,0", "0,1,1"])
    assert trials.stimulus == ["0 1", "0 4", "90 4", "blank"] * 2


def test_directions_get_no_category(tmp_path):
    trials = trials_of(tmp_path, "trial_direction_deg", list(np.arange(0, 360, 90)))
    assert trials.category is None
