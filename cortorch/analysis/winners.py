"""Whether a layer of competing units has learned: how they share the wins, and what the winners stand for."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check


def _winners(owner: str, name: str, activity: Any) -> tuple[Tensor, int]:
    """Each row's winner, and the number of units."""
    activity = torch.as_tensor(activity).detach()
    check.shape(owner, name, activity, ("...", "rows", "units"))
    check.bounded(owner, name, activity)
    if not activity.numel():
        raise check.fail(owner, f"{name} is empty.")
    return (1 * activity).argmax(-1), activity.shape[-1]


def win_shares(activity: Tensor) -> Tensor:
    """The share of the rows in which each unit is the most active, from `activity` (batch, ..., units).

    A unit with a share of 0 is unused, and one near 1 means that its column has collapsed. Ties go to the first.

    >>> win_shares(torch.tensor([[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.8, 0.0, 0.1], [0.6, 0.3, 0.0]]))
    tensor([0.7500, 0.2500, 0.0000])
    """
    winners, units = _winners("win_shares", "activity", activity)
    counts = winners.new_zeros(units, *winners.shape[1:]).scatter_add_(0, winners, torch.ones_like(winners))
    return counts.movedim(0, -1) / len(winners)


def cluster_accuracy(known: Tensor, known_labels: Any, new: Tensor | None = None, new_labels: Any = None) -> float:
    """How well units that learned without labels sort their input.

    Each unit is named after the commonest label among the `known` rows that it wins. The result is the share of the
    `new` rows whose winner has their label. A unit that won no known row is always wrong. Without new rows the known
    ones are scored, which flatters a layer with many units.

    Args:
        known, new: activities (rows, units), or each row's cluster as a whole number, as k-means gives.
        known_labels, new_labels: (rows,) whole numbers.

    >>> cluster_accuracy(torch.tensor([0, 0, 1, 1]), [7, 7, 3, 3], torch.tensor([1, 0, 2]), [3, 3, 3])
    0.3333333333333333
    """
    owner = "cluster_accuracy"
    if (new is None) != (new_labels is None):
        raise check.fail(owner, "give both new and new_labels, or neither.")

    def pairs(name: str, rows: Any, labels: Any) -> Tensor:
        rows, labels = torch.as_tensor(rows).cpu(), torch.as_tensor(labels).cpu()
        clusters = rows if rows.ndim == 1 and not rows.is_floating_point() else _winners(owner, name, rows)[0]
        if clusters.ndim != 1 or not len(clusters):
            raise check.fail(owner, f"{name} must be one column's, (rows, units), got shape {tuple(rows.shape)}.")
        check.shape(owner, f"{name}_labels", labels, clusters.shape)
        if labels.is_floating_point() and not torch.equal(labels, labels.round()):
            raise check.fail(owner, f"{name}_labels must be whole numbers.")
        return torch.stack([clusters.long(), labels.long()], 1)

    seen = pairs("known", known, known_labels)
    found, counts = seen.unique(dim=0, return_counts=True)
    names = dict(found[counts.argsort(descending=True, stable=True).flip(0)].tolist())  # a cluster's last pair counts
    scored = (seen if new is None else pairs("new", new, new_labels)).tolist()
    return sum(names.get(cluster) == label for cluster, label in scored) / len(scored)
