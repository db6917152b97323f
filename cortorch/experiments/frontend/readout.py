"""The linear read-out that judges every front end alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.experiments.frontend import krylov

_PENALTIES = [10 ** (k / 2) for k in range(-2, 11)]
_ROWS = 4096
_FEW = 2000
_LARGEST_GRAM = 4096  # beyond this many samples and features, the weights are found by iteration
_CACHED = 2**19  # values of the features that an iteration takes at a time


def readout_bytes(samples: int, width: int) -> int:
    """The features in half precision, and what the fit takes beside them."""
    side = min(samples, width)
    return 2 * samples * width + (40 * side**2 if side <= _LARGEST_GRAM else 2**15 * width)


def fitted_share(labels: int) -> int:
    """How many of a budget of labels fit the read-out. The last fifth, or 10,000 at most, validate it.

    Of a few labels a fifth would be too few to choose by, so all fit, and each is left out in turn.
    """
    return labels if labels <= _FEW else labels - min(labels // 5, 10_000)


def _strong_penalties(width: int) -> list[float]:
    """From a sixteenth of the number of features to four times it. Weaker ones overfit so wide a read-out."""
    return [width * 2.0**power for power in range(-4, 3)]


class Readout:
    """One-against-all ridge regression on standardised features, with its penalty chosen by validation."""

    def __init__(self, features: Tensor, labels: Tensor, classes: int) -> None:
        fitted, width = fitted_share(len(labels)), features.shape[1]
        check.fits("the read-out", f"{width:,} features", readout_bytes(fitted, width) - 2 * fitted * width)
        blocks = features[:fitted].split(_ROWS)  # so that no full-size copy is ever made
        self.mean = sum(block.float().sum(0) for block in blocks) / fitted
        spread = (sum((block - self.mean).square().sum(0) for block in blocks) / fitted) ** 0.5
        self.scale = 1 / (spread + 0.05 * spread.mean() + 1e-12)  # a feature that is nearly constant stays small
        targets = torch.nn.functional.one_hot(labels[:fitted], classes).float()
        self.offset = targets.mean(0)
        large = min(fitted, width) > _LARGEST_GRAM
        if large:
            weights, scores = self._fit_by_iteration(features[:fitted], targets, _strong_penalties(width)), targets[:0]
        elif fitted < max(width, _FEW + 1):
            weights, scores = self._fit_by_samples(features[:fitted], targets)
        else:
            weights, scores = self._fit_by_features(blocks, targets), targets[:0]
        if fitted < len(labels):
            scores = self._scores(features[fitted:], weights)
        accuracies = (scores.argmax(2) == labels[-len(scores) :, None]).double().mean(0)
        choice = len(accuracies) - 1 - int(accuracies.flip(0).argmax())  # of equals, the strongest penalty
        self.weight, self.validation = weights[:, choice], float(accuracies[choice])
        if large:  # with so many features, the validation images are worth a second fit
            targets = torch.nn.functional.one_hot(labels, classes).float()
            self.weight = self._fit_by_iteration(features, targets, [_strong_penalties(width)[choice]])[:, 0]

    def _standard(self, features: Tensor) -> Tensor:
        return (features - self.mean) * self.scale

    def _scores(self, features: Tensor, weight: Tensor) -> Tensor:
        return (
            torch.cat([torch.tensordot(self._standard(rows), weight, 1) for rows in features.split(_ROWS)])
            + self.offset
        )

    def _fit_by_samples(self, features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Weights (features, penalties, classes), and each sample's scores from a fit without it."""
        x, centred = self._standard(features).double(), (targets - self.offset).double()
        values, vectors = torch.linalg.eigh(x @ x.T)
        weights, scores = [], []
        for penalty in _PENALTIES:
            inverse = vectors / (values.clamp(min=0) + penalty)
            dual = inverse @ (vectors.T @ centred)
            diagonal = (inverse * vectors).sum(1) - 1 / (len(x) * penalty)  # the offset has no penalty
            weights.append(x.T @ dual)
            scores.append(targets - dual / diagonal.clamp(min=1e-300)[:, None])
        return torch.stack(weights, 1).float(), torch.stack(scores, 1)

    def _fit_by_iteration(self, features: Tensor, targets: Tensor, penalties: list[float]) -> Tensor:
        rows = max(_CACHED // features.shape[1], 128)
        scale, standard = self.scale[:, None], torch.empty(rows, features.shape[1])

        def transposed_times(columns: Callable[[Tensor, slice], Tensor]) -> Tensor:
            total = torch.zeros(())
            for first in range(0, len(features), rows):
                block = features[first : first + rows]
                centred = standard[: len(block)].copy_(block).sub_(self.mean)
                total = total + columns(centred, slice(first, first + rows)).T @ centred
            return scale * total.T

        def gram_times(directions: Tensor) -> Tensor:
            scaled = scale * directions
            return transposed_times(lambda centred, _: centred @ scaled)

        return krylov.ridge(gram_times, transposed_times(lambda _, own: targets[own] - self.offset), penalties)

    def _fit_by_features(self, blocks: Sequence[Tensor], targets: Tensor) -> Tensor:
        width = blocks[0].shape[1]
        gram, right = (
            torch.zeros(width, width, dtype=torch.float64),
            torch.zeros(width, targets.shape[1], dtype=torch.float64),
        )
        for block, wanted in zip(blocks, targets.split(_ROWS), strict=True):
            x = self._standard(block)
            gram += x.T @ x
            right += x.T @ (wanted - self.offset)
        weights, diagonal = [], gram.diagonal().clone()
        for penalty in _PENALTIES:
            gram.diagonal().copy_(diagonal + penalty)
            factor, failed = torch.linalg.cholesky_ex(gram)
            weights.append(torch.zeros_like(right) if failed else torch.cholesky_solve(right, factor))
        return torch.stack(weights, 1).float()

    def accuracy(self, features: Tensor, labels: Tensor) -> float:
        return float((self._scores(features, self.weight).argmax(1) == labels).double().mean())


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
