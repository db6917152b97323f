"""Plain charts that any experiment can use."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortorch.plot._style import BLUE, COLOURS, GREY, array, as_written, label, panels


@dataclass
class Chart:
    """One panel of curves. A series of shape (seeds, points) is drawn as its mean ± standard deviation."""

    x: Any
    series: Mapping[str, Any]
    x_label: str
    y_label: str
    title: str = ""
    x_scale: str = "linear"
    y_scale: str = "linear"
    points: Mapping[str, tuple[Any, Any]] | None = None  #: marks by name; a series' name takes its colour


def _band(ax: Axes, x: Any, values: Any, style: str, **options: Any) -> Any:
    """The mean of (seeds, points), with a band of one standard deviation. It returns the line."""
    y = np.atleast_2d(array(values)).astype(float)
    (line,) = ax.plot(x, y.mean(0), style, marker="o" if len(x) < 20 else None, markersize=4, **options)
    if len(y) > 1:
        error = y.std(0, ddof=1)
        ax.fill_between(x, y.mean(0) - error, y.mean(0) + error, color=line.get_color(), alpha=0.2, lw=0)
    return line


def curves(title: str, charts: Sequence[Chart], columns: int = 2) -> Figure:
    """A grid of line charts."""
    columns = min(columns, len(charts))
    figure, axes = panels(title, -(-len(charts) // columns), columns)
    for ax, chart in zip(axes, charts, strict=False):
        x = array(chart.x)
        ax.set(xscale=chart.x_scale, yscale=chart.y_scale)
        for index, (name, values) in enumerate(chart.series.items()):
            _band(ax, x, values, ["-", "--", "-.", ":"][index % 4], label=name)
        names = list(dict.fromkeys([*chart.series, *(chart.points or {})]))
        for name, (across, up) in (chart.points or {}).items():
            colour = COLOURS[names.index(name) % len(COLOURS)]
            text = None if name in chart.series else name
            ax.plot(array(across), array(up), "s", mfc="none", color=colour, label=text)
        label(ax, chart.title, chart.x_label, chart.y_label, legend=len(names) > 1)
    for ax in axes[len(charts) :]:
        ax.set_visible(False)
    return figure


def spreads(title: str, x_label: str, values: Mapping[str, Mapping[str, Any]]) -> Figure:
    """A panel for each measure, with a curve for each name's (x, y). A y of (seeds, points) gets a band."""
    names = list(dict.fromkeys(name for curves in values.values() for name in curves))
    columns = min(len(values), 3)
    figure, axes = panels(title, -(-len(values) // columns), columns, (4.2, 3.0))
    lines = {}
    for ax, (measure, own) in zip(axes, values.items(), strict=False):
        for name, (x, y) in own.items():
            lines[name] = _band(ax, x, y, "-", color=COLOURS[names.index(name) % len(COLOURS)])
        label(ax, measure, x_label)
    for ax in axes[len(values) :]:
        ax.set_visible(False)
    if len(names) > 1:
        texts = [textwrap.fill(name, 80) for name in lines]
        across = max(int(13 * figure.get_figwidth() / (max(map(len, texts)) + 8)), 1)
        legend = figure.legend(
            lines.values(), texts, loc="outside lower center", ncols=across, frameon=False, fontsize=9
        )
        as_written(*legend.get_texts())
        figure.set_figheight(figure.get_figheight() + 0.2 * sum(1 + text.count("\n") for text in texts) / across)
    return figure


def bars(title: str, values: Mapping[str, float], unit: str) -> Figure:
    """Labelled horizontal bars, with the first one picked out."""
    figure, (ax,) = panels(title, size=(7.0, 0.8 + 0.4 * len(values)))
    drawn = ax.barh(list(values), list(values.values()), color=[BLUE] + [GREY] * (len(values) - 1))
    ax.bar_label(drawn, fmt="%.1f", padding=3)
    ax.invert_yaxis()
    label(ax, x=unit)
    return figure
