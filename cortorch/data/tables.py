"""CSV files as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cortorch import _checks as check
from cortorch._files import PathLike, read_text
from cortorch.data.photos import natural_key

MAX_BYTES = 2**28
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEAD = 50  # rows in which the header is looked for
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": None, "\u202f": None, "\u2009": None, " ": None, "'": None, "’": None}
)


def _cell(text: str) -> str:
    text = text.strip(" \t\xa0\u200b\ufeff")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _rows(owner: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without empty rows or Excel's ``sep=`` line."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [_cell(cell) for cell in row]
            if any(cells) and not (reader.line_num == 1 and cells[0].lower().startswith("sep=")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise check.fail(owner, f"line {reader.line_num} is not valid CSV ({error}). Check its quotes.") from None


def _is_grouping(mark: str, cells: Sequence[str], counts: bool) -> bool:
    """Whether `mark` separates thousands in these cells, as far as they show."""
    other, marked = ".,"[mark == "."], [cell for cell in cells if mark in cell]
    pattern = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    if not marked or not all(map(pattern.fullmatch, marked)):
        return False
    proven = any(cell.count(mark) > 1 for cell in marked) or any(other in cell for cell in cells)
    return proven or (counts and len(marked) < len(cells))


def _numbers(
    owner: str, what: str, cells: Sequence[str], lines: Sequence[int], delimiter: str, counts: bool
) -> np.ndarray:
    """Cells as finite floats. `counts` says that "1.972" among whole numbers is one too."""
    plain = [cell.translate(_SYMBOLS) for cell in cells]
    grouping = next((mark for mark in ",." if _is_grouping(mark, plain, counts)), None)
    if grouping:
        plain = [cell.replace(grouping, "") for cell in plain]
    elif delimiter == "," and _is_grouping(",", [*plain, "0"], True):
        at = next(i for i, cell in enumerate(plain) if "," in cell)
        raise check.fail(
            owner,
            f"line {lines[at]}: the comma in {cells[at]!r} may mark thousands or decimals. Write {what} without it.",
        )
    values = np.full(len(plain), np.nan)
    for i, cell in enumerate(plain):
        try:
            values[i] = float(cell.replace(",", "."))
        except ValueError:
            break
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise check.fail(owner, f"line {lines[at]}: {what} must be a number, got {cells[at]!r}.")
    return values


@dataclass
class Columns:
    """The named columns of a file."""

    owner: str
    cells: dict[str, list[str]]
    headings: dict[str, str]  #: as the file spells them
    lines: list[int]
    delimiter: str

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def numbers(self, name: str) -> np.ndarray:
        return _numbers(self.owner, name, self.cells[name], self.lines, self.delimiter, False)

    def names(self, name: str) -> list[str]:
        """Cells as text. A spreadsheet's "7.0" is "7"."""
        if "" in self.cells[name]:
            raise check.fail(self.owner, f"line {self.lines[self.cells[name].index('')]}: {name} is empty.")
        tidy = {
            cell: re.sub(r"^'?(-?\d+)([.,]0+)?$", r"\1", unicodedata.normalize("NFC", cell))
            for cell in set(self.cells[name])
        }
        return [tidy[cell] for cell in self.cells[name]]


def _key(heading: str) -> str:
    """A heading without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", heading.casefold()))


def read_columns(path: PathLike, aliases: Mapping[str, Sequence[str]], required: Sequence[str]) -> Columns:
    """The columns named in `aliases`, under any of their spellings. Rows above the header are passed over."""
    owner, text = str(path), read_text(Path(path), MAX_BYTES)
    check.fits(owner, "reading it", 40 * len(text))
    nearest: list[str] = []
    for delimiter in _DELIMITERS:
        rows = _rows(owner, text, delimiter)
        for _, header in itertools.islice(rows, _HEAD):
            keys = [_key(cell) for cell in header]
            places = {}
            for name, others in aliases.items():
                if key := next((key for key in map(_key, (name, *others)) if key in keys), None):
                    places[name] = keys.index(key)
            missing = [name for name in required if name not in places]
            nearest = missing if not nearest or len(missing) < len(nearest) else nearest
            if missing:
                continue
            for name, place in places.items():
                if keys.count(keys[place]) > 1:
                    raise check.fail(owner, f"it has two columns for {name!r}. Remove or rename one.")
            table = Columns(
                owner, {name: [] for name in places}, {n: header[i] for n, i in places.items()}, [], delimiter
            )
            width = max(i for i, cell in enumerate(header) if cell) + 1
            for line, cells in rows:
                if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
                    continue
                if any(cells[width:]):
                    raise check.fail(
                        owner,
                        f"line {line} has more cells than the header. Is a comma both decimal mark and separator?",
                    )
                table.lines.append(line)
                for name, place in places.items():
                    table.cells[name].append(cells[place] if place < len(cells) else "")
            if not table.lines:
                raise check.fail(owner, "it has a header and no rows.")
            return table
    raise check.fail(
        owner, f"no column {' or '.join(map(repr, nearest or required))}. Its header must name: {', '.join(required)}."
    )


def _numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", cell.translate(_SYMBOLS)))


def read_overlaps(path: PathLike) -> tuple[np.ndarray, list[str]]:
    """An overlap matrix from a CSV, with its pathways' names. A title, a header and a column of names may be there."""
    owner, text = str(path), read_text(Path(path), 2**26)

    def evidence(delimiter: str) -> tuple[int, int]:
        rows = [cells for _, cells in itertools.islice(_rows(owner, text, delimiter), _HEAD)]
        return sum(sum(map(_numeric, cells)) > 1 for cells in rows), delimiter not in ", "

    delimiter = max(_DELIMITERS, key=evidence)
    rows = [(line, cells) for line, cells in _rows(owner, text, delimiter) if sum(map(bool, cells)) > 1]
    if not rows:
        raise check.fail(owner, "it holds no matrix: no row has two numbers.")
    used = [i for i in range(max(len(cells) for _, cells in rows)) if any(any(cells[i : i + 1]) for _, cells in rows)]
    rows = [(line, [cells[i] if i < len(cells) else "" for i in used]) for line, cells in rows]
    header: list[str] = []
    while rows and not (all(map(_numeric, rows[0][1])) or (header and any(map(_numeric, rows[0][1][1:])))):
        if not header and all(map(_numeric, rows[0][1][1:])) and len(rows) < len(used) and rows[0][1][0]:
            break  # names down the side, and no header
        header = rows.pop(0)[1]
    if (
        not header
        and len(rows) == len(used) + 1
        and rows[0][1] in ([str(i + k) for i in range(len(used))] for k in (0, 1))
    ):
        header = rows.pop(0)[1]  # pathways named by number
    if not rows:
        raise check.fail(owner, "it holds no matrix: no row is all numbers.")
    side = [cells[0] for _, cells in rows]
    named = not all(map(_numeric, side)) or (bool(header) and len(rows) < len(used))
    columns = list(range(named, len(used)))
    # A symmetric matrix's first row is its first column too. So numbers pass for names only if they count upwards.
    credible = not all(map(_numeric, side)) or side == sorted(side, key=natural_key)
    if named and header and credible and len(set(side)) == len(side) and set(side) <= set(header[1:]):
        columns = [header.index(name, 1) for name in side]  # in any order, and beside others, as in the paper's table 2
    elif named and header and all(map(_numeric, header[1:])):
        raise check.fail(owner, f"its first row, {header[:4]}, is neither all numbers nor the names down its side.")
    width = len(columns)
    if width != len(rows):
        raise check.fail(owner, f"the overlap matrix must be square, but it has {len(rows)} rows of {width} numbers.")
    flat = [(line, cell) for line, cells in rows for cell in (cells[i] for i in columns)]
    values = _numbers(owner, "each overlap", [cell for _, cell in flat], [line for line, _ in flat], delimiter, True)
    return values.reshape(width, width), side if named else header or [str(i + 1) for i in range(width)]
