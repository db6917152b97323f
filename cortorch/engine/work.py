"""Rough times of a circuit's work on this process's CPU threads and on a large GPU, to choose between the two.

They are fitted to the times that docs/gpu.md lists for an H100 or H200 and its host.
"""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import torch


class Work(NamedTuple):
    """In seconds."""

    cpu: float
    gpu: float

    @property
    def gain(self) -> float:
        return self.cpu / self.gpu


NO_KERNEL = Work(1.0, math.inf)


def threads() -> int:
    """Those that a run on the CPU would use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(torch.get_num_threads(), cores)


def _shared(seconds: float) -> float:
    """Two threads are 1.6 times as fast as one, and eight are 4 times."""
    return seconds / threads() ** (2 / 3)


def settling(stimuli: int, inputs: int, units: int, steps: int, *, whitened: bool = False) -> Work:
    """One update of a macrocolumn, and of the whitening before it if there is one."""
    alone = 6e-11 * stimuli * (units * (steps * units + 3 * inputs) + 2 * inputs**2 * whitened)
    return Work(3e-4 + _shared(alone), (3.5e-4 if whitened else 2.7e-4) + alone / 180)


def cycle(weights: int, units: int) -> Work:
    """One learning cycle of a column network, by its weights from columns. It takes one thread on the CPU."""
    weights += 20 * units  # so many take as long as a unit's own equation
    in_cache = weights < 250_000
    return Work(2e-5 + (1.9e-8 if in_cache else 3.5e-8) * weights, 3.9e-4 + 1.05e-9 * weights)


def spiking_step(units: int, synapses: int, trials: int) -> Work:
    """One step of a spiking network, with rates of some 10 Hz."""
    in_cache = units < 2000
    alone = trials * (1.4e-9 * units + 5e-12 * synapses) * (0.3 if in_cache else 1)
    if in_cache or trials >= 216:  # one program takes many steps of a trial
        return Work(4e-7 + _shared(alone), 13e-6 + alone / 60)
    return Work(2e-6 + _shared(alone), 5e-6 + 1.3e-9 * (trials * units) ** 0.72 + 2e-14 * trials * synapses)
