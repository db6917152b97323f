"""The sheets of an .xlsx, in a time that goes by the cells that they hold, however far apart those lie."""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cortorch._util import checks as check

MAX_BYTES = 2**28  #: of a workbook, once it is unpacked
MAX_CELLS = 2**26  #: of a sheet: its rows that hold a value, times its columns that do
LAST_ROW = 2**20


def _rows(book: Any, sheet: Any) -> dict[int, dict[int, Any]]:
    """The values by row and column. openpyxl's public `iter_rows` would fill in every empty cell between them."""
    from openpyxl.worksheet._reader import WorkSheetParser

    with sheet._get_source() as source:
        parser = WorkSheetParser(source, sheet._shared_strings, data_only=True, date_formats=book._date_formats)
        rows = {
            number: {cell["column"]: cell["value"] for cell in cells if cell["value"] not in (None, "")}
            for number, cells in parser.parse()
        }
    return {number: values for number, values in rows.items() if values}


def _as_text(owner: str, rows: dict[int, dict[int, Any]]) -> str:
    """A line for each row, so that messages give the sheet's own numbers. Empty columns are left out."""
    columns = sorted(set().union(*rows.values()))
    if len(rows) * len(columns) > MAX_CELLS or max(rows, default=0) > LAST_ROW:
        size = f"{max(rows):,} rows and {len(columns):,} columns"
        raise check.fail(owner, f"its values spread over {size}, and the limit is {MAX_CELLS:,} cells.")
    text, previous = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number in sorted(rows):
        text.write("\n" * (number - previous - 1))
        writer.writerow(map(rows[number].get, columns))
        previous = number
    return text.getvalue()


def sheets_of(path: Path) -> dict[str, str]:
    """Each sheet as the text of a CSV with tabs. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES:
            problem = f"unpacked, it has {size:,} bytes and the limit is {MAX_BYTES:,}"
            raise check.fail(str(path), f"{problem}. Save the sheet as CSV.")
        check.fits(str(path), "reading it", 8 * size)
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True)
            return {sheet.title: _as_text(f"{path} [{sheet.title}]", _rows(book, sheet)) for sheet in book.worksheets}
    except (check.InputError, MemoryError):
        raise
    except Exception as error:  # zip, XML and openpyxl each have many, and all mean the same to a user
        raise check.fail(str(path), f"this is not a readable .xlsx file ({type(error).__name__}).") from None
