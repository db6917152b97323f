from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn

from cortorch._util import checks as check
from cortorch.nn.base import adopt


class Projection(nn.Module):
    """Synapses from named sources onto a named target, in a :class:`ColumnNetwork` or a :class:`Network`.

    In a Network a name may carry a slice, such as ``"cells[:800]"``. The synapse then counts its sources or
    targets from the start of the slice.

    Args:
        source: a name, or several. Their units are then laid end to end, and treated as one input.
        target: a name.
        synapse: the weights and their rule. A column network makes a default one.
        role: between columns, "driving" (the default) or "modulating".
        port: in a Network, which of the target's ports it feeds, such as "inhibitory". The default is
            the target's first. `role` does the same there.
        name: by which the network's ``projection`` finds it.
    """

    name: str | None = None

    def __init__(
        self,
        source: str | Sequence[str],
        target: str,
        synapse: nn.Module | None = None,
        role: str | None = None,
        *,
        port: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        if role is not None and port is not None:
            raise check.fail(self, "give role or port, not both.")
        self.source = (source,) if isinstance(source, str) else tuple(source)
        self.target = target
        self.synapse: Any = synapse
        self.role = role or port
        if name is not None:
            self.name = name

    def __setattr__(self, name: str, value: Any) -> None:
        adopt(value)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"{' + '.join(map(str, self.source))} -> {self.target}, {self.role}"


def find_projection(
    owner: object, projections: Iterable[Projection], source: str, target: str | None, role: str | None
) -> Projection:
    known = list(projections)
    if target is None:
        found = [link for link in known if link.name == source]
    else:
        found = [
            link for link in known if source in link.source and link.target == target and role in (None, link.role)
        ]
    if len(found) == 1:
        return found[0]
    wanted = f"named {source!r}" if target is None else f"from {source!r} to {target!r}"
    listed = "; ".join(link.extra_repr() + (f" ({link.name!r})" if link.name else "") for link in (found or known)[:20])
    raise check.fail(owner, f"it has {len(found) or 'no'} projections {wanted}. There are: {listed}.")
