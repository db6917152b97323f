"""How many threads one trial gets, and which neurons each of them has."""

from __future__ import annotations

import numpy as np

from cortorch.kernels.spiking import Circuit
from cortorch.kernels.tracing.graph import POOLS
from cortorch.kernels.tracing.network import Programs

WORTH_A_THREAD = 4000  #: ns of work in a step
LONG_RUN = 40  #: synapses in a bundle, from which its own cost hardly counts
_LINE = 16  # neurons. Shares begin at multiples of this, so that no two threads write to one cache line.


def costs(circuit: Circuit) -> np.ndarray:
    """A guess at each population's ns in a step: one for each neuron, and one for each arrival at 10 Hz."""
    found = np.array([len(group.own) for group in circuit.populations], float)
    for link in circuit.links:
        found[link.target.group] += len(link.part.post) * circuit.dt / 100
    return found


def count_shares(circuit: Circuit, threads: int) -> int:
    """Several trials are spread over the threads instead."""
    return max(min(threads, int(costs(circuit).sum() / WORTH_A_THREAD)), 1) if circuit.trials == 1 else 1


def cut(size: int, fractions: np.ndarray) -> list[int]:
    """Where `size` things are cut at these `fractions`, which rise from 0 to 1."""
    return np.minimum(np.ceil(fractions * size / _LINE) * _LINE, size).astype(int).tolist()


def bounds(circuit: Circuit, programs: Programs, shares: int) -> list[list[int]]:
    """For each group, where each share's neurons begin, and where the last ends.

    Cutting every population evenly balances the work whatever the rates are, but it also cuts every bundle. So where
    bundles are short, the populations are laid end to end instead, and only that line is cut.
    """
    even, work = np.linspace(0, 1, shares + 1), costs(circuit)
    timings = [(link.part, link.part._routes().timing) for link in circuit.links]
    bundles = sum(min(len(part.post), part.in_features * (t.longest - t.shortest + 1)) for part, t in timings)
    short = sum(len(link.part.post) for link in circuit.links) < LONG_RUN * bundles
    found = []
    for number, (group, program) in enumerate(zip(circuit.populations, programs.steps, strict=True)):
        fractions = even
        if program.code.uses(*POOLS):  # it looks at all its neurons, and so stays on one thread
            fractions = (np.arange(shares + 1) > number % shares).astype(float)
        elif short and work[number]:
            fractions = ((even * work.sum() - work[:number].sum()) / work[number]).clip(0, 1)
            fractions[-1] = 1
        found.append([group.own.start + bound for bound in cut(len(group.own), fractions)])
    inputs = circuit.groups[len(found) :]
    return found + [[0] + [group.size] * shares for group in inputs]
