"""Section II of the ring, with learning, beside Brian2: the same spikes, and the time. Also memory at scale.

Brian2 needs an older NumPy, so it gets an environment of its own:

    python3 -m venv .venv-brian && .venv-brian/bin/pip install brian2==2.9.0 "numpy==2.2.*" setuptools
    python benchmarks/ring.py --brian .venv-brian/bin/python

With --device cuda the peer is eager PyTorch on the same GPU.
"""

from __future__ import annotations

import copy
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from _measure import arguments, peak_gb, race, seconds, show

from cortorch.data import ring_inputs
from cortorch.functional import Spikes, to_dense
from cortorch.models import SynfireRing

RUNS = ((100, 60_000.0), (1000, 10_000.0))  # sizes and ms: the whole of the paper's training, and ten times its ring
LARGE = """
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.nn import DelaySTDPSynapse
N = 100_000
post = torch.arange(N, dtype=torch.int32).repeat_interleave(100)
indices = torch.stack([post, torch.randint(N, (100 * N,), dtype=torch.int32)])
inner = DelaySTDPSynapse(N, N, 5 * torch.rand(100 * N), w_max=0.01, indices=indices)
outer = DelaySTDPSynapse(N, N, weight=1.5, indices=torch.arange(N).expand(2, N), plastic=False)
net = SpikingNetwork({"x": N}, {"a": N}, [Projection("x", "a", outer), Projection("a", "a", inner)])
spikes = net.run(cortorch.data.poisson_spikes(torch.full((N,), 10.0), 500), 500).spikes["a"]
assert len(spikes.time) > N
"""


def stimulus(size: int, duration: float) -> dict[str, Spikes]:
    centres = torch.randint(size, (round(duration / 100),)).repeat_interleave(4)
    return ring_inputs(centres, size, width=size // 4)


def in_brian(
    python: str, ring: SynfireRing, inputs: dict[str, Spikes], size: int, duration: float
) -> dict[str, np.ndarray]:
    first = {
        "excitatory": 0,
        "inhibitory": size,
        "stimulus": 0,
        "background_excitatory": size,
        "background_inhibitory": 2 * size,
    }
    groups: dict[str, list[torch.Tensor]] = {"plastic": [], "background": [], "feedback": []}
    for link in ring.projections:
        synapse, (source,) = link.synapse, link.source
        kind = "plastic" if synapse.plastic else "feedback" if source == "inhibitory" else "background"
        columns = (
            synapse.pre + first[source],
            synapse.post + first[link.target],
            synapse.lags.double() * 0.1,
            synapse.weight,
        )
        groups[kind].append(torch.stack([column.double() for column in columns]))
    time = torch.cat([spikes.time for spikes in inputs.values()])
    unit = torch.cat([spikes.unit + first[name] for name, spikes in inputs.items()])
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "network.npz"), time=time, unit=unit, **{k: torch.cat(v, 1) for k, v in groups.items()})
        Path(folder, "network.json").write_text(
            json.dumps({"neurons": size * 3 // 2, "inputs": size * 5 // 2, "duration": duration})
        )
        subprocess.run([python, Path(__file__).with_name("_brian_ring.py"), folder], check=True)
        return dict(np.load(Path(folder, "brian.npz")))


def beside_brian(python: str, size: int, duration: float) -> None:
    ring, inputs = SynfireRing(size, dtype=torch.float64, backend="numba"), stimulus(size, duration)
    theirs, copies = in_brian(python, ring, inputs, size, duration), [copy.deepcopy(ring) for _ in range(9)]
    for net in copies:
        net.run(duration=0)  # sorts the synapses, which Brian2 too does before its timed loop
    spikes = ring.run(inputs, duration).spikes
    ours = {
        (round(time * 10), unit + size * (name == "inhibitory"))
        for name, found in spikes.items()
        for time, unit in zip(found.time.tolist(), found.unit.tolist(), strict=True)
    }
    different = ours ^ set(zip(theirs["step"].astype(int).tolist(), theirs["unit"].tolist(), strict=True))
    weight = torch.cat([link.synapse.weight for link in ring.projections if link.synapse.plastic]).numpy()
    print(
        f"size {size}, {duration / 1000:g} s: {len(ours):,} spikes, of which {len(different)} differ; weights within "
        f"{np.abs(weight - theirs['weight']).max():.0e}"
    )
    time = min(seconds(lambda net=net: net.run(inputs, duration)) for net in copies)  # the best of 9, for both
    show("  cortorch, for a simulated second, input checks included", 1e6 * time / duration, "ms")
    show("  Brian2 standalone's loop, over that", float(theirs["seconds"]) / time, "x")
    if different:
        raise SystemExit("The spikes are not the same.")


options = arguments(__doc__, brian=".venv-brian/bin/python")
torch.set_num_threads(1)
if options.device == "cpu":
    for size, duration in RUNS:
        beside_brian(options.brian, size, duration)
    show("100,000 neurons with 100 plastic synapses each", peak_gb(LARGE), "GB")
else:
    rings = {name: SynfireRing(backend=name, device=options.device, generator=0) for name in ("triton", "torch")}
    sizes = rings["torch"].inputs
    dense = {
        name: to_dense(s, sizes[name], 100).to(options.device).expand(128, -1, -1)
        for name, s in stimulus(100, 100).items()
    }
    times = race({name: lambda ring=ring: ring(dense) for name, ring in rings.items()}, 3)
    show("128 trials of 100 ms", 1000 * times["triton"], "ms")
    show("  eager PyTorch, over that", times["torch"] / times["triton"], "x")
