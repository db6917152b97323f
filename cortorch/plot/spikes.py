"""Figures of spikes, of recorded variables, and of matrices such as weights and delays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import nn

from cortorch._util import checks as check
from cortorch.circuits import Activity, Projection
from cortorch.functional import Spikes
from cortorch.nn import Synapse
from cortorch.plot._style import BLUE, GREY, array, heatmap, label, panels

_PIXELS, _PANELS = 400, 24
_LINED = 40  # trials that get lines between them


def _draw_events(ax: Axes, name: str, events: Any, size: int = 0, trials: int = 0) -> None:
    """The counts are the least that is drawn. The events may show more."""
    fields = [array(field) for field in events if field is not None] if np.iterable(events) else []
    if len(fields) not in (2, 3) or any(field.ndim != 1 or field.shape != fields[0].shape for field in fields):
        wanted = "Spikes, or arrays of times and of units with one entry for each spike"
        raise check.fail("raster", f"{name!r} must be {wanted}. For a dense raster, use to_events.")
    time, unit, trial = (*fields, np.zeros(0))[:3]
    if (unit % 1).any() or (trial % 1).any():
        raise check.fail(
            "raster", f"the units of {name!r} must be whole numbers. Give times, units and perhaps trials."
        )
    size, trials = max(size, int(unit.max(initial=0)) + 1), max(trials, int(trial.max(initial=0)) + 1)
    rows = unit if trials == 1 else trial - 0.5 + (unit + 0.5) / size
    ax.plot(time, rows, "|", color=BLUE, markersize=2, rasterized=True)
    label(ax, name, "time (ms)", "unit" if trials == 1 else "trial (each has a row for every unit)")
    if trials > 1:
        ax.set_ylim(-0.5, trials - 0.5)
        ax.locator_params(axis="y", integer=True)
        for between in range(1, trials if trials <= _LINED else 0):
            ax.axhline(between - 0.5, color=GREY, lw=0.5)


def raster(spikes: Mapping[str, Any] | Activity, title: str = "Spikes", columns: int = 2) -> Figure:
    """A panel for each named list of events (times in ms, units, and perhaps trials), or each population of a run.

    Trials are drawn one above another.
    """
    sizes, trials = (spikes.sizes, spikes.trials) if isinstance(spikes, Activity) else ({}, 0)
    named = spikes.spikes if isinstance(spikes, Activity) else {"": spikes} if isinstance(spikes, Spikes) else spikes
    if not isinstance(named, Mapping) or not named:
        raise check.fail("raster", "give an Activity with spikes, or at least one population's Spikes by name.")
    columns = min(columns, len(named))
    figure, axes = panels(title, -(-len(named) // columns), columns, (5.0, 2.8))
    for ax, (name, events) in zip(axes, named.items(), strict=False):
        _draw_events(ax, name, events, sizes.get(name, 0), trials)
    for ax in axes[len(named) :]:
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


def traces(values: Mapping[str, Any], interval: float = 0.1, title: str = "Traces", most: int = 10) -> Figure:
    """A panel for each named recording, (samples, units) or (trials, samples, units), taken every `interval` ms.

    It shows the first trial, and the first `most` units. ``activity.variables["cells"]`` can be given as it is.
    """
    figure, axes = panels(title, len(values), 1, (8.0, 2.2), sharex=True)
    courses = {name: array(recorded) for name, recorded in values.items()}
    trials = {name: len(own) for name, own in courses.items() if own.ndim == 3 and len(own) > 1}
    courses = {name: own[0] if own.ndim == 3 else own.reshape(len(own), -1) for name, own in courses.items()}
    longest = max(map(len, courses.values())) * interval
    scale, unit = (1000, "s") if longest >= 10_000 else (1, "ms")
    for ax, (name, course) in zip(axes, courses.items(), strict=True):
        ax.plot(interval / scale * np.arange(1, len(course) + 1), course[:, :most], linewidth=1)
        cuts = [f"the first {most} of {course.shape[1]:,}"] if course.shape[1] > most else []
        cuts += [f"the first of {trials[name]:,} trials"] if name in trials else []
        label(ax, ", in ".join(cuts), y=name)
    axes[-1].set_xlabel(f"time ({unit})")
    return figure


def weight_histograms(weights: Mapping[str, Any], title: str = "Weights", bins: int = 40) -> Figure:
    """A histogram for each named synapse, or tensor of weights."""
    columns = min(3, len(weights))
    figure, axes = panels(title, -(-len(weights) // columns), columns, (4.2, 3.0))
    for ax, (name, given) in zip(axes, weights.items(), strict=False):
        values = getattr(given, "weight", given)
        values = values.expand(len(given.post)) if not np.ndim(values) and hasattr(given, "post") else values
        ax.hist(array(values).ravel(), bins, color=BLUE)
        label(ax, name, "weight", "synapses")
    for ax in axes[len(weights) :]:
        ax.set_visible(False)
    return figure


def _synapses_in(model: nn.Module) -> dict[str, Any]:
    """By their projections' names or routes, or else by where they are in the model."""
    routes = {link.synapse: link.name or link.extra_repr() for link in model.modules() if isinstance(link, Projection)}
    found: dict[str, Any] = {}
    for path, part in model.named_modules():
        is_rule = hasattr(part, "learn") and getattr(getattr(part, "weight", None), "ndim", 0) == 2
        if isinstance(part, Synapse) or is_rule:
            name = routes.get(part, path)
            name = name if len(name) <= 48 else f"{name[:18]} … {name[-27:]}"
            found[f"{name} ({len(found)})" if name in found else name] = part
    return found


def wiring(synapses: Mapping[str, Any] | nn.Module, title: str = "Wiring", values: str = "weight") -> Figure:
    """Each named synapse's `values`, "weight" or "delays", by source and target. White is no synapse.

    In the place of the names, give any circuit or model. That draws all its synapses, up to 24 of them.
    Beyond 400 sources or targets, a pixel is the mean over the synapses between two blocks of them.
    """
    check.choice("wiring", "values", values, ("weight", "delays"))
    synapses = (
        _synapses_in(synapses)
        if isinstance(synapses, nn.Module) and not isinstance(synapses, nn.ModuleDict)
        else synapses
    )
    if not synapses:
        raise check.fail("wiring", "there is no synapse to draw.")
    if len(synapses) > _PANELS:
        title += f" (the first {_PANELS} of {len(synapses)})"
        synapses = dict(list(synapses.items())[:_PANELS])
    columns = min(3, len(synapses))
    figure, axes = panels(title, -(-len(synapses) // columns), columns, (4.4, 3.5))
    for ax, (name, synapse) in zip(axes, synapses.items(), strict=False):
        shown = array(getattr(synapse, values, 0.0))
        if values == "weight" and isinstance(synapse, Synapse) and synapse._shares_weights():
            shown = array(synapse._each_weight(synapse.weight[None]))
        if synapse.weight.ndim == 2:
            sizes = array(synapse.weight).shape
            post, pre = np.indices(sizes).reshape(2, -1)
        else:
            sizes = (synapse.out_features, synapse.in_features)
            post, pre = (array(each).astype(np.int64) for each in (synapse.post, synapse.pre))
        rows, width = (min(size, _PIXELS) for size in sizes)
        pixel = post * rows // sizes[0] * width + pre * width // sizes[1]
        total = np.bincount(pixel, np.broadcast_to(shown.ravel(), pixel.shape), rows * width)
        count = np.bincount(pixel, minlength=rows * width)
        mean = np.where(count > 0, total / np.maximum(count, 1), np.nan).reshape(rows, width)
        extent = (-0.5, sizes[1] - 0.5, -0.5, sizes[0] - 0.5)
        heatmap(ax, mean, "weight" if values == "weight" else "delay (ms)", extent=extent)
        label(ax, name, "source", "target")
        ax.locator_params(integer=True)
    for ax in axes[len(synapses) :]:
        ax.set_visible(False)
    return figure
