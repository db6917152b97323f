"""What ``cortorch capacity`` prints."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from cortorch import analysis
from cortorch._util import checks as check
from cortorch.analysis.theory import LAYOUTS
from cortorch.data.overlaps import read_overlaps
from cortorch.functional.pathways import check_probabilities, z_score


@dataclass(frozen=True)
class CapacityConfig:
    neurons: int = 1_000_000
    """N, the neurons in all."""
    pathway_size: int = 1000
    """n, the neurons in one pathway."""
    p: float = 0.5
    """The probability that a member fires when its signal is present."""
    p0: float = 0.4
    """The probability that it fires otherwise."""
    error: float = 0.01
    """The highest rate of misses and of interference to allow."""
    dilution: float = 8.0
    """For the cutoff and distance layouts: one in this many neurons near a centre is a member."""
    exact: bool = False
    """Use exact binomial tails instead of the paper's normal approximation."""
    overlaps: str = ""
    """A CSV of overlaps, with the pathways' sizes on its diagonal. Its pairs are tested for interference."""


def big(log10: float) -> str:
    """A number given by its logarithm."""
    if log10 < 7:
        return f"{math.floor(10**log10 + 1e-9):,}"
    mantissa, _, carry = f"{10 ** (log10 % 1):.1e}".partition("e")
    return f"{mantissa}e+{math.floor(log10) + int(carry)}"


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip() for row in rows]


def _layouts(config: CapacityConfig) -> list[str]:
    n, p, p0 = config.pathway_size, config.p, config.p0
    if check.count("capacity", "neurons", config.neurons) < n:
        raise check.fail("capacity", f"pathway_size ({n:,}) cannot be more than neurons ({config.neurons:,}).")
    check.number("capacity", "dilution", config.dilution, 1)
    overlap = analysis.max_overlap(n, p, p0, config.error, exact=config.exact)
    threshold = analysis.optimal_threshold(n, overlap, p, p0, exact=config.exact)
    miss, interference = analysis.error_rates(n, overlap, p, p0, threshold)
    rows = [["layout", "signals", "phase"]]
    for layout in LAYOUTS:
        if layout.startswith(("cutoff", "distance")) and n * config.dilution > config.neurons:
            rows.append([layout, "-", f"needs {n * config.dilution:,.0f} neurons at this dilution"])
            continue
        found = analysis.capacity(config.neurons, n, overlap, layout, dilution=config.dilution, error=config.error)
        rows.append([layout, big(found.log10_pathways), found.phase])
    return [
        f"{config.neurons:,} neurons in pathways of {n:,}, with p = {p:g} and p0 = {p0:g}.",
        f"For errors below {config.error:g}, two pathways may share {overlap:,} neurons, with the threshold at "
        f"{threshold:.2f}.",
        f"By exact tails that misses {miss:.4g} of signals and lets {interference:.4g} of a neighbour's through.",
        "",
        *_columns(rows),
        "",
        f"The cutoff and distance layouts take one neuron in {config.dilution:g} (--dilution).",
    ]


def _pairs(config: CapacityConfig) -> list[str]:
    matrix, names = read_overlaps(config.overlaps)
    scores, z = analysis.interference_scores(matrix, config.p, config.p0), z_score(config.error)
    rows, clashes = [["pair", "overlap", "score", "verdict"]], []
    for i, j in itertools.combinations(range(len(names)), 2):
        pair, clear = f"({names[i]}, {names[j]})", bool(scores[i, j] > z)
        if config.exact:
            sizes = round((matrix[i, i] + matrix[j, j]) / 2), round(matrix[i, j])
            threshold = analysis.optimal_threshold(*sizes, config.p, config.p0, exact=True)
            clear = max(analysis.error_rates(*sizes, config.p, config.p0, threshold)) < config.error
        rows.append([pair, f"{matrix[i, j]:g}", f"{scores[i, j]:.2f}", "clear" if clear else "interferes"])
        clashes += [pair] * (not clear)
    rule = "by exact tails" if config.exact else f"a score above {z}"
    verdict = f"{len(clashes)} of {len(rows) - 1} pairs interfere at error {config.error:g} (to be clear: {rule})"
    return [*_columns(rows), "", verdict + (f": {', '.join(clashes[:20])}." if clashes else ".")]


def answer(config: CapacityConfig) -> str:
    check_probabilities("capacity", config.p, config.p0)
    return "\n".join(_pairs(config) if config.overlaps else _layouts(config))
