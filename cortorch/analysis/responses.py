"""Measures on the responses and weights of any layer (Gong 2008, chapter 2)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import Data, as_double, standardise


def omnipotency(responses: Data, classes: Data) -> float:
    """How well a Hebbian read-out recovers hidden functions from a layer, from 0 to 1.

    The read-out weights each unit by its correlation with the class. The score is the squared correlation
    of that sum with the class, averaged over functions. One function varies by about 0.10, so use 1,000.

    Args:
        responses: (functions, stimuli, units), to :meth:`cortorch.data.Skin.hidden_functions`.
        classes: (stimuli,)

    >>> round(omnipotency([[[0.0], [0.0], [1.0], [1.0]]], [0, 0, 1, 1]), 6)
    1.0
    """
    rates = as_double("omnipotency", "responses", responses, ("functions", "stimuli", "units"))
    target = standardise(as_double("omnipotency", "classes", classes, (rates.shape[1],)), 0)
    weights = torch.einsum("fsu,s->fu", standardise(rates, 1), target)
    weights[weights.abs() < 1e-5] = 0  # rounding, in a layer that hides the function exactly
    read_out = torch.einsum("fsu,fu->fs", rates, weights)
    return float((standardise(read_out, 1) @ target).square().mean())


def pair_correlations(responses: Data) -> Tensor:
    """Pearson's r for each pair i < j of the units in `responses` (stimuli, units). A constant unit gives 0.

    >>> pair_correlations([[0, 0, 1], [1, 2, 0]]).round()
    tensor([ 1., -1., -1.], dtype=torch.float64)
    """
    rates = as_double("pair_correlations", "responses", responses, ("stimuli", "units"))
    if min(rates.shape) < 2:
        raise check.fail("pair_correlations", f"it needs two stimuli and two units, got shape {tuple(rates.shape)}.")
    scores = standardise(rates, 0)
    first, second = torch.triu_indices(rates.shape[1], rates.shape[1], 1)
    return (scores.T @ scores)[first, second].clamp(-1, 1)


def mean_squared_correlation(responses: Data) -> float:
    """The mean of r² over all pairs of units, negative r included: the thesis's aveC."""
    return float(pair_correlations(responses).square().mean())


def field_centres(weight: Data, positions: Data) -> Tensor:
    """Each unit's field centre (units, 2): the mean of `positions` (inputs, 2) under `weight` (units, inputs).

    For a layer without such weights, pass its responses to single touches, and where they were.
    """
    weights = as_double("field_centres", "weight", weight, ("units", "inputs"))
    check.bounded("field_centres", "weight", weights, 0)
    places = as_double("field_centres", "positions", positions, (weights.shape[1], "dimensions"))
    total = weights.sum(1, keepdim=True)
    return torch.where(total > 0, weights @ places / total, places.mean(0))


def neighbour_distance(centres: Data, adjacent: Data) -> float:
    """The mean distance between the `centres` of units marked in `adjacent` (units, units): the thesis's aveD."""
    places = as_double("neighbour_distance", "centres", centres, ("units", "dimensions"))
    first, second = as_double("neighbour_distance", "adjacent", adjacent, (len(places),) * 2).nonzero().T
    if not len(first):
        raise check.fail("neighbour_distance", "no two units are adjacent.")
    return float((places[first] - places[second]).norm(dim=1).mean())


class OrientationTuning(NamedTuple):
    """The first harmonic of tuning curves over 180 degrees."""

    preferred: Tensor  #: in degrees, from 0 to 180
    selectivity: Tensor  #: 1 minus the circular variance: 0 for a flat curve, 1 for a single orientation


def orientation_tuning(responses: Data, angles: Data) -> OrientationTuning:
    """Each unit's tuning, from `responses` (angles, units) to bars at evenly spaced `angles` in degrees.

    >>> orientation_tuning([[0.0], [1.0], [0.0], [0.0]], [0, 45, 90, 135]).preferred
    tensor([45.], dtype=torch.float64)
    """
    rates = as_double("orientation_tuning", "responses", responses, ("angles", "units"))
    check.bounded("orientation_tuning", "responses", rates, 0)
    doubled = 2 * as_double("orientation_tuning", "angles", angles, (len(rates),)).deg2rad()
    vector = torch.complex(doubled.cos() @ rates, doubled.sin() @ rates)
    return OrientationTuning(vector.angle().rad2deg() / 2 % 180, vector.abs() / rates.sum(0).clamp(min=1e-300))
