"""Gathering the buffers of many mechanisms into one tensor for a kernel, and putting them back."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def pack(networks: Sequence[Sequence[Tensor]]) -> Tensor:
    """Each network's buffers end to end, as (networks, values)."""
    return torch.cat([buffer.flatten() for buffers in networks for buffer in buffers]).view(len(networks), -1)


def unpack(packed: Tensor, networks: Sequence[Sequence[Tensor]]) -> None:
    """Copy the result of `pack` back into the buffers."""
    buffers = [buffer for group in networks for buffer in group]
    for buffer, values in zip(buffers, packed.flatten().split([b.numel() for b in buffers]), strict=True):
        buffer.copy_(values.view(buffer.shape))
