"""Tables from any source, and finding their columns by name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data import _cells
from cortorch.data._cells import Labels
from cortorch.data._headings import key_of, parse

Aliases = Mapping[str, Sequence[str]]  #: each wanted column's other names, the likeliest first


def places_of(headings: Sequence[str], names: Iterable[str]) -> list[int]:
    """The columns that have one of `names`, in the order of those."""
    wanted = list(dict.fromkeys(map(key_of, names)))
    keys = [(key_of(heading), parse(heading, wanted).key) for heading in headings]
    return list(dict.fromkeys(place for key in wanted for place, own in enumerate(keys) if key in own))


@dataclass
class Table:
    """Columns of one length. Each is a list of text or an array."""

    owner: str
    headings: list[str]
    columns: list[Any]
    lines: Sequence[int]  #: where each row stands in its file
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    named: bool = True  #: whether the file has headings at all

    @classmethod
    def of(cls, owner: str, columns: Mapping[str, Any]) -> Table:
        rows = len(next(iter(columns.values()), ()))
        return cls(owner, list(columns), list(columns.values()), range(1, rows + 1))

    def find(self, names: Iterable[str]) -> list[int]:
        return places_of(self.headings, names)

    def first(self, names: Iterable[str]) -> int | None:
        """The likeliest column of one of `names`. Two under the very same heading are refused."""
        if not (places := self.find(names)):
            return None
        if self.headings.count(self.headings[places[0]]) > 1:
            raise check.fail(self.owner, f"it has two columns for {self.headings[places[0]]!r}. Remove or rename one.")
        return places[0]

    def chosen(self, flag: str, names: str) -> list[int]:
        """The columns that the user has named with `flag`, with commas between them."""
        places = []
        for name in [names] if names in self.headings else map(str.strip, names.split(",")):
            found = [self.headings.index(name)] if name in self.headings else self.find([name])
            if not found:
                have = ", ".join(self.headings[:40])
                raise check.fail(self.owner, f"it has no column {name!r} for {flag}. It has: {have}.")
            places.append(found[0])
        return places

    def numbers(self, place: int, what: str = "", *, gaps: bool = False) -> np.ndarray:
        what = what or self.headings[place]
        return _cells.numbers(self.owner, what, self.columns[place], self.lines, self.delimiter, gaps=gaps)

    def labels(self, place: int) -> Labels:
        return _cells.labels(self.columns[place])

    def names(self, place: int, what: str) -> Labels:
        """Labels of which none may be missing."""
        found = self.labels(place)
        if {"", "nan"} & {name.casefold() for name in found.names}:
            empty = found.where({"", "nan"})
            raise check.fail(self.owner, f"line {self.lines[int(empty.argmax())]}: {what} is empty.")
        return found

    def quoted(self, places: Iterable[int]) -> str:
        return ", ".join(repr(self.headings[place]) for place in places)
