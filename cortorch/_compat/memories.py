"""Face memories that release ac89e30 added people to."""

from __future__ import annotations

from typing import Any


def restore_background(faces: Any) -> None:
    """That release lowered each column's background drive with every person that it added. Undo that."""
    uncounted = faces.added - faces.memory.added  # the memory itself did not count them then
    if uncounted <= 0:
        return
    for column in faces.memory.columns.values():
        for size in range(column.size - uncounted, column.size):
            column.background *= ((size + 1) / size) ** (2 if size >= 20 else 1)
    faces.memory.added = faces.added
