"""Named fields for the rows of a table, which the host and the device both use.

The host writes `Task.row(kind=2)`, and device code reads `tl.load(tasks + number * Task.length + Task.kind)`.
"""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Callable
from typing import Any, ClassVar

import triton.language as tl


class _Fields(tl.constexpr):
    """The place of each field in a row. It is a constant, because device code can read no other global."""

    def __init__(self, names: tuple[str, ...]) -> None:
        places: Any = namedtuple("places", [*names, "length"])(*range(len(names) + 1))  # type: ignore[misc]
        super().__init__(places)
        for name, value in {**places._asdict(), "names": names}.items():
            setattr(self, name, value)

    def row(self, **values: Any) -> list[Any]:
        """The fields in order. One that is left out is 0."""
        assert values.keys() <= set(self.names), values.keys()
        return [values.get(name, 0) for name in self.names]


class Row:
    """A class that lists a row's fields derives from this, which says what `numbered` gives it."""

    length: ClassVar[int]
    names: ClassVar[tuple[str, ...]]
    row: ClassVar[Callable[..., list[Any]]]


def numbered(fields: type[Row]) -> Any:
    """Turn a class's annotations into the fields of a row."""
    return _Fields(tuple(fields.__annotations__))
