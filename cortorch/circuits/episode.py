from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

Batch = Literal["pooled", "in order", "separate"]


class Episode(NamedTuple):
    """A :class:`Network`'s schedule as a layer: show a stimulus, settle from rest, and learn once in ``on_settled``.

    Args:
        duration: of the settling, in ms.
        batch: how the rows of a batch learn. "pooled" rows share the weights, and make one update. Rows "in order"
            make an update each, one after another. "separate" rows each learn on weights of their own.
        output: the population whose answer a call returns, if there are several.
        normalize: lists of projections' names. After each update, the weights of each list are scaled together to a sum
            of 1 for each target, by :meth:`Network.normalize`.
    """

    duration: float
    batch: Batch
    output: str | None = None
    normalize: Sequence[Sequence[str]] = ()
