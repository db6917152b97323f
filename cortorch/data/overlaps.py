"""A matrix of overlaps between pathways, however it is laid out."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import PathLike
from cortorch.data._cells import is_number, numbers
from cortorch.data.photos import natural_key
from cortorch.data.table_files import delimiter_of_numbers, rows_of, texts_of


def _could_be_names(cells: list[str]) -> bool:
    """Whether numbers lie close together on a grid, as angles or serial numbers do and overlaps do not."""
    if not all(cell.isdigit() for cell in cells):
        return False
    values = sorted(map(int, cells))
    step = math.gcd(*values)
    return step > 0 and values[-1] - values[0] <= 2 * step * len(values)


def read_overlaps(path: PathLike) -> tuple[np.ndarray, list[str]]:
    """An overlap matrix from a CSV, with its pathways' names. A title, a header and a column of names may be there."""
    owner, texts = str(path), {name: text for name, text in texts_of(Path(path), 2**26).items() if text.strip()}
    sheet, text = next(iter(texts.items()), ("", ""))
    if len(texts) > 1:
        check.warn(owner, f"of its sheets {', '.join(texts)}, only {sheet} was read.")
    delimiter = delimiter_of_numbers(owner, text)
    text = re.sub(r"\A\s*# +", "", text)  # numpy.savetxt puts "# " before its header
    rows = [(line, cells) for line, cells in rows_of(owner, text, delimiter) if sum(map(bool, cells)) > 1]
    if not rows:
        raise check.fail(owner, "it holds no matrix: no row has two numbers.")
    used = [i for i in range(max(len(cells) for _, cells in rows)) if any(any(cells[i : i + 1]) for _, cells in rows)]
    rows = [(line, [cells[i] if i < len(cells) else "" for i in used]) for line, cells in rows]
    header: list[str] = []
    while rows and not (all(map(is_number, rows[0][1])) or (header and any(map(is_number, rows[0][1][1:])))):
        if not header and all(map(is_number, rows[0][1][1:])) and len(rows) < len(used) and rows[0][1][0]:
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
    named = not all(map(is_number, side)) or (bool(header) and len(rows) < len(used))
    columns = list(range(named, len(used)))
    # A symmetric matrix's first row is its first column too. So numbers pass for names only if they count upwards,
    # or else under an empty corner, as pandas leaves it. That is also how a lost first cell looks, so it is said.
    credible = not all(map(is_number, side)) or side == sorted(side, key=natural_key)
    if named and header and not credible and not header[0] and header[1:] == side and _could_be_names(side):
        credible = True
        check.warn(owner, f"its first row and column, {', '.join(side[:4])} ..., were taken for the pathways' names.")
    if named and header and credible and len(set(side)) == len(side) and set(side) <= set(header[1:]):
        columns = [header.index(name, 1) for name in side]  # in any order, and beside others, as in the paper's table 2
    elif named and header and all(map(is_number, header[1:])):
        raise check.fail(owner, f"its first row, {header[:4]}, is neither all numbers nor the names down its side.")
    width = len(columns)
    if width != len(rows):
        raise check.fail(owner, f"the overlap matrix must be square, but it has {len(rows)} rows of {width} numbers.")
    flat = [(line, cell) for line, cells in rows for cell in (cells[i] for i in columns)]
    values = numbers(
        owner, "each overlap", [cell for _, cell in flat], [line for line, _ in flat], delimiter, counts=True
    )
    return values.reshape(width, width), side if named else header or [str(i + 1) for i in range(width)]
