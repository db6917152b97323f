"""Trainable cortical layers that learn by local rules."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from cortorch import circuits, distributed, functional, models, nn, vision, wiring
from cortorch._checks import InputError
from cortorch.checkpoint import load, save
from cortorch.nn.base import check, freeze, unfreeze

if TYPE_CHECKING:
    from cortorch import analysis, data, plot

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "analysis",
    "check",
    "circuits",
    "data",
    "distributed",
    "freeze",
    "functional",
    "load",
    "models",
    "nn",
    "plot",
    "save",
    "unfreeze",
    "vision",
    "wiring",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("analysis", "data", "plot"):  # these bring SciPy or Matplotlib, so they wait to be asked for
        return importlib.import_module(f"cortorch.{name}")
    raise AttributeError(f"module 'cortorch' has no attribute {name!r}")
