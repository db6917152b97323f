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
from cortorch.analysis._arrays import Data, as_double

_DISTANCE_BINS, _PAIRS_PER_BIN, _LEAST_PAIRS = 8, 100, 5


class _Pairs(NamedTuple):
    size: int
    first: np.ndarray
    second: np.ndarray
    log_strength: np.ndarray
    tuning: np.ndarray  #: Fisher-transformed
    distance: np.ndarray


def _pairs(owner: str, strength: Data, tuning: Data, distance: Data | None) -> _Pairs:
    y = as_double(owner, "strength", strength, ("units", "units")).numpy()
    if y.shape[0] != y.shape[1]:
        raise check.fail(owner, f"strength must be square, got shape {y.shape}.")
    r = as_double(owner, "tuning", tuning, y.shape).numpy()
    d = np.zeros_like(y) if distance is None else as_double(owner, "distance", distance, y.shape).numpy()
    at = np.nonzero(np.triu(y > 0, 1))
    if len(at[0]) < 4 * _LEAST_PAIRS:
        raise check.fail(owner, f"it needs {4 * _LEAST_PAIRS} pairs with a strength above 0, and has {len(at[0])}.")
    return _Pairs(len(y), at[0], at[1], np.log(y[at]), np.arctanh(np.clip(r[at], -0.999, 0.999)), d[at])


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


class TuningLink(NamedTuple):
    """A correlation over pairs, with 95% limits from resampling cells."""

    r: float
    low: float
    high: float


def tuning_synchrony_link(
    strength: Data, tuning: Data, distance: Data | None = None, *, resamples: int = 1000, generator: Seed = None
) -> TuningLink:
    """The correlation of log strength with Fisher-transformed tuning correlation.

    With a `distance`, pairs are compared only with others about as far apart (up to 50 groups of 20 pairs
    or more), so no dependence on distance, straight or curved, can pass for a link.
    """
    owner, rng = "tuning_synchrony_link", np.random.default_rng(draw_seed(generator))
    pairs = _pairs(owner, strength, tuning, distance)
    levels = np.linspace(0, 1, min(len(pairs.first) // 20, 50) + 1)[1:-1]
    group = np.searchsorted(np.unique(np.quantile(pairs.distance, levels)), pairs.distance)

    def correlate(weight: np.ndarray) -> float:
        def centred(x: np.ndarray) -> np.ndarray:
            return x - (np.bincount(group, weight * x) / np.maximum(np.bincount(group, weight), 1e-300))[group]

        along = centred(pairs.distance)  # and what slope is left inside the groups
        along /= max(np.sqrt(weight @ along**2), 1e-9)
        x, y = (v - along * (weight @ (along * v)) for v in (centred(pairs.tuning), centred(pairs.log_strength)))
        return float(weight @ (x * y) / max(np.sqrt((weight @ x**2) * (weight @ y**2)), 1e-12))

    draws = rng.multinomial(pairs.size, np.full(pairs.size, 1 / pairs.size), check.count(owner, "resamples", resamples))
    low, high = np.quantile(
        [correlate(1.0 * cells[pairs.first] * cells[pairs.second]) for cells in draws], [0.025, 0.975]
    )
    return TuningLink(correlate(np.ones(len(group))), float(low), float(high))
