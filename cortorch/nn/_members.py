"""Which neurons belong to which pathway, stored sparsely."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cortorch._util import checks as check

Members = Tensor | Sequence[Sequence[int] | Tensor]
CHUNK_VALUES = 2**24


def as_members(owner: object, members: Members, size: int) -> Tensor:
    """Each pathway's neurons as a row of int32 (pathways, longest), padded with -1."""
    if isinstance(members, Tensor) and members.dtype == torch.bool:
        check.shape(owner, "members", members, ("pathways", size))
        members = [row.nonzero()[:, 0] for row in members]
    if not len(members):
        raise check.fail(owner, "it needs at least one pathway.")
    if not isinstance(members, Tensor):
        rows = [torch.as_tensor(row) if len(row) else torch.tensor([-1]) for row in members]
        members = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-1)
    check.shape(owner, "members", members, ("pathways", "neurons"))
    if members.is_floating_point():
        raise check.fail(owner, f"members must be neuron numbers or a boolean matrix, got {members.dtype}.")
    check.bounded(owner, "members", members, -1, size - 1)
    if check.has_values(members):
        for rows_part in members.split(max(2**20 // max(members.shape[1], 1), 1)):
            ordered = rows_part.sort(1).values
            if bool(((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any()):
                raise check.fail(owner, "a pathway lists one of its neurons twice.")
    return members.to(torch.int32, memory_format=torch.contiguous_format, copy=True)


def take_width(module: nn.Module, state_dict: dict[str, Any], prefix: str, names: Sequence[str]) -> None:
    """Before loading, give these buffers the saved rows' length, which can depend on the seed."""
    for name in names:
        own, saved = getattr(module, name), state_dict.get(prefix + name)
        if own is not None and saved is not None and saved.ndim == 2 and saved.shape != own.shape:
            setattr(module, name, own.new_empty(len(own), saved.shape[1]))
