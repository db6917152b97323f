"""Measures on maps of orientation. A `preference` is (rows, columns), in radians, and repeats after π."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import Data, as_double
from cortorch.analysis.responses import orientation_tuning

_SAMPLES = 512  # along each side of a spectrum, at least
_FINEST = 0.48  # repeats for each unit: the spectrum ends at 0.5
_ROUGH = 40.0  # degrees between neighbours: a random map has 45


class OrientationMap(NamedTuple):
    preference: Tensor  #: (rows, columns) in radians, from 0 to π. It is 0 for a flat tuning curve.
    selectivity: Tensor  #: (rows, columns) 0 for a flat tuning curve, and 1 for a single orientation


def orientation_map(responses: Data, angles: Data) -> OrientationMap:
    """From a sheet's `responses` (angles, rows, columns) at `angles` in degrees, which cover 180 or 360 evenly."""
    rates = as_double("orientation_map", "responses", responses, ("angles", "rows", "columns"))
    turns = as_double("orientation_map", "angles", angles, (len(rates),)).deg2rad()
    if (2j * turns).exp().mean().abs() > 0.01:
        example = "as 0, 45, 90 and 135 do. Leave out 180, which is 0 again"
        raise check.fail("orientation_map", f"angles must be in degrees, and cover 180 or 360 evenly, {example}.")
    preferred, selectivity = orientation_tuning(rates.flatten(1), angles)
    return OrientationMap(preferred.nan_to_num().deg2rad().view(rates.shape[1:]), selectivity.view(rates.shape[1:]))


def _doubled(owner: str, preference: Data) -> Tensor:
    """As points on the unit circle, which goes round once in π."""
    angles = as_double(owner, "preference", preference, ("rows", "columns"))
    if min(angles.shape) < 2 or angles.abs().max() > 2 * math.pi + 1e-6:
        raise check.fail(owner, "preference must be in radians, on at least 2 x 2 units. For degrees, use deg2rad().")
    return torch.polar(torch.ones_like(angles), 2 * angles)


def neighbour_step(preference: Data) -> float:
    """The mean difference between the preferences of adjacent units, in degrees. It is 45 in a random map.

    >>> round(neighbour_step(torch.tensor([[0.0, 10.0], [170.0, 0.0]]).deg2rad()))
    10
    """
    z = _doubled("neighbour_step", preference)
    steps = torch.cat([(z[1:] / z[:-1]).flatten(), (z[:, 1:] / z[:, :-1]).flatten()])
    return float(steps.angle().abs().mean().rad2deg() / 2)


class Pinwheels(NamedTuple):
    places: Tensor  #: (pinwheels, 2) as a column and a row. Each lies between four units.
    signs: Tensor  #: 1 where the preference rises clockwise as the map is shown, and otherwise -1


def pinwheels(preference: Data) -> Pinwheels:
    """The points round which the preference goes through all orientations. In a rough map, noise makes many."""
    z = _doubled("pinwheels", preference)
    corners = [z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]]
    turns = (
        torch.stack([(corners[k] / corners[k - 1]).angle() for k in range(4)]).sum(0).div(2 * math.pi).round().long()
    )
    return Pinwheels(turns.nonzero().flip(1) + 0.5, turns[turns != 0])


def column_spacing(preference: Data) -> float:
    """The distance, in units, after which the orientations repeat: the wavelength of the ring in the map's spectrum.

    It is NaN if the map is too small to hold one whole repeat, or so rough that its units do not resolve one.
    """
    z = _doubled("column_spacing", preference)
    size = max(_SAMPLES, 2 * max(z.shape))
    power = torch.fft.fft2(z - z.mean(), (size, size)).abs().square().flatten()
    frequencies = torch.fft.fftfreq(size, dtype=torch.float64)
    frequency = torch.hypot(frequencies[:, None], frequencies).flatten()
    ring = (frequency * size).round().long()
    peak = float((ring.bincount(power) / ring.bincount().clamp(min=1))[: size // 2].argmax()) / size
    if peak * max(z.shape) < 1 or peak > _FINEST or neighbour_step(preference) > _ROUGH:
        return math.nan
    for _ in range(5):  # the centre of the band around the peak is steadier than the peak
        weights = power / frequency.clamp(min=1e-9) * ((frequency - peak).abs() < peak / 2)
        peak = float(weights @ frequency / weights.sum())
    return 1 / peak


def pinwheel_density(preference: Data) -> float:
    """Pinwheels in a square whose side is the :func:`column_spacing`. In the cortex of many mammals it is near π."""
    rows, columns = _doubled("pinwheel_density", preference).shape
    return len(pinwheels(preference).signs) * column_spacing(preference) ** 2 / ((rows - 1) * (columns - 1))
