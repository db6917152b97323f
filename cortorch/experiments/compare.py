"""``cortorch compare``: a table and curves of several runs, with the spread over their seeds."""

from __future__ import annotations

import argparse
import csv
import io
import json
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortorch._util import checks as check
from cortorch._util.files import first_free, inert, read_text
from cortorch._util.locks import locked
from cortorch.data.photos import listed
from cortorch.experiments.config import ANY_RUN
from cortorch.experiments.folder import FAILURE, SWEEP, RunFolder
from cortorch.experiments.logbook import MEASURES
from cortorch.experiments.report import Picture, Report, Table, print_report, show, thinned, write_page

_CURVES = 8  # in a panel
_LARGEST = 2**30  # bytes of a file
_TABLE = "compare.csv"


class Run(NamedTuple):
    path: Path
    settings: dict[str, Any]
    measures: dict[str, float | None]  #: empty unless it has finished
    trouble: str  #: why it has no result


def _parsed(path: Path) -> dict[str, Any]:
    text = read_text(path, _LARGEST)
    try:
        return dict(json.loads(text) if path.suffix == ".json" else tomllib.loads(text))
    except (ValueError, TypeError):
        raise check.fail(str(path), "it is damaged.") from None


def _read(path: Path) -> Run:
    if (path / FAILURE).exists():
        return Run(path, {}, {}, "failed: " + read_text(path / FAILURE, _LARGEST).partition("\n")[0])
    if not (path / "metrics.json").exists():
        return Run(path, {}, {}, "unfinished" if (path / "config.toml").exists() else "not started")
    try:
        settings, metrics = _parsed(path / "config.toml"), _parsed(path / "metrics.json")
    except check.InputError as error:
        return Run(path, {}, {}, f"unreadable: {error}")
    return Run(path, settings, {k: v for k, v in metrics.items() if isinstance(v, int | float | None)}, "")


def _folders(path: Path) -> Iterator[Path]:
    """A run, a sweep's runs, or those of a folder of runs and sweeps."""

    def is_ours(folder: Path) -> bool:
        return any((folder / name).is_file() for name in ("config.toml", FAILURE, SWEEP))

    if (path / SWEEP).is_file():
        yield from (path / name for name in _parsed(path / SWEEP).get("runs", ()))
    elif is_ours(path):
        yield path
    elif inner := sorted(filter(is_ours, path.iterdir())) if path.is_dir() else []:
        yield from (run for folder in inner for run in _folders(folder))
    else:
        raise check.fail(str(path), "this is no run, no sweep and no folder of them.")


def _groups(runs: Sequence[Run], notes: list[str]) -> dict[str, list[Run]]:
    """The runs that differ only in their seed, named by the settings in which the groups differ."""
    names = dict.fromkeys(name for run in runs for name in run.settings)
    differing = [name for name in names if len({repr(run.settings.get(name)) for run in runs}) > 1]

    def label(run: Run, without: Sequence[str]) -> str:
        shown = [name for name in differing if name not in (*without, "format_version")]
        return ", ".join(f"{name} = {run.settings.get(name, 'not set')}" for name in shown) or "all"

    ignored = ANY_RUN if len({label(run, ANY_RUN) for run in runs}) == len(runs) else ("checkpoint_seconds",)
    groups, seen = defaultdict(list), dict[str, Run]()
    for run in runs:
        if (first := seen.setdefault(label(run, ignored), run)) is run:
            groups[label(run, (*ignored, "seed"))].append(run)
        else:
            notes.append(f"{run.path} has the settings and the seed of {first.path}, so it is left out.")
    return groups


def _cell(values: Sequence[float | None]) -> str:
    known = [float(value) for value in values if value is not None]
    if not known:
        return show(None)
    error = f" ± {np.std(known, ddof=1):.2g}" if len(known) > 1 else ""
    return show(float(np.mean(known))) + error + f" (of {len(known)})" * (len(known) < len(values))


def _courses(run: Run) -> dict[str, dict[float, float]]:
    """Each measure by step."""
    found: dict[str, dict[float, float]] = defaultdict(dict)
    text = read_text(run.path / MEASURES, _LARGEST) if (run.path / MEASURES).exists() else ""
    try:
        for row in csv.DictReader(io.StringIO(text)):
            for name, cell in row.items():
                if cell and name != "step":
                    found[name][float(row["step"])] = float(cell)
    except (ValueError, KeyError, TypeError):
        raise check.fail(str(run.path / MEASURES), "it is damaged, or was saved in another form.") from None
    return found


def _curves(groups: dict[str, list[Run]]) -> list[Picture]:
    from cortorch.plot.charts import spreads

    panels: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = defaultdict(dict)
    for group, runs in list(groups.items())[:_CURVES]:
        courses = [_courses(run) for run in runs]
        for name in courses[0]:
            if steps := sorted(set.intersection(*(set(course.get(name, ())) for course in courses))):
                values = np.array([[course[name][step] for step in steps] for course in courses])
                panels[name.replace("_", " ")][group] = thinned(np.array(steps)), thinned(values)
    caption = "Each line is the mean over seeds, and its band one standard deviation to either side."
    caption += f" Only the first {_CURVES} rows of the table are drawn." * (len(groups) > _CURVES)
    return [Picture("curves", spreads("While they trained", "step", panels), caption)] if panels else []


def _table_of_runs(runs: Sequence[Run], measures: Sequence[str]) -> str:
    settings = list(dict.fromkeys(name for run in runs for name in run.settings))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["run", "state", *settings, *(f"{name} (measured)" if name in settings else name for name in measures)]
    )
    for run in runs:
        cells = [str(run.path), run.trouble or "finished", *map(run.settings.get, settings)]
        writer.writerow([*(inert(c) if isinstance(c, str) else c for c in cells), *map(run.measures.get, measures)])
    return text.getvalue()


def _definitions(run: Run) -> dict[str, str]:
    return _parsed(run.path / "metrics.json").get("definitions", {})


def write(paths: Sequence[Path], out: Path) -> Report:
    """Compare these runs and sweeps, and write the page and the table into the folder `out`."""
    runs = [_read(path) for path in {run.resolve(): run for path in paths for run in _folders(path)}.values()]
    finished, notes = [run for run in runs if not run.trouble], list[str]()
    if len(kinds := sorted({str(run.settings.get("experiment")) for run in finished})) > 1:
        raise check.fail("compare", f"these are runs of {' and '.join(kinds)}. Compare those of one experiment.")
    groups, measures = _groups(finished, notes), list(dict.fromkeys(k for run in finished for k in run.measures))
    rows = [
        [name, len(own), *(_cell([run.measures.get(m) for run in own]) for m in measures)]
        for name, own in groups.items()
    ]
    if undefined := [run.path.name for run in finished if None in run.measures.values()]:
        notes.append(f"Runs with a measure that is not finite, as after diverging: {listed(undefined)}.")
    caption = "The mean ± the standard deviation over seeds."
    tables = [Table("Results", ["settings", "seeds", *(m.replace("_", " ") for m in measures)], rows, caption)]
    if lacking := [[run.path, run.trouble] for run in runs if run.trouble]:
        tables.append(Table("Runs without a result", ["run", "why"], lacking))
    verdict = f"{len(finished)} of {len(runs)} runs have finished, with {len(groups)} different settings."
    report = Report(f"Runs of {kinds[0]}" if kinds else "Runs", verdict, {}, tables[not rows :], _curves(groups), notes)
    report.files[_TABLE], report.in_tables = _table_of_runs(runs, measures), measures
    report.definitions = _definitions(finished[0]) if finished else {}
    write_page(out, report, "")
    return report


def describe(parser: argparse.ArgumentParser) -> None:
    parser.description = "Set runs side by side. Those that differ only in their seed are averaged."
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="runs, sweeps, or folders of them")
    parser.add_argument("--out", type=Path, help="the folder for the report; the default is a new one under runs/")


def compare(options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        if options.out is None:
            new = first_free(Path("runs", "compare"), lambda path: RunFolder(path, "compare").claimed())
            out = stack.enter_context(new)
        else:
            RunFolder(out := options.out.expanduser(), "compare").make()
            stack.enter_context(locked(out / SWEEP))
            if (out / "report.html").exists() and not (out / _TABLE).exists():
                raise check.fail(str(out), "it holds a report that is no comparison. Choose another --out.")
        print_report(write([path.expanduser() for path in options.runs], out), out, with_tables=True)
