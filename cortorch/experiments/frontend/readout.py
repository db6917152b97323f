"""The linear read-out that judges every front end alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.experiments.frontend import krylov
from cortorch.experiments.frontend.stored import Features

_PENALTIES = [10 ** (k / 2) for k in range(-2, 11)]
_VALUES = 2**24  # of the features at a time
_FEW = 2000
_LARGEST_GRAM = 4096  # beyond this many samples and features, the weights are found by iteration
_BATCH, _MASKS, _EPOCHS, _STEPS = 500, 20, 4, 300  # of a softmax: rows and dropout masks in a step; and at least
_CACHED = 2**19  # values of the features that an iteration takes at a time


def readout_bytes(samples: int, width: int) -> int:
    """What the fit takes. Beyond 4,096 samples, more of them take no more."""
    side = min(samples, width)
    return 40 * side**2 + 8 * side * width if side <= _LARGEST_GRAM else 2**16 * width


def fitted_share(labels: int) -> int:
    """How many of a budget of labels fit the read-out. The last fifth, or 10,000 at most, validate it.

    Of a few labels a fifth would be too few to choose by, so all fit, and each is left out in turn.
    """
    return labels if labels <= _FEW else labels - min(labels // 5, 10_000)


def _strong_penalties(width: int) -> list[float]:
    """From a sixteenth of the number of features to four times it. Weaker ones overfit so wide a read-out."""
    return [width * 2.0**power for power in range(-4, 3)]


class Readout:
    """One-against-all ridge regression on standardised features, with its penalty chosen by validation.

    With `softmax`, more than 2,000 labels get logistic regression instead, which does better with many classes.
    """

    def __init__(self, features: Features, labels: Tensor, classes: int, softmax: bool = False) -> None:
        fitted, width = fitted_share(len(labels)), features.shape[1]
        check.fits("the read-out", f"{width:,} features", readout_bytes(fitted, width))
        self.classes, self.rows = classes, min(max(_VALUES // width, 1), 4096)
        known, known_labels = features[:fitted], labels[:fitted]
        self.mean = sum(block.float().sum(0) for block in known.split(self.rows)) / fitted
        spread = (sum((block - self.mean).square().sum(0) for block in known.split(self.rows)) / fitted) ** 0.5
        self.scale = 1 / (spread + 0.05 * spread.mean() + 1e-12)  # a feature that is nearly constant stays small
        self.offset = known_labels.bincount(minlength=classes) / fitted
        if softmax and fitted < len(labels):
            self.weight = self._fit_softmax(known, known_labels)
            self.validation = self.accuracy(features[fitted:], labels[fitted:])
            self.weight = self._fit_softmax(features, labels)
            return
        large = min(fitted, width) > _LARGEST_GRAM
        if large:
            weights = self._fit_by_iteration(known, known_labels, _strong_penalties(width))
        elif fitted < max(width, _FEW + 1):
            weights, guesses = self._fit_by_samples(torch.cat(list(known.split(fitted))), known_labels)
        else:
            weights = self._fit_by_features(known, known_labels)
        if fitted < len(labels):
            guesses = self._guesses(features[fitted:], weights)
        accuracies = (guesses == labels[-len(guesses) :, None]).double().mean(0)
        choice = len(accuracies) - 1 - int(accuracies.flip(0).argmax())  # of equals, the strongest penalty
        self.weight, self.validation = weights[:, choice], float(accuracies[choice])
        if large:  # with so many features, the validation images are worth a second fit
            self.weight = self._fit_by_iteration(features, labels, [_strong_penalties(width)[choice]])[:, 0]

    def _targets(self, labels: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(labels, self.classes) - self.offset

    def _standard(self, features: Tensor) -> Tensor:
        return (features - self.mean) * self.scale

    def _guesses(self, features: Features, weight: Tensor) -> Tensor:
        """Each row's class, for each penalty if `weight` has several."""
        scores = (torch.tensordot(self._standard(rows), weight, 1) + self.offset for rows in features.split(self.rows))
        return torch.cat([each.argmax(-1) for each in scores])

    def _fit_by_samples(self, features: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Weights (features, penalties, classes), and each sample's class by a fit without it."""
        x, centred = self._standard(features).double(), self._targets(labels).double()
        values, vectors = torch.linalg.eigh(x @ x.T)
        weights, guesses = [], []
        for penalty in _PENALTIES:
            inverse = vectors / (values.clamp(min=0) + penalty)
            dual = inverse @ (vectors.T @ centred)
            diagonal = (inverse * vectors).sum(1) - 1 / (len(x) * penalty)  # the offset has no penalty
            weights.append(x.T @ dual)
            guesses.append((centred + self.offset - dual / diagonal.clamp(min=1e-300)[:, None]).argmax(1))
        return torch.stack(weights, 1).float(), torch.stack(guesses, 1)

    @torch.enable_grad()
    def _fit_softmax(self, features: Features, labels: Tensor) -> Tensor:
        """By Adam, with half of the features dropped. It sets the offset too."""
        width, generator = features.shape[1], torch.Generator().manual_seed(0)
        weight, bias = (torch.zeros(shape, requires_grad=True) for shape in ((width, self.classes), (self.classes,)))
        blocks = len(labels) // _BATCH
        order = torch.cat([torch.randperm(blocks, generator=generator) for _ in range(max(_EPOCHS, _STEPS // blocks))])
        optimiser = torch.optim.Adam([weight, bias])
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.06 / width**0.5, len(order), pct_start=0.1)
        for first in (_BATCH * order).tolist():
            x = self._standard(next(iter(features[first : first + _BATCH].split(_BATCH)))).view(-1, _MASKS, width)
            x = (x * (2 * (torch.rand(_MASKS, width, generator=generator) < 0.5))).flatten(0, 1)
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(x @ weight + bias, labels[first : first + _BATCH]).backward()
            optimiser.step()
            schedule.step()
        self.offset = bias.detach()
        return weight.detach()

    def _fit_by_iteration(self, features: Features, labels: Tensor, penalties: list[float]) -> Tensor:
        width, scale = features.shape[1], self.scale[:, None]
        rows = min(max(_CACHED // width, 128, 2 * self.classes), max(self.rows, 128))
        standard = torch.empty(rows, width)

        def transposed_times(columns: Callable[[Tensor, Tensor], Tensor], count: int) -> Tensor:
            total = torch.zeros(count, width)
            for block, own in zip(features.split(rows), labels.split(rows), strict=True):
                centred = standard[: len(block)].copy_(block).sub_(self.mean)
                total.addmm_(columns(centred, own).T, centred)
            return scale * total.T

        def gram_times(directions: Tensor) -> Tensor:
            scaled = scale * directions
            return transposed_times(lambda centred, _: centred @ scaled, directions.shape[1])

        return krylov.ridge(gram_times, transposed_times(lambda _, own: self._targets(own), self.classes), penalties)

    def _fit_by_features(self, features: Features, labels: Tensor) -> Tensor:
        width = features.shape[1]
        gram = torch.zeros(width, width, dtype=torch.float64)
        right = torch.zeros(width, self.classes, dtype=torch.float64)
        for block, own in zip(features.split(self.rows), labels.split(self.rows), strict=True):
            x = self._standard(block)
            gram += x.T @ x
            right += x.T @ self._targets(own)
        weights, diagonal = [], gram.diagonal().clone()
        for penalty in _PENALTIES:
            gram.diagonal().copy_(diagonal + penalty)
            factor, failed = torch.linalg.cholesky_ex(gram)
            weights.append(torch.zeros_like(right) if failed else torch.cholesky_solve(right, factor))
        return torch.stack(weights, 1).float()

    def accuracy(self, features: Features, labels: Tensor) -> float:
        return float((self._guesses(features, self.weight) == labels).double().mean())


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
