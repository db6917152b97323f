"""Measures on a ring of spiking neurons (Akimitsu, Okabe and Hirose).

`rates` is (patterns, neurons), and `centres` (patterns,) is where on the ring each pattern was.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import ROUNDING, Data, as_double, as_rates, centred, standardise
from cortorch.analysis._times import as_events, to_ticks
from cortorch.functional import Spikes, ring_distance


def _rates(owner: str, rates: Data) -> Tensor:
    return as_double(owner, "rates", rates, ("patterns", "neurons"))


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0.0)


def weight_delay_correlation(weight: Data, delays: Data) -> float:
    """Pearson's r between the synapses' weights and their delays; 0 if either is constant."""
    w = as_double("weight_delay_correlation", "weight", weight, ("synapses",))
    return float(standardise(w, 0) @ standardise(as_double("weight_delay_correlation", "delays", delays, w.shape), 0))


def ring_selectivity(rates: Data, centres: Data, near: float = 10, far: float = 25) -> float:
    """(near − far) / (near + far), of the mean rates within `near` and beyond `far` places of the stimulus."""
    x = as_rates("ring_selectivity", "rates", rates, ("patterns", "neurons"))
    check.number("ring_selectivity", "far", far, check.number("ring_selectivity", "near", near, 0))
    places = as_double("ring_selectivity", "centres", centres, (len(x),))
    distance = ring_distance(torch.arange(x.shape[1]), places[:, None], x.shape[1])
    if not (bool((distance <= near).any()) and bool((distance > far).any())):
        raise check.fail("ring_selectivity", f"a ring of {x.shape[1]} needs neurons within {near} and beyond {far}.")
    inside, outside = x[distance <= near].mean(), x[distance > far].mean()
    return float(_ratio(inside - outside, inside + outside))


def smooth_ring(rates: Data, reach: int = 5) -> Tensor:
    """The mean of each neuron and its `reach` neighbours on either side (eq. 8). On a small ring none counts twice.

    >>> smooth_ring([[3, 0, 0, 0]], reach=1)
    tensor([[1., 1., 0., 1.]], dtype=torch.float64)
    """
    x, reach = _rates("smooth_ring", rates), check.count("smooth_ring", "reach", reach, 0)
    shifts = range(-reach, reach + 1)[: x.shape[1]]
    return torch.stack([x.roll(shift, 1) for shift in shifts]).mean(0)


def roughness(rates: Data, reach: int = 5) -> float:
    """Σ(x − x̃)² / Σx², with x̃ from :func:`smooth_ring`: the share of the pattern that is not locally smooth."""
    x = _rates("roughness", rates)
    return float(_ratio((x - smooth_ring(x, reach)).square().sum(), x.square().sum()))


def ring_covariance(rates: Data) -> Tensor:
    """The covariance over patterns of neurons 0, 1 ... size/2 places apart, as a share of that at 0."""
    x = _rates("ring_covariance", rates)
    check.count("ring_covariance", "the number of patterns", len(x), 2)
    power = torch.fft.rfft(centred(x, 0)).abs().square().sum(0)
    covariance = torch.fft.irfft(power, x.shape[1])[: x.shape[1] // 2 + 1]
    return _ratio(covariance, covariance[0])


def map_error(rates: Data, centres: Data) -> float:
    """The mean distance around the ring from the population vector to the stimulus.

    A pattern that is silent or flat points nowhere. It counts as a guess does on average: a quarter of the ring.
    """
    x = _rates("map_error", rates)
    size = x.shape[1]
    angle = 2 * math.pi / size * torch.arange(size, dtype=torch.float64)
    vector = torch.complex(x @ angle.cos(), x @ angle.sin())
    decoded = vector.angle() * size / (2 * math.pi)
    errors = ring_distance(decoded, as_double("map_error", "centres", centres, (len(x),)), size)
    return float(errors.where(vector.abs() > ROUNDING * x.abs().sum(1), size / 4).mean())


def coincidence_histogram(spikes: Spikes, size: int, window: float = 1.0) -> Tensor:
    """How many pairs of spikes less than `window` ms apart lie 0, 1 ... size/2 places apart (eq. 5).

    >>> coincidence_histogram(Spikes([0.0, 0.5, 9.0], [0, 3, 1]), size=4)
    tensor([0, 1, 0])
    """
    owner = "coincidence_histogram"
    events = as_events(owner, spikes, size, check.positive(owner, "window", window))
    order = np.lexsort([events.tick, events.trial])
    tick, unit, trial = (torch.from_numpy(field[order]) for field in events)
    counts = torch.zeros(size // 2 + 1, dtype=torch.long)
    for gap in range(1, len(tick)):
        close = (tick[gap:] - tick[:-gap] < int(to_ticks(window))) & (trial[gap:] == trial[:-gap])
        if not bool(close.any()):
            break
        counts += ring_distance(unit[gap:][close], unit[:-gap][close], size).bincount(minlength=len(counts))
    return counts
