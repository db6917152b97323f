"""What all figures share. No figure touches pyplot or its global state."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

from cortorch.plot._fonts import lettering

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
    title: str,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (4.6, 3.5),
    layout: Literal["constrained"] | None = "constrained",
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """A titled figure, and its axes in reading order. `size` is one panel's, in inches."""
    figure = _Figure(figsize=(max(size[0] * columns, 6.0), size[1] * rows + 0.4), layout=layout)
    figure.suptitle(title, fontweight="bold", parse_math=False)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def as_written(*texts: Text) -> None:
    """Draw these letter for letter, in a font that has them. They may hold names of the user's."""
    for text in texts:
        text.set_parse_math(False)
        if not (text.get_text().isascii() and text.get_text().isprintable()):
            lines, fonts = zip(*map(lettering, text.get_text().split("\n")), strict=True)
            text.set_text("\n".join(lines))
            text.get_fontproperties().set_file(fonts[0])


def label(ax: Axes, title: str = "", x: str = "", y: str = "", legend: bool = False) -> None:
    as_written(ax.set_title(title, fontsize=10))
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if legend:
        ax.legend(fontsize=8, edgecolor="none", framealpha=0.85)


def shortened(name: str, most: int = 20) -> str:
    """With its middle left out, because names often differ only at the end."""
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-(most // 2) :]}"


def name_ticks(axis: Axis, names: Sequence[str], places: Any = None, most: int = 40, **options: Any) -> None:
    """Put `names` at `places`, or at 0, 1 ... Of more than `most`, evenly spaced ones are shown."""
    every = -(-len(names) // most)
    places = np.arange(len(names)) if places is None else places
    axis.set_ticks(places[::every], [shortened(name) for name in names[::every]], **options)
    as_written(*(tick.label1 for tick in axis.get_major_ticks()))


def heatmap(ax: Axes, values: Any, unit: str, **options: Any) -> None:
    """An image with a labelled colour bar."""
    options = {"aspect": "auto", "interpolation": "nearest", "origin": "lower", **options}
    ax.figure.colorbar(ax.imshow(array(values), **options), ax=ax, label=unit)
