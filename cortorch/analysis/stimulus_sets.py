"""Is the structure of tuning the same for other stimuli? Figs. 2C and 5 of Lin, Chen and Hung (2014).

`first` and `second` are the same units' rates (units, stimuli) under two sets of stimuli, such as animate and
inanimate ones. A unit whose curve is flat in either set has nothing to compare, and is left out.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, as_double, codes, varies
from cortorch.analysis._links import (
    TuningLink,
    as_distance,
    fisher,
    link_over_pairs,
    warn_if_constant,
    weighted_r,
    with_limits,
)
from cortorch.analysis.clusters import ShuffleTest, cluster_consistency, cluster_tuning
from cortorch.analysis.tuning import sparseness, tuning_correlation, z_scores

_LEAST_UNITS, _LEAST_STIMULI = 4, 3


def _tuned(owner: str, **sets: Data) -> tuple[list[Tensor], np.ndarray]:
    """Each set's curves for the units that are tuned in all, and which units those are."""
    curves: list[Tensor] = []
    for name, rates in sets.items():
        curves.append(as_double(owner, name, rates, (len(curves[0]) if curves else "units", "stimuli")))
        check.count(owner, f"the number of stimuli in {name}", curves[-1].shape[1], _LEAST_STIMULI)
    tuned = torch.stack([varies(own, 1) for own in curves]).all(0)
    check.count(owner, "the number of units whose curves are not flat", int(tuned.sum()), _LEAST_UNITS)
    return [own[tuned] for own in curves], tuned.numpy()


def tuning_consistency(
    first: Data, second: Data, distance: Data | None = None, *, resamples: int = 1000, generator: Seed = None
) -> TuningLink:
    """Over pairs of units, the correlation between their Fisher-transformed tuning correlations in the two sets.

    With a `distance` (units, units), it is the partial correlation among pairs about as far apart.
    """
    owner = "tuning_consistency"
    curves, tuned = _tuned(owner, first=first, second=second)
    pairs = np.triu_indices(len(curves[0]), 1)
    apart = as_distance(owner, distance, len(tuned))[np.ix_(tuned, tuned)][pairs]
    x, y = (fisher(tuning_correlation(own).numpy()[pairs]) for own in curves)
    return link_over_pairs(owner, x, y, np.stack(pairs), apart, resamples, generator)


def sparseness_consistency(first: Data, second: Data, *, resamples: int = 1000, generator: Seed = None) -> TuningLink:
    """Over units, the correlation between their :func:`sparseness` in the two sets (fig. 2C)."""
    owner = "sparseness_consistency"
    curves, _ = _tuned(owner, first=first, second=second)
    x, y = (sparseness(own).numpy() for own in curves)
    warn_if_constant(owner, x, y)

    def correlate(times: np.ndarray) -> float:
        return weighted_r(x - np.average(x, weights=times), y - np.average(y, weights=times), times)

    return with_limits(owner, correlate, len(x), resamples, generator)


def _agreement(
    owner: str, features: list[Tensor], tuned: np.ndarray, k: int, groups: Any, shuffles: int, generator: Seed
) -> ShuffleTest:
    """J between the `k` clusters of two descriptions of the `tuned` units."""
    check.count(owner, "k", k, 2, int(tuned.sum()))
    seed = draw_seed(generator)
    a, b = (cluster_tuning(own, k, generator=seed).labels for own in features)
    within = None if groups is None else codes(owner, "groups", groups, len(tuned))[tuned]
    return cluster_consistency(a, b, groups=within, shuffles=shuffles, generator=seed)


def cluster_stability(
    first: Data, second: Data, k: int, *, groups: Any = None, shuffles: int = 1000, generator: Seed = None
) -> ShuffleTest:
    """J between `k` clusters of z-scored tuning in one set and in the other (fig. 5).

    :func:`cluster_consistency` explains J and its shuffles.
    """
    curves, tuned = _tuned("cluster_stability", first=first, second=second)
    return _agreement("cluster_stability", [z_scores(own) for own in curves], tuned, k, groups, shuffles, generator)


def sparseness_control(
    rates: Data, k: int, *, groups: Any = None, shuffles: int = 1000, generator: Seed = None
) -> ShuffleTest:
    """J between `k` clusters of z-scored tuning and `k` clusters made by sparseness alone.

    If it is above chance, the clusters of `rates` (units, stimuli) may only sort the units by their width of tuning.
    """
    (curves,), tuned = _tuned("sparseness_control", rates=rates)
    features = [z_scores(curves), sparseness(curves)[:, None]]
    return _agreement("sparseness_control", features, tuned, k, groups, shuffles, generator)
