"""How well single trials tell the stimuli apart."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Seed, draw_seed
from cortorch.analysis._arrays import Data, as_double, varies
from cortorch.analysis._stimuli import stimuli_shown, trials_of
from cortorch.analysis.tuning import trial_rates
from cortorch.circuits.activity import Activity


class Decoding(NamedTuple):
    """How well single trials name their stimulus."""

    accuracy: float  #: the mean over stimuli of the share of their trials that are named rightly
    chance: float  #: its mean under shuffled stimuli, which is near one over their number
    p: float  #: the share of the shuffles that do as well
    confusion: Tensor  #: (stimuli, stimuli) trials, shown by decoded. A trial that ties is shared.
    stimuli: list[str]


def _confusion(rates: Tensor, shown: Tensor, fold: Tensor) -> Tensor:
    """Name each trial of `rates` (trials, units) by the nearest mean among the other folds."""
    size = int(shown.max()) + 1
    confusion = rates.new_zeros(size, size)
    for held in fold == fold.unique()[:, None]:
        known, labels = rates[~held], shown[~held]
        scale = torch.where(varies(known, 0), 1 / known.std(0), 0.0)
        means = known.new_zeros(size, known.shape[1]).index_add_(0, labels, known) / labels.bincount()[:, None]
        distance = torch.cdist((rates[held] - known.mean(0)) * scale, (means - known.mean(0)) * scale).square()
        nearest = (distance <= distance.amin(1, keepdim=True) + 1e-9).double()
        confusion.index_add_(0, shown[held], nearest / nearest.sum(1, keepdim=True))
    return confusion


def decode_stimulus(
    rates: Data | Activity, stimuli: Any, *, folds: int = 5, shuffles: int = 200, generator: Seed = None
) -> Decoding:
    """Name each trial after the stimulus whose mean response is nearest, with every unit z-scored.

    Each stimulus's repeats are dealt in turn to the `folds`. A fold is judged by the means and z-scores of the others.

    Args:
        rates: (units, trials), or an Activity, whose rates are then taken over each whole trial.
        stimuli: of each trial. There must be two or more, and each must be shown twice.

    >>> decode_stimulus([[1, 9, 2, 8]], ["a", "b", "a", "b"], generator=0).accuracy
    1.0
    """
    owner = "decode_stimulus"
    if isinstance(rates, Activity):
        trials = trials_of(owner, rates, stimuli)
        rates = trial_rates(rates, trials.onset, trials.offset)
    names, places = stimuli_shown(owner, stimuli)
    x = as_double(owner, "rates", rates)
    x = x[..., 0] if x.ndim == 3 and x.shape[2] == 1 else x  # as `trial_rates` gives them
    check.shape(owner, "rates", x, ("units", len(places)))
    repeats = np.bincount(places)
    check.count(owner, "the number of stimuli", len(names), 2)
    if repeats.min() < 2:
        raise check.fail(owner, f"each stimulus must be shown twice, and {names[repeats.argmin()]!r} is shown once.")
    order = np.argsort(places, kind="stable")
    x, shown = x.T[order], torch.from_numpy(places[order])
    fold = (torch.arange(len(shown)) - torch.searchsorted(shown, shown)) % check.count(owner, "folds", folds, 2)

    def accuracy(confusion: Tensor) -> float:
        return float((confusion.diagonal() / confusion.sum(1)).mean())

    rng, confusion = np.random.default_rng(draw_seed(generator)), _confusion(x, shown, fold)
    orders = (rng.permutation(len(x)) for _ in range(check.count(owner, "shuffles", shuffles)))
    null = np.array([accuracy(_confusion(x[order], shown, fold)) for order in orders])
    p = (1 + (null >= accuracy(confusion) - 1e-9).sum()) / (1 + shuffles)
    return Decoding(accuracy(confusion), float(null.mean()), float(p), confusion, names)
