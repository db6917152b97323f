"""How the time to read a recording grows from a million spikes to ten million, and a CSV's beside numpy.loadtxt."""

from __future__ import annotations

import gzip
import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from _measure import arguments, seconds, show

from cortorch.data import read_recording

UNITS, RATE = 300, 30_000


def write(folder: Path, count: int) -> dict[str, Path]:
    rng = np.random.default_rng(0)
    samples, units = np.sort(rng.integers(0, count * RATE // (5 * UNITS), count)), rng.integers(0, UNITS, count)
    times = samples / RATE
    folder.mkdir()
    rows = map("{},{:.5f}\n".format, units.tolist(), times.tolist())
    (folder / "a.csv").write_text("unit,time\n" + "".join(rows))
    (folder / "a.csv.gz").write_bytes(gzip.compress((folder / "a.csv").read_bytes(), 1))
    np.savez(folder / "a.npz", spike_times_s=times, spike_units=units)
    scipy.io.savemat(folder / "a.mat", {"time": times, "unit": 1.0 * units})
    np.save(folder / "spike_times.npy", samples)
    np.save(folder / "spike_clusters.npy", units)
    with h5py.File(folder / "a.nwb", "w") as file:  # the units table alone
        file["units/id"], file["units/spike_times_index"] = np.arange(UNITS), np.bincount(units).cumsum()
        file["units/spike_times"] = times[np.argsort(units, kind="stable")]
    return {"Phy": folder} | {kind: folder / f"a.{kind}" for kind in ("csv", "csv.gz", "npz", "mat", "nwb")}


options = arguments(__doc__, spikes=10**6, rounds=2)
with tempfile.TemporaryDirectory() as scratch:
    usual, large = write(Path(scratch, "usual"), options.spikes), write(Path(scratch, "large"), 10 * options.spikes)
    for kind in usual:
        turns = [
            [seconds(lambda path=files[kind]: read_recording(path, sample_rate=RATE)) for files in (usual, large)]
            for _ in range(options.rounds + 1)
        ]
        small_time, large_time = np.median(turns, 0)
        show(f"{kind}: {options.spikes:,} spikes", small_time, "s")
        show("  ten times as many, over that", large_time / small_time, "x")
        if kind == "csv":
            peer = seconds(lambda: np.loadtxt(usual["csv"], delimiter=",", skiprows=1))
            show("  over numpy.loadtxt, which only parses", small_time / peer, "x")
