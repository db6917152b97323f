"""Figures of spikes, and of matrices such as weights and delays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from cortorch.plot._style import BLUE, array, heatmap, label, panels


def raster(spikes: Mapping[str, Any], title: str = "Spikes", columns: int = 2) -> Figure:
    """A panel for each named list of events (times in ms, units)."""
    columns = min(columns, len(spikes))
    figure, axes = panels(title, -(-len(spikes) // columns), columns, (5.0, 2.8))
    for ax, (name, events) in zip(axes, spikes.items(), strict=False):
        ax.plot(array(events[0]), array(events[1]), "|", color=BLUE, markersize=2, rasterized=True)
        label(ax, name, "time (ms)", "unit")
    for ax in axes[len(spikes) :]:
        ax.set_visible(False)
    return figure


def matrices(
    values: Mapping[str, Any], title: str, x_label: str, y_label: str, unit: str, columns: int = 3, **options: Any
) -> Figure:
    """A colour map for each named matrix, with its first row at the bottom. `options` go to ``imshow``."""
    columns = min(columns, len(values))
    figure, axes = panels(title, -(-len(values) // columns), columns, (4.2, 3.3))
    for ax, (name, matrix) in zip(axes, values.items(), strict=False):
        heatmap(ax, matrix, unit, **options)
        label(ax, name, x_label, y_label)
    for ax in axes[len(values) :]:
        ax.set_visible(False)
    return figure
