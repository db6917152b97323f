"""What an experiment found, and the self-contained page that shows it."""

from __future__ import annotations

import base64
import io
import json
import math
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cortorch import distributed
from cortorch._util.files import write_atomically
from cortorch.experiments.glossary import DEFINITIONS, Paper

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass
class Picture:
    name: str  #: of its file in figures/
    figure: Figure | bytes  #: or the content of a GIF file
    caption: str


@dataclass
class Report:
    title: str
    verdict: str
    metrics: dict[str, Any]  #: headline measures are top-level numbers
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, str | bytes] = field(default_factory=dict)  #: further files for the folder
    read: list[str] = field(default_factory=list)  #: what was read from the user's files
    paper: Paper | None = None  #: whose figures, tables and equations the captions cite
    definitions: dict[str, str] = field(default_factory=dict)  #: of measures that are not in the glossary
    in_tables: Sequence[str] = ()  #: further measures to define, which the tables show

    def headlines(self) -> dict[str, str]:
        return {name: show(value) for name, value in self.metrics.items() if isinstance(value, int | float)}

    def definition(self, measure: str) -> str:
        return self.definitions.get(measure, DEFINITIONS.get(measure, ""))

    def cited(self, text: str) -> str:
        """With the paper's name before the first figure, table or equation that it cites."""
        if self.paper is None:
            return text
        name = self.paper.short
        return re.sub(
            r"(?i)(?:the paper's )?\b((?:figs?|eqs?)\.|tables?)(?= \d)",
            lambda m: f"{name}, {m[1].lower()}",
            text,
            count=1,
        )


def against(value: float, baselines: Mapping[str, float], higher_is_better: bool, text: Callable[[float], str]) -> str:
    """A sentence that sets `value` beside the strongest baseline."""
    known = {name: each for name, each in baselines.items() if not math.isnan(each)} or baselines
    name = (max if higher_is_better else min)(known, key=known.__getitem__)
    outcome = "better" if (value > known[name]) == higher_is_better else "worse"
    outcome = "level with" if text(value) == text(known[name]) else f"{outcome} than"
    which = "the strongest baseline" if len(baselines) > 1 else "the baseline"
    start = "That cannot be compared with" if math.isnan(value + known[name]) else f"That is {outcome}"
    return f"{start} {which}, {name}, which has {text(known[name])}."


def thinned(values: np.ndarray) -> np.ndarray:
    """The means over at most 200 stretches of the last axis, so that a long curve can be drawn."""
    return np.stack([part.mean(-1) for part in np.array_split(values, min(values.shape[-1], 200), -1)], -1)


def training_curves(logged: Mapping[str, np.ndarray]) -> list[Picture]:
    """From each measure's (step, value) rows."""
    from cortorch.plot.charts import spreads

    panels = {name.replace("_", " "): {"": tuple(thinned(rows.T))} for name, rows in logged.items()}
    caption = "What was measured after each step. In a long run, a point is the mean over several steps."
    return [Picture("training", spreads("While it trained", "step", panels), caption)] if panels else []


def announce(read: Sequence[str], notes: Sequence[str]) -> None:
    """Say what was read before the long work starts, so that a mistake can be stopped in time."""
    if distributed.rank() == 0:
        for line in (*read, *(f"Note: {note}" for note in notes)):
            print(line, file=sys.stderr)


def show(value: object) -> str:
    """A table cell."""
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "–" if value is None or isinstance(value, float) else str(value)


def spread(values: Any, digits: int = 3) -> str:
    """The mean ± the standard deviation over seeds."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f}" + (f" ± {values.std(ddof=1):.{digits}f}" if values.size > 1 else "")


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN, so a measure that is not defined becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_report(report: Report, folder: Path, with_tables: bool = False) -> None:
    print(report.verdict, *(f"Note: {note}" for note in report.notes), sep="\n")
    for measure, value in report.headlines().items():
        print(f"  {measure:<35} {value}")
    for table in report.tables if with_tables else ():
        rows = [[show(cell) for cell in row] for row in (table.header, *table.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print("", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
    print(f"Report: {(folder / 'report.html').resolve()}")


def _png(figure: Figure) -> bytes:
    """``savefig`` would draw it twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    content, canvas, dpi = io.BytesIO(), figure.canvas, figure.dpi
    figure.set_dpi(110)
    try:
        FigureCanvasAgg(figure).print_png(content, pil_kwargs={"compress_level": 3})
    finally:
        figure.set_dpi(dpi)
        figure.set_canvas(canvas)
    return content.getvalue()


def write_page(folder: Path, report: Report, config: str) -> None:
    """Write figures/, the report's further files, and report.html."""
    import jinja2

    (folder / "figures").mkdir(exist_ok=True)
    images = []
    for picture in report.pictures:
        content, kind = (picture.figure, "gif") if isinstance(picture.figure, bytes) else (_png(picture.figure), "png")
        write_atomically(folder / "figures" / f"{picture.name}.{kind}", content)
        images.append((picture, f"data:image/{kind};base64,{base64.b64encode(content).decode()}"))
    for name, text in report.files.items():
        write_atomically(folder / name, text)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(resources.files(__package__).joinpath("report.html.j2").read_text("utf-8"))
    write_atomically(folder / "report.html", template.render(report=report, images=images, config=config, show=show))


def write_report(folder: Path, report: Report, config: str) -> None:
    """The page and, last of all because it marks a finished run, metrics.json."""
    write_page(folder, report, config)
    write_atomically(folder / "metrics.json", json.dumps(_plain(report.metrics), indent=2) + "\n")
