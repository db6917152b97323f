"""Tables from any source, and finding their columns by name."""

from __future__ import annotations

import shlex
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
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


def several(owner: str, what: str, flag: str, names: Collection[str]) -> check.InputError:
    """The refusal for a file that can be read in several ways, with the flags that would choose."""
    if not flag:
        return check.fail(owner, f"several {what} fit: {', '.join(map(repr, names))}. Keep one of them.")
    flags = " or ".join(f"{flag} {shlex.quote(name)}" for name in list(names)[:20])
    return check.fail(owner, f"{len(names)} {what} fit, and they differ. Choose with {flags}.")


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
    turned: bool = False  #: whether each column was a row of its file. Those may differ in length.
    title: str = ""  #: the lines above it
    _labels: dict[int, Labels] = field(default_factory=dict)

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

    def only(
        self,
        flag: str,
        ranks: Sequence[Sequence[str]],
        same: Callable[[int, int], bool],
        fits: Callable[[int], bool] = lambda place: True,
    ) -> int | None:
        """The one column for a purpose. Two of one rank that differ are refused, and those of a later rank are noted.

        Args:
            flag: the flag that names such a column.
            ranks: the names that it may have. Those that say most come first.
            same: whether two columns would give the same result.
            fits: whether a column's values could serve. It is asked only if there is a choice.
        """
        names = [name for rank in ranks for name in rank]
        if len(found := self.find(names)) < 2:
            return next(iter(found), None)
        self.first(names)
        found = [place for place in found if fits(place)] or found[:1]
        found = [place for index, place in enumerate(found) if not any(same(place, own) for own in found[:index])]
        best = next(own for rank in ranks if (own := [place for place in found if place in self.find(rank)]))
        if len(best) > 1:
            raise several(self.owner, "columns", flag, [self.headings[place] for place in best])
        if others := [place for place in found if place not in best]:
            advice = f" {flag} chooses." if flag else ""
            self.notes.append(f"{self.quoted(best)} was read, and not {self.quoted(others)}.{advice}")
        return best[0]

    def same_groups(self, one: int, other: int) -> bool:
        """Whether two columns part the rows alike, under whatever names."""
        both = [self.labels(one), self.labels(other)]
        return len(both[0].names) == len(both[1].names) == len(_cells.joined(both, "\0").names)

    def unused(self, used: Collection[int | None]) -> list[str]:
        """A line for a summary, if any column is not among those `used`."""
        others = [place for place, heading in enumerate(self.headings) if heading and place not in used]
        more = f" and {len(others) - 20:,} more" * (len(others) > 20)
        return [f"Columns that were not used: {self.quoted(others[:20])}{more}."] if others else []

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
        if place not in self._labels:
            self._labels[place] = _cells.labels(self.columns[place])
        return self._labels[place]

    def names(self, place: int, what: str) -> Labels:
        """Labels of which none may be missing."""
        found = self.labels(place)
        if {"", "nan"} & {name.casefold() for name in found.names}:
            empty = found.where({"", "nan"})
            raise check.fail(self.owner, f"line {self.lines[int(empty.argmax())]}: {what} is empty.")
        return found

    def note_lookalikes(self, places: Iterable[int]) -> None:
        """Names that differ only as slips of the hand do stay apart, and the user is told."""
        for place in places:
            seen: dict[str, str] = {}
            for name in self.labels(place).names:
                if (twin := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
                    self.notes.append(f"In {self.quoted([place])}, {twin!r} and {name!r} count as two. Are they one?")
                    break

    def quoted(self, places: Iterable[int]) -> str:
        return ", ".join(repr(self.headings[place]) for place in places)
