"""A trained ring as a recording, so that it can go through the same analysis as an animal's."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch

from cortorch._util.random import as_generator, derive
from cortorch.checkpoint import load
from cortorch.data import Recording, Trials
from cortorch.experiments.config import read_config
from cortorch.experiments.ring.train import PERIOD, REPEATS, RingConfig, drive

_PLACES, _SECTORS, _BLOCKS = 20, 5, 200
_SPACING = 50.0  # µm between neurons: the width of a minicolumn


def record_ring(folder: Path, seed: int) -> Recording:
    """The excitatory neurons, with frozen weights, under 20 places of the stimulus shown 200 times each."""
    config, model = read_config(folder / "config.toml", RingConfig(), "ring"), load(folder)
    model.backend = "auto"
    model.reset()
    generator = as_generator(derive(seed, "order"))
    places = torch.cat([torch.randperm(_PLACES, generator=generator) for _ in range(_BLOCKS)])
    centres = places * config.size // _PLACES
    _, spikes = drive(model, config, centres.repeat_interleave(REPEATS), derive(seed, "spikes"))
    onset = np.arange(len(places)) * PERIOD * REPEATS
    sectors = [f"sector {place * _SECTORS // _PLACES + 1}" for place in places.tolist()]
    trains = {str(unit): spikes.time[spikes.unit == unit].numpy() for unit in range(config.size)}
    notes = [
        f"The ring ran for {onset[-1] / 1000:.0f} s with frozen weights. Its neurons are taken to be {_SPACING:g} "
        "µm apart."
    ]
    if silent := [name for name, train in trains.items() if not len(train)]:
        notes.append(f"Silent units, left out: {', '.join(silent)}.")
    return Recording(
        {name: train for name, train in trains.items() if len(train)},
        Trials(onset, onset + PERIOD * REPEATS, centres.tolist(), sectors),
        {name: (_SPACING * int(name), 0.0) for name in trains},
        circumference=_SPACING * config.size,
        simulated=True,
        notes=notes,
    )
