"""Whether a layer of competing units has learned: how they share the wins, and what the winners stand for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import as_whole


def _as_tensor(owner: str, name: str, values: Any) -> Tensor:
    try:
        return torch.as_tensor(values).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise check.fail(owner, f"{name} must be an array of numbers ({error}).") from None


def _shares(owner: str, name: str, activity: Any) -> Tensor:
    """Each unit's share of each row's win. Units that tie share it, and a silent row has no winner."""
    activity = 1 * _as_tensor(owner, name, activity)
    check.shape(owner, name, activity, ("...", "rows", "units"))
    check.bounded(owner, name, activity)
    if not activity.numel():
        raise check.fail(owner, f"{name} is empty.")
    wins = (activity == activity.amax(-1, keepdim=True)) & activity.ne(0).any(-1, keepdim=True)
    return wins / wins.sum(-1, keepdim=True).clamp(min=1)


def win_shares(activity: Tensor) -> Tensor:
    """The share of the rows in which each unit is the most active, from `activity` (batch, ..., units).

    A unit with a share of 0 is unused, and one near 1 means that its column has collapsed.
    Units that tie share the row, and a row in which all are silent counts for none.

    >>> win_shares(torch.tensor([[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.8, 0.0, 0.1], [0.6, 0.3, 0.0]]))
    tensor([0.7500, 0.2500, 0.0000])
    """
    return _shares("win_shares", "activity", activity).mean(0)


class _Wins(NamedTuple):
    """An entry for each row and each of its winners."""

    cluster: Tensor
    label: Tensor
    share: Tensor
    rows: int

    def each(self) -> Iterator[tuple[int, int, float]]:
        return zip(self.cluster.tolist(), self.label.tolist(), self.share.tolist(), strict=True)


def _wins(owner: str, name: str, rows: Any, labels: Any) -> _Wins:
    rows = _as_tensor(owner, name, rows).cpu()
    if rows.ndim not in ((2,) if rows.is_floating_point() else (1, 2)) or not len(rows):
        raise check.fail(owner, f"{name} must be one column's, (rows, units), got shape {tuple(rows.shape)}.")
    label = as_whole(owner, f"{name}_labels", labels, (len(rows),), -torch.inf)
    if rows.ndim == 1:
        return _Wins(rows.long(), label, torch.ones(len(rows), dtype=torch.float64), len(rows))
    row, unit = _shares(owner, name, rows).nonzero().T
    return _Wins(unit, label[row], 1 / row.bincount()[row].double(), len(rows))


def cluster_accuracy(known: Tensor, known_labels: Any, new: Tensor | None = None, new_labels: Any = None) -> float:
    """How well units that learned without labels sort their input.

    Each unit is named after the commonest label among the `known` rows that it wins. The result is the share of the
    `new` rows whose winner has their label. A unit that won no known row is always wrong. Without new rows the known
    ones are scored, which flatters a layer with many units. Units that tie share the row, and a silent row is wrong.

    Args:
        known, new: activities (rows, units), or each row's cluster as a whole number, as k-means gives.
        known_labels, new_labels: (rows,) whole numbers.

    >>> cluster_accuracy(torch.tensor([0, 0, 1, 1]), [7, 7, 3, 3], torch.tensor([1, 0, 2]), [3, 3, 3])
    0.3333333333333333
    """
    owner = "cluster_accuracy"
    if (new is None) != (new_labels is None):
        raise check.fail(owner, "give both new and new_labels, or neither.")
    seen = _wins(owner, "known", known, known_labels)
    votes: defaultdict[int, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
    for cluster, label, share in seen.each():
        votes[cluster][label] += share
    names = {cluster: max(sorted(own), key=lambda label: round(own[label], 9)) for cluster, own in votes.items()}
    scored = seen if new is None else _wins(owner, "new", new, new_labels)
    return sum(share for cluster, label, share in scored.each() if names.get(cluster) == label) / scored.rows
