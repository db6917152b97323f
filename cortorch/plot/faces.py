from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from cortorch.plot._style import COLOURS, array, as_written, panels


def landmarks_on_faces(faces: Any, points: Any, names: Sequence[str], found: int = 6) -> Figure:
    """Grey `faces` (count, height, width) with their `points` (count, points, 2). The first `found` are dots."""
    columns = min(len(names), 10)
    figure, axes = panels("Landmarks (dots) and further jets (crosses)", -(-len(names) // columns), columns, (1.1, 1.3))
    for ax in axes:
        ax.set_axis_off()
    for ax, face, marks, name in zip(axes, array(faces), array(points), names, strict=False):
        ax.imshow(face, cmap="gray")
        ax.plot(*marks[:found].T, ".", color=COLOURS[4], markersize=4)
        ax.plot(*marks[found:].T, "+", color=COLOURS[5], markersize=3)
        as_written(ax.set_title(name[:22], fontsize=7))
    return figure


def face_pairs(pairs: Sequence[Sequence[tuple[Any, str]]], title: str) -> Figure:
    """Each pair's two (grey face, name), one above the other."""
    columns = min(len(pairs), 10)
    figure, axes = panels(title, 2 * -(-len(pairs) // columns), columns, (1.1, 1.3))
    for ax in axes:
        ax.set_axis_off()
    for number, pair in enumerate(pairs):
        for row, (face, name) in enumerate(pair, 2 * (number // columns)):
            ax = axes[row * columns + number % columns]
            ax.imshow(array(face), cmap="gray")
            as_written(ax.set_title(name[:24], fontsize=7, color=COLOURS[1] if row % 2 else "black"))
    return figure
