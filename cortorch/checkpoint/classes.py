"""How a checkpoint names a class. A name imports nothing: it stands for one of ours, or one already defined."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import nn

from cortorch import circuits, models, vision  # noqa: F401 (this defines all our own classes)
from cortorch._util import checks as check


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("cortorch.")


def class_name(cls: type) -> str:
    """Our own classes go by name alone, so that their files can move."""
    return f"{'cortorch' if is_ours(cls) else cls.__module__}.{cls.__qualname__}"


def _subclasses(cls: Any) -> Iterator[Any]:
    yield cls
    for child in cls.__subclasses__():
        yield from _subclasses(child)


def find_class(name: str) -> type[nn.Module]:
    known = list(_subclasses(nn.Module))
    matches = [cls for cls in known if class_name(cls) == name]
    if not matches:  # a class saved from a script's __main__ and now imported, or the other way round
        matches = [cls for cls in known if cls.__name__ == name.rpartition(".")[2]]
        if not name.startswith("cortorch."):  # a user's own LIF is not ours
            matches = [cls for cls in matches if not is_ours(cls)]
        if len({class_name(cls) for cls in matches}) != 1:
            raise check.fail("load", f"the checkpoint holds a {name}. Import or define that class first.")
    return matches[-1]
