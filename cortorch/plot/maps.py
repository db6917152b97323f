"""Maps of orientation."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from cortorch._util import checks as check
from cortorch.plot._style import array, heatmap, label, panels

_PIXELS = 384  # about the side of an animation


def _colours(preference: Any) -> np.ndarray:
    return colormaps["hsv"](array(preference) % np.pi / np.pi)[..., :3]


def orientation_map(preference: Any, selectivity: Any = None, pinwheels: Any = None) -> Figure:
    """A `preference` (rows, columns) in radians as colours, with its `selectivity` and its `pinwheels`."""
    if array(preference).ndim != 2:
        raise check.fail("orientation_map", f"preference must be (rows, columns), got {array(preference).shape}.")
    figure, axes = panels("Orientation map", 1, 1 + (selectivity is not None), (5.2, 4.2))
    axes[0].imshow(_colours(preference), interpolation="nearest")
    scale = ScalarMappable(Normalize(0, 180), "hsv")
    figure.colorbar(scale, ax=axes[0], label="preferred orientation (degrees)", ticks=range(0, 181, 45))
    for sign, colour in ((1, "white"), (-1, "black")) if pinwheels is not None else ():
        places = array(pinwheels.places)[array(pinwheels.signs) == sign]
        axes[0].plot(*places.T, "o", color=colour, markeredgecolor="black", markersize=4)
    if selectivity is not None:
        heatmap(axes[1], selectivity, "selectivity", aspect="equal", origin="upper", cmap="gray", vmin=0)
    for ax in axes:
        label(ax, "", "column", "row")
    return figure


def map_animation(preferences: Any, captions: Sequence[str] = ()) -> bytes:
    """The content of a GIF file that shows `preferences` (frames, rows, columns) in turn, each under its caption."""
    if array(preferences).ndim != 3 or not len(preferences):
        raise check.fail(
            "map_animation", f"preferences must be (frames, rows, columns), got {array(preferences).shape}."
        )
    frames, zoom = [], max(_PIXELS // max(array(preferences).shape[1:]), 1)
    for number, colours in enumerate(_colours(preferences)):
        pixels = (255 * colours).astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)
        frames.append(Image.fromarray(np.pad(pixels, ((24, 0), (0, 0), (0, 0)), constant_values=255)))
        if number < len(captions):
            ImageDraw.Draw(frames[-1]).text((2, 2), captions[number], "black", font_size=16)
    content, durations = io.BytesIO(), [250] * (len(frames) - 1) + [2000]
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    return content.getvalue()
