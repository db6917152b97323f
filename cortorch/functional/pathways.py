"""The equations of stochastic pathways (Smyrnakis, Papadopouli, Pallagina and Smirnakis).

A pathway has `size` neurons. They fire with probability `p` when its signal is present, and `p0` otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TypeVar

import torch
from torch import Tensor

from cortorch._util import checks as check

X = TypeVar("X", float, Tensor)


def check_probabilities(owner: object, p: float, p0: float) -> None:
    check.number(owner, "p", p, 0, 1)
    check.number(owner, "p0", p0, 0, 1)
    if p <= p0:
        raise check.fail(owner, f"p ({p:g}) must be above p0 ({p0:g}), or a signal adds no firing to detect.")


def z_score(error: float) -> float:
    """The normal deviate with tail `error`, rounded up to two places as the paper's 2.33, 1.65 and 1.29 are."""
    check.number("pathways", "error", error, 1e-300, 0.49)
    return math.ceil(-100 * NormalDist().inv_cdf(error)) / 100


def count_moments(size: X, overlap: X, p: float, p0: float) -> tuple[X, X, X, X]:
    """The mean and spread of a pathway's count under its own signal, and then under an overlapping one."""
    rest = size - overlap
    other_spread = (rest * p0 * (1 - p0) + overlap * p * (1 - p)) ** 0.5
    return size * p, (size * p * (1 - p)) ** 0.5, rest * p0 + overlap * p, other_spread


def balanced_threshold(size: X, overlap: X, p: float, p0: float) -> X:
    """The count that is as many spreads from one mean as from the other (eq. 18).

    A spread of 0 is taken as tiny instead, so that the threshold still lies strictly between the means.
    """
    own, own_spread, other, other_spread = count_moments(size, overlap, p, p0)
    return (own * (other_spread + 1e-4) + other * (own_spread + 1e-4)) / (own_spread + other_spread + 2e-4)


def last_true(holds: Callable[[int], bool], high: int) -> int:
    """The largest of 0 ... `high` for which `holds`, which is true up to a point; -1 if none."""
    low = -1
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if holds(middle) else (low, middle - 1)
    return low


def normal_overlap(owner: object, size: int, p: float, p0: float, error: float) -> int:
    """The largest overlap that keeps both errors below `error`, by the normal approximation (eqs. 12 and 19)."""
    check.count(owner, "pathway_size", size, 1, 1e9)
    check_probabilities(owner, p, p0)
    z = z_score(error)

    def separated(overlap: int) -> bool:
        own, own_spread, other, other_spread = count_moments(float(size), float(overlap), p, p0)
        return own - other > z * (own_spread + other_spread)

    if not separated(0):
        needed = math.floor((z * (math.sqrt(p * (1 - p)) + math.sqrt(p0 * (1 - p0))) / (p - p0)) ** 2) + 1
        raise check.fail(
            owner,
            f"no overlap, not even 0, keeps the error below {error:g} for pathways of {size:,} neurons with "
            f"p = {p:g} and p0 = {p0:g}. Use at least {needed:,} neurons, or allow more error.",
        )
    return last_true(separated, size - 1)


def ball_radius(volume: float, dimensions: int) -> float:
    """The radius of a disc or a sphere that holds `volume` neurons at unit density."""
    return math.sqrt(volume / math.pi) if dimensions == 2 else (3 * volume / (4 * math.pi)) ** (1 / 3)


def shared_fraction(separation: float, dimensions: int) -> float:
    """The share of a disc or sphere inside an equal one `separation` diameters away (eqs. 40 and 51)."""
    s = min(separation, 1.0)
    return 2 / math.pi * (math.acos(s) - s * math.sqrt(1 - s * s)) if dimensions == 2 else (1 + s / 2) * (1 - s) ** 2


def gaussian_width(size: float, dilution: float, dimensions: int) -> float:
    """σ of a Gaussian profile with a peak of 1 / `dilution` that takes `size` neurons at unit density."""
    return (size * dilution) ** (1 / dimensions) / math.sqrt(2 * math.pi)


def closest_spacing(size: float, overlap: float, dilution: float, dimensions: int, gaussian: bool) -> float:
    """How near two centres may come, at unit density, before their pathways share `overlap` neurons on average.

    0 means that they never do: the disordered phase. A Gaussian is never quite apart, so for it an overlap
    of 0 counts as half a neuron.
    """
    most = size / dilution / (2 ** (dimensions / 2) if gaussian else 1)
    if overlap >= most:
        return 0.0
    if gaussian:
        return 2 * gaussian_width(size, dilution, dimensions) * math.sqrt(max(math.log(most / max(overlap, 0.5)), 0))
    steps = 2**50
    separation = last_true(lambda k: most * shared_fraction(k / steps, dimensions) >= overlap, steps) / steps
    return 2 * ball_radius(size * dilution, dimensions) * separation


def packing_density(spacing: float, dimensions: int) -> float:
    """Centres for each neuron in the closest packing (eqs. 22 and 25)."""
    return 2 / (math.sqrt(3) * spacing**2) if dimensions == 2 else math.sqrt(2) / spacing**3


def select_members(present: Tensor, absent: Tensor, shown: Tensor, not_shown: Tensor) -> Tensor:
    """Which neurons belong to each pathway, from their spike counts (pathways, neurons) with and without its signal.

    Neurons whose rise in firing is too large to be chance, among so many, set the scale. A member rises
    by at least half of their mean rise.
    """
    shown, not_shown = shown.clamp(min=1), not_shown.clamp(min=1)
    rise = present / shown - absent / not_shown
    pooled = (present + absent) / (shown + not_shown)
    error = (pooled * (1 - pooled) * (1 / shown + 1 / not_shown)).sqrt()
    clear = rise > error * math.sqrt(2 * math.log(100 * max(present.shape[1], 1)))
    scale = (rise * clear).sum(1, keepdim=True) / clear.sum(1, keepdim=True).clamp(min=1)
    return clear.any(1, keepdim=True) & (rise > torch.maximum(scale / 2, 2 * error))
