"""Format 2: a tree of modules as JSON and named tensors, and back.

Each module is its class, its settings, its tensors by name, its parts, and its fast state. The private attributes of
our own classes are never stored: a class with fast state describes it in `_export`, and rebuilds the rest in
`_restore`. So those classes can be rearranged without touching users' files.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch._util.capture import GRAPHS
from cortorch.checkpoint.checks import check_module
from cortorch.checkpoint.classes import class_name, find_class, is_ours, mark_of
from cortorch.circuits import Episode
from cortorch.nn import Since, Trace
from cortorch.wiring import Sheet

_TORCH_FIELDS = frozenset(vars(nn.Module())) - {"training"}
_PASSING = (GRAPHS, "_cache", "_collapse_watch", "_untaught", "_skipped")  # ours, also on a user's module
_WORKINGS = (
    "_fast_state",
    "_recipe",
    "_left_out",
    "_layout",
    "_transposed",
    "_windows",
)  # of the classes that have `_export`
_RECORDS: dict[str, Any] = {"trace": Trace, "since": Since, "episode": Episode}
_ACTIVATIONS = ("relu", "relu6", "leaky_relu", "elu", "selu", "gelu", "silu", "mish", "softplus", "hardswish")
#: The only functions and other objects of torch that a file can name.
_CONSTANTS: dict[str, Any] = {f"functional.{name}": getattr(nn.functional, name) for name in _ACTIVATIONS}
_CONSTANTS |= {f"torch.{name}": getattr(torch, name) for name in ("relu", "tanh", "sigmoid")}
_CONSTANTS |= {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}
_RECURRENT = ("_flat_weights", "_flat_weight_refs")  # of torch's recurrent layers, which make them again


def _settings(module: nn.Module) -> dict[str, Any]:
    """A module's attributes. Another library's or a user's private ones are kept, since only they know their use."""
    skipped = {*_TORCH_FIELDS, *_PASSING, *(_WORKINGS if hasattr(module, "_export") else ())}
    skipped.update(_RECURRENT if isinstance(module, nn.RNNBase) else ())
    private_too = not is_ours(type(module))
    return {k: v for k, v in vars(module).items() if k not in skipped and (private_too or not k.startswith("_"))}


class Writer:
    """A `lenient` one leaves out what a file cannot hold. That file can only be read into a module that has it."""

    def __init__(self, tensors: dict[str, Tensor] | None = None, lenient: bool = False) -> None:
        self.lenient, self.left_out, self.containers = lenient, dict[str, Any](), dict[str, Any]()
        self.tensors = {} if tensors is None else tensors
        self.seen: dict[int, tuple[str, Any]] = {}

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Sheet):
            return {"sheet": list(value.__getnewargs__())}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | dict):
            self.containers[name] = value
        if type(value) in (list, tuple, torch.Size, Trace, Since, Episode):
            items = [self.encode(item, f"{name}.{i}") for i, item in enumerate(value)]
            kind = next((kind for kind, cls in _RECORDS.items() if type(value) is cls), "tuple")
            return items if isinstance(value, list) else {kind: items}
        if isinstance(value, dict):
            return {"dict": [[self.encode(k, name), self.encode(v, f"{name}.{k}")] for k, v in value.items()]}
        if isinstance(value, type) and issubclass(value, nn.Module):
            return {"module_class": class_name(value)}
        if isinstance(value, partial) and isinstance(value.func, type):
            return {"partial": [self.encode(part, name) for part in (value.func, value.args, value.keywords)]}
        if found := [key for key, known in _CONSTANTS.items() if value is known]:
            return {"constant": found[0]}
        if not isinstance(value, Tensor | nn.Module):
            if self.lenient:
                self.left_out[name] = value
                return {"left_out": type(value).__name__}
            raise check.fail(
                "save",
                f"{name} is a {type(value).__name__}, which a checkpoint cannot hold. Modules may keep tensors, "
                "modules and their classes, dtypes, torch's activations, numbers, strings, "
                "and lists, tuples or dicts of those.",
            )
        if id(value) in self.seen:
            return {"same_as": self.seen[id(value)][0]}
        self.seen[id(value)] = name, value  # holding the value keeps its id from being used again
        if isinstance(value, nn.Module):
            return self._module(value, f"{name}." if name else "")
        self.tensors[name] = value.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        return {"tensor": name, **({"parameter": value.requires_grad} if isinstance(value, nn.Parameter) else {})}

    def _module(self, module: Any, prefix: str) -> dict[str, Any]:
        state = module._export() if hasattr(module, "_export") else {}
        groups = {
            "parameters": module._parameters,
            "buffers": module._buffers,
            "parts": module._modules,
            "settings": _settings(module),
        }
        encoded = {kind: {k: self.encode(v, prefix + k) for k, v in group.items()} for kind, group in groups.items()}
        encoded["state"] = {k: self.encode(v, f"{prefix}state/{k}") for k, v in state.items()}
        if (mark := mark_of(type(module))) is not None:
            encoded["mark"] = mark  # type: ignore[assignment]
        return {"class": class_name(type(module)), "transient": sorted(module._non_persistent_buffers_set), **encoded}


def outline(encoded: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """The name and the class of each module in a tree."""
    if isinstance(encoded, dict) and "class" in encoded:
        yield name, encoded["class"].rpartition(".")[2]
        for key, part in encoded["parts"].items():
            yield from outline(part, f"{name}.{key}".lstrip("."))


def _emptied(module: nn.Module) -> nn.Module:
    """With nothing left but its hooks."""
    hooks = {key: value for key, value in vars(module).items() if key in _TORCH_FIELDS and "hook" in key}
    vars(module).clear()
    nn.Module.__init__(module)
    vars(module).update(hooks)
    return module


class Reader:
    """It fills in the modules and tensors that are `there` under their names, and makes the others."""

    def __init__(self, tensors: dict[str, Tensor], there: dict[str, Any] | None = None) -> None:
        self.tensors, self.there = tensors, there or {}
        self.seen: dict[str, Any] = {}
        self.refilled: dict[int, Any] = {}

    def decode(self, value: Any, name: str) -> Any:
        if isinstance(value, list):
            return self._refilled([self.decode(item, f"{name}.{i}") for i, item in enumerate(value)], value, name)
        if not isinstance(value, dict):
            return value
        if "tuple" in value:
            return tuple(self.decode(value["tuple"], name))
        for kind, cls in _RECORDS.items():
            if kind in value:
                return cls(*self.decode(value[kind], name))
        if "sheet" in value:
            return Sheet(*value["sheet"])
        if "dict" in value:
            return self._refilled(
                {self.decode(k, name): self.decode(v, f"{name}.{k}") for k, v in value["dict"]}, value, name
            )
        if "module_class" in value:
            return find_class(value["module_class"])
        if "partial" in value:
            cls, args, keywords = self.decode(value["partial"], name)
            if not isinstance(cls, type):
                raise ValueError(f"{name} must be a partial of a module's class")
            return partial(cls, *args, **keywords)
        if "constant" in value:
            return _CONSTANTS[value["constant"]]
        if "same_as" in value:
            return self.seen[value["same_as"]]
        if "left_out" in value:
            if name not in self.there:
                advice = "Make the model as it was made for training, and call cortorch.load(path, into=model)."
                raise check.fail("load", f"the model's {name} is a {value['left_out']}, which no file holds. {advice}")
            return self.there[name]
        if "tensor" in value:
            self.seen[name] = self._tensor(self.tensors[value["tensor"]], value.get("parameter"), self.there.get(name))
            return self.seen[name]
        return self._module(value, name)

    def _refilled(self, items: Any, saved: Any, name: str) -> Any:
        """The list or dict that is there, which may be of a subclass and may be held elsewhere too."""
        if not isinstance(old := self.there.get(name), type(items)):
            return items
        if self.refilled.setdefault(id(old), saved) != saved:  # two parts hold it, and each saved its own
            return items
        old.clear()
        (old.extend if isinstance(items, list) else old.update)(items)
        return old

    def _tensor(self, stored: Tensor, wants_gradient: bool | None, old: Any) -> Tensor:
        new = stored if wants_gradient is None else nn.Parameter(stored, wants_gradient)
        if type(old) is not type(new) or (old.shape, old.dtype) != (new.shape, new.dtype) or 0 in old.stride():
            return new
        old.detach().copy_(stored)
        return old if wants_gradient is None else old.requires_grad_(wants_gradient)

    def _blank(self, value: dict[str, Any], name: str) -> nn.Module:
        if type(old := self.there.get(name)).__qualname__.rpartition(".")[2] == value["class"].rpartition(".")[2]:
            return _emptied(old)  # type: ignore[arg-type]
        cls = find_class(value["class"], value.get("mark"))
        nn.Module.__init__(module := cls.__new__(cls))
        return module

    def _module(self, value: dict[str, Any], name: str) -> nn.Module:
        module: Any = self._blank(value, name)
        self.seen[name], prefix = module, f"{name}." if name else ""
        module._non_persistent_buffers_set.update(value["transient"])
        groups = {
            "parameters": (module._parameters, nn.Parameter | None),
            "buffers": (module._buffers, Tensor | None),
            "parts": (module._modules, nn.Module | None),
            "settings": (vars(module), object),
        }
        for kind, (group, allowed) in groups.items():
            for key, encoded in value[kind].items():
                item = self.decode(encoded, prefix + key)
                if key in _TORCH_FIELDS or key == "_cache" or not isinstance(item, allowed):  # type: ignore[arg-type]
                    raise ValueError(f"{prefix + key} cannot be one of a module's {kind}")
                group[key] = item
        if isinstance(module, nn.RNNBase):
            module._init_flat_weights()
        state = {key: self.decode(encoded, f"{prefix}state/{key}") for key, encoded in value["state"].items()}
        try:
            if hasattr(module, "_restore"):
                module._restore(state)
            check_module(module)
        except check.InputError as error:
            raise ValueError(f"in {name or 'the top module'}, {str(error).rstrip('.')}") from None
        return module
