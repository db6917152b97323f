"""HDF5 files, which are told apart by what they hold: NWB, NIX, or the spikes of a SONATA simulation."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import labels, name_of
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings.nwb import read_nwb
from cortorch.data.recordings.options import Options, time_unit_of
from cortorch.data.recordings.units import by_unit
from cortorch.data.recordings.vendors import read_vendors_file


def _sonata_populations(file: Any) -> dict[str, Any]:
    """The group of each population. The first version of the format has one group, and no name for it."""
    spikes = file.get("spikes")
    groups = {"": spikes, **dict(spikes.items())} if hasattr(spikes, "items") else {}
    groups = {name: own for name, own in groups.items() if hasattr(own, "items") and "timestamps" in own}
    return {name: own for name, own in groups.items() if "node_ids" in own or "gids" in own}


def _sonata(owner: str, populations: dict[str, Any], options: Options) -> Recording:
    recording = Recording({})
    for name, group in populations.items():
        times, nodes = group["timestamps"], group["node_ids" if "node_ids" in group else "gids"]
        check.fits(owner, "its spikes", 64 * times.size)
        unit = time_unit_of(owner, f"time ({name_of(times.attrs.get('units', 'ms'))})", (), options)
        prefix = f"{name}-" if len(populations) > 1 else ""
        trains = by_unit(owner, np.asarray(times), labels(np.asarray(nodes)), unit.ms)
        recording.trains |= {prefix + node: train for node, train in trains.items()}
        recording.summary.append(f"Spikes: {group.name!r} of the SONATA file {owner}, with times in {unit}.")
    return recording


def read_hdf5(path: Path, options: Options, want_trials: bool) -> Recording:
    import h5py

    owner = str(path)
    try:
        with warnings.catch_warnings(action="ignore"), h5py.File(path, "r") as file:
            if name_of(file.attrs.get("format", "")) == "nix":
                return read_vendors_file(path, "nix", options)
            if populations := _sonata_populations(file):
                return _sonata(owner, populations, options)
            if "nwb_version" in file and "nwb_version" not in file.attrs:
                raise check.fail(owner, "this is NWB 1, and only NWB 2 is read. Convert it, or save its spikes as CSV.")
            if "nwb_version" in file.attrs or "units" in file or path.suffix.lower() == ".nwb":
                return read_nwb(owner, file, options, want_trials)
            advice = "Save its spike times and their units with numpy.savez."
            raise check.fail(owner, f"this HDF5 file is not NWB, NIX or SONATA. It has: {listed(file)}. {advice}")
    except (check.InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 has many, and all mean the same to a user
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise check.fail(owner, f"this is not a readable NWB or HDF5 file ({reason}).") from None
