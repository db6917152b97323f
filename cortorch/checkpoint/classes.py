"""How a checkpoint names a class. A name imports nothing: it stands for one of ours, or one already defined."""

from __future__ import annotations

import contextlib
import hashlib
import sys
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn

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


def _is_named(cls: type) -> bool:
    """Whether its name leads to it, as it does not for one that a function made, or that was defined again."""
    found: Any = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = vars(found).get(name) if hasattr(found, "__dict__") else None
    return found is cls


def _plainly(value: Any, depth: int = 0) -> Any:
    """What of a value is the same in every process and version of Python."""
    if isinstance(value, bool | int | float | str | None):
        return value
    if depth < 4 and isinstance(value, tuple | list | dict):
        return [_plainly(item, depth + 1) for item in (value.items() if isinstance(value, dict) else value)]
    if depth < 4 and isinstance(value, FunctionType):
        closed = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                closed.append(cell.cell_contents)
        return [value.__qualname__, _plainly([closed, value.__defaults__], depth + 1)]
    return value.flatten()[:16].tolist() if isinstance(value, Tensor | np.ndarray) else getattr(value, "__name__", None)


def mark_of(cls: type) -> str | None:
    """What tells the classes apart that one function makes: their bases, attributes and closures."""
    if is_ours(cls) or _is_named(cls):
        return None
    own = {name: value for name, value in vars(cls).items() if name != "_SETTINGS" and not name.endswith("__")}
    parts = [[base.__name__ for base in cls.__mro__], vars(cls).get("__init__"), *sorted(own.items())]
    return hashlib.sha256(repr([_plainly(part) for part in parts]).encode()).hexdigest()[:16]


def find_class(name: str, mark: str | None = None) -> type[nn.Module]:
    known = list(_subclasses(nn.Module))
    matches = [cls for cls in known if class_name(cls) == name]
    if not matches:  # a class saved from a script's __main__ and now imported, or the other way round
        matches = [cls for cls in known if cls.__name__ == name.rpartition(".")[2]]
        if not name.startswith("cortorch."):  # a user's own LIF is not ours
            matches = [cls for cls in matches if not is_ours(cls)]
        if len({class_name(cls) for cls in matches}) != 1:
            raise check.fail("load", f"the checkpoint holds a {name}. Import or define that class first.")
    if found := [cls for cls in matches if mark is not None and mark_of(cls) == mark] or list(
        filter(_is_named, matches)
    ):
        return found[-1]
    if mark is not None or len(set(map(mark_of, matches))) > 1:
        problem = f"a function made the saved {name}, and it cannot be told to be one that is defined now"
        check.warn("load", f"{problem}. The last one defined is taken. Make it as it was made then, and load again.")
    return matches[-1]
