"""Spikes as event lists, and the way to and from dense tensors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import with_float64
from cortorch.functional.time import to_steps


class Spikes(NamedTuple):
    """A list of events, in any order. Events of one unit that fall in one step are one spike."""

    time: Tensor  #: (events,) in ms from the start of the run
    unit: Tensor  #: (events,)
    trial: Tensor | None = None  #: (events,); None puts all in trial 0


def event_places(owner: object, name: str, spikes: Spikes, shape: tuple[int, int, int], dt: float) -> np.ndarray:
    """The events' sorted, distinct places in a flattened (trials, steps, size) array."""
    trials, steps, size = shape
    time = _array(spikes.time).astype(np.float64, copy=False)
    if time.ndim != 1:
        check.shape(owner, f"{name}.time", torch.tensor(time), ("events",))
    if len(time) and not (time.min() >= 0 and (latest := time.max()) < (steps - 1e-4) * dt):
        check.bounded(owner, f"{name}.time", torch.tensor(time), 0)
        raise check.fail(owner, f"{name} has an event at {latest:g} ms, but the run ends at {steps * dt:g} ms.")
    places = np.minimum(to_steps(time, dt), steps - 1)  # the last half step
    if spikes.trial is not None:
        places += _numbers(owner, f"{name}.trial", spikes.trial, len(time), trials) * steps
    places *= size
    places += _numbers(owner, f"{name}.unit", spikes.unit, len(time), size)
    if (places[1:] > places[:-1]).all():
        return places
    places.sort()
    return places[np.diff(places, prepend=-1) != 0]


def _array(values: Any) -> np.ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _numbers(owner: object, name: str, given: Any, count: int, limit: int) -> np.ndarray:
    """`count` whole numbers below `limit`, as int64."""
    values = _array(given)
    if values.shape == (count,) and values.dtype == np.int64 and (not count or values.view(np.uint64).max() < limit):
        return values
    tensor = torch.tensor(values.astype(np.float64))
    check.shape(owner, name, tensor, (count,))
    check.bounded(owner, name, tensor, 0, limit - 1)
    if bool((tensor != tensor.round()).any()):
        raise check.fail(owner, f"{name} must hold whole numbers. Spikes takes time, unit, trial in that order.")
    return values.astype(np.int64)


def from_indices(flat: Tensor, shape: tuple[int, int, int], dt: float) -> Spikes:
    """The inverse of `event_places`."""
    _, steps, size = shape
    row = flat // size
    return Spikes((row % max(steps, 1)).double() * dt, flat - row * size, row // max(steps, 1))


def to_dense(spikes: Spikes, size: int, duration: float, *, dt: float = 0.1, trials: int = 1) -> Tensor:
    """Events as a boolean tensor (trials, steps, size). Each goes to the nearest step.

    >>> to_dense(Spikes([0.3, 0.1], [0, 1]), size=2, duration=0.4)[0].T.int()
    tensor([[0, 0, 0, 1],
            [0, 1, 0, 0]], dtype=torch.int32)
    """
    steps = to_steps(check.number("to_dense", "duration", duration, 0), check.positive("to_dense", "dt", dt))
    shape = (check.count("to_dense", "trials", trials), steps, check.count("to_dense", "size", size))
    check.fits("to_dense", f"a tensor of shape {shape}", trials * steps * size)
    dense = torch.zeros(shape, dtype=torch.bool)
    dense.view(-1)[torch.from_numpy(event_places("to_dense", "spikes", spikes, shape, dt))] = True
    return dense


def to_events(dense: Tensor, *, dt: float = 0.1) -> Spikes:
    """The nonzero entries of `dense` (trials, steps, size), ordered by trial, time and unit."""
    check.shape("to_events", "dense", dense, ("trials", "steps", "size"))
    trial, step, unit = with_float64(dense.nonzero()).T
    return Spikes(step.double() * check.positive("to_events", "dt", dt), unit, trial)


def as_binary(owner: object, name: str, spikes: Tensor, shape: tuple[int | str, ...], like: Tensor) -> Tensor:
    """Dense spikes of any dtype, checked, as booleans."""
    check.shape(owner, name, spikes, shape)
    if spikes.device != like.device:
        raise check.fail(
            owner, f"{name} is on {spikes.device} but the module is on {like.device}. Move one with .to()."
        )
    if spikes.dtype == torch.bool:
        return spikes
    if not check.readable(spikes):
        return spikes == 1
    values = _array(spikes)  # NumPy compares and counts several times faster
    fired = values == 1
    if np.count_nonzero(values != 0) != np.count_nonzero(fired):
        check.bounded(owner, name, spikes, 0, 1)
        raise check.fail(owner, f"{name} must be 0 or 1. cortorch.nn.RateToSpikes turns values into spikes.")
    return torch.from_numpy(fired)
