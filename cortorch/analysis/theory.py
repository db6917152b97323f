"""How many signals stochastic neurons can carry (Smyrnakis, Papadopouli, Pallagina and Smirnakis).

A pathway has `pathway_size` neurons, which fire with probability `p` when its signal is present and `p0`
otherwise. It is active when *more* than a threshold of them fire. The paper's misprints are corrected.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its parts at the first use

from cortorch._util import checks as check
from cortorch.functional import pathways as theory

LAYOUTS = ("dense2d", "dense3d", "random", "cutoff2d", "cutoff3d", "distance2d", "distance3d")
_LN10 = math.log(10)
_LARGEST_EXACT = 10**7


def _log_choose(n: float, k: float | np.ndarray) -> np.ndarray:
    return -math.log1p(n) - scipy.special.betaln(n - k + 1, k + 1)


def _sizes(owner: str, pathway_size: int, overlap: int = 0, neurons: int | None = None) -> None:
    check.count(owner, "pathway_size", pathway_size, 1, _LARGEST_EXACT)
    check.count(owner, "overlap", overlap, 0, pathway_size)
    if neurons is not None and check.count(owner, "neurons", neurons, 1, 1e15) < pathway_size:
        raise check.fail(owner, f"pathway_size ({pathway_size:,}) cannot be more than neurons ({neurons:,}).")


class DefiniteCode(NamedTuple):
    """A code in which each signal fires its own set of reliable neurons (section 2)."""

    log10_signals: float
    information_loss: float  #: the share of signals spoilt by one dead neuron
    firing_per_bit: float


def definite_code(neurons: int, active: int = 1) -> DefiniteCode:
    """The code that uses every set of `active` out of `neurons`.

    >>> [round(value, 6) for value in definite_code(1024)]
    [3.0103, 0.000977, 0.1]
    """
    check.count("definite_code", "active", active, 1, check.count("definite_code", "neurons", neurons, 2) - 1)
    log = float(_log_choose(neurons, active))
    return DefiniteCode(log / _LN10, active / neurons, active * math.log(2) / log)


def optimal_threshold(pathway_size: int, overlap: int, p: float, p0: float = 0.0, *, exact: bool = False) -> float:
    """The threshold that balances misses against interference: eq. 18, or the best by exact tails.

    >>> round(optimal_threshold(1000, 268, 0.5, 0.4), 2)
    463.13
    """
    _sizes("optimal_threshold", pathway_size, overlap)
    theory.check_probabilities("optimal_threshold", p, p0)
    if not exact:
        return theory.balanced_threshold(float(pathway_size), float(overlap), p, p0)

    def rates(threshold: int) -> ErrorRates:
        return error_rates(pathway_size, overlap, p, p0, threshold)

    below = theory.last_true(lambda k: rates(k).miss <= rates(k).interference, pathway_size)
    return float(min(below, below + 1, key=lambda k: max(rates(k))))


class ErrorRates(NamedTuple):
    """How often a read-out unit is wrong."""

    miss: float  #: silent under its own signal
    interference: float  #: active under the signal of a pathway that overlaps it


def error_rates(
    pathway_size: int, overlap: int, p: float, p0: float = 0.0, threshold: float | None = None
) -> ErrorRates:
    """The exact binomial tails (eqs. 1 and 15), at the threshold of eq. 18 unless one is given.

    >>> [round(rate, 5) for rate in error_rates(1000, 268, 0.5, 0.4)]
    [0.01046, 0.00939]
    """
    balanced = optimal_threshold(pathway_size, overlap, p, p0)
    count = math.floor(balanced if threshold is None else check.number("error_rates", "threshold", threshold))
    shared = np.arange(overlap + 1)
    binomial = scipy.stats.binom
    interference = binomial.pmf(shared, overlap, p) @ binomial.sf(count - shared, pathway_size - overlap, p0)
    return ErrorRates(float(binomial.cdf(count, pathway_size, p)), min(float(interference), 1.0))


def max_overlap(pathway_size: int, p: float, p0: float = 0.0, error: float = 0.01, *, exact: bool = False) -> int:
    """The most neurons that two pathways can share with both error rates below `error`.

    By default it is the paper's normal approximation (eqs. 12 and 19), which can let a rate slightly
    past `error`. With `exact`, the binomial tails decide.

    >>> max_overlap(1000, 0.5, 0.4), max_overlap(1000, 0.06)
    (268, 501)
    """
    if not exact:
        return theory.normal_overlap("max_overlap", pathway_size, p, p0, error)
    _sizes("max_overlap", pathway_size)
    theory.check_probabilities("max_overlap", p, p0)
    theory.z_score(error)
    threshold = theory.last_true(lambda k: scipy.stats.binom.cdf(k, pathway_size, p) < error, pathway_size)
    most = theory.last_true(lambda m: error_rates(pathway_size, m, p, p0, threshold).interference < error, pathway_size)
    if most < 0:
        raise check.fail(
            "max_overlap",
            f"no overlap, not even 0, keeps the error below {error:g} for pathways of {pathway_size:,} neurons with "
            f"p = {p:g} and p0 = {p0:g}. Use larger pathways, or allow more error.",
        )
    return most


def log10_overlap_tail(neurons: int, pathway_size: int, overlap: int, *, asymptotic: bool = False) -> float:
    """log₁₀ of the chance that two random pathways share at least `overlap` neurons.

    It is the hypergeometric tail (eq. 26, corrected). `asymptotic` gives eq. 28, which needs N ≫ n².
    """
    _sizes("log10_overlap_tail", pathway_size, overlap, neurons)
    if asymptotic:
        if neurons < 10 * pathway_size**2:
            raise check.fail("log10_overlap_tail", f"eq. 28 needs at least {10 * pathway_size**2:,} neurons (10 n²).")
        log = 2 * _log_choose(pathway_size, overlap) + math.lgamma(overlap + 1) - overlap * math.log(neurons)
        return float(log) / _LN10
    shared = np.arange(max(overlap, 2 * pathway_size - neurons), pathway_size + 1)
    ways = _log_choose(pathway_size, shared) + _log_choose(neurons - pathway_size, pathway_size - shared)
    return min(float(scipy.special.logsumexp(ways) - _log_choose(neurons, pathway_size)), 0.0) / _LN10


def profile_overlap(
    profile: Callable[[np.ndarray], np.ndarray], distance: float, dimensions: int, reach: float
) -> float:
    """The neurons, at unit density, that two pathways `distance` apart share on average (eqs. 56 and 61, corrected).

    `profile` gives the probability of membership at an array of radii, and is 0 beyond `reach`.
    """
    check.count("profile_overlap", "dimensions", dimensions, 2, 3)
    check.positive("profile_overlap", "reach", reach)
    a = max(check.number("profile_overlap", "distance", distance, 0) / 2, 1e-4 * reach)
    if a >= reach:
        return 0.0
    nodes, weights = scipy.special.roots_legendre(600)
    top = math.acosh(reach / a)
    u, v = (nodes[:, None] + 1) * top / 2, (nodes + 1) * math.pi / 2
    both = profile(a * (np.cosh(u) + np.cos(v))) * profile(a * (np.cosh(u) - np.cos(v)))
    around = 2.0 if dimensions == 2 else 2 * math.pi * a * np.sinh(u) * np.sin(v)
    return float(weights @ (both * a**2 * (np.sinh(u) ** 2 + np.sin(v) ** 2) * around) @ weights) * top * math.pi / 4


class Capacity(NamedTuple):
    """How many pathways fit."""

    log10_pathways: float
    #: "ordered" where centres must keep apart on a lattice; "disordered" where they may lie anywhere
    phase: str


def _log_gaussian_clash(neurons: int, size: int, overlap: int, dilution: float, dimensions: int) -> float:
    """ln of the chance that two Gaussian pathways at random places share `overlap` neurons (eqs. 43 and 58)."""
    width, step = theory.gaussian_width(size, dilution, dimensions), 0.002
    distance = np.arange(step / 2, 12, step)[:, None]  # in widths
    mean = size / dilution / 2 ** (dimensions / 2) * np.exp(-(distance**2) / 4)
    tail = scipy.stats.poisson.logpmf(overlap, mean) + np.log(scipy.special.hyp1f1(1, overlap + 1, mean))
    shell = 2 * math.pi * distance if dimensions == 2 else 4 * math.pi * distance**2
    return min(float(scipy.special.logsumexp(tail, b=shell * step * width**dimensions / neurons)), 0.0)


def capacity(
    neurons: int,
    pathway_size: int,
    overlap: int,
    layout: str = "dense2d",
    *,
    dilution: float = 2.0,
    error: float = 0.01,
) -> Capacity:
    """How many pathways `neurons` can hold if two may share `overlap` neurons. It is never less than one.

    Args:
        layout: as in :class:`cortorch.models.PathwayAssembly`, except the chain.
        dilution: for cut-off layouts :math:`N_n / n`; for distance layouts, one over the Gaussian's peak.
        error: in the disordered phase, the expected number of interfering pairs for each pathway.

    >>> round(10 ** capacity(10**6, 1000, 500).log10_pathways)
    5557
    """
    owner = "capacity"
    _sizes(owner, pathway_size, overlap, neurons)
    check.count(owner, "overlap", overlap, 0, pathway_size - 1)
    check.choice(owner, "layout", layout, LAYOUTS)
    check.number(owner, "dilution", dilution, 1)
    theory.z_score(error)
    phase = "disordered"
    if layout == "random":  # eq. 29
        log = float(np.logaddexp(0, math.log(2 * error) - _LN10 * log10_overlap_tail(neurons, pathway_size, overlap)))
    else:
        dimensions, gaussian = int(layout[-2]), layout.startswith("distance")
        dilution = 1.0 if layout.startswith("dense") else dilution
        spread = pathway_size * dilution
        if spread > neurons:
            raise check.fail(
                owner, f"a {layout} pathway spreads over {spread:,.0f} neurons, and there are {neurons:,}."
            )
        if spacing := theory.closest_spacing(pathway_size, overlap, dilution, dimensions, gaussian):
            log, phase = math.log(neurons * theory.packing_density(spacing, dimensions)), "ordered"
        elif gaussian:
            log = math.log(2 * error) - _log_gaussian_clash(neurons, pathway_size, overlap, dilution, dimensions)
        else:  # eqs. 48 and 53
            r, near = pathway_size / dilution / overlap, min(2**dimensions * spread / neurons, 1.0)
            log = math.log(2 * error / near * math.sqrt(2 * math.pi * overlap)) + overlap * (r - math.log(r) - 1)
    return Capacity(max(min(log, float(_log_choose(neurons, pathway_size))), 0.0) / _LN10, phase)
