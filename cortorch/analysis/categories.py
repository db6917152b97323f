"""Reading a stimulus's category from a few groups of units (Lin, Chen and Hung 2014, fig. 7)."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, as_double, codes, standardise, varies
from cortorch.analysis.clusters import cluster_tuning

METHODS = ("kmeans", "random", "groups", "choristers", "correlated", "soloists", "all")
_TEST_SHARE = 5 / 13  # the paper trains on 8 objects of a category and tests on 5


def _pools(known: np.ndarray, method: str, k: int, groups: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """The units to average for each input of the classifier, chosen from the `known` stimuli alone."""
    units, k = len(known), min(k, len(known))
    if method == "all":
        return list(np.arange(units)[:, None])
    if method == "random":
        return np.array_split(rng.permutation(units), k)
    if method == "groups":
        return [np.flatnonzero(groups == group) for group in rng.permutation(np.unique(groups))[:k]]
    if method in ("correlated", "soloists"):
        scores = standardise(torch.from_numpy(known), 1).numpy()
        ranked = np.argsort(-scores @ scores.sum(0), kind="stable")
        return list(ranked[0 if method == "correlated" else (units - k) // 2 :][:k, None])
    labels = cluster_tuning(known, k, generator=int(rng.integers(2**31))).labels.numpy()
    pools = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return pools if method == "kmeans" else [pool[[np.argmax(known[pool] @ known[pool].mean(0))]] for pool in pools]


class CategoryReadout(NamedTuple):
    accuracy: Tensor  #: (runs,) on the stimuli held out in each run
    confusion: Tensor  #: (categories, categories) counts, true by predicted, in sorted order
    pools: list[list[list[int]]]  #: in each run, the units behind each input
    held_out: Tensor  #: (runs, stimuli)


def category_readout(
    tuning: Data,
    categories: Any,
    method: str = "kmeans",
    k: int = 2,
    *,
    groups: Any = None,
    runs: int = 20,
    generator: Seed = None,
    arrays: Any = None,
    max_units: int | None = None,
) -> CategoryReadout:
    """Classify unseen stimuli with linear one-against-all SVMs on `k` averages of units.

    Each run holds out the same number of stimuli from every category, so chance is one over their number.
    Z-scores, clusters and choristers all come from the other stimuli. A unit that answers those all alike is left out.

    Args:
        tuning: (units, stimuli)
        categories: of each stimulus. Each needs at least two.
        method: "kmeans" clusters; a "random" division; `k` of the `groups` (such as penetrations or depths);
            "choristers", the unit most like each cluster; the units most "correlated" with the rest;
            "soloists", those at the median of that correlation; or "all" units apart.
        arrays: each unit's electrode array. Each array then gives `k` averages of its own, or as many as it can.
        max_units: average at most so many units of each cluster or group, drawn at random. The paper's control has 8.
    """
    from sklearn.svm import LinearSVC

    owner, rng = "category_readout", np.random.default_rng(draw_seed(generator))
    label = codes(owner, "categories", categories)
    x = as_double(owner, "tuning", tuning, ("units", len(label))).numpy()
    check.choice(owner, "method", method, METHODS)
    check.count(owner, "k", k, 1, len(x))
    if method == "groups" and groups is None:
        raise check.fail(owner, "method 'groups' needs `groups`, with one entry for each unit.")
    group = codes(owner, "groups", groups, len(x)) if method == "groups" else np.zeros(len(x), int)
    array = np.zeros(len(x), int) if arrays is None else codes(owner, "arrays", arrays, len(x))
    most = len(x) if max_units is None else check.count(owner, "max_units", max_units)
    classes, fewest = label.max() + 1, np.bincount(label).min()
    if classes < 2 or fewest < 2:
        raise check.fail(owner, "it needs two categories, and two stimuli in every category.")
    tested, runs = max(round(fewest * _TEST_SHARE), 1), check.count(owner, "runs", runs)
    accuracy, confusion, chosen, held_out = (
        [],
        np.zeros((classes, classes), np.int64),
        [],
        np.zeros((runs, len(label)), bool),
    )
    for held in held_out:
        orders = np.stack([rng.permutation(np.flatnonzero(label == c))[:fewest] for c in range(classes)])
        test, train = orders[:, :tested].ravel(), orders[:, tested:].ravel()
        held[test] = True
        known = x[:, ~held]
        if not (tuned := varies(torch.from_numpy(known), 1).numpy()).any():
            raise check.fail(owner, "no unit responds differently to the stimuli that it trains on.")
        z = (x - known.mean(1, keepdims=True)) / np.where(tuned, known.std(1), np.inf)[:, None]
        pools = []
        for units in (np.flatnonzero(tuned & (array == own)) for own in np.unique(array[tuned])):
            pools += [units[pool] for pool in _pools(z[units][:, ~held], method, k, group[units], rng)]
        pools = [pool if len(pool) <= most else np.sort(rng.choice(pool, most, replace=False)) for pool in pools]
        inputs = np.stack([z[pool].mean(0) for pool in pools], 1)
        inputs /= np.maximum(inputs[train].std(0), 1e-9)
        with warnings.catch_warnings(action="ignore"):  # about convergence, on inputs that carry nothing
            predicted = LinearSVC(dual=False).fit(inputs[train], label[train]).predict(inputs[test])
        np.add.at(confusion, (label[test], predicted), 1)
        accuracy.append(np.mean(predicted == label[test]))
        chosen.append([pool.tolist() for pool in pools])
    return CategoryReadout(torch.tensor(accuracy), torch.from_numpy(confusion), chosen, torch.from_numpy(held_out))
