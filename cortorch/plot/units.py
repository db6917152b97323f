"""Each unit's raster, PSTH and tuning curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortorch._util import checks as check
from cortorch.plot._style import BLUE, GREY, RED, array, as_written, name_ticks, panels, shortened

_MOST_UNITS = 40  # in one figure
_ROW, _TOP, _BOTTOM = 1.9, 0.65, 0.55  # inches


def _numbers(stimuli: Sequence[str]) -> np.ndarray | None:
    """The stimuli as numbers, if they are angles or the like, and not too uneven for an axis."""
    try:
        values = np.array(stimuli, float)
    except ValueError:
        return None
    gaps = np.diff(values)
    return values if len(gaps) and np.isfinite(gaps).all() and gaps.min() > gaps.max() / 8 else None


def _longest(stimuli: Sequence[str]) -> int:
    return max(len(shortened(name)) for name in stimuli)


def _names_that_fit(stimuli: Sequence[str]) -> int:
    """Side by side, under one panel."""
    return 54 // (_longest(stimuli) + 2)


def _raster(ax: Axes, response: Any) -> None:
    shown = array(response.shown)
    row = np.argsort(np.argsort(shown, kind="stable"))[array(response.spike_trial)]
    ends = np.bincount(shown).cumsum() - 0.5
    height = np.clip(100 / len(shown), 1, 6)
    ax.plot(array(response.spike_time), row, "|", color="black", markersize=height, mew=0.5, rasterized=True)
    if len(ends) <= 40:
        ax.hlines(ends[:-1], *array(response.edges)[[0, -1]], color=GREY, lw=0.3)
    name_ticks(ax.yaxis, response.stimuli, ends - np.bincount(shown) / 2, most=7, fontsize=7)
    ax.set_ylim(-0.5, len(shown) - 0.5)
    ax.set_ylabel("trials, by stimulus", fontsize=9)


def _psth(ax: Axes, response: Any) -> None:
    """Of the stimuli with the highest and the lowest mean, and of all trials."""
    rates, edges, tuning = array(response.psth), array(response.edges), array(response.tuning)
    if len(tuning) != 2:
        weights = np.bincount(array(response.shown))[:, None] * np.isfinite(rates)
        mean = (weights * np.nan_to_num(rates)).sum(0) / weights.sum(0)
        ax.stairs(mean, edges, color="black", baseline=None, label="all trials", zorder=3)
    if len(tuning) > 1:
        for place, colour in zip(tuning.argsort()[[-1, 0]], (RED, BLUE), strict=True):
            ax.stairs(rates[place], edges, color=colour, baseline=None, label=f" {shortened(response.stimuli[place])}")
    legend = ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=3, fontsize=7, frameon=False, handlelength=1
    )
    as_written(*legend.get_texts())


def _tuning(ax: Axes, response: Any, has_room: bool) -> None:
    """With room below it, more of the names are written."""
    numbers = _numbers(response.stimuli)
    places = np.arange(len(response.stimuli)) if numbers is None else numbers
    mean, error = array(response.tuning), array(response.error)
    ax.vlines(places, mean - error, mean + error, color=BLUE, lw=1)
    ax.plot(places, mean, "o" if numbers is None else "o-", color=BLUE, markersize=3, lw=1)
    fit = _names_that_fit(response.stimuli)
    upright = has_room and fit < len(places)
    name_ticks(ax.xaxis, response.stimuli, places, most=24 if upright else fit, rotation=90 * upright, fontsize=7)
    ax.margins(x=0.5 / len(places) + 0.02)


def unit_responses(responses: Mapping[str, Any], title: str = "Units") -> Figure:
    """A row for each unit of :func:`cortorch.analysis.unit_responses`, up to 40 of them.

    The raster has the trials in order of stimulus. The PSTH shows the stimuli with the highest mean (orange) and the
    lowest (blue). The tuning curve has each mean's standard error.
    """
    if not isinstance(responses, Mapping) or not responses or not all(hasattr(r, "psth") for r in responses.values()):
        raise check.fail("unit_responses", "give what cortorch.analysis.unit_responses returns, or a part of it.")
    if len(responses) > _MOST_UNITS:
        title += f" (the first {_MOST_UNITS} of {len(responses):,})"
    drawn = list(responses.items())[:_MOST_UNITS]
    figure, axes = panels(title, len(drawn), 3, layout=None)  # finding a layout would take most of the time
    last = drawn[-1][1].stimuli
    bottom = _BOTTOM + 0.06 * _longest(last) * (_names_that_fit(last) < len(last))
    height = _ROW * len(drawn) + _TOP + bottom
    figure.set_size_inches(11, height)
    figure.subplots_adjust(0.13, bottom / height, 0.98, 1 - _TOP / height, wspace=0.25, hspace=0.42)
    figure.texts[0].set_y(1 - 0.1 / height)
    for row, (name, response) in enumerate(drawn):
        raster, psth, tuning = axes[3 * row : 3 * row + 3]
        _raster(raster, response)
        _psth(psth, response)
        _tuning(tuning, response, has_room=row == len(drawn) - 1)
        as_written(raster.set_title(f"unit {shortened(name, 40)}", fontsize=10, fontweight="bold", loc="left", y=1))
        for ax in (raster, psth):
            ax.set_xlim(*array(response.edges)[[0, -1]])
            ax.axvline(0, color=GREY, lw=0.8)
            ax.locator_params(axis="x", nbins=5)
        for ax in (psth, tuning):
            ax.set_ylim(bottom=0)
            ax.set_ylabel("rate (Hz)", fontsize=9)
            ax.locator_params(axis="y", nbins=3)
    for ax, text in zip(axes[-3:], ["time from the onset (ms)"] * 2 + ["stimulus"], strict=True):
        ax.set_xlabel(text)
    return figure
