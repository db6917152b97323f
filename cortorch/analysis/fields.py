"""How organised a memory's receptive fields are (Jitsev and von der Malsburg 2009, section 2.6).

`weight` is (..., units, sources). Each measure lies from 0 to 1 and is averaged over any leading axes.
"""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.analysis._arrays import Data, as_double, as_rates, standardise


def field_distance(weight: Data) -> Tensor:
    """(1 − cos φ) / 2 between each two fields, as (..., units, units) (eq. 13).

    >>> field_distance([[1, 0], [0, 2]])[0].tolist()
    [0.0, 0.5]
    """
    fields = torch.nn.functional.normalize(
        as_double("field_distance", "weight", weight, ("...", "units", "sources")), dim=-1
    )
    return ((1 - fields @ fields.mT) / 2).clamp(0, 1) * (1 - torch.eye(fields.shape[-2]))


def differentiation(weight: Data) -> float:
    """The mean distance between the fields of different units in a column (eq. 14).

    A unit whose weights are all 0 has no field, and is left out.
    """
    fields = as_double("differentiation", "weight", weight, ("...", "units", "sources"))
    live = fields.ne(0).any(-1)
    pairs = live[..., None] & live[..., None, :] & ~torch.eye(live.shape[-1], dtype=torch.bool)
    return float((field_distance(fields).mul(pairs).sum((-2, -1)) / pairs.sum((-2, -1))).nanmean().nan_to_num())


def _evenness(owner: str, weight: Data, dim: int) -> float:
    """Rolls and Tovee's mean² / mean square along `dim`, over the lines that are not all 0."""
    w = as_rates(owner, "weight", weight, ("...", "units", "sources"))
    power = w.square().mean(dim)
    return float((w.mean(dim).square() / power)[power > 0].mean().nan_to_num(1.0))


def field_sparseness(weight: Data) -> float:
    """0 if a field's synapses are all alike, and near 1 if it has a few strong ones (eq. 15)."""
    return 1 - _evenness("field_sparseness", weight, -1)


def field_overlap(weight: Data) -> float:
    """1 if all units weight each source alike, and 1/units if each source feeds one unit (eq. 15)."""
    return _evenness("field_overlap", weight, -2)


def signal_coordination(a: Data, b: Data) -> float:
    """Pearson's r between two afferent signals over all units and cycles. A constant signal gives 0."""
    first, second = as_double("signal_coordination", "a", a), as_double("signal_coordination", "b", b)
    check.shape("signal_coordination", "b", second, first.shape)
    return float(standardise(first.flatten(), 0) @ standardise(second.flatten(), 0))
