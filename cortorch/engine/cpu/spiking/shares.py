"""How many threads one trial gets, and which neurons each of them has."""

from __future__ import annotations

import numpy as np

from cortorch.engine.graph import POOLS
from cortorch.engine.spec import Spec

WORTH_A_THREAD = 4000  #: ns of work in a step
LONG_RUN = 40  #: synapses in a bundle, from which its own cost hardly counts
_LINE = 16  # neurons. Shares begin at multiples of this, so that no two threads write to one cache line.


def costs(spec: Spec) -> np.ndarray:
    """A guess at each population's ns in a step: one for each neuron, and one for each arrival at 10 Hz.

    An on_step takes one for each listed synapse, or for ten of a matrix.
    """
    found = np.array([len(group.own) for group in spec.populations], float)
    for link in spec.links:
        wiring, each = link.synapses.connectivity, 1 if link.synapses.connectivity.layout == "listed" else 0.1
        found[link.target.group] += link.synapses.heard.synapses * spec.dt / 100
        found[link.target.group] += wiring.synapses * each * (link.synapses.equations.couple is not None)
    return found


def count_shares(spec: Spec, threads: int) -> int:
    """Several trials are spread over the threads instead."""
    return max(min(threads, int(costs(spec).sum() / WORTH_A_THREAD)), 1) if spec.trials == 1 else 1


def cut(size: int, fractions: np.ndarray) -> list[int]:
    """Where `size` things are cut at these `fractions`, which rise from 0 to 1."""
    return np.minimum(np.ceil(fractions * size / _LINE) * _LINE, size).astype(int).tolist()


def bounds(spec: Spec, shares: int) -> list[list[int]]:
    """For each group, where each share's neurons begin, and where the last ends.

    Cutting every population evenly balances the work whatever the rates are, but it also cuts every bundle. So where
    bundles are short, the populations are laid end to end instead, and only that line is cut.
    """
    even, work = np.linspace(0, 1, shares + 1), costs(spec)
    wirings = [link.synapses.heard for link in spec.links]
    bundles = sum(min(w.synapses, w.sources * (w.timing.longest - w.timing.shortest + 1)) for w in wirings)
    short = sum(wiring.synapses for wiring in wirings) < LONG_RUN * bundles
    found = []
    for number, (group, program) in enumerate(zip(spec.populations, spec.programs.steps, strict=True)):
        fractions = even
        if program.code.uses(*POOLS):  # it looks at all its neurons, and so stays on one thread
            fractions = (np.arange(shares + 1) > number % shares).astype(float)
        elif short and work[number]:
            fractions = ((even * work.sum() - work[:number].sum()) / work[number]).clip(0, 1)
            fractions[-1] = 1
        found.append([group.own.start + bound for bound in cut(len(group.own), fractions)])
    return found + [[0] + [group.size] * shares for group in spec.inputs]
