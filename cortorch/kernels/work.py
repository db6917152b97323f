"""Rough times of a circuit's work on one CPU thread and on a large GPU, to choose between the two.

The CPU's are measured. The GPU's are estimates from instruction counts (docs/gpu.md), with the launches added.
"""

from __future__ import annotations

import math
from typing import NamedTuple

_LAUNCH = 5e-6


class Work(NamedTuple):
    """In seconds."""

    cpu: float
    gpu: float

    @property
    def gain(self) -> float:
        return self.cpu / self.gpu


NO_KERNEL = Work(1.0, math.inf)


def settling(stimuli: int, inputs: int, units: int, steps: int) -> Work:
    """One update of a macrocolumn."""
    cpu = 3.5e-11 * stimuli * units * (steps * units + 3 * inputs)
    return Work(3e-4 + cpu, 100 * _LAUNCH + cpu / 50)


def cycle(weights: int, units: int) -> Work:
    """One learning cycle of a column network, by its weights from columns. A large one takes two launches a step."""
    weights += 20 * units  # so many take as long as a unit's own equation
    return Work(2e-5 + 8e-9 * weights, min(2.5e-4 + 3.3e-9 * weights, 260 * _LAUNCH + 1e-10 * weights))


def spiking_step(units: int, synapses: int, trials: int) -> Work:
    """One step of a spiking network, with rates of some 10 Hz."""
    cpu = trials * (1e-9 * units + 3e-12 * synapses)
    return Work(1e-7 + cpu, 3 * _LAUNCH + cpu / 60)
