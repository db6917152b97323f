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


def _grow_synapse(synapse: Any, sources: list[Tensor], grown: list[bool]) -> None:
    """`sources` is each source's activity in the new pattern, and `grown` whether it has gained a unit."""
    blocks = list(synapse.weight.split([len(pre) - more for pre, more in zip(sources, grown, strict=True)], 1))
    for index, block in enumerate(blocks):
        if grown[index]:  # to the old units, the new one is like any that they have no tie to
            blocks[index] = torch.cat([block, block.median(1, keepdim=True).values], 1)
    old = torch.cat(blocks, 1)
    synapse.weight = _with(old, _imprinted(torch.cat(sources), old))
    synapse.floor = _with(synapse.floor, synapse.floor.median())
    synapse.out_features, synapse.in_features = synapse.weight.shape


def grow(network: ColumnNetwork, inputs: Mapping[str, Tensor]) -> None:
    """Add a last unit to each column. The new units respond to `inputs`, and to each other."""
    pattern = dict(inputs)
    for name, column in network.columns.items():
        threshold = column.threshold
        threshold.theta = _with(threshold.theta, threshold.theta.median())
        threshold.target *= column.size / (column.size + 1)
        column.background *= (column.size / (column.size + 1)) ** (2 if column.size >= 20 else 1)  # as its default does
        column.size = threshold.size = column.size + 1
        pattern[name] = _with(threshold.theta.new_zeros(column.size - 1), threshold.theta.new_ones(()))
    for link in network.projections:
        grown = [name not in inputs for name in link.source]
        _grow_synapse(link.synapse, [pattern[name] for name in link.source], grown)
