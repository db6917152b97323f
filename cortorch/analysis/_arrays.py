"""Measures take tensors on any device, arrays or lists, and work in float64 on the host."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.times import in_ms, library_of, trains_of_sorting

Data = Tensor | ArrayLike


def as_double(owner: str, name: str, data: Data, shape: Sequence[int | str] = ("...",)) -> Tensor:
    """`data` as a finite float64 CPU tensor of the given shape."""
    if not isinstance(data, Tensor):
        try:
            data = torch.from_numpy(np.array(data, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise check.fail(owner, f"{name} must be an array of numbers ({error}).") from None
    tensor = data.detach().cpu().double()
    check.shape(owner, name, tensor, shape)
    check.bounded(owner, name, tensor)
    return tensor


def standardise(x: Tensor, dim: int) -> Tensor:
    """`x` centred and scaled to unit length along `dim`, so that dot products are correlations. Constants give 0."""
    centred = x - x.mean(dim, keepdim=True)
    length = centred.norm(dim=dim, keepdim=True)
    return torch.where(length > 1e-12 * x.norm(dim=dim, keepdim=True), centred / length, 0.0)


def as_ms(owner: str, name: str, times: Data, shape: Sequence[int | str] = ("...",)) -> Tensor:
    """`as_double` for times, which may carry a unit of their own."""
    return as_double(owner, name, in_ms(owner, name, times), shape)


def each_train(owner: str, trains: Any) -> list[Any]:
    if "spikeinterface" in library_of(trains):
        trains = trains_of_sorting(owner, trains)
    elif hasattr(trains, "trains"):  # a network's Activity, or a Recording
        trains = trains.trains() if callable(trains.trains) else trains.trains
    return list(trains.values() if isinstance(trains, Mapping) else trains)


def as_trains(owner: str, trains: Any) -> list[np.ndarray]:
    """Sorted spike times in whole ns, from a list or dict of arrays in ms or of arrays with a unit of their own.

    Those are Neo's, pynapple's and others'. An Activity or a SpikeInterface sorting will do for the whole.

    Integers put a spike on the edge of a bin on the same side however late in the recording it is.
    """
    ticks = []
    for index, train in enumerate(each_train(owner, trains)):
        times = as_ms(owner, f"train {index}", train, ("spikes",))
        check.bounded(owner, f"train {index}", times, -4e12, 4e12)
        ticks.append(np.sort(to_ticks(times.numpy())))
    return ticks


def to_ticks(ms: Any) -> np.ndarray:
    """Whole ns. Times as large as a calendar's are only good to the µs, and are rounded to that."""
    ms = np.asarray(ms, float)
    coarse = np.abs(ms).max(initial=0) > 1e9
    return np.rint(ms * (1e3 if coarse else 1e6)).astype(np.int64) * (1000 if coarse else 1)


def codes(labels: Any) -> np.ndarray:
    """Labels of any kind as 0, 1 ... in sorted order."""
    return np.unique(np.asarray(labels), return_inverse=True)[1]
