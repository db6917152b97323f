"""Trainable cortical layers that learn by local rules."""

import importlib
from typing import TYPE_CHECKING, Any

from cortorch._compat.pickles import register_former_modules as _register_former_modules

if TYPE_CHECKING:
    from cortorch import (
        analysis,
        circuits,
        data,
        distributed,
        features,
        functional,
        models,
        nn,
        plot,
        training,
        vision,
        wiring,
    )
    from cortorch._util.checks import InputError
    from cortorch._util.waiting import share_cores
    from cortorch.checkpoint import load, save
    from cortorch.circuits.device import choose_device
    from cortorch.circuits.verification import verify
    from cortorch.nn.base import check, freeze, unfreeze

_register_former_modules()

__version__ = "0.2.0"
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
    "share_cores",
    "training",
    "unfreeze",
    "verify",
    "vision",
    "wiring",
]


_HOMES = {
    "InputError": "_util.checks",
    "check": "nn.base",
    "choose_device": "circuits.device",
    "freeze": "nn.base",
    "load": "checkpoint",
    "save": "checkpoint",
    "share_cores": "_util.waiting",
    "unfreeze": "nn.base",
    "verify": "circuits.verification",
}


def __getattr__(name: str) -> Any:
    """Each part is imported when it is first asked for, so that ``cortorch --help`` needs no torch."""
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"cortorch.{_HOMES[name]}"), name)
        return globals()[name]
    if name in (*__all__, "checkpoint"):
        return importlib.import_module(f"cortorch.{name}")
    raise AttributeError(f"module 'cortorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
