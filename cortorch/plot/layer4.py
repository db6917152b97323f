"""Figures of a macrocolumn's fields (Gong 2008, chapter 3)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from cortorch._util import checks as check
from cortorch.plot._style import BLUE, GREY, RED, array, label, panels


def _skin(ax: Axes, title: str, reach: float) -> None:
    ax.set(aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    label(ax, title, "skin x (thalamic spacings)", "skin y (thalamic spacings)")


def _reach(centres: np.ndarray) -> float:
    return max(7.0, 1.1 * float(np.linalg.norm(centres, axis=-1).max()))


def field_trajectories(centres: Any) -> Figure:
    """The paths of field centres (updates, units, 2) over the skin."""
    path = array(centres)
    figure, (ax,) = panels("Field centres during development", size=(6.0, 5.0))
    ax.add_collection(LineCollection(list(path.swapaxes(0, 1)), colors=BLUE, linewidths=0.6, alpha=0.6))
    ax.plot(*path[0].T, ".", color="black", markersize=3, label="start")
    ax.plot(*path[-1].T, "o", color=RED, markersize=4, label="end")
    _skin(ax, "", _reach(path))
    ax.legend(frameon=False)
    return figure


def field_shuffling(centres: Mapping[str, Any], adjacent: Any) -> Figure:
    """For each named set of centres (units, 2), lines between those of `adjacent` units."""
    figure, axes = panels("Shuffling: lines join adjacent minicolumns' fields", 1, len(centres), (3.6, 3.7))
    pairs = np.argwhere(np.triu(array(adjacent)))
    for ax, (name, values) in zip(axes, centres.items(), strict=True):
        ax.add_collection(LineCollection(list(array(values)[pairs]), colors=GREY, linewidths=0.6))
        ax.plot(*array(values).T, "o", color=RED, markersize=4)
        _skin(ax, name, _reach(array(values)))
    return figure


def _skin_colour(points: np.ndarray, reach: float) -> np.ndarray:
    """Blue to yellow across the skin and dark to light up it: two axes that colour blindness leaves."""
    across, up = np.moveaxis(np.clip(points / reach * 1.3, -1, 1)[..., None], -2, 0)
    hue = np.array([0.1, 0.35, 0.95]) * (1 - across) / 2 + np.array([1.0, 0.75, 0.0]) * (1 + across) / 2
    return np.where(up > 0, hue + (1 - hue) * 0.8 * up, hue * (1 + 0.8 * up))


def honeycomb(centres: Mapping[str, Any], positions: Any) -> Figure:
    """Minicolumns at `positions`, each in the colour of the skin under its field centre."""
    figure, axes = panels("Each minicolumn takes the colour of its field's place", 2, len(centres), (3.6, 3.4))
    places, corners = array(positions), np.pi / 3 * np.arange(6)
    hexagons = places[:, None] + 3**-0.5 * np.stack([np.sin(corners), np.cos(corners)], 1)
    for top, bottom, (name, values) in zip(axes, axes[len(centres) :], centres.items(), strict=False):
        points = array(values)
        reach = _reach(points)
        top.add_collection(PolyCollection(hexagons, facecolor=_skin_colour(points, reach), edgecolor="white"))
        edge = np.abs(places).max() + 0.7
        top.set(aspect="equal", xlim=(-edge, edge), ylim=(-edge, edge))
        label(top, name, "cortex x (minicolumns)", "cortex y (minicolumns)")
        grid = np.stack(np.meshgrid(*[np.linspace(-reach, reach, 100)] * 2), -1)
        bottom.imshow(_skin_colour(grid, reach), origin="lower", extent=(-reach, reach, -reach, reach))
        bottom.plot(*points.T, "o", color="white", markeredgecolor="black", markersize=4)
        _skin(bottom, "", reach)
    return figure


def correlation_histogram(correlations: Mapping[str, Any]) -> Figure:
    """For each name, the distribution of its pairs' correlations."""
    figure, axes = panels("Correlations between pairs of minicolumns", 1, len(correlations), (3.6, 3.0), sharey=True)
    for ax, (name, values) in zip(axes, correlations.items(), strict=True):
        r = array(values)
        ax.hist(r, bins=40, range=(-1, 1), weights=np.full(len(r), 100 / len(r)), color=BLUE)
        label(ax, name, "correlation r", "pairs (%)")
    return figure


def _tuning_rows(ax: Axes, title: str, responses: Any, angles: Any) -> tuple[np.ndarray, np.ndarray]:
    """Draw a row for each unit. It returns the rates over each unit's highest, and their angles, in rising order."""
    rates, degrees = array(responses), array(angles)
    if rates.ndim != 2 or degrees.shape != rates.shape[:1]:
        raise check.fail("orientation_curves", f"responses must have shape ({len(degrees)}, units), got {rates.shape}.")
    rates, degrees = rates[degrees.argsort()] / np.maximum(rates.max(0), 1e-30), np.sort(degrees)
    rows = rates[:, np.argsort(rates.argmax(0))].T
    mesh = ax.pcolormesh(degrees, np.arange(len(rows)), rows, vmin=0, vmax=1, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="rate / the unit's highest")
    label(ax, title, "bar orientation (degrees)", "minicolumn, by preference")
    return rates, degrees


def tuning_by_method(responses: Mapping[str, Any], angles: Any) -> Figure:
    """A panel of tuning curves for each named set of `responses` (angles, units)."""
    figure, axes = panels("Orientation tuning, by how it is measured", 1, len(responses), (4.0, 3.8))
    for ax, (name, rates) in zip(axes, responses.items(), strict=True):
        _tuning_rows(ax, name, rates, angles)
    return figure


def orientation_curves(responses: Any, angles: Any, positions: Any) -> Figure:
    """Tuning curves from `responses` (angles, units): flat, and as bars of that length at each unit's place."""
    figure, (left, right) = panels("Orientation tuning to a bar on each field's centre", 1, 2, (5.0, 4.4))
    (rates, degrees), places = _tuning_rows(left, "", responses, angles), array(positions)
    around = np.deg2rad(np.concatenate([degrees, degrees + 180]))
    outlines = places[:, None] + 0.48 * np.tile(rates.T, 2)[..., None] * np.stack([np.cos(around), np.sin(around)], 1)
    right.add_collection(PolyCollection(outlines, color=BLUE, lw=0.3))
    right.autoscale_view()
    right.set_aspect("equal")
    label(right, "", "cortex x (minicolumns)", "cortex y (minicolumns)")
    return figure


def mosaic(fields: Any, columns: int | None = None) -> np.ndarray:
    """The picture (height, width, 1 or 3) that `receptive_fields` shows, from 0 to 1."""
    filters = array(fields).astype(float)
    if filters.ndim not in (3, 4) or not filters.size:
        shapes = "(units, height, width) or (units, channels, height, width)"
        advice = "For a synapse, give weight.view(units, height, width)."
        raise check.fail("receptive_fields", f"fields must have shape {shapes}, got {filters.shape}. {advice}")
    if filters.ndim == 3:
        filters = filters[:, None]
    if filters.shape[1] != 3:
        filters = filters[np.arange(len(filters)), np.square(filters).sum((2, 3)).argmax(1)][:, None]
    filters = 0.5 + 0.5 * filters / np.maximum(np.abs(filters).max((1, 2, 3), keepdims=True), 1e-30)
    columns = (
        math.ceil(math.sqrt(2 * len(filters)))
        if columns is None
        else check.count("receptive_fields", "columns", columns)
    )
    rows = math.ceil(len(filters) / columns)
    filters = 0.85 * filters  # short of white, so that a field's edge shows against the page
    tiles = np.pad(filters, ((0, rows * columns - len(filters)), (0, 0), (0, 1), (0, 1)), constant_values=1.0)
    sheet = tiles.reshape(rows, columns, *tiles.shape[1:]).transpose(0, 3, 1, 4, 2)
    return sheet.reshape(rows * tiles.shape[2], columns * tiles.shape[3], -1)


def receptive_fields(fields: Any, title: str = "Learned fields", columns: int | None = None) -> Figure:
    """Filters (units, channels, height, width) or grey ones (units, height, width), each on its own scale.

    Three channels are drawn as colour.
    """
    sheet = mosaic(fields, columns)
    figure, (ax,) = panels(title, size=(9.0, min(9.0 * sheet.shape[0] / sheet.shape[1], 7.0)))
    ax.imshow(sheet, cmap=colormaps["gray"], vmin=0, vmax=1, interpolation="nearest")
    ax.set_axis_off()
    return figure
