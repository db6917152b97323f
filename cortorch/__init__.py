"""Trainable cortical layers that learn by local rules."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from cortorch import circuits, distributed, functional, models, nn, vision, wiring
from cortorch._checks import InputError
from cortorch.checkpoint import load, save
from cortorch.kernels.device import choose_device
from cortorch.nn.base import check, freeze, unfreeze

if TYPE_CHECKING:
    from cortorch import analysis, data, features, plot

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "analysis",
    "check",
    "choose_device",
    "circuits",
    "data",
    "distributed",
    "features",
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
    if name in ("analysis", "data", "features", "plot"):  # these bring heavy libraries, so they wait to be asked for
        return importlib.import_module(f"cortorch.{name}")
    raise AttributeError(f"module 'cortorch' has no attribute {name!r}")
