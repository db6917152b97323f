"""A pickle, as ``torch.save`` and joblib write for a whole model, names each class by the module that defined it."""

import importlib
import sys
from types import ModuleType

#: By former module, each class's name then and its place now.
_MOVED = {
    "nn._memory": {"Memory": "functional.synapse_state.SynapseState", "Listed": "functional.synapse_state.Listed"},
    "circuits._spiking.assembly": {"Memory": "circuits._spiking.state.NetworkState"},
    "experiments.frontend.extractor": {"Extractor": "features.extractor.Extractor"},
    "kernels.columns": dict.fromkeys(("Route", "Wiring"), "_compat.pickles.Dropped"),
    "kernels.cuda.columns.layout": {"Layout": "_compat.pickles.Dropped"},
}


class Dropped:
    """Stands for a kernel's table, which is made again."""

    def __init__(self, *fields: object) -> None: ...


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if (place := _MOVED[self.__name__.removeprefix("cortorch.")].get(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, name = place.rpartition(".")
        return getattr(importlib.import_module(f"cortorch.{module}"), name)


def register_former_modules() -> None:
    for name in _MOVED:
        sys.modules[f"cortorch.{name}"] = _FormerModule(f"cortorch.{name}")
