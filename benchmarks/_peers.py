"""Handing one of our networks to a peer that runs in an environment of its own."""

from __future__ import annotations

import json
import runpy
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from cortorch.circuits import Network

ROOT = Path(__file__).parent.parent


def paper(name: str) -> dict[str, Any]:
    """The names that an example in examples/papers defines."""
    return runpy.run_path(str(ROOT / "examples" / "papers" / f"{name}.py"))


def in_brian(python: str, net: Network, spec: dict[str, Any], **more: Any) -> dict[str, np.ndarray]:
    """By population the spikes (step, unit) or last rates, and the loop's `seconds`. The C++ is kept in build/."""
    dtype = str(net.projections[0].synapse.weight.dtype).removeprefix("torch.")
    spec = {"dt": net.dt, "dtype": dtype, "threads": 1, "rounds": 3} | spec
    folder = ROOT / "build" / "brian" / f"{spec['model']}-{dtype}-{spec['threads']}"
    folder.mkdir(parents=True, exist_ok=True)
    arrays = {f"{name}.{key}": value[0] for name in net.populations for key, value in net.get_state(name).items()}
    for number, projection in enumerate(net.projections):
        synapse = projection.synapse
        delay = (synapse.lags if synapse.delays.ndim else synapse.lags[:1]).double() * net.dt
        columns = {"pre": synapse.pre, "post": synapse.post, "delay": delay, "weight": synapse.weight.flatten()}
        arrays |= {f"{number}.{name}": values for name, values in columns.items()}
    np.savez(folder / "network.npz", **arrays, **more)
    (folder / "network.json").write_text(json.dumps(spec))
    subprocess.run([python, Path(__file__).with_name("_brian_models.py"), folder], check=True)
    return dict(np.load(folder / "brian.npz"))
