"""Noticing an edit of a synapse's wiring that torch does not count, as one through ``.data`` or NumPy is."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check

_ROW = 251  # values


class Seal:
    """A digest of some tensors. Taking it again is a pass over them, and on a device a wait."""

    def __init__(self, tensors: Sequence[Tensor], digest: int | None = None) -> None:
        self.tensors = tensors
        self.opened = False  #: whether a user has fetched one of them since the last look
        self.digest = self._digest() if digest is None else digest
        self.broken = False

    def is_broken(self) -> bool:
        self.opened = False
        self.broken = self.broken or self._digest() != self.digest
        return self.broken

    def _digest(self) -> int:
        digest = 0
        for tensor in filter(check.has_values, self.tensors):
            words = tensor.detach() if tensor.element_size() >= 4 else tensor.detach().float()
            if words.numel() > 2**14:  # sums along both axes see a swap too, and are far quicker than a checksum
                words = words.contiguous().view(torch.int32)
                grid, rest = words[: len(words) // _ROW * _ROW].view(-1, _ROW), words[len(words) // _ROW * _ROW :]
                words = torch.cat([grid.sum(0, dtype=torch.int32), grid.sum(1, dtype=torch.int32), rest])
            digest = zlib.crc32(words.cpu().numpy().tobytes(), digest)
        return digest


def seal_of(synapse: Any) -> Seal:
    """Of a Synapse that has been prepared."""
    return synapse._cache.seal
