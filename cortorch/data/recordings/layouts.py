"""Which layout a table of spikes has: a row for each spike, a column for each unit, or a row for each unit.

Headings that name the units and the times settle it. Without them, the numbers must fit exactly one layout.
"""

from __future__ import annotations

import dataclasses
import functools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import MISSING, is_number, labels, name_of, numbers
from cortorch.data._headings import parse, time_unit_in
from cortorch.data.photos import listed
from cortorch.data.recording import Recording
from cortorch.data.recordings import checks, cut_trials, spike_table, trial_table
from cortorch.data.recordings.options import TIME_UNIT_NAMES, Options, TimeUnit, stated_unit, time_unit_of
from cortorch.data.recordings.spike_table import TIME_NAMES, has_spikes
from cortorch.data.recordings.units import UNIT_NAMES, by_unit, other_times, set_aside
from cortorch.data.table_files import delimiter_of_numbers, find_table, rows_of, table_of_numbers
from cortorch.data.tables import Table, several

_ROW_NUMBERS = ("", "unnamed0", "index", "row")
_REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments")
_UNIT_IN_TITLE = re.compile(r"\btime(?:s|stamps?)?(?:[ _](?:are|is|given|in|units?))*[ _:=(\[,;\t]+([^\W\d]+)", re.I)
_FEWEST = 4  # spikes in a typical row. Shorter rows are as likely trials, or a table's.
_NARROW = 10  # columns. The rows of such a table may rise by chance, as those of channel, unit and time do.
_TALL = 200  # rows, after which that is settled
_NO_UNITS = (*cut_trials.TRIAL_NAMES, *trial_table.STIMULUS_NAMES, *trial_table.SESSION_NAMES)


def _unpadded(values: np.ndarray) -> np.ndarray:
    """Without the gaps, and without the 0 or -1 that fills up a short train in a matrix."""
    values = values[~np.isnan(values)]
    is_filled = len(values) > 1 and values[-1] in (0, -1) and values.max() > 0
    return values[: np.flatnonzero(values != values[-1])[-1] + 1] if is_filled else values


def repeats(values: np.ndarray) -> bool:
    """Whether these are a few whole numbers over and over, as labels and counts are."""
    return len(values) > 1 and bool((values % 1 == 0).all()) and len(labels(values).names) <= len(values) / 2


def could_be_train(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all()) and not repeats(values)


def could_be_spikes(matrix: np.ndarray) -> bool:
    """Whether it has a train along either axis, or a few columns of which one could be units."""
    narrow = (matrix if len(matrix) <= matrix.shape[1] else matrix.T).astype(float)
    if not matrix.size or narrow.shape[1] < 10 or (matrix == 0).mean() > 0.95:
        return False
    if len(narrow) < 6 and any(map(repeats, narrow)) and not all(map(repeats, narrow)):
        return True
    return any(all(could_be_train(_unpadded(row)) for row in own) for own in (narrow, narrow.T) if own.shape[1] > 2)


def _rows_as_units(owner: str, rows: dict[str, np.ndarray], options: Options) -> Table | None:
    """A table with these `rows` for its columns, if they are each a unit's train."""
    trains = [_unpadded(row) for row in rows.values()]
    if options.layout != "rows":
        lengths = Counter(map(len, trains))
        if np.median(list(map(len, trains))) < _FEWEST or not all(map(could_be_train, trains)):
            return None
        if max(lengths.values()) > 0.9 * len(trains) and max(lengths) <= min(len(trains), _NARROW):
            return None
        places = range(min(max(lengths), 1000))
        if len(trains) > 2 and all(could_be_train(np.array([t[k] for t in trains if k < len(t)])) for k in places):
            raise several(owner, "layouts, with a unit in each row or in each column,", "--layout", ("rows", "columns"))
    note = "Each row was taken for a unit. If the rows are trials, give a table with unit, trial and time."
    return Table(owner, list(rows), trains, (), notes=[note] * (options.layout == "auto"), named=False, turned=True)


def _counts_columns(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    return len(given) > 2 and given == [str(number) for number in range(len(given))]


def _start_with_names(rows: list[np.ndarray]) -> bool:
    """Whether each starts with its unit's number: those count up, or are whole where times would hardly be."""
    firsts = np.array([row[0] for row in rows if len(row)])
    if len(firsts) < max(len(rows), 3) or (firsts % 1).any() or len(set(firsts)) < len(firsts):
        return False
    others = np.concatenate([_unpadded(row[1:]) for row in rows])
    return bool((np.diff(firsts) == 1).all() or (others % 1 == 0).mean() ** len(rows) < 1e-4)


def _lines(owner: str, text: str, options: Options) -> dict[str, np.ndarray]:
    """The numbers of each line, under the name that it starts with or else its count. Empty if they are no trains."""
    delimiter, names, rows = delimiter_of_numbers(owner, text), [], list[np.ndarray]()
    for line, cells in rows_of(owner, text, delimiter):
        name = "" if is_number(cells[0]) or cells[0].casefold() in MISSING else cells.pop(0)
        if name.startswith(("#", "%")) or (not rows and (_counts_columns(cells) or not any(cells))):
            continue  # a comment, pandas's header, or a title
        if options.layout == "auto" and not all(is_number(cell) or cell.casefold() in MISSING for cell in cells):
            return {}
        if not rows and not any(map(is_number, cells)):
            continue  # a header
        names.append(name)
        rows.append(numbers(owner, "each time", cells, [line] * len(cells), delimiter, gaps=True))
        if options.layout == "auto" and len(rows) == _TALL and len(set(map(len, rows))) == 1 and len(cells) <= _NARROW:
            return {}
        if options.layout == "auto" and not could_be_train(_unpadded(rows[-1][1:])):
            return {}
    if not any(names) and _start_with_names(rows):
        names, rows = [name_of(row[0]) for row in rows], [row[1:] for row in rows]
    if not any(names):
        names = [str(number + 1) for number in range(len(rows))]
    return dict(zip(names, rows, strict=True)) if all(names) and len(set(names)) == len(names) else {}


def _from_text(options: Options, owner: str, text: str) -> Table | None:
    could_be_rows = options.layout != "columns" and not (options.unit_column or options.time_column)
    rows = _lines(owner, text, options) if could_be_rows else {}
    return (_rows_as_units(owner, rows, options) if rows else None) or table_of_numbers(owner, text)


def table_of_matrix(owner: str, matrix: np.ndarray, options: Options) -> Table:
    """Its longer axis runs over the spikes, unless the other has a train in each row."""
    first = (could_be_train(_unpadded(row.astype(float))) for row in matrix[:_TALL])
    could_be_rows = options.layout == "auto" and matrix.shape[1] > 2 and not options.unit_column and all(first)
    if options.layout == "rows" or could_be_rows:
        rows = {str(number + 1): row for number, row in enumerate(matrix.astype(float))}
        if turned := _rows_as_units(owner, rows, options):
            return turned
    columns = matrix.T if len(matrix) >= matrix.shape[1] or options.layout == "columns" else matrix
    table = Table.of(owner, {str(number + 1): column for number, column in enumerate(columns)})
    table.named = False
    return table


def _unit_and_time(table: Table, columns: list[np.ndarray]) -> tuple[int, int] | None:
    """Of two columns, the one that repeats a few whole numbers and the one that does not."""
    if len(columns) != 2 or table.turned or np.isnan(columns).any() or repeats(columns[0]) == repeats(columns[1]):
        return None
    unit = int(repeats(columns[1]))
    are_counts = checks.is_even(columns[1 - unit]) and (columns[unit] == 0).mean() > 0.5
    steps = np.concatenate([np.diff(own) for own in by_unit("", columns[1 - unit], labels(columns[unit])).values()])
    are_in_order = (steps >= 0).mean() > 0.99 or (steps <= 0).all()  # a signal's values go up and down
    return (unit, 1 - unit) if are_in_order and not are_counts and unit not in table.find(_NO_UNITS) else None


def _refusal(table: Table, problem: str, columns: list[np.ndarray] | None = None) -> check.InputError:
    """With what the table holds, and the flags for the columns whose values would fit."""
    have = listed(filter(None, table.headings)) if table.named else f"{len(table.headings):,} columns and no header"
    flags = "--unit-column and --time-column name the columns"
    flags += ", by their numbers from 1" * (not table.named)
    if columns and len(columns) < 10:
        units = [heading for heading, own in zip(table.headings, columns, strict=True) if repeats(own)]
        times = [heading for heading in table.headings if heading not in units]
        flags += f", such as --unit-column '{units[-1]}' --time-column '{times[0]}'" if units and times else ""
    layouts = " --layout rows or --layout columns reads each as a unit." * bool(columns)
    return check.fail(table.owner, f"{problem}. It has: {have}. {flags}.{layouts}")


def _one_column_a_unit(
    table: Table, options: Options, columns: list[np.ndarray], fixed: TimeUnit | None
) -> tuple[Recording, TimeUnit]:
    trains = _trains(table, columns)
    if options.layout == "auto" and not all(map(could_be_train, trains)):
        if all((column == 0).mean() > 0.5 or checks.is_even(column) for column in columns):
            raise check.fail(table.owner, "it is mostly zeros, as a raster or counts in bins are. Give spike times.")
        if len(columns) == 1:
            raise _refusal(table, "it has only one column, and that is not one unit's rising times", columns)
        problem = "no column 'unit' or 'time', and its columns are not each one unit's rising times"
        raise _refusal(table, problem, columns)
    if table.delimiter == " " and any("" in column for column in table.columns[1:]):
        problem = "its lines differ in length, and spaces do not show which cell is empty"
        advice = "Save it with tabs or commas, or give --layout rows if each line is a unit."
        raise check.fail(table.owner, f"{problem}. {advice}")
    units = [time_unit_of(table.owner, heading, (), options, fixed) for heading in table.headings]
    names = [name_of(h.partition("(")[0] if parse(h).unit else h) for h in table.headings]
    if len(set(names)) < len(names):
        raise check.fail(table.owner, f"it has two columns for {max(names, key=names.count)!r}. Remove or rename one.")
    recording = Recording({name: unit.ms * own for name, unit, own in zip(names, units, trains, strict=True)})
    shape = "a row" if table.turned else "a column"
    recording.summary.append(f"Spikes: {table.owner}, with {shape} for each unit, and times in {units[0]}.")
    recording.notes += table.notes
    if len(trains) == 1:
        recording.notes.append("It has only one train, which was taken for one unit's spikes.")
        if trains[0][:1].tolist() == [0]:
            recording.notes.append("Its first spike is at 0. If that is the heading that pandas writes, delete it.")
    set_aside(recording, other_times(names), "their names are not those of units", options)
    return recording, units[0]


def _without_margins(table: Table) -> Table:
    """Without the columns that number the rows, as pandas and R write them, or that hold remarks."""

    def is_margin(place: int) -> bool:
        key, first = parse(table.headings[place]).key, spike_table.glance(table, place)[:2] if place < 2 else []
        if not place and key in _ROW_NUMBERS:  # an index that repeats may be the units. A row of sums is refused here.
            return not (all(map(is_number, first)) and repeats(table.numbers(0, "the row's number", gaps=True)))
        could_count = first in (["0", "1"], ["1", "2"]) and key not in TIME_NAMES
        return key in _REMARKS or (could_count and checks.counts_up(table.numbers(place, gaps=True)))

    kept = [place for place in range(len(table.headings)) if table.turned or not is_margin(place)]
    if len(kept) in (0, len(table.headings)):
        return table
    if gone := [heading for place, heading in enumerate(table.headings) if heading and place not in kept]:
        table.notes.append(f"Columns of row numbers or remarks, left out: {listed(gone)}.")
    headings, columns = ([own[place] for place in kept] for own in (table.headings, table.columns))
    return dataclasses.replace(table, headings=headings, columns=columns, _labels={})


def _numbers(table: Table) -> list[np.ndarray]:
    if table.turned:
        return table.columns
    for place, heading in enumerate(table.headings):
        cells = {cell.casefold() for cell in spike_table.glance(table, place)} - MISSING
        if cells and not any(map(is_number, cells)):
            raise _refusal(table, f"no column 'unit' or 'time', and column {heading!r} holds text, not a unit's times")
    return [table.numbers(place, gaps=True) for place in range(len(table.columns))]


def _trains(table: Table, columns: list[np.ndarray]) -> list[np.ndarray]:
    """Each column without what a spreadsheet adds to it."""
    trains = [_unpadded(column) for column in columns]
    for heading, column, train in zip(table.headings, columns, trains, strict=True):
        if np.isnan(column[: len(train)]).any():
            table.notes.append(f"Column {heading!r} has empty cells among its times, which were passed over.")
        elif len(train) < np.isfinite(column).sum():
            table.notes.append("Zeros or -1 after the last spike only fill up a train, and were left out.")
    sums = [np.isclose(train[-1], train[:-1].sum(), rtol=1e-5, atol=0) for train in trains if len(train) > 4]
    if sums and all(sums):
        raise check.fail(table.owner, "each column ends in its own sum. Delete that row.")
    return trains


def _name_index(table: Table, options: Options) -> None:
    """pandas writes an unnamed index under empty headings. They get the names that its `reset_index` gives."""
    levels = next((place for place, heading in enumerate(table.headings) if heading), 0)
    if levels > 1 and (options.unit_column or table.find(UNIT_NAMES) or table.find(TIME_NAMES)):
        table.headings[:levels] = [f"level_{level}" for level in range(levels)]
    elif table.headings[:1] == [""] and options.unit_column == "index" and "index" not in table.headings:
        table.headings[0] = "index"


def _read(table: Table, options: Options, fixed: TimeUnit | None) -> tuple[Recording, TimeUnit]:
    _name_index(table, options)
    for flag, chosen in (("--unit-column", options.unit_column), ("--time-column", options.time_column)):
        if chosen:
            table.chosen(flag, chosen)
    if has_spikes(table.headings, options):
        return spike_table.read_rows(table, options, fixed)
    table = _without_margins(table)
    if options.layout == "auto" and table.find(UNIT_NAMES):
        raise _refusal(table, "no column 'time'")
    if options.layout == "auto" and table.find(TIME_NAMES) and len(table.headings) > 1:
        if not table.headings[0]:
            problem = "no column 'unit'. If the first column, which has no name, holds the units"
            raise check.fail(table.owner, f"{problem}, give --unit-column index.")
        raise _refusal(table, "no column 'unit', so it holds only one unit, or a signal over time")
    columns = _numbers(table)
    if options.layout == "auto" and (pair := _unit_and_time(table, columns)):
        table.headings = [heading or "index" for heading in table.headings]
        unit, time = (table.headings[place] for place in pair)
        if options.unit_column in ("", unit) and options.time_column in ("", time) and unit != time:
            table.notes.append(f"The columns have no telling names. Column {pair[0] + 1} was taken for the units.")
            table = dataclasses.replace(table, columns=columns)
            return spike_table.read_rows(table, dataclasses.replace(options, unit_column=unit, time_column=time), fixed)
    if options.unit_column or options.time_column:
        raise _refusal(table, f"no column {'time' if options.unit_column else 'unit'!r}", columns)
    return _one_column_a_unit(table, options, columns, fixed)


def settle_unit(owner: str, recording: Recording, unit: TimeUnit, options: Options) -> None:
    """Refuse times whose unit nobody has stated, if they do not look like seconds."""
    if unit.source == "heading" and options.time_unit.replace("us", "µs") not in ("auto", unit.name):
        recording.notes.append(f"The file says that the spikes are in {unit.name}, which counts before --time-unit.")
    if unit.source != "assumed":
        return
    gaps = np.concatenate([np.zeros(0), *(np.diff(np.sort(train[:10_000])) for train in recording.trains.values())])
    if len(gaps) < 10:
        return
    whole = all((train[:10_000] % 1000 == 0).all() for train in recording.trains.values())
    if whole or np.quantile(gaps, 0.05) > 500 or np.median(gaps) > 5000:
        clue = "all are whole numbers" if whole else f"a unit would fire every {np.median(gaps) / 1000:,.1f} s"
        raise check.fail(
            owner,
            f"the times look like milliseconds or samples, not seconds: {clue}. Say which, with --time-unit ms, "
            "--time-unit samples --sample-rate HZ, or --time-unit s.",
        )


def _headings_that_are_units(table: Table, options: Options) -> list[str]:
    """The heading of the times, if it is only their unit, such as "msec"."""
    if options.time_column or options.layout != "auto" or has_spikes(table.headings, options):
        return [options.time_column]
    if len(found := list(filter(time_unit_in, table.headings))) > 1:
        problem = f"its columns {listed(found)} are named as units of time are, so they may be the same spikes"
        advice = "Keep only one of them. If each is a neuron, give --layout columns."
        raise check.fail(table.owner, f"{problem}. {advice}")
    return found if sum(map(bool, table.headings)) <= 2 else []


def spikes_of(table: Table, options: Options, fixed: TimeUnit | None = None) -> Recording:
    """`fixed` is the unit of time, if the format says it."""
    columns = [set(spike_table.glance(table, place)) for place in table.find(TIME_UNIT_NAMES)]
    words = _UNIT_IN_TITLE.findall(table.title) + [own.pop() for own in columns if len(own) == 1]
    words += _headings_that_are_units(table, options)
    recording, unit = _read(table, options, fixed or stated_unit(table.owner, words, options))
    settle_unit(table.owner, recording, unit, options)
    return recording


def read_spike_table(path: Path, options: Options) -> Recording:
    def is_header(cells: list[str]) -> bool:
        by_numbers = all(map(is_number, filter(None, cells)))  # --unit-column 1 is a place, and not a cell that has 1
        return has_spikes(cells, options) and not by_numbers

    otherwise = functools.partial(_from_text, options)
    if table := find_table(path, is_header, sheet=options.units_table, flag="--units-table", otherwise=otherwise):
        writer = "NEST" if path.suffix == ".gdf" else "PyNN" if "# variable = spikes" in table.title else ""
        if writer and not table.named and options.time_unit == "auto":
            table.notes.append(f"{writer} writes such files in ms. If this one is in another unit, give --time-unit.")
            return spikes_of(table, options, TimeUnit("ms", 1.0, "heading"))
        return spikes_of(table, options)
    raise check.fail(str(path), "it has no table with numbers. A table of spikes has the columns unit and time.")
