"""Plain charts that any experiment can use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortorch.plot._style import BLUE, COLOURS, GREY, array, label, panels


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


def curves(title: str, charts: Sequence[Chart], columns: int = 2) -> Figure:
    """A grid of line charts."""
    columns = min(columns, len(charts))
    figure, axes = panels(title, -(-len(charts) // columns), columns)
    for ax, chart in zip(axes, charts, strict=False):
        x = array(chart.x)
        ax.set(xscale=chart.x_scale, yscale=chart.y_scale)
        for index, (name, values) in enumerate(chart.series.items()):
            y = np.atleast_2d(array(values)).astype(float)
            style = ["-", "--", "-.", ":"][index % 4]
            (line,) = ax.plot(x, y.mean(0), style, marker="o" if len(x) < 20 else None, markersize=4, label=name)
            if len(y) > 1:
                error = y.std(0, ddof=1)
                ax.fill_between(x, y.mean(0) - error, y.mean(0) + error, color=line.get_color(), alpha=0.2, lw=0)
        names = list(dict.fromkeys([*chart.series, *(chart.points or {})]))
        for name, (across, up) in (chart.points or {}).items():
            colour = COLOURS[names.index(name) % len(COLOURS)]
            text = None if name in chart.series else name
            ax.plot(array(across), array(up), "s", mfc="none", color=colour, label=text)
        label(ax, chart.title, chart.x_label, chart.y_label, legend=len(names) > 1)
    for ax in axes[len(charts) :]:
        ax.set_visible(False)
    return figure


def bars(title: str, values: Mapping[str, float], unit: str) -> Figure:
    """Labelled horizontal bars, with the first one picked out."""
    figure, (ax,) = panels(title, size=(7.0, 0.8 + 0.4 * len(values)))
    drawn = ax.barh(list(values), list(values.values()), color=[BLUE] + [GREY] * (len(values) - 1))
    ax.bar_label(drawn, fmt="%.1f", padding=3)
    ax.invert_yaxis()
    label(ax, x=unit)
    return figure
