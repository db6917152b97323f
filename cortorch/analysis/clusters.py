"""Clusters of units with like tuning, and what they agree with (Lin, Chen and Hung 2014)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads each of its parts at the first use
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, as_double, as_whole, codes


class Clusters(NamedTuple):
    labels: Tensor  #: (units,)
    bic: dict[int, float]  #: for each k that was tried. The lowest is chosen.


def cluster_tuning(tuning: Data, k: int | None = None, *, max_k: int = 8, generator: Seed = None) -> Clusters:
    """k-means on `tuning` (units, stimuli). With no `k`, the BIC of equal round Gaussians chooses their number.

    It tries up to `max_k`, and up to half the units. If the last is the best, no number has been found, and it warns.
    A curve of zeros, which is a flat one's z-scores, has no part in the fit, and gets the nearest cluster's label.
    """
    from sklearn.cluster import KMeans

    x, seed = as_double("cluster_tuning", "tuning", tuning, ("units", "stimuli")).numpy(), draw_seed(generator)
    check.count("cluster_tuning", "k", k or 1, 1, len(x))
    live = x[x.any(1)]
    live = live if len(np.unique(live, axis=0)) >= (k or 2) else x
    live = live[np.lexsort(live.round(9).T)]  # so that the starts do not depend on the order of the units
    units, stimuli = live.shape
    labels, bic = {}, {}
    for size in [k] if k else range(1, max(min(check.count("cluster_tuning", "max_k", max_k), units // 2), 1) + 1):
        with warnings.catch_warnings(action="ignore"):  # about units with the same curve
            fit = KMeans(size, n_init=10, random_state=seed).fit(live)
        members = np.unique(fit.labels_, return_counts=True)[1]
        variance = max(fit.inertia_ / (stimuli * max(units - size, 1)), 1e-12)
        deviance = units * stimuli * np.log(variance) + stimuli * (units - size) - 2 * members @ np.log(members / units)
        labels[size], bic[size] = fit.predict(x), float(deviance + size * (stimuli + 1) * np.log(units))
    best = min(bic, key=bic.__getitem__)
    if not k and best == max(bic):
        advice = "The units may form more clusters, or none. Give k, or a larger max_k."
        check.warn("cluster_tuning", f"the BIC is lowest at k = {best}, the largest that was tried. {advice}")
    return Clusters(torch.from_numpy(labels[best]).long(), bic)


class ShuffleTest(NamedTuple):
    """A measure beside its values under shuffled labels."""

    value: float
    chance: float  #: their mean
    limit: float  #: their 95th percentile
    p: float


def _shuffle_test(
    owner: str, measure: Callable[[np.ndarray], float], labels: np.ndarray, groups: Any, shuffles: int, generator: Seed
) -> ShuffleTest:
    rng = np.random.default_rng(draw_seed(generator))
    group = np.zeros(len(labels), int) if groups is None else codes(owner, "groups", groups, len(labels))
    back = np.argsort(np.argsort(group, kind="stable"))
    orders = (
        np.lexsort([rng.random(len(labels)), group])[back] for _ in range(check.count(owner, "shuffles", shuffles))
    )
    value, null = measure(labels), np.array([measure(labels[order]) for order in orders])
    return ShuffleTest(
        value, float(null.mean()), float(np.quantile(null, 0.95)), float((1 + (null >= value).sum()) / (1 + shuffles))
    )


def cluster_consistency(
    a: Any, b: Any, *, groups: Any = None, shuffles: int = 1000, generator: Seed = None
) -> ShuffleTest:
    """The paper's J: the share of units whose label in `a` and in `b` agrees, under the best relabelling.

    The assignment problem gives it exactly for any k. Shuffles stay within `groups`, such as penetrations.

    >>> cluster_consistency([0, 0, 1, 1], [1, 1, 0, 1]).value
    0.75
    """
    first, second = codes("cluster_consistency", "a", a), codes("cluster_consistency", "b", b)
    if first.shape != second.shape:
        raise check.fail("cluster_consistency", f"the two labellings have {len(first)} and {len(second)} units.")
    size = max(first.max(), second.max()) + 1

    def agreement(labels: np.ndarray) -> float:
        table = np.bincount(first * size + labels, minlength=size**2).reshape(size, size)
        return float(table[scipy.optimize.linear_sum_assignment(table, maximize=True)].sum() / len(first))

    return _shuffle_test("cluster_consistency", agreement, second, groups, shuffles, generator)


def match_probability(
    labels: Any, pairs: Data, *, groups: Any = None, shuffles: int = 200, generator: Seed = None
) -> ShuffleTest:
    """The share of `pairs` (pairs, 2), such as the synchronous ones, whose units have the same label."""
    clusters = codes("match_probability", "labels", labels)
    ends = as_whole("match_probability", "pairs", pairs, ("pairs", 2), 0, len(clusters) - 1)
    check.count("match_probability", "the number of pairs", len(ends))
    first, second = ends.numpy().T
    if (first == second).any():
        raise check.fail("match_probability", f"pairs joins unit {first[first == second][0]} with itself.")
    return _shuffle_test(
        "match_probability", lambda x: float(np.mean(x[first] == x[second])), clusters, groups, shuffles, generator
    )
