"""The code that a face memory gets, how faces differ from the mean one, and what a stranger scores in it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from cortorch._util.devices import as_float64


def person_means(values: Tensor, persons: Tensor) -> Tensor:
    """For each row of `values`, the mean of its person's rows."""
    _, groups, counts = persons.cpu().unique(return_inverse=True, return_counts=True)
    sums = values.new_zeros(len(counts), *values.shape[1:], device="cpu").index_add_(0, groups, values.cpu())
    return (sums / counts[:, None, None])[groups].to(values.device)


class Code(NamedTuple):
    mean: Tensor  #: (points, 40)
    whitening: Tensor  #: (points, 40, 40)

    @staticmethod
    def of(roots: Tensor, damping: float, persons: Tensor | None, within: float = 1.0) -> Code:
        """From the `roots` of jets, (batch, points, 40).

        With `persons`, the share `within` of what is whitened is how one person's jets vary, and not how all do.
        """
        exact = as_float64(roots)

        def covariance(spread: Tensor) -> Tensor:
            return torch.einsum("bpi,bpj->pij", spread, spread) / len(roots)

        varying = covariance(exact - exact.mean(0))
        if persons is not None:
            varying = varying.lerp(covariance(exact - person_means(exact, persons)), within)
        variance, axes = torch.linalg.eigh(varying)
        damped = variance + damping * variance.mean(1, keepdim=True) + 1e-12  # weak directions are mostly noise
        return Code(exact.mean(0).to(roots), (axes * damped.rsqrt()[:, None] @ axes.mT).to(roots))

    def encode(self, roots: Tensor) -> Tensor:
        """ON and OFF parts, (batch, points, 80)."""
        white = normalize(torch.einsum("bpi,pij->bpj", roots - self.mean, self.whitening), dim=2)
        return torch.cat([white, -white], 2).relu()


def shapes(inputs: Tensor) -> Tensor:
    return normalize(inputs - inputs.mean(-1, keepdim=True), dim=-1)


def correlations(probes: Tensor, patterns: Tensor) -> Tensor:
    """(probes, patterns), as the mean over the points."""
    return shapes(probes).flatten(1) @ shapes(patterns).flatten(1).T / probes.shape[1]


def margin_for(false_alarms: float) -> float:
    """The standard deviations above its mean that a stranger's best match passes so often.

    The largest of many matches follows Gumbel's distribution, whose upper tail is longer than the normal one's.
    """
    return -(math.log(-math.log1p(-false_alarms)) + np.euler_gamma) * math.sqrt(6) / math.pi
