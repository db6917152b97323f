"""Tuning to stimuli (Lin, Chen and Hung 2014). Units are on the first axis, and rates are in Hz."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import Data, as_double, centred, codes, standardise, varies
from cortorch.analysis._times import TICKS_PER_MS, as_ms, as_trains, to_ticks
from cortorch.circuits.activity import Activity


def trial_rates(trains: Any, starts: Data, stops: Data, bins: int = 1) -> Tensor:
    """Rates (units, trials, bins) in equal bins from each of `starts` up to each of `stops`, in ms.

    The trials of an Activity lie one after another, each as long as the run.

    >>> trial_rates([[5.0, 100.0]], [0, 100], [100, 200]).flatten().tolist()
    [10.0, 10.0]
    """
    first = as_ms("trial_rates", "starts", starts, ("trials",)).numpy()
    last = to_ticks(as_ms("trial_rates", "stops", stops, first.shape))
    length = (last - to_ticks(first)) / TICKS_PER_MS
    if (length <= 0).any():
        raise check.fail("trial_rates", "each window must stop after it starts.")
    if isinstance(trains, Activity) and ((first < 0) | (last > to_ticks(end := trains.trials * trains.duration))).any():
        raise check.fail("trial_rates", f"each window must lie within the run, from 0 to {end:g} ms.")
    edges = to_ticks(first[:, None] + length[:, None] * np.linspace(0, 1, check.count("trial_rates", "bins", bins) + 1))
    counts = np.stack([np.diff(np.searchsorted(train, edges)) for train in as_trains("trial_rates", trains)])
    return torch.from_numpy(counts * (1000 * bins / length[:, None]))


def _repeats(owner: str, rates: Data, stimuli: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """The rates, and which stimulus (stimuli, trials) each trial showed."""
    x = as_double(owner, "rates", rates)
    shown = torch.from_numpy(codes(owner, "stimuli", stimuli))
    check.shape(owner, "rates", x, ("units", len(shown), *x.shape[2:]))
    return x, torch.nn.functional.one_hot(shown).T.double()


def _mean(rates: Tensor, chosen: Tensor) -> Tensor:
    return torch.einsum("ut...,st->us...", rates, chosen / chosen.sum(1, keepdim=True).clamp(min=1))


def tuning_curves(rates: Data, stimuli: Sequence[Any], baseline: Data | None = None) -> Tensor:
    """The mean of `rates` (units, trials, ...) for each of the sorted distinct `stimuli`.

    A stimulus with several factors is a tuple, or a row of a table. Words are sorted as words, so "135" is before "45".
    The mean of each unit's `baseline` (units, ...) is taken away: one number a unit, not one a stimulus.

    >>> tuning_curves([[1, 5, 3]], ["a", "b", "a"], baseline=[[0, 2]]).tolist()
    [[1.0, 4.0]]
    """
    x, shown = _repeats("tuning_curves", rates, stimuli)
    curves = _mean(x, shown)
    is_tuned = varies(x, 1) & varies(curves, 1)  # rounding must not pass for tuning
    curves = torch.where(is_tuned[:, None], curves, curves[:, :1])
    if baseline is None:
        return curves
    rest = as_double("tuning_curves", "baseline", baseline)
    check.shape("tuning_curves", "baseline", rest, (len(curves), *rest.shape[1:]))
    return curves - rest.reshape(len(curves), -1).mean(1).view(-1, *[1] * (curves.ndim - 1))


def z_scores(tuning: Data) -> Tensor:
    """`tuning` (units, stimuli) with mean 0 and standard deviation 1 across stimuli. A flat curve gives zeros."""
    x = as_double("z_scores", "tuning", tuning, ("units", "stimuli"))
    return standardise(x, 1) * x.shape[1] ** 0.5


def temporal_pca(tuning: Data) -> Tensor:
    """Each unit's `tuning` (units, stimuli, bins) along its first component over time, signed to rise with the rate."""
    x = centred(as_double("temporal_pca", "tuning", tuning, ("units", "stimuli", "bins")), 1)
    axis = torch.linalg.svd(x, full_matrices=False).Vh[:, 0]
    return torch.einsum("usb,ub->us", x, axis * torch.where(axis.sum(1, keepdim=True) < 0, -1, 1))


def reliability(rates: Data, stimuli: Sequence[Any]) -> Tensor:
    """For each unit of `rates` (units, trials), the correlation of its tuning on even and on odd repeats.

    A positive one is corrected to the full number of repeats by the Spearman-Brown formula, 2r / (1 + r).
    """
    x, shown = _repeats("reliability", rates, stimuli)
    check.shape("reliability", "rates", x, ("units", "trials"))
    shown = shown[shown.sum(1) >= 2]
    if len(shown) < 3:
        raise check.fail("reliability", "it needs three stimuli that were each shown twice.")
    odd = shown * (shown.cumsum(1) % 2)
    r = (standardise(_mean(x, odd), 1) * standardise(_mean(x, shown - odd), 1)).sum(1)
    return torch.where(r > 0, 2 * r / (1 + r), r)


def sparseness(tuning: Data) -> Tensor:
    """(1 − mean² / mean square) / (1 − 1/n) of rates (units, stimuli): 0 if all are alike, 1 for one stimulus only.

    A silent unit has 0.

    >>> sparseness([[1, 1, 1], [0, 6, 0]]).round(decimals=9).tolist()
    [0.0, 1.0]
    """
    x = as_double("sparseness", "tuning", tuning, ("units", "stimuli"))
    check.bounded("sparseness", "tuning (rates, before any baseline is taken away)", x, 0)
    check.count("sparseness", "the number of stimuli", x.shape[1], 2)
    power = x.square().mean(1)
    return torch.where(power > 0, (1 - x.mean(1).square() / power) / (1 - 1 / x.shape[1]), 0.0).clamp(0, 1)


def tuning_correlation(tuning: Data) -> Tensor:
    """Pearson's r (units, units) between the curves `tuning` (units, stimuli). A flat curve gives 0."""
    scores = standardise(as_double("tuning_correlation", "tuning", tuning, ("units", "stimuli")), 1)
    if scores.shape[1] < 3:
        check.warn("tuning_correlation", "with fewer than 3 stimuli, r can only be −1, 0 or 1.")
    return (scores @ scores.T).clamp(-1, 1)
