"""A visual memory that knows its patterns at once."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from cortorch.models.visual_memory import VisualMemory

# Chosen on ORL. The identity column is driven gently, so that it adds up graded evidence before it decides.
_PART_STRENGTH, _IDENTITY_STRENGTH = 2.0, 0.3
_PART_COMPETITION = 4.0
_BACKGROUND = 1e-3  # at any size, so that more patterns change no unit's equation


def imprinted(patterns: Tensor, **options: Any) -> VisualMemory:
    """Every column has a unit for each of `patterns` (units, landmarks, features).

    Each unit gets the weights that the bidirectional rule tends to if it alone wins for its pattern: its input at
    unit length. So it is tied to the same unit of the other layer. There are no lateral projections, which would
    take ten times the memory.
    """
    units, landmarks, features = patterns.shape
    options |= {"lateral": False, "device": patterns.device, "dtype": patterns.dtype}
    memory = VisualMemory(landmarks, features, units, units, bottom_up_strength=_PART_STRENGTH, **options)
    own = torch.eye(units, device=patterns.device, dtype=patterns.dtype)
    inputs = dict(zip(memory.inputs, patterns.unbind(1), strict=True))
    for link in memory.projections:
        link.synapse.weight.copy_(normalize(torch.cat([inputs.get(name, own) for name in link.source], 1), dim=1))
        if link.target == "identity":
            link.synapse.strength = _IDENTITY_STRENGTH
    for name, column in memory.columns.items():
        column.background = _BACKGROUND
        if name != "identity":
            column.competition = _PART_COMPETITION
    return memory
