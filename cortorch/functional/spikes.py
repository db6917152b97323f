"""Spikes as event lists, and the way to and from dense tensors."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch.functional.time import to_steps


class Spikes(NamedTuple):
    """A list of events, in any order. Events of one unit that fall in one step are one spike."""

    time: Tensor  #: (events,) in ms from the start of the run
    unit: Tensor  #: (events,)
    trial: Tensor | None = None  #: (events,); None puts all in trial 0


def event_indices(owner: object, name: str, spikes: Spikes, shape: tuple[int, int, int], dt: float) -> Tensor:
    """The events' sorted, distinct places in a flattened (trials, steps, size) tensor, on the CPU."""
    trials, steps, size = shape
    time = torch.as_tensor(spikes.time, dtype=torch.float64).cpu()
    check.shape(owner, f"{name}.time", time, ("events",))
    check.bounded(owner, f"{name}.time", time, 0)
    step = to_steps(time.clamp(max=2 * steps * dt + dt), dt)
    step = torch.where(time < (steps - 1e-4) * dt, step.clamp(max=steps - 1), step)  # the last half step
    if len(step) and int(step.max()) >= steps:
        raise check.fail(
            owner, f"{name} has an event at {float(time.max()):g} ms, but the run ends at {steps * dt:g} ms."
        )
    place = {}
    for field, values, limit in (("unit", spikes.unit, size), ("trial", spikes.trial, trials)):
        values = torch.zeros_like(step) if values is None else torch.as_tensor(values).cpu()
        check.shape(owner, f"{name}.{field}", values, time.shape)
        check.bounded(owner, f"{name}.{field}", values, 0, limit - 1)
        if values.is_floating_point() and bool((values != values.round()).any()):
            raise check.fail(
                owner, f"{name}.{field} must hold whole numbers. Spikes takes time, unit, trial in that order."
            )
        place[field] = values.long()
    flat = (place["trial"] * steps + step) * size + place["unit"]
    return flat if bool((flat[1:] > flat[:-1]).all()) else flat.unique()


def from_indices(flat: Tensor, shape: tuple[int, int, int], dt: float) -> Spikes:
    """The inverse of `event_indices`."""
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
    dense.view(-1)[event_indices("to_dense", "spikes", spikes, shape, dt)] = True
    return dense


def to_events(dense: Tensor, *, dt: float = 0.1) -> Spikes:
    """The nonzero entries of `dense` (trials, steps, size), ordered by trial, time and unit."""
    check.shape("to_events", "dense", dense, ("trials", "steps", "size"))
    trial, step, unit = dense.nonzero().T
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
    check.values(owner, name, spikes, 0, 1)
    if check.readable(spikes) and bool(((spikes != 0) & (spikes != 1)).any()):
        raise check.fail(owner, f"{name} must be 0 or 1. cortorch.data.rate_code turns values into spikes.")
    return spikes == 1
