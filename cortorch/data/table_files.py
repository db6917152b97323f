"""CSV and Excel files as people and programs save them."""

from __future__ import annotations

import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import PathLike, decode, read_bytes
from cortorch.data._cells import MISSING, is_number, tidy
from cortorch.data.signatures import format_of
from cortorch.data.tables import Aliases, Table, places_of, several
from cortorch.data.workbooks import LAST_ROW, sheets_of

MAX_BYTES = 2**30  #: of a table's text, once it is unpacked
DELIMITERS = (",", ";", "\t", "|", " ")
HEAD = 50  #: rows in which the header is looked for
_HEAD_BYTES, _PIECE = 2**22, 2**17
_WIDEST_PLAIN = 32  # columns. Each that is read cuts the whole text again.
_BYTES_A_LETTER = 5  # that reading a plain table takes

IsHeader = Callable[[list[str]], bool]
FromText = Callable[[str, str], Table | None]  #: takes the owner and the text


def _gunzip(path: Path, limit: int) -> bytes:
    too_large = check.fail(str(path), f"unpacked, it is larger than the limit of {limit:,} bytes for its kind.")
    try:
        with gzip.open(path) as file:  # counted first, so that nothing is held of one that is too large
            size = 0
            while piece := file.read(2**24):
                if (size := size + len(piece)) > limit:
                    raise too_large
            check.fits(str(path), "reading it", _BYTES_A_LETTER * size)
            file.seek(0)
            return file.read()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise check.fail(str(path), f"this gzip file is truncated or damaged ({error}).") from None


def texts_of(path: Path, limit: int = MAX_BYTES) -> dict[str, str]:
    """The text of a table under "", or that of each sheet of a workbook under its name."""
    if format_of(path) == "xlsx":
        return sheets_of(path)
    if read_bytes(path, limit, 2) == b"\x1f\x8b":
        return {"": decode(path, _gunzip(path, limit))}
    check.fits(str(path), "reading it", _BYTES_A_LETTER * path.stat().st_size)
    return {"": decode(path, read_bytes(path, limit))}


def rows_of(owner: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without empty rows or Excel's ``sep=`` line."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in filter(any, reader):
            cells = [tidy(cell) for cell in row]
            if any(cells) and not (reader.line_num == 1 and cells[0].lower().startswith("sep=")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise check.fail(owner, f"line {reader.line_num} is not valid CSV ({error}). Check its quotes.") from None


@dataclass
class _PlainColumn:
    """A column that is cut from the text as it is read, piece by piece. So its cells never all exist at once."""

    text: str
    pieces: list[slice]  #: each is whole lines, without the last one's end
    delimiter: str
    width: int
    place: int
    rows: int

    def __len__(self) -> int:
        return self.rows

    def __iter__(self) -> Iterator[str]:
        cells = (self.text[piece].replace("\n", self.delimiter).split(self.delimiter) for piece in self.pieces)
        return itertools.chain.from_iterable(own[self.place :: self.width] for own in cells)

    def __getitem__(self, row: int) -> str:
        return next(itertools.islice(self, row, None))


def _plain_rows(piece: str, delimiter: str, width: int, header: str) -> int:
    """How many lines `piece` has, if each has `width` cells and nothing odd. Otherwise 0."""
    lines = f"\n{piece}\n"
    if any(odd in lines for odd in ('"', "#", f"\n{delimiter * (width - 1)}\n", f"\n{header}\n")):
        return 0
    letters = np.frombuffer(lines.encode(), np.uint8)[1:]
    marks = letters[(letters == ord(delimiter)) | (letters == ord("\n"))]
    if len(marks) % width or (marks.reshape(-1, width) != [*[ord(delimiter)] * (width - 1), ord("\n")]).any():
        return 0
    return len(marks) // width


def _plain_columns(text: str, header_line: int, delimiter: str, width: int) -> list[Any]:
    """The columns below the header, if the table is plain. That is many times faster to read."""
    *above, _ = text[:_HEAD_BYTES].split("\n", header_line)
    start, end = sum(len(line) + 1 for line in above), len(text)
    while end and text[end - 1] == "\n":
        end -= 1
    pieces, rows = [], 0
    while start < end and len(above) == header_line:
        stop = text.find("\n", start + _PIECE, end)
        pieces.append(slice(start, end if stop < 0 else stop))
        if not (count := _plain_rows(text[pieces[-1]], delimiter, width, above[-1] if above else "")):
            return []
        start, rows = pieces[-1].stop + 1, rows + count
    return [_PlainColumn(text, pieces, delimiter, width, place, rows) for place in range(width) if rows]


def _width(cells: list[str]) -> int:
    """Without the empty cells that a delimiter at the end of a line makes."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _too_long(header: list[str], delimiter: str) -> str:
    if header == _numbered(len(header)):
        return "the first lines. If each line is a unit's spikes, give --layout rows."
    return "the header. " + (
        "Is a comma both decimal mark and separator?" if delimiter == "," else "Remove or name them."
    )


def _numbered(width: int) -> list[str]:
    return [str(number + 1) for number in range(width)]


def _below(owner: str, text: str, delimiter: str, header: list[str], header_line: int) -> Table:
    """The table under the `header`, which ends on `header_line`."""
    width = _width(header)
    if width <= _WIDEST_PLAIN and (columns := _plain_columns(text, header_line, delimiter, width)):
        numbers = range(header_line + 1, header_line + 1 + len(columns[0]))
        return Table(owner, header[:width], columns, numbers, delimiter)
    if len(text) > _HEAD_BYTES and 500 * text.count(delimiter * 500) > 0.9 * len(text):
        advice = "A far-off cell in a sheet does that. Delete the unused columns, or give the .xlsx."
        raise check.fail(owner, f"its rows have thousands of empty cells. {advice}")
    check.fits(owner, "reading it", 40 * len(text))
    table = Table(owner, header[:width], [[] for _ in range(width)], lines := list[int](), delimiter)
    remarks = []
    for line, cells in rows_of(owner, text, delimiter):
        is_comment = cells[0].startswith("#") and (delimiter == " " or not any(cells[1:]))
        if line <= header_line or is_comment or (cells == header and not all(map(is_number, cells))):
            continue
        if beside := [cell for cell in cells[width:] if cell]:
            if delimiter in ", " or any(map(is_number, beside)):  # which may be part of the table, moved aside
                raise check.fail(owner, f"line {line} has more cells than {_too_long(header, delimiter)}")
            remarks.append(line)
        if any(cells[:width]):
            lines.append(line)
            for column, cell in zip(table.columns, itertools.chain(cells, itertools.repeat("")), strict=False):
                column.append(cell)
    if not lines:
        raise check.fail(owner, "it has a header and no rows.")
    if remarks:
        table.notes.append(f"In {owner}, text beside the table was left out. The first is on line {remarks[0]}.")
    return table


def _head(owner: str, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    head = text if len(text) <= _HEAD_BYTES else text[: text.rfind("\n", 0, _HEAD_BYTES) + 1]
    if delimiter == " ":  # "time (ms)" is one heading
        head = head.replace(" (", "(")
    rows = list(itertools.islice(rows_of(owner, head, delimiter), HEAD))
    for _, cells in rows:  # numpy.savetxt puts "# " before its header
        if cells[0].startswith("#") and len(cells) > 1:
            cells[:1] = [name] if (name := cells[0].lstrip("# ")) else [] if delimiter == " " else ["#"]
    return rows


def _first_lines(text: str, count: int) -> list[str]:
    return text[:_HEAD_BYTES].split("\n", count)[:count]


def _with_header(owner: str, text: str, is_header: IsHeader) -> Table | None:
    for delimiter in _delimiters_in(text):
        rows = _head(owner, text, delimiter)
        for index, (line, cells) in enumerate(rows):
            if is_header(cells):
                if len(rows[-1][1]) < _width(cells) and _first_lines(text, line)[-1].startswith("#"):
                    continue  # a comment that only has the words
                starts = [later[0] for _, later in rows[index + 1 : index + 4] if any(later[len(cells) :])]
                is_from_r = starts == ["1", "2", "3"] and delimiter != ","  # whose row numbers have no heading
                return _below(owner, text, delimiter, [""] * is_from_r + cells, line)
    return None


def _delimiters_in(text: str) -> list[str]:
    """Those that could part its cells. With none it has one column, and any will do."""
    start = text[:_HEAD_BYTES]
    if re.fullmatch(r"([^,\n]*\n)?(\d+(,\d+)?\n?)++", start) and re.search(r",0\d", start):
        return [";"]  # one column with decimal commas
    return [delimiter for delimiter in DELIMITERS if delimiter in start] or [";"]


def _is_data(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and all(is_number(cell) or cell.casefold() in MISSING for cell in cells)


def delimiter_of_numbers(owner: str, text: str) -> str:
    """The one that gives the most rows of several numbers."""

    def evidence(delimiter: str) -> tuple[int, bool]:
        rows = [[cell for cell in cells[:HEAD] if is_number(cell)] for _, cells in _head(owner, text, delimiter)]
        return sum(len(numbers) > 1 for numbers in rows), delimiter not in ", "

    return max(_delimiters_in(text), key=evidence)


def _are_names(row: list[str], later: list[list[str]]) -> bool:
    """Whether a row of numbers heads the `later` ones: as pandas writes it, or as whole numbers over fractions."""
    names = [cell for cell in row if cell]
    if not all(name.isdigit() for name in names) or len(set(names)) < len(names) or not later or len(row) < 2:
        return False
    if names == [str(number) for number in range(len(names))] or (not row[0] and later[0][0] == "0"):
        return True
    return all(any(cell and not cell.isdigit() for cell in column) for column in zip(*later, strict=False))


def table_of_numbers(owner: str, text: str) -> Table | None:
    """A table of numbers under any header, or under none."""
    delimiter = delimiter_of_numbers(owner, text)
    rows = _head(owner, text, delimiter)
    data = [index for index, (_, cells) in enumerate(rows) if _is_data(cells)]
    data = data or [index for index, (_, cells) in enumerate(rows) if len(cells) > 1 and any(map(is_number, cells))]
    if not data:
        return None
    first = next((index for index in data if len(rows[index][1]) > 1), data[0])
    line, cells = rows[first]
    if _are_names(cells, [later for _, later in rows[first + 1 :]]):
        table = _below(owner, text, delimiter, cells, line)
        table.notes.append(f"Line {line} has whole numbers, which were taken for the columns' names.")
        return table
    width = max(_width(rows[index][1]) for index in data)
    while first and width > 1 and any(is_number(cell) and not cell.isdigit() for cell in rows[first - 1][1]):
        first -= 1  # a row of times with a spoilt cell, which must be refused and not taken for names
        line = rows[first][0]
    above = _width(rows[first - 1][1]) if first else 0
    if above == width or (above > width and delimiter != " "):  # with spaces, a title has many cells too
        return _below(owner, text, delimiter, rows[first - 1][1], rows[first - 1][0])
    table = _below(owner, text, delimiter, _numbered(width), line - 1)
    table.named = False
    return table


def find_table(
    path: PathLike, is_header: IsHeader, *, sheet: str = "", flag: str = "", otherwise: FromText | None = None
) -> Table | None:
    """The table under the first row that `is_header`. Rows above that are passed over.

    Args:
        sheet: of a workbook. Without it, only one sheet may have such a table.
        flag: the flag that chooses a sheet, for messages.
        otherwise: makes a table of a text, if none has such a row.
    """
    texts = texts_of(Path(path))
    if sheet and "" not in texts:
        texts = {sheet: texts[check.choice(str(path), "sheet", sheet, texts)]}
    owners = {name: f"{path} [{name}]" if name else str(path) for name in texts}
    found = {name: table for name, text in texts.items() if (table := _with_header(owners[name], text, is_header))}
    if otherwise and not found:
        found = {name: table for name, text in texts.items() if (table := otherwise(owners[name], text))}
    if len(found) > 1:
        raise several(str(path), "sheets", flag, found)
    for name, table in found.items():
        above = _first_lines(texts[name], max(table.lines[0] - 1 - table.named, 0) if table.lines else HEAD)
        table.title = "\n".join(line for line in above if table.lines or line.startswith("#"))
        if others := [repr(other) for other, text in texts.items() if other != name and text]:
            table.notes.append(f"Of {Path(path).name}, sheet {name!r} was read, and not {', '.join(others)}.")
        if table.lines and table.lines[-1] == LAST_ROW < 2 * len(table.lines):
            table.notes.append(f"{table.owner} ends on a spreadsheet's last row. Any rows after that were lost.")
    return next(iter(found.values()), None)


def read_table(path: PathLike, aliases: Aliases, required: Sequence[str], *, sheet: str = "", flag: str = "") -> Table:
    """The table whose header has the `required` columns, under any of their names."""
    nearest = list(required)

    def is_header(cells: list[str]) -> bool:
        missing = [name for name in required if not places_of(cells, (name, *aliases[name]))]
        if 0 < len(missing) < len(nearest):
            nearest[:] = missing
        return not missing

    if table := find_table(path, is_header, sheet=sheet, flag=flag):
        return table
    raise check.fail(
        str(path), f"no column {' or '.join(map(repr, nearest))}. Its header must name: {', '.join(required)}."
    )
