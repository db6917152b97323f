"""Pathways in data: their members, their overlaps, and whether they interfere."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its parts at the first use
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import Data, as_double, as_whole
from cortorch.functional import pathways as theory


def _overlap_rows(members: Tensor) -> Iterator[np.ndarray]:
    owner = "pathway_overlaps"
    check.shape(owner, "members", members, ("pathways", "neurons"))
    if not members.numel():
        raise check.fail(owner, "members is empty.")
    table = members.detach().cpu().numpy()
    could_be_lists = table.dtype.kind in "iu" and table.shape[1] <= 2
    if table.dtype == bool or (table.min() >= 0 and table.max() <= 1 and not could_be_lists):
        if table.dtype.kind == "f":
            as_whole(owner, "members", table, table.shape, 0, 1)
        matrix = scipy.sparse.csr_array(table != 0).astype(np.int32)
    else:
        if table.dtype.kind == "f":
            table = as_whole(owner, "members", table, table.shape, -1).numpy()
        neurons, starts = table[table >= 0], np.concatenate([[0], (table >= 0).sum(1).cumsum()])
        matrix = scipy.sparse.csr_array(
            (np.ones(len(neurons), np.int32), neurons, starts), (len(table), table.max() + 1)
        )
        matrix.sum_duplicates()
        if matrix.nnz < len(neurons):
            raise check.fail(owner, "a row of members names one neuron twice. Pad shorter rows with -1.")
    transposed, rows = matrix.T.tocsr(), max(2**22 // len(table), 1)
    for first in range(0, len(table), rows):
        yield (matrix[first : first + rows] @ transposed).toarray()


def pathway_overlaps(members: Tensor) -> Tensor:
    """The neurons that each two pathways share (pathways, pathways), with their sizes on the diagonal.

    `members` is a population's own, which lists the neurons of each pathway, or a (pathways, neurons) matrix of
    booleans or of 0 and 1.

    >>> pathway_overlaps(torch.tensor([[0, 1, 2], [2, 3, -1]])).tolist()
    [[3, 1], [1, 2]]
    """
    check.fits("pathway_overlaps", f"all pairs of {len(members):,} pathways", 8 * len(members) ** 2)
    return torch.from_numpy(np.concatenate(list(_overlap_rows(members))))


def worst_overlap(members: Tensor) -> tuple[int, int, int]:
    """The two pathways that share the most neurons, and how many, without holding all pairs at once."""
    if len(members) < 2:
        raise check.fail("worst_overlap", "it needs two pathways.")
    best, first = (0, 1, -1), 0
    for block in _overlap_rows(members):
        np.fill_diagonal(block[:, first:], -1)
        row, column = divmod(int(block.argmax()), block.shape[1])
        if block[row, column] > best[2]:
            best = (first + row, column, int(block[row, column]))
        first += len(block)
    return best


def interference_scores(overlaps: Data, p: float = 0.5, p0: float = 0.4) -> Tensor:
    """The left side of eq. 19 for each pair of an overlap matrix, with n the pair's mean size.

    A pair is free of interference at error 0.01 if it scores above 2.33 (0.05: 1.65; 0.1: 1.29).
    The diagonal of `overlaps` holds the sizes, and scores 0.
    """
    owner = "interference_scores"
    matrix = as_double(owner, "overlaps", overlaps, ("pathways", "pathways"))
    if matrix.shape[0] != matrix.shape[1]:
        raise check.fail(owner, f"the overlap matrix must be square, but it is {len(matrix)} by {matrix.shape[1]}.")
    check.bounded(owner, "overlaps", matrix, 0)
    theory.check_probabilities(owner, p, p0)
    sizes = matrix.diagonal()
    faults = {
        "is not symmetric: row {i}, column {j} is {a:g}, but row {j}, column {i} is {b:g}": ~matrix.isclose(matrix.T),
        "has {a:g} in row {i}, column {j}, more than the {n:g} on that row's diagonal": matrix > sizes[:, None],
        "says that pathway {i} has no neurons": (sizes == 0).diag(),
    }
    for message, wrong in faults.items():
        for i, j in wrong.nonzero()[:1].tolist():
            values = {"i": i + 1, "j": j + 1, "a": matrix[i, j], "b": matrix[j, i], "n": sizes[i]}
            raise check.fail(owner, f"the overlap matrix {message.format(**values)}.")
    own, own_spread, other, other_spread = theory.count_moments((sizes[:, None] + sizes) / 2, matrix, p, p0)
    return torch.where(own > other, (own - other) / (own_spread + other_spread), 0.0)


class Extrapolation(NamedTuple):
    """Counts in spheres, estimated from a slice through them."""

    overlaps: Tensor  #: (pathways, pathways), with the sizes on the diagonal
    neurons: Tensor  #: (pathways,) all the neurons in each sphere, members or not


def extrapolate_slice(
    positions: Data,
    members: Data,
    centres: Data,
    *,
    field: Data | None = None,
    radius: float = 250.0,
    thickness: float = 20.0,
) -> Extrapolation:
    """Section 7: scale what a thin slice shows to spheres of `radius` around each pathway's centre.

    Each count is taken where both circles and the field of view meet, and is scaled from that slab's
    volume to the volume that the two spheres share. Lengths are in one unit, µm by default.

    Args:
        positions: (neurons, 2)
        members: (pathways, neurons), 0 or 1
        centres: (pathways, 2)
        field: the corners ((x0, y0), (x1, y1)) of the view. The default is the box around `positions`.
    """
    owner = "extrapolate_slice"
    places = as_double(owner, "positions", positions, ("neurons", 2))
    middles = as_double(owner, "centres", centres, ("pathways", 2))
    belongs = as_whole(owner, "members", members, (len(middles), len(places)), 0, 1).bool()
    low, high = places.aminmax(dim=0) if field is None else as_double(owner, "field", field, (2, 2))
    check.positive(owner, "radius", radius)
    check.positive(owner, "thickness", thickness)
    # For each of many strips along x, the stretch of y that is inside a circle and the view.
    strips = 4000
    x = low[0] + (torch.arange(strips) + 0.5) / strips * (high[0] - low[0])
    half = (radius**2 - (x - middles[:, :1]).square()).clamp(min=0).sqrt()
    bottom, top = (middles[:, 1:] - half).clamp(min=low[1]), (middles[:, 1:] + half).clamp(max=high[1])
    area = torch.stack(
        [(top.minimum(t) - bottom.maximum(b)).clamp(min=0).mean(1) for b, t in zip(bottom, top, strict=True)]
    )
    slab = area * (high[0] - low[0]) * thickness
    if not bool((slab.diagonal() > 0).all()):
        raise check.fail(owner, "a pathway's circle lies outside the field of view.")
    shared = (torch.cdist(middles, middles) / (2 * radius)).apply_(lambda s: theory.shared_fraction(s, 3))
    scale = torch.where(slab > 0, shared * (4 / 3 * math.pi * radius**3) / slab, 0.0)
    inside = (torch.cdist(middles, places) <= radius) & ((places >= low) & (places <= high)).all(1)
    counted = (inside & belongs).double()
    return Extrapolation(counted @ counted.T * scale, inside.sum(1) * scale.diagonal())


class PathwayEstimate(NamedTuple):
    """The theory's quantities, read from responses."""

    labels: list[int]  #: the signal of each pathway
    members: Tensor  #: boolean (pathways, neurons)
    p: float
    p0: float
    overlaps: Tensor  #: (pathways, pathways), with the sizes on the diagonal


def estimate_pathways(responses: Data, labels: Data) -> PathwayEstimate:
    """Find pathways in binary `responses` (trials, neurons), given each trial's signal in `labels` (trials,).

    A label of -1 is a trial with no signal, and those give each neuron's resting probability. Without
    any, it comes from the signals that drive the neuron least, so a neuron in every pathway is missed.
    p and p0 are means over the members.
    """
    owner = "estimate_pathways"
    spikes = as_double(owner, "responses", responses, ("trials", "neurons"))
    if bool(((spikes != 0) & (spikes != 1)).any()):
        raise check.fail(owner, "responses must be 0 or 1. Compare rates or counts with a level first.")
    signal = as_double(owner, "labels", labels, (len(spikes),))
    if bool((signal != signal.round()).any()) or len(signal.unique()) < 2:
        raise check.fail(owner, "labels must be whole numbers, and at least two must differ.")
    check.bounded(owner, "labels", signal, -1)
    names = signal[signal >= 0].unique()
    shown = (signal == names[:, None]).double()
    present, trials = shown @ spikes, shown.sum(1, keepdim=True)
    if bool((signal < 0).any()):
        absent, rested = spikes[signal < 0].sum(0), (signal < 0).sum().double()
    else:
        rate, overall = present / trials, spikes.mean(0)
        error = (overall * (1 - overall) * (1 / trials + 1 / trials.min())).sqrt()
        idle = rate <= rate.amin(0) + 3 * error
        absent, rested = (present * idle).sum(0), (trials * idle).sum(0)
    members = theory.select_members(present, absent, trials, rested)
    if not bool(members.any()):
        raise check.fail(owner, "no neuron fires clearly more for any signal. More trials may show some.")
    p, p0 = (present / trials)[members].mean(), (absent / rested).expand_as(present)[members].mean()
    return PathwayEstimate(names.long().tolist(), members, float(p), float(p0), pathway_overlaps(members))
