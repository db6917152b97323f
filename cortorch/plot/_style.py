"""What all figures share. No figure touches pyplot or its global state."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
BLUE, RED, GREEN = COLOURS[:3]
GREY = COLOURS[-1]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, although pyplot never switched its inline back end on."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def array(data: Any) -> np.ndarray:
    return np.asarray(data.detach().cpu() if hasattr(data, "detach") else data)


def panels(
    title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.5), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A titled figure, and its axes in reading order. `size` is one panel's, in inches."""
    figure = _Figure(figsize=(max(size[0] * columns, 6.0), size[1] * rows + 0.4), layout="constrained")
    figure.suptitle(title, fontweight="bold", parse_math=False)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(ax: Axes, title: str = "", x: str = "", y: str = "", legend: bool = False) -> None:
    ax.set_title(title, fontsize=10, parse_math=False)
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if legend:
        ax.legend(fontsize=8, edgecolor="none", framealpha=0.85)


def heatmap(ax: Axes, values: Any, unit: str, **options: Any) -> None:
    """An image with a labelled colour bar."""
    options = {"aspect": "auto", "interpolation": "nearest", "origin": "lower", **options}
    ax.figure.colorbar(ax.imshow(array(values), **options), ax=ax, label=unit)
