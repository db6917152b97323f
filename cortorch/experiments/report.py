"""What an experiment found, and the self-contained page that shows it."""

from __future__ import annotations

import base64
import io
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from cortorch import distributed
from cortorch._util.files import write_atomically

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
    figure: Figure
    caption: str


@dataclass
class Report:
    title: str
    verdict: str
    metrics: dict[str, Any]  #: headline measures are top-level numbers
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)  #: further text files for the folder
    read: list[str] = field(default_factory=list)  #: what was read from the user's files

    def headlines(self) -> dict[str, str]:
        return {name: show(value) for name, value in self.metrics.items() if isinstance(value, int | float)}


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


def write_report(folder: Path, report: Report, config: str) -> None:
    """Write figures/, report.html and, last of all because it marks a finished run, metrics.json."""
    (folder / "figures").mkdir(exist_ok=True)
    images = []
    for picture in report.pictures:
        png = io.BytesIO()
        picture.figure.savefig(png, format="png", dpi=110)
        write_atomically(folder / "figures" / f"{picture.name}.png", png.getvalue())
        images.append((picture, base64.b64encode(png.getvalue()).decode()))
    for name, text in report.files.items():
        write_atomically(folder / name, text)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(resources.files(__package__).joinpath("report.html.j2").read_text("utf-8"))
    write_atomically(folder / "report.html", template.render(report=report, images=images, config=config, show=show))
    write_atomically(folder / "metrics.json", json.dumps(_plain(report.metrics), indent=2) + "\n")
