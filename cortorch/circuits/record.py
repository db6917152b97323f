from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn


class Record(NamedTuple):
    """Variables for :meth:`SpikingNetwork.run` to keep, of chosen neurons or synapses."""

    source: str | nn.Module  #: a population's name, perhaps with a slice; or a synapse or projection of the network
    variables: str | Sequence[str]  #: a synapse has "weight" and its own `variables`
    which: Sequence[int] | Tensor | None = None  #: the neurons or synapses, by number or by mask. None is all.
    every: float | None = None  #: a sample is taken at the end of every so many ms of the call. None is every step.
