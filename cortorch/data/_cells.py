"""A table's cells as numbers or as names, however a spreadsheet wrote them."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cortorch._util import checks as check

MISSING = {"", "n/a", "na", "nan", "null", "none", "#n/a", "<na>"}
_MANY = 50  # numbers with three decimals each. Among them, one with none is hardly chance.
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": None, "\u202f": None, "\u2009": None, " ": None, "'": None, "’": None}
)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_WHOLE = re.compile(r"'?(-?\d+)([.,]0+)?")
_SCIENTIFIC = re.compile(r"-?\d\.\d+e[-+]\d\d")  # as numpy.savetxt writes every number


def tidy(text: str) -> str:
    text = text.strip(" \t\xa0\u200b\ufeff")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_SYMBOLS)))


def _may_group(mark: str, cells: Sequence[str]) -> bool:
    """Whether every `mark` in these cells stands where a separator of thousands would."""
    other, marked = ".,"[mark == "."], [cell for cell in cells if mark in cell]
    pattern = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    return bool(marked) and all(map(pattern.fullmatch, marked))


def _groups(mark: str, cells: Sequence[str], counts: bool) -> bool:
    """Whether `mark` does separate thousands, as far as the cells show."""
    if not _may_group(mark, cells):
        return False
    if any(cell.count(mark) > 1 or ".,"[mark == "."] in cell for cell in cells):
        return True
    unmarked = [cell for cell in cells if mark not in cell and cell.casefold() not in MISSING]
    return counts and bool(unmarked) and all(len(cell) < 4 for cell in unmarked)


def _refuse_doubtful(owner: str, what: str, cells: Sequence[str], lines: Sequence[int], delimiter: str) -> None:
    """Refuse "1.250" among many such and a few small whole numbers, and "1,250" where commas part the cells."""
    for mark in ",.":
        is_likely = _groups(mark, cells, True) and sum(mark in cell for cell in cells) >= _MANY
        if is_likely or (mark == delimiter and _may_group(mark, cells)):
            at = next(i for i, cell in enumerate(cells) if mark in cell)
            problem = f"the {'comma' if mark == ',' else 'point'} in {cells[at]!r} may mark thousands or decimals"
            raise check.fail(owner, f"line {lines[at]}: {problem}. Write {what} without it.")


def _careful(owner: str, what: str, cells: Sequence[str], lines: Sequence[int], delimiter: str, counts: bool) -> Any:
    plain = [tidy(cell).translate(_SYMBOLS) for cell in cells]
    grouping = next((mark for mark in ",." if _groups(mark, plain, counts and mark + delimiter != ".,")), None)
    if grouping:
        plain = [cell.replace(grouping, "") for cell in plain]
    else:
        _refuse_doubtful(owner, what, plain, lines, delimiter)
    values = np.full(len(plain), np.nan)
    for i, cell in enumerate(plain):
        try:
            values[i] = float(cell.replace(",", "."))
        except ValueError:
            if cell.casefold() not in MISSING:
                raise check.fail(owner, f"line {lines[i]}: {what} must be a number, got {cells[i][:40]!r}.") from None
    return values


def numbers(
    owner: str, what: str, cells: Any, lines: Sequence[int], delimiter: str, *, counts: bool = False, gaps: bool = False
) -> np.ndarray:
    """Cells as finite floats.

    Args:
        counts: "1.972" among small whole numbers is a whole number too.
        gaps: a cell may be missing, and is then NaN.
    """
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        values = cells.astype(float, copy=False)
    else:
        cells = [name_of(cell) for cell in cells] if isinstance(cells, np.ndarray) else cells
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
            whole = values % 1 == 0  # "1.250" may be 1250 only among whole numbers, and with no "0.250" or "1250"
            is_plain = not counts and not (whole.any() and ((values >= 1) | whole).all() and values.max() < 1000)
            is_plain = is_plain or (not counts and not _may_group(".", list(cells)))
        except ValueError:
            is_plain = False
        if not is_plain:
            values = _careful(owner, what, cells, lines, delimiter, counts)
    if (wrong := np.isinf(values) if gaps else ~np.isfinite(values)).any():
        at = int(wrong.argmax())
        raise check.fail(owner, f"line {lines[at]}: {what} must be a number, got {name_of(cells[at])!r}.")
    return values


def name_of(value: Any) -> str:
    """A cell as a name. A whole number is the same name whether it was saved as 7, 7.0 or 7.0e+00."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = unicodedata.normalize("NFC", tidy(str(value)))
    if _SCIENTIFIC.fullmatch(text) and len(text) > 20:
        text = str(float(text))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


class Labels(NamedTuple):
    """A column of names, each held once."""

    codes: np.ndarray  #: for each row, an index into `names`
    names: list[str]

    def each(self) -> list[str]:
        return [self.names[code] for code in self.codes.tolist()]

    def where(self, wanted: set[str]) -> np.ndarray:
        """The rows whose name, in lower case, is one of `wanted`."""
        return np.array([name.casefold() in wanted for name in self.names], bool)[self.codes]

    def take(self, rows: np.ndarray) -> Labels:
        used = np.bincount(self.codes[rows], minlength=len(self.names)) > 0
        return Labels(
            (used.cumsum() - 1)[self.codes[rows]], [n for n, own in zip(self.names, used, strict=True) if own]
        )


def pieces(length: int) -> list[slice]:
    """Stretches that fit the processor's cache, so that ten times the rows take ten times as long."""
    return [slice(start, start + 2**16) for start in range(0, length, 2**16)]


def _distinct(values: np.ndarray) -> tuple[Any, np.ndarray]:
    """As ``np.unique`` with the inverse, but with no sorting where the values are small whole numbers."""
    if values.dtype.kind in "iuf" and len(values) and values.min() > -(2**24) and values.max() < 2**24:
        codes, lowest = values.astype(np.int32), int(values.min())
        if values.dtype.kind != "f" or (codes == values).all():
            codes -= lowest
            used = np.zeros(codes.max() + 1, bool)
            for piece in pieces(len(codes)):
                used[codes[piece]] = True
            numbers = used.cumsum(dtype=np.int32) - 1
            for piece in pieces(len(codes)):
                codes[piece] = numbers[codes[piece]]
            return np.flatnonzero(used) + lowest, codes
    return np.unique(values, return_inverse=True)


def labels(cells: Any) -> Labels:
    if isinstance(cells, Labels):
        return cells
    if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
        distinct, codes = _distinct(cells)
    else:
        cells = [name_of(cell) for cell in cells] if isinstance(cells, np.ndarray) else cells
        distinct = defaultdict(itertools.count().__next__)  # numbers each cell as it first comes
        codes = np.fromiter(map(distinct.__getitem__, cells), np.int32, len(cells))
    merged: dict[str, int] = {}
    new = np.array([merged.setdefault(name_of(cell), len(merged)) for cell in distinct], np.int32)
    return Labels(codes if len(merged) == len(new) else new[codes], list(merged))


def joined(parts: Sequence[Labels], separator: str) -> Labels:
    """Each row's names, one after another."""
    result = parts[0]
    for part in parts[1:]:
        pairs, codes = _distinct(result.codes.astype(np.int64) * len(part.names) + part.codes)
        left, right = np.divmod(pairs, len(part.names))
        result = Labels(codes, [result.names[a] + separator + part.names[b] for a, b in zip(left, right, strict=True)])
    return result
