"""Whole modules in safetensors files: tensors under their ``state_dict`` names, and the rest as JSON.

Loading unpickles nothing and imports nothing. It can only fill in ``nn.Module`` classes that the
program has already defined.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._files import PathLike, write_atomically
from cortorch._random import Device

FORMAT_VERSION = 1
FILE_NAME = "checkpoint.safetensors"

_TORCH_FIELDS = frozenset(vars(nn.Module())) - {"training"}
_RUN = "run/"


def _class_name(cls: type) -> str:
    """Our own classes go by name alone, so that their files can move."""
    return f"{'cortorch' if cls.__module__.startswith('cortorch.') else cls.__module__}.{cls.__qualname__}"


def _subclasses(cls: Any) -> Iterator[Any]:
    yield cls
    for child in cls.__subclasses__():
        yield from _subclasses(child)


def _find_class(name: str) -> type[nn.Module]:
    known = list(_subclasses(nn.Module))
    matches = [cls for cls in known if _class_name(cls) == name]
    if not matches:  # a class saved from a script's __main__ and now imported, or the other way round
        matches = [cls for cls in known if cls.__name__ == name.rpartition(".")[2]]
        if len({_class_name(cls) for cls in matches}) != 1:
            raise check.fail("load", f"the checkpoint holds a {name}. Import or define that class first.")
    return matches[-1]


class _Writer:
    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.seen: dict[int, str] = {}

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in (list, tuple, torch.Size):
            items = [self.encode(item, f"{name}.{i}") for i, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return {"dict": [[self.encode(k, name), self.encode(v, f"{name}.{k}")] for k, v in value.items()]}
        if not isinstance(value, Tensor | nn.Module):
            raise check.fail(
                "save",
                f"{name} is a {type(value).__name__}, which a checkpoint cannot hold. Modules may keep tensors, "
                "modules, numbers, strings, and lists, tuples or dicts of those.",
            )
        if id(value) in self.seen:
            return {"same_as": self.seen[id(value)]}
        self.seen[id(value)] = name
        if isinstance(value, nn.Module):
            return self._module(value, f"{name}." if name else "")
        self.tensors[name] = value.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        return {"tensor": name, **({"parameter": value.requires_grad} if isinstance(value, nn.Parameter) else {})}

    def _module(self, module: nn.Module, prefix: str) -> dict[str, Any]:
        groups: dict[str, Any] = {
            "parameters": module._parameters,
            "buffers": module._buffers,
            "modules": module._modules,
            "attributes": {k: v for k, v in vars(module).items() if k not in _TORCH_FIELDS and k != "_cache"},
        }
        encoded = {kind: {k: self.encode(v, prefix + k) for k, v in group.items()} for kind, group in groups.items()}
        return {"class": _class_name(type(module)), "fast": sorted(module._non_persistent_buffers_set), **encoded}


class _Reader:
    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors
        self.seen: dict[str, Any] = {}

    def decode(self, value: Any, name: str) -> Any:
        if isinstance(value, list):
            return [self.decode(item, f"{name}.{i}") for i, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        if "tuple" in value:
            return tuple(self.decode(value["tuple"], name))
        if "dict" in value:
            return {self.decode(k, name): self.decode(v, f"{name}.{k}") for k, v in value["dict"]}
        if "same_as" in value:
            return self.seen[value["same_as"]]
        if "tensor" in value:
            tensor = self.tensors[value["tensor"]]
            self.seen[name] = nn.Parameter(tensor, value["parameter"]) if "parameter" in value else tensor
            return self.seen[name]
        cls = _find_class(value["class"])
        module = self.seen[name] = cls.__new__(cls)
        nn.Module.__init__(module)
        module._non_persistent_buffers_set.update(value["fast"])
        for kind in ("parameters", "buffers", "modules", "attributes"):
            group = vars(module) if kind == "attributes" else getattr(module, f"_{kind}")
            group.update({k: self.decode(v, f"{name}.{k}" if name else k) for k, v in value[kind].items()})
        return module


class Checkpoint(NamedTuple):
    """A module, with what a training run needs to go on from it."""

    module: nn.Module
    run: dict[str, Any]
    history: dict[str, Tensor]


def write(path: Path, checkpoint: Checkpoint) -> None:
    writer = _Writer()
    structure = json.dumps(writer.encode(checkpoint.module, ""))
    history = {_RUN + name: tensor.cpu().contiguous() for name, tensor in checkpoint.history.items()}
    metadata = {"format_version": str(FORMAT_VERSION), "module": structure, "run": json.dumps(checkpoint.run)}
    write_atomically(path, safetensors.torch.save(writer.tensors | history, metadata))


def read(path: Path) -> Checkpoint:
    if path.is_dir():
        path = path / FILE_NAME
    if not path.is_file():
        raise check.fail(str(path), "no such checkpoint. Give the folder of a run, or a file that cortorch.save wrote.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if "format_version" not in metadata:
                raise check.fail(str(path), "this safetensors file is not a cortorch checkpoint.")
            if (version := int(metadata["format_version"])) > FORMAT_VERSION:
                raise check.fail(
                    str(path),
                    f"the checkpoint has format {version}, newer than the {FORMAT_VERSION} that this release reads. "
                    "Upgrade cortorch.",
                )
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        history = {name.removeprefix(_RUN): value for name, value in tensors.items() if name.startswith(_RUN)}
        module = _Reader(tensors).decode(json.loads(metadata["module"]), "")
        return Checkpoint(module, json.loads(metadata["run"]), history)
    except check.InputError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError) as error:
        raise check.fail(
            str(path), f"the checkpoint is truncated or damaged ({error}). Restore it from a copy, or train again."
        ) from None


def save(module: nn.Module, path: PathLike) -> None:
    """Write `module` to the file `path`, atomically: its structure, settings, weights and fast state.

    Any tree of modules will do, your own classes included. Hooks are not saved.
    """
    if not isinstance(module, nn.Module):
        raise check.fail("save", f"the first argument must be a module, got {type(module).__name__}.")
    path = Path(path)
    write(path / FILE_NAME if path.is_dir() else path, Checkpoint(module, {}, {}))


def load(path: PathLike, *, device: Device = None) -> Any:
    """The module in a run folder or in a file from :func:`save`, on the CPU or on `device`.

    It comes back in ``eval()`` mode, so that using it does not change it. Call ``train()`` to learn on.
    Classes of your own must be defined or imported first.
    """
    return read(Path(path)).module.to(device).eval()
