"""Does tuning explain synchrony beyond distance? Eq. 1 of Lin, Chen and Hung (2014).

Arguments are (units, units) matrices. Only pairs with a strength above 0 count, because it has a logarithm,
so set a pair's strength to 0 to leave it out. Pairs that share a cell are not independent, so all
resampling is of cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cortorch._util import checks as check
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, as_double, as_whole
from cortorch.analysis._links import TuningLink, as_distance, fisher, link_over_pairs

_DISTANCE_BINS, _PAIRS_PER_BIN, _LEAST_PAIRS = 8, 100, 5


class _Pairs(NamedTuple):
    size: int
    first: np.ndarray
    second: np.ndarray
    log_strength: np.ndarray
    tuning: np.ndarray  #: Fisher-transformed
    distance: np.ndarray


def _pairs(owner: str, strength: Data, tuning: Data, distance: Data | None, among: Data | None = None) -> _Pairs:
    y = as_double(owner, "strength", strength, ("units", "units")).numpy()
    if y.shape[0] != y.shape[1]:
        raise check.fail(owner, f"strength must be square, got shape {y.shape}.")
    r = as_double(owner, "tuning", tuning, y.shape)
    check.bounded(owner, "tuning, which is a correlation,", r.round(decimals=5), -1, 1)
    d = as_distance(owner, distance, len(y))
    chosen = True if among is None else as_whole(owner, "among", among, y.shape, 0, 1).bool().numpy()
    at = np.nonzero(np.triu((y > 0) & chosen, 1))
    if len(at[0]) < 4 * _LEAST_PAIRS:
        raise check.fail(owner, f"it needs {4 * _LEAST_PAIRS} pairs with a strength above 0, and has {len(at[0])}.")
    return _Pairs(len(y), at[0], at[1], np.log(y[at]), fisher(r.numpy()[at]), d[at])


class SynchronyModel(NamedTuple):
    """One model of log strength."""

    coefficients: dict[str, float]  #: the mean over splits, for "offset" and each factor
    explained: float  #: the median share of variance explained among the other cells. Below 0, it predicts nothing.


def fit_synchrony_model(
    strength: Data, tuning: Data, distance: Data | None = None, *, splits: int = 200, generator: Seed = None
) -> dict[str, SynchronyModel]:
    """Fit log(strength) = β₀ + β₁ atanh(tuning correlation) + β₂ distance, and each factor alone.

    Each split fits pairs from a random half of the cells and is judged on pairs from the other half.
    Both draw 100 pairs from each of 8 equal ranges of distance, leaving out ranges with fewer than 3.

    Returns:
        The models "tuning", and with a distance, "distance" and "both".
    """
    owner, rng = "fit_synchrony_model", np.random.default_rng(draw_seed(generator))
    pairs = _pairs(owner, strength, tuning, distance)
    factors = {"offset": np.ones_like(pairs.tuning), "tuning": pairs.tuning, "distance": pairs.distance}
    for name in ("tuning", "distance")[: 1 if distance is None else 2]:
        if np.ptp(factors[name]) < 1e-12:
            check.warn(owner, f"{name} is the same for every pair, so its coefficient means nothing.")
    models = {"tuning": ["offset", "tuning"]}
    if distance is not None:
        models |= {"distance": ["offset", "distance"], "both": list(factors)}
    ranges = np.digitize(pairs.distance, np.histogram_bin_edges(pairs.distance, _DISTANCE_BINS)[1:-1])

    def sample(cells: np.ndarray) -> np.ndarray:
        among = np.flatnonzero(cells[pairs.first] & cells[pairs.second])
        groups = [group for k in range(_DISTANCE_BINS) if len(group := among[ranges[among] == k]) >= 3]
        if distance is None or len(groups) < 2:
            return among
        return np.concatenate([rng.choice(group, _PAIRS_PER_BIN, len(group) < _PAIRS_PER_BIN) for group in groups])

    fits: dict[str, list[np.ndarray]] = {name: [] for name in models}
    used = np.union1d(pairs.first, pairs.second)
    for _ in range(check.count(owner, "splits", splits)):
        half = np.isin(np.arange(pairs.size), rng.permutation(used)[: len(used) // 2])
        train, test = sample(half), sample(~half)
        if min(len(set(train)), len(set(test))) < _LEAST_PAIRS or np.ptp(y := pairs.log_strength[test]) == 0:
            continue
        for name, used_factors in models.items():
            x_train, x_test = (np.stack([factors[f][rows] for f in used_factors], 1) for rows in (train, test))
            beta = np.linalg.lstsq(x_train, pairs.log_strength[train], rcond=None)[0]
            fits[name].append(np.append(beta, 1 - np.mean((y - x_test @ beta) ** 2) / y.var()))
    if not fits["tuning"]:
        raise check.fail(owner, f"no split of the {len(used)} cells leaves {_LEAST_PAIRS} pairs in each half.")
    return {
        name: SynchronyModel(
            dict(zip(models[name], np.mean(rows, 0).tolist(), strict=False)), float(np.median(rows, 0)[-1])
        )
        for name, rows in fits.items()
    }


def tuning_synchrony_link(
    strength: Data,
    tuning: Data,
    distance: Data | None = None,
    *,
    resamples: int = 1000,
    generator: Seed = None,
    among: Data | None = None,
) -> TuningLink:
    """The correlation of log strength with Fisher-transformed tuning correlation.

    With a `distance`, pairs are compared only with others about as far apart (up to 50 groups of 20 pairs
    or more), so no dependence on distance, straight or curved, can pass for a link.

    Args:
        among: boolean (units, units), the pairs to take. The significant ones give the paper's r_sig (fig. 4).
    """
    owner = "tuning_synchrony_link"
    pairs = _pairs(owner, strength, tuning, distance, among)
    ends = np.stack([pairs.first, pairs.second])
    return link_over_pairs(owner, pairs.tuning, pairs.log_strength, ends, pairs.distance, resamples, generator)
