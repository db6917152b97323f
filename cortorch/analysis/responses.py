"""Measures on the responses and weights of any layer (Gong 2008, chapter 2)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import ROUNDING, Data, as_double, as_rates, standardise, varies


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
    if not target.any():
        raise check.fail("omnipotency", "classes are all the same, so there is no function to recover.")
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
    """The mean of r² over all pairs of units, negative r included: the thesis's aveC.

    A constant unit has no correlation, and is left out. With no pair left it is NaN.
    """
    rates = as_double("mean_squared_correlation", "responses", responses, ("stimuli", "units"))
    squares, live = pair_correlations(rates).square(), int(varies(rates, 0).sum())
    return float(squares.sum() / math.comb(live, 2))


def field_centres(weight: Data, positions: Data) -> Tensor:
    """Each unit's field centre (units, 2): the mean of `positions` (inputs, 2) under `weight` (units, inputs).

    For a layer without such weights, pass its responses to single touches, and where they were.
    A unit with no weight has no field. It is put in the middle, with a warning.
    """
    weights = as_rates("field_centres", "weight", weight, ("units", "inputs"))
    places = as_double("field_centres", "positions", positions, (weights.shape[1], "dimensions"))
    total = weights.sum(1, keepdim=True)
    if empty := int((total == 0).sum()):
        check.warn("field_centres", f"{empty} units have weights of 0, and so no field. They are put in the middle.")
    return torch.where(total > 0, weights @ places / total, places.mean(0))


def neighbour_distance(centres: Data, adjacent: Data) -> float:
    """The mean distance between the `centres` of units marked in `adjacent` (units, units): the thesis's aveD."""
    places = as_double("neighbour_distance", "centres", centres, ("units", "dimensions"))
    marks = as_double("neighbour_distance", "adjacent", adjacent, (len(places),) * 2)
    others = ~torch.eye(len(places), dtype=torch.bool)
    if marks[others].all() and len(marks[others].unique()) > 1:
        raise check.fail("neighbour_distance", "adjacent must be 0 for units that are not. Are these distances?")
    first, second = (marks * others).nonzero().T
    if not len(first):
        raise check.fail("neighbour_distance", "no two units are adjacent.")
    return float((places[first] - places[second]).norm(dim=1).mean())


class OrientationTuning(NamedTuple):
    """The first harmonic of tuning curves over 180 degrees."""

    preferred: Tensor  #: in degrees, from 0 up to 180. It is NaN where the selectivity is 0.
    selectivity: Tensor  #: 1 minus the circular variance: 0 for a flat curve, 1 for a single orientation


def _angle_weights(angles: Tensor) -> Tensor:
    """Weights under which every orientation counts alike, however often it was shown and whatever its neighbours."""
    thousandths = (1000 * angles).round().long()
    directions, direction, repeats = (thousandths % 360_000).unique(return_inverse=True, return_counts=True)
    distinct, orientation, ways = (directions % 180_000).unique(return_inverse=True, return_counts=True)
    gaps = distinct.diff(append=distinct[:1] + 180_000).double() / 1000
    arcs = (gaps + gaps.roll(1)).round(decimals=2)
    weights = (arcs / ways)[orientation][direction] / repeats[direction]
    # At uneven angles the harmonics leak into one another. The least change of the weights that stops the first makes
    # a flat curve's selectivity 0. Stopping the second as well, where there are angles enough, makes a cosine's exact.
    for harmonics in ([2, 4], [2]):
        phases = torch.tensor(harmonics)[:, None] * angles.deg2rad()
        axes = torch.cat([phases.cos(), phases.sin()])
        tilt = torch.linalg.pinv(axes * weights @ axes.T, rtol=1e-9) @ (axes @ weights)
        if gaps.max() < 90.01 and (1 - tilt @ axes).min() > 0.01:
            if len(harmonics) == 1:
                doubt = "so uneven that preferences may be off by some degrees"
                if len(distinct) == 2:
                    doubt = "two orientations only, so a preference between them is not seen"
                check.warn("orientation_tuning", f"the angles are {doubt}.")
            return weights * (1 - tilt @ axes)
    problem = f"but they leave a gap of {gaps.max():g}"
    raise check.fail("orientation_tuning", f"angles must be in degrees, and be spread over all 180, {problem}.")


def orientation_tuning(responses: Data, angles: Data) -> OrientationTuning:
    """Each unit's tuning, from `responses` (angles, units) to bars at `angles` in degrees.

    The angles may repeat, be uneven, and cover 180 or 360 degrees. Each is weighted by the arc that it stands for.

    >>> orientation_tuning([[0.0], [1.0], [0.0], [0.0]], [0, 45, 90, 135]).preferred
    tensor([45.], dtype=torch.float64)
    """
    rates = as_rates("orientation_tuning", "responses", responses, ("angles", "units"))
    degrees = as_double("orientation_tuning", "angles", angles, (len(rates),))
    rates, doubled = rates * _angle_weights(degrees)[:, None], 2 * degrees.deg2rad()
    vector = torch.complex(doubled.cos() @ rates, doubled.sin() @ rates)
    tuned = vector.abs() > ROUNDING * rates.sum(0)
    preferred = (vector.angle().rad2deg() / 2).round(decimals=10) % 180
    return OrientationTuning(preferred.where(tuned, torch.nan), (vector.abs() / rates.sum(0)).where(tuned, 0.0))
