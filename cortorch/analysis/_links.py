"""Correlations over pairs of units. Pairs that share a unit are not independent, so the units are resampled."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cortorch._util import checks as check
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, as_rates

_PAIRS_PER_GROUP, _MOST_GROUPS = 20, 50


class TuningLink(NamedTuple):
    """A correlation, with 95% limits from resampling cells."""

    r: float
    low: float
    high: float


def fisher(r: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(r, -0.999, 0.999))


def as_distance(owner: str, distance: Data | None, units: int) -> np.ndarray:
    """With none, all pairs are equally far apart."""
    shape = (units, units)
    apart = np.zeros(shape) if distance is None else as_rates(owner, "distance", distance, shape).numpy()
    return apart if np.triu(apart, 1).any() else apart.T  # one triangle will do


def warn_if_constant(owner: str, *measures: np.ndarray) -> None:
    if min(map(np.ptp, measures)) < 1e-12:
        check.warn(owner, "one of the two measures is the same throughout, so r and its limits mean nothing.")


def weighted_r(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
    """Pearson's r of values that are already centred. It is 0 if either is constant."""
    return float(weight @ (x * y) / max(np.sqrt((weight @ x**2) * (weight @ y**2)), 1e-12))


def with_limits(
    owner: str, correlate: Callable[[np.ndarray], float], units: int, resamples: int, generator: Seed
) -> TuningLink:
    """`correlate` takes how often each unit is drawn."""
    rng = np.random.default_rng(draw_seed(generator))
    draws = rng.multinomial(units, np.full(units, 1 / units), check.count(owner, "resamples", resamples))
    low, high = np.quantile([correlate(1.0 * times) for times in draws], [0.025, 0.975])
    return TuningLink(correlate(np.ones(units)), float(low), float(high))


def link_over_pairs(
    owner: str, x: np.ndarray, y: np.ndarray, ends: np.ndarray, distance: np.ndarray, resamples: int, generator: Seed
) -> TuningLink:
    """The partial correlation of `x` and `y` (pairs,) at equal `distance`. `ends` (2, pairs) are the pairs' units."""
    warn_if_constant(owner, x, y)
    units, places = np.unique(ends, return_inverse=True)
    first, second = places.reshape(2, -1)
    levels = np.linspace(0, 1, min(len(x) // _PAIRS_PER_GROUP, _MOST_GROUPS) + 1)[1:-1]
    group = np.searchsorted(np.unique(np.quantile(distance, levels)), distance)

    def correlate(times: np.ndarray) -> float:
        weight = times[first] * times[second]

        def centred(values: np.ndarray) -> np.ndarray:
            means = np.bincount(group, weight * values) / np.maximum(np.bincount(group, weight), 1e-300)
            return values - means[group]

        along = centred(distance)  # and what slope is left inside the groups
        along /= max(np.sqrt(weight @ along**2), 1e-9)
        x_left, y_left = (v - along * (weight @ (along * v)) for v in (centred(x), centred(y)))
        return weighted_r(x_left, y_left, weight)

    return with_limits(owner, correlate, len(units), resamples, generator)
