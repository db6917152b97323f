"""A visual memory that knows its patterns at once."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from cortorch.models.visual_memory import VisualMemory

# The identity column competes twice as hard as the parts. So it decides while their activity is still graded, and adds
# up all their evidence. With more drive or feedback, a few well-matched parts would decide alone.
_STRENGTHS: dict[str, Any] = {"bottom_up_strength": 0.5, "top_down_strength": 0.3}
_IDENTITY_STRENGTH, _IDENTITY_COMPETITION = 1.0, 4.0
_BACKGROUND = 1e-3  # at any size, so that more patterns change no unit's equation


def imprinted(patterns: Tensor, **options: Any) -> VisualMemory:
    """Every column has a unit for each of `patterns` (units, landmarks, features).

    Each unit gets the weights that the bidirectional rule tends to if it alone wins for its pattern: its input at
    unit length. So it is tied to the same unit of the other layer. There are no lateral projections, which would
    take ten times the memory.
    """
    units, landmarks, features = patterns.shape
    options |= {"lateral": False, "device": patterns.device, "dtype": patterns.dtype}
    memory = VisualMemory(landmarks, features, units, units, **_STRENGTHS, **options)
    own = torch.eye(units, device=patterns.device, dtype=patterns.dtype)
    inputs = dict(zip(memory.inputs, patterns.unbind(1), strict=True))
    for link in memory.projections:
        link.synapse.weight.copy_(normalize(torch.cat([inputs.get(name, own) for name in link.source], 1), dim=1))
        if link.target == "identity":
            link.synapse.strength = _IDENTITY_STRENGTH
    for column in memory.columns.values():
        column.background = _BACKGROUND
    memory.columns["identity"].competition = _IDENTITY_COMPETITION
    return memory
