"""The names that users give to a network's parts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

from torch import nn

from cortorch._util import checks as check


def check_names(owner: object, *groups: Iterable[str]) -> None:
    """Names must be distinct across `groups`, and usable as keys of a ``state_dict``."""
    names = [name for group in groups for name in group]
    taken = dir(nn.ModuleDict())
    for name in names:
        if not isinstance(name, str) or not name or "." in name or name in taken:
            raise check.fail(owner, f"{name!r} cannot be a name: use text with no dot that nn.ModuleDict does not use.")
        if names.count(name) > 1:
            raise check.fail(owner, f"the name {name!r} is used twice.")


def by_name(owner: object, what: str, given: Any, names: Iterable[str]) -> dict[str, Any]:
    """`given` as a dict with known keys. Where there is one name, a bare value stands for it."""
    known = list(names)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(known) != 1:
            raise check.fail(owner, f"give a dict from {what} name to value. The names are: {', '.join(known)}.")
        return {known[0]: given}
    return {check.choice(owner, what, name, known): value for name, value in given.items()}


def spans(sizes: Mapping[str, int]) -> dict[str, range]:
    """Where each named group lies when all are laid end to end."""
    ends = accumulate(sizes.values())
    return {name: range(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
