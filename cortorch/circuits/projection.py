from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import nn


class Projection(nn.Module):
    """Synapses from named sources onto a named target, in a :class:`ColumnNetwork` or a :class:`SpikingNetwork`.

    Args:
        source: a name, or several, whose units are then taken end to end as one origin.
        target: a name.
        synapse: the weights and their rule. A column network makes a default one.
        role: "driving" (the default) or "modulating" between columns; "excitatory" (the default) or
            "inhibitory" between spiking neurons.
    """

    def __init__(
        self, source: str | Sequence[str], target: str, synapse: nn.Module | None = None, role: str | None = None
    ) -> None:
        super().__init__()
        self.source = (source,) if isinstance(source, str) else tuple(source)
        self.target = target
        self.synapse: Any = synapse
        self.role = role

    def extra_repr(self) -> str:
        return f"{' + '.join(map(str, self.source))} -> {self.target}, {self.role}"
