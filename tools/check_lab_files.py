"""Hold the readers against files that the field's own libraries write. It needs an environment of its own:

    python -m venv peers && peers/bin/pip install . "spikeinterface<0.105" phylib neuroconv
    peers/bin/python tools/check_lab_files.py

SpikeInterface makes a recording with known units, and exports it to Phy, sparse and dense. NeuroConv writes it as NWB.
"""

from __future__ import annotations

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pynwb
import spikeinterface.core as core
import spikeinterface.postprocessing  # noqa: F401 (it adds the analyzer's extensions)
from neuroconv.tools.spikeinterface import add_sorting_analyzer_to_nwbfile
from phylib.io.model import load_model
from spikeinterface.exporters import export_to_phy

from cortorch.data import Recording, read_recording

core.set_global_job_kwargs(progress_bar=False)
signal, sorting = core.generate_ground_truth_recording([10.0], num_channels=32, num_units=12, seed=0)
sorting.set_property("quality", ["good"] * 11 + ["noise"])
trains = [1000 * sorting.get_unit_spike_train(unit, return_times=True) for unit in sorting.unit_ids[:11]]


def analysed(sparse: bool) -> core.SortingAnalyzer:
    analyzer = core.create_sorting_analyzer(sorting, signal, sparse=sparse, radius_um=60)
    analyzer.compute(["random_spikes", "templates", "template_similarity"])
    return analyzer


def compare(name: str, recording: Recording, places: np.ndarray | None) -> None:
    assert len(recording.trains) == len(trains), f"{name}: the unit that is noise must be left out"
    for found, expected in zip(recording.trains.values(), trains, strict=True):
        np.testing.assert_allclose(found, expected, err_msg=name)
    if places is not None:
        np.testing.assert_allclose(
            [recording.positions[unit][:2] for unit in recording.trains], places[:11], err_msg=name
        )
    print(f"{name}: {len(trains)} trains{'' if places is None else ' and positions'} agree")


compare("a sorting", read_recording(sorting), None)
with tempfile.TemporaryDirectory() as scratch:
    for sparse in (True, False):
        analyzer, kind = analysed(sparse), "sparse" if sparse else "dense"
        heights = np.ptp(analyzer.get_extension("templates").get_data(), axis=1)
        places = signal.get_channel_locations()[heights.argmax(1)]
        folder = Path(scratch, kind)
        export_to_phy(
            analyzer,
            folder,
            compute_pc_features=False,
            compute_amplitudes=False,
            additional_properties=["quality"],
            verbose=False,
        )
        compare(f"Phy, {kind}", read_recording(folder), places)
        model = load_model(folder / "params.py")
        shown = [model.channel_positions[model.get_template(unit).best_channel] for unit in range(len(trains))]
        compare(f"Phy, {kind}, against phylib", read_recording(folder), np.array(shown))
        file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
        add_sorting_analyzer_to_nwbfile(analyzer, file, recording=signal)
        with pynwb.NWBHDF5IO(folder / "file.nwb", "w") as io:
            io.write(file)
        compare(f"NeuroConv, {kind}", read_recording(folder / "file.nwb"), places)
