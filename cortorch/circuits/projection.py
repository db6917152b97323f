from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import nn

from cortorch._util import checks as check
from cortorch.nn.base import adopt


class Projection(nn.Module):
    """Synapses from named sources onto a named target, in a :class:`ColumnNetwork` or a :class:`SpikingNetwork`.

    In a spiking network a name may carry a slice, such as ``"cells[:800]"``. The synapse then counts its sources or
    targets from the start of the slice.

    Args:
        source: a name, or several. Their units are then laid end to end, and treated as one input.
        target: a name.
        synapse: the weights and their rule. A column network makes a default one.
        role: between columns, "driving" (the default) or "modulating".
        port: between spiking neurons, which of the target's ports it feeds, such as "inhibitory". The default is
            the target's first. `role` does the same there.
    """

    def __init__(
        self,
        source: str | Sequence[str],
        target: str,
        synapse: nn.Module | None = None,
        role: str | None = None,
        *,
        port: str | None = None,
    ) -> None:
        super().__init__()
        if role is not None and port is not None:
            raise check.fail(self, "give role or port, not both.")
        self.source = (source,) if isinstance(source, str) else tuple(source)
        self.target = target
        self.synapse: Any = synapse
        self.role = role or port

    def __setattr__(self, name: str, value: Any) -> None:
        adopt(value)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"{' + '.join(map(str, self.source))} -> {self.target}, {self.role}"
