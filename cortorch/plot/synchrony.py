"""Figures of tuning and synchrony (Lin, Chen and Hung 2014)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortorch.plot._style import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    array,
    as_written,
    heatmap,
    label,
    name_ticks,
    panels,
    shortened,
)


def histograms(title: str, values: Mapping[str, Any], counted: str) -> Figure:
    """A histogram for each entry, whose name labels its x axis."""
    figure, axes = panels(title, 1, len(values), (4.2, 3.0))
    for ax, (name, data) in zip(axes, values.items(), strict=True):
        ax.hist(array(data).round(9), bins=20, color=BLUE)  # a range of mere rounding errors has no room for bins
        label(ax, "", name, counted)
    return figure


def pair_correlogram(trains: Mapping[str, Any], lags: Any, raw: Any, predictor: Any, ceiling: Any) -> Figure:
    """Two named trains' intervals, and their correlogram against its surrogates."""
    figure, axes = panels("The most synchronous pair", 1, 3, (3.8, 3.2))
    for ax, (name, train) in zip(axes, trains.items(), strict=False):
        ax.hist(np.diff(np.sort(array(train))), bins=100, range=(0, 99.999), color=BLUE)
        label(ax, f"unit {name[:40]}", "interval between spikes (ms)", "intervals")
    curves = (
        ("raw", raw, "-", BLUE),
        ("jitter, median", predictor, "--", "black"),
        ("jitter, highest", ceiling, ":", RED),
    )
    for name, values, style, colour in curves:
        axes[2].plot(array(lags), 100 * array(values), style, color=colour, label=name)
    label(axes[2], "", "lag of the second unit (ms)", "coincidences (% of √(N₁N₂))", legend=True)
    return figure


def tuning_against_synchrony(tuning: Any, strength: Any, significant: Any, distance: Any = None) -> Figure:
    """Each pair's strength against its tuning correlation, and against its distance in mm if given."""
    across = {"tuning correlation": tuning, "distance (mm)": distance}
    across = {name: array(values) for name, values in across.items() if values is not None}
    figure, axes = panels("Synchrony of pairs", 1, len(across), sharey=True)
    y, chosen = array(strength), array(significant).astype(bool)
    for ax, (name, x) in zip(axes, across.items(), strict=True):
        for text, which, colour, marker in (("other", ~chosen, GREY, "."), ("significant", chosen, RED, "+")):
            ax.plot(
                x[which & (y > 0)], y[which & (y > 0)], marker, color=colour, markersize=4, label=text, rasterized=True
            )
        ax.set_yscale("log" if (y > 0).any() else "linear")
        label(ax, "", name, "strength (coincidences / √(N₁N₂))", legend=True)
    return figure


def cluster_maps(labels: Mapping[str, Any], positions: Any, links: Any = (), names: Sequence[str] = ()) -> Figure:
    """Units at `positions` in µm, marked by each named labelling, with lines for the pairs in `links`.

    The units' `names` are written beside them, if there are at most 40.
    """
    figure, axes = panels("Clusters of tuning", 1, len(labels), (4.0, 4.2))
    places = array(positions)[:, :2]
    in_line = np.ptp(places[:, 1]) == 0  # then a map would be one crowded row
    for ax, (name, values) in zip(axes, labels.items(), strict=True):
        places = np.stack([places[:, 0], array(values) + 1], 1) if in_line else places
        for pair in array(links)[: 0 if in_line else 300]:
            ax.plot(*places[pair].T, color=GREY, lw=0.5, zorder=0)
        for k in np.unique(array(values)):
            ax.plot(*places[array(values) == k].T, "osD^v<>P"[k % 8], color=COLOURS[k % 8])
        for unit, place in zip(names if len(names) <= 40 else (), places, strict=False):
            as_written(ax.annotate(shortened(unit), place, xytext=(4, 3), textcoords="offset points", fontsize=7))
        label(ax, name, "x (µm)", "cluster" if in_line else "depth (µm)")
    return figure


def _named_matrix(title: str, values: Any, names: Sequence[str], unit: str, **options: Any) -> tuple[Figure, Axes]:
    figure, (ax,) = panels(title, size=(6.6, 5.2))
    heatmap(ax, values, unit, **options)
    size = 9 if len(names) <= 20 else 7
    name_ticks(ax.xaxis, names, rotation=90, fontsize=size)
    name_ticks(ax.yaxis, names, fontsize=size)
    return figure, ax


def unit_matrix(title: str, values: Any, names: Sequence[str], unit: str, **options: Any) -> Figure:
    """A value for each two units. `options` go to ``imshow``."""
    figure, ax = _named_matrix(title, values, names, unit, **options)
    label(ax, "", "unit", "unit")
    return figure


def confusion_matrix(counts: Any, names: Sequence[str], title: str, kind: str = "category") -> Figure:
    """Counts of true (rows) by predicted (columns) classes, as shares of each row."""
    table = array(counts)
    shares = 100 * table / np.maximum(table.sum(1, keepdims=True), 1)
    figure, ax = _named_matrix(title, shares, names, "% of the row", origin="upper", vmin=0, vmax=100)
    label(ax, "", f"predicted {kind}", f"true {kind}")
    return figure


def set_against_set(values: Mapping[str, tuple[Any, Any]], sets: Sequence[str]) -> Figure:
    """A panel for each measure, with its values in the second of two `sets` of stimuli against those in the first."""
    figure, axes = panels("One set of stimuli against the other", 1, len(values), (4.4, 4.0))
    for ax, (name, (first, second)) in zip(axes, values.items(), strict=True):
        ax.plot(array(first), array(second), ".", color=BLUE, markersize=6 if len(first) < 300 else 2, rasterized=True)
        ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
        label(ax, name, shortened(sets[0], 44), shortened(sets[1], 44))
        as_written(ax.xaxis.label, ax.yaxis.label)
    return figure
