"""Giving every column of a trained network one more unit, which already knows one pattern."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cortorch.circuits import ColumnNetwork

# The old units have been weakened wherever they rival each other, and a new one has not. With this share of their
# contrast, old and new people were recalled equally well on the faces of tools/tune_memory.py.
_MODESTY = 0.85


def _imprinted(pre: Tensor, peers: Tensor) -> Tensor:
    """A row of weights with the shape of `pre`, and the mean and nearly the contrast of the rows `peers`.

    A row with more contrast than its peers would win for everything, and one with less would never win.
    """
    contrast = (peers - peers.mean(1, keepdim=True)).norm(dim=1).median()
    return (peers.mean() + _MODESTY * contrast * torch.nn.functional.normalize(pre - pre.mean(), dim=0)).clamp(min=0)


def _with(values: Tensor, last: Tensor) -> Tensor:
    return torch.cat([values, last[None]])


def _grow_synapse(synapse: Any, sources: list[Tensor], grown: list[bool], added: int) -> None:
    """`sources` is each source's activity in the new pattern, and `grown` whether it has gained a unit."""
    # Forward inhibition takes away a row's mean, so a weight of just that size passes nothing on.
    neutral = synapse.weight.mean(1, keepdim=True)
    blocks = synapse.weight.split([len(pre) - more for pre, more in zip(sources, grown, strict=True)], 1)
    old = torch.cat([torch.cat([b, neutral], 1) if more else b for b, more in zip(blocks, grown, strict=True)], 1)
    trained = old[: len(old) - added]
    synapse.weight = _with(old, _imprinted(torch.cat(sources), trained))
    synapse.floor = _with(synapse.floor, synapse.floor.median())
    synapse.out_features, synapse.in_features = synapse.weight.shape


def grow(network: ColumnNetwork, inputs: Mapping[str, Tensor], added: int) -> None:
    """Add a last unit to each column, after the `added` ones. The new units respond to `inputs`, and to each other.

    An old unit's equation stays as it was. In particular its column keeps its background drive, which its threshold
    was learned against: with less, no unit could become active.
    """
    pattern = dict(inputs)
    for name, column in network.columns.items():
        threshold = column.threshold
        threshold.theta = _with(threshold.theta, threshold.theta.median())
        threshold.target *= column.size / (column.size + 1)
        column.size = threshold.size = column.size + 1
        pattern[name] = _with(threshold.theta.new_zeros(column.size - 1), threshold.theta.new_ones(()))
    for link in network.projections:
        grown = [name not in inputs for name in link.source]
        _grow_synapse(link.synapse, [pattern[name] for name in link.source], grown, added)
