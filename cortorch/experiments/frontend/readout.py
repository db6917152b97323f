"""The linear read-out that judges every front end alike."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cortorch import _checks as check

_PENALTIES = [10 ** (k / 2) for k in range(-2, 11)]
_ROWS = 4096


class Ridge:
    """One-against-all ridge regression on standardised features, for several penalties at once.

    Features come a block of rows at a time, so the work needs memory for their products only.
    """

    def __init__(self, features: Tensor, labels: Tensor, classes: int) -> None:
        width = features.shape[1]
        check.fits("the read-out", f"{width:,} features", 40 * min(width, len(features)) ** 2)
        blocks = features.split(_ROWS)
        self.mean = sum(block.float().sum(0) for block in blocks) / len(features)
        spread = (sum((block - self.mean).square().sum(0) for block in blocks) / len(features)) ** 0.5
        self.scale = 1 / (
            spread + 0.05 * spread.mean() + 1e-12
        )  # so that a feature that is nearly constant stays small
        targets = torch.nn.functional.one_hot(labels, classes).float()
        self.offset = targets.mean(0)
        if len(features) < width:
            x = self._standard(features).double()
            gram, right = x @ x.T, (targets - self.offset).double()
        else:
            gram, right = (
                torch.zeros(width, width, dtype=torch.float64),
                torch.zeros(width, classes, dtype=torch.float64),
            )
            for block, wanted in zip(blocks, targets.split(_ROWS), strict=True):
                x = self._standard(block)
                gram += x.T @ x
                right += x.T @ (wanted - self.offset)
        solutions = []
        for penalty in _PENALTIES:
            damped = gram.clone()
            damped.diagonal().add_(penalty)
            factor, failed = torch.linalg.cholesky_ex(damped)
            solution = torch.cholesky_solve(right, factor) if not failed else torch.zeros_like(right)
            solutions.append(x.T @ solution if len(features) < width else solution)
        self.weight = torch.stack(solutions, 1).float()

    def _standard(self, features: Tensor) -> Tensor:
        return (features - self.mean) * self.scale

    def accuracies(self, features: Tensor, labels: Tensor) -> Tensor:
        """For each penalty."""
        scores = (
            torch.tensordot(self._standard(block), self.weight, 1) + self.offset for block in features.split(_ROWS)
        )
        return (torch.cat([score.argmax(2) for score in scores]) == labels[:, None]).double().mean(0)


class Readout:
    """A ridge read-out, fitted on the first `fitted` rows, with its penalty chosen on the rest."""

    def __init__(self, features: Tensor, labels: Tensor, fitted: int, classes: int) -> None:
        self.ridge = Ridge(features[:fitted], labels[:fitted], classes)
        held = slice(fitted, None) if fitted < len(labels) else slice(None)
        accuracies = self.ridge.accuracies(features[held], labels[held])
        self.choice = len(accuracies) - 1 - int(accuracies.flip(0).argmax())  # of equals, the strongest penalty
        self.validation = float(accuracies[self.choice])

    def accuracy(self, features: Tensor, labels: Tensor) -> float:
        return float(self.ridge.accuracies(features, labels)[self.choice])


def fitted_share(labels: int) -> int:
    """How many of a budget of labels fit the read-out. The last fifth, or 10,000 at most, validate it."""
    return labels - min(math.floor(labels / 5), 10_000)


def balanced_order(labels: Tensor, generator: torch.Generator | None) -> Tensor:
    """A random order of the images in which every stretch holds the classes in proportion."""
    shuffled = torch.randperm(len(labels), generator=generator)
    position = torch.empty(len(labels))
    for label in labels.unique():
        members = (labels[shuffled] == label).nonzero()[:, 0]
        position[members] = (torch.arange(len(members)) + 0.5) / len(members)
    return shuffled[position.argsort(stable=True)]


def budgets(available: int, wanted: Sequence[int]) -> list[int]:
    """All the labels, and those of the `wanted` smaller budgets that are smaller."""
    return [available, *(count for count in wanted if count < available)]
