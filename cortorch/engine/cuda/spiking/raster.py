"""The spikes of a call, as one bit for each unit and step. So their number need not be known beforehand."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from cortorch._util.devices import send
from cortorch.engine.spec import Spec


def first_words(spec: Spec) -> list[int]:
    """Where each group begins among a step's 32-bit words, and where the last one ends."""
    return np.cumsum([0, *(-(-group.size // 32) for group in spec.groups)]).tolist()


class Raster:
    def __init__(self, spec: Spec, steps: int) -> None:
        self.device = spec.like.device
        self.sizes = [group.size for group in spec.groups]
        self.firsts = [4 * word for word in first_words(spec)]
        self.bytes = torch.zeros(spec.trials, steps, self.firsts[-1], dtype=torch.uint8, device=self.device)
        self.bits = 1 << torch.arange(8, dtype=torch.uint8, device=self.device)

    def _of(self, group: int) -> Tensor:
        return self.bytes[..., self.firsts[group] : self.firsts[group] + -(-self.sizes[group] // 8)]

    def put_dense(self, group: int, spikes: Tensor) -> None:
        """`spikes` is boolean (trials, steps, size)."""
        padded = torch.nn.functional.pad(spikes.to(torch.uint8), (0, -self.sizes[group] % 8))
        self._of(group).copy_((padded.unflatten(2, (padded.shape[2] // 8, 8)) * self.bits).sum(3, dtype=torch.uint8))

    def put_events(self, group: int, trial: np.ndarray, step: np.ndarray, unit: np.ndarray) -> None:
        """The events are distinct, and in order."""
        if not len(unit):
            return
        byte = (trial * self.bytes.shape[1] + step) * self.firsts[-1] + self.firsts[group] + unit // 8
        starts = np.flatnonzero(np.diff(byte, prepend=-1))
        values = np.add.reduceat(1 << unit % 8, starts).astype(np.uint8)
        places, packed = (send(torch.from_numpy(array), self.device) for array in (byte[starts], values))
        self.bytes.view(-1).index_copy_(0, places, packed)

    def dense(self, group: int) -> Tensor:
        return (self._of(group)[..., None] & self.bits).flatten(2)[..., : self.sizes[group]] != 0

    def events(self, group: int) -> Tensor:
        """(spikes, 3): trial, step and unit, in order. This waits for the device."""
        own = self._of(group)
        trial, step, byte = own.nonzero(as_tuple=True)
        row, bit = (own[trial, step, byte][:, None] & self.bits).nonzero(as_tuple=True)
        return torch.stack([trial[row], step[row], 8 * byte[row] + bit], 1)
