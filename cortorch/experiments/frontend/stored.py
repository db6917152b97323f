"""Features in a temporary file, for a read-out whose memory must not grow with the number of images."""

from __future__ import annotations

import copy
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from cortorch._util import checks as check

IN_MEMORY = 2**27  #: bytes of features that need no file


def _folder() -> str:
    """/tmp is often held in memory, and /var/tmp is not."""
    is_chosen = any(name in os.environ for name in ("TMPDIR", "TEMP", "TMP"))
    return "/var/tmp" if not is_chosen and os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()


def check_room(count: int, width: int) -> None:
    if (size := 2 * count * width) > max(free := shutil.disk_usage(_folder()).free, IN_MEMORY):
        problem = f"the images' features need {size / 2**30:,.1f} GiB in {_folder()}, which has {free / 2**30:,.1f}"
        raise check.fail("the read-out", f"{problem}. Set TMPDIR to another folder, or take fewer --labels.")


class Stored:
    """Rows in half precision. It is sliced and split as a tensor is, and only `split` reads any."""

    def __init__(self, blocks: Iterable[Tensor], width: int) -> None:
        self._file = tempfile.TemporaryFile(dir=_folder())  # noqa: SIM115  # it goes with the last slice
        for block in blocks:
            self._file.write(block.half().contiguous().numpy().data)
        self._rows, self._width = range(self._file.tell() // (2 * width)), width

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._width

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice) -> Stored:
        part = copy.copy(self)
        part._rows = self._rows[rows]
        return part

    def split(self, size: int) -> Iterator[Tensor]:
        for first in self._rows[::size]:
            block = torch.empty(min(size, self._rows.stop - first), self._width, dtype=torch.float16)
            self._file.seek(2 * self._width * first)
            self._file.readinto(block.numpy().data)
            yield block


Features = Tensor | Stored


def gathered(blocks: Iterable[Tensor], count: int, width: int) -> Features:
    """`count` rows in all: as a tensor if they are few, and otherwise in a file."""
    if 2 * count * width > IN_MEMORY:
        check_room(count, width)
        return Stored(blocks, width)
    return torch.cat([block.half() for block in blocks])
