"""Whole modules in safetensors files: tensors under their ``state_dict`` names, and the rest as JSON.

Loading unpickles nothing and imports nothing. It can only fill in ``nn.Module`` classes that the
program has already defined. `structure` describes the format.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cortorch._compat import format1, memories
from cortorch._util import checks as check
from cortorch._util.files import PathLike, write_atomically
from cortorch._util.locks import locked
from cortorch._util.random import Device
from cortorch.checkpoint import pieces, tensor_file
from cortorch.checkpoint.classes import find_class
from cortorch.checkpoint.structure import Reader, Writer, outline
from cortorch.vision import FaceMemory

FORMAT_VERSION = 2
FILE_NAME = "checkpoint.safetensors"

_RUN, _KEPT = "run/", "kept/"


class Checkpoint(NamedTuple):
    """A module, with what a training run needs to go on from it."""

    module: nn.Module
    run: dict[str, Any]
    history: dict[str, Tensor]
    kept: Any = None  #: further state, such as an optimiser's


def file_of(path: Path) -> Path:
    """A folder stands for the checkpoint in it."""
    return path / FILE_NAME if path.is_dir() else path


def target_of(path: Path) -> Path:
    """The file that a save to `path` replaces. It goes through a link, which stays one."""
    return path.resolve() if path.is_symlink() and not path.is_dir() else file_of(path)


def write(path: Path, checkpoint: Checkpoint, lenient: bool = False) -> None:
    """The caller holds the lock of `path`. For a network that is dealt out to ranks, every rank must call this."""
    if not pieces.is_partitioned(checkpoint.module):
        _write_file(path, checkpoint, lenient=lenient)
        pieces.remove_stale(path, [])
        return

    def write_index(names: list[str]) -> None:
        _write_file(path, checkpoint._replace(module=nn.Module()), {"pieces": json.dumps(names)})

    pieces.write_together(path, lambda own: _write_file(own, Checkpoint(checkpoint.module, {}, {})), write_index)


def _write_file(path: Path, checkpoint: Checkpoint, more: dict[str, str] | None = None, lenient: bool = False) -> None:
    writer = Writer(lenient=lenient)
    structure = json.dumps(writer.encode(checkpoint.module, ""))
    history = {_RUN + name: tensor.cpu().contiguous() for name, tensor in checkpoint.history.items()}
    metadata = {"format_version": str(FORMAT_VERSION), "module": structure, "run": json.dumps(checkpoint.run)}
    if checkpoint.kept is not None:
        metadata["kept"] = json.dumps(Writer(writer.tensors).encode(checkpoint.kept, _KEPT))
    write_atomically(path, tensor_file.encode(writer.tensors | history, metadata | (more or {})))


def left_out_of(module: nn.Module) -> dict[str, Any]:
    """The attributes that a file cannot hold, by name."""
    (writer := Writer(lenient=True)).encode(module, "")
    return writer.left_out


def _objects_of(module: nn.Module, path: Path, stored: Any) -> dict[str, Any]:
    """All that is in `module` by name, once it is known to have the parts of the `stored` one."""
    writer = Writer(lenient=True)
    own, saved = dict(outline(writer.encode(module, ""))), dict(outline(stored))
    for name in (name for name in {**own, **saved} if own.get(name) != saved.get(name)):
        have = (
            f"{saved.get(name, 'nothing')} as {name or 'its top module'}, and the model has {own.get(name, 'nothing')}"
        )
        raise check.fail(str(path), f"the checkpoint has {have}. Make the model as it was made for training.")
    objects = dict(writer.seen.values())
    plain = {name: each for name, each in objects.items() if isinstance(each, Tensor) and each.layout == torch.strided}
    users = Counter(tensor.untyped_storage().data_ptr() for tensor in plain.values())
    for name, tensor in plain.items():  # to fill a view would change what it is a view of
        storage = tensor.untyped_storage()
        if not isinstance(tensor, nn.Parameter) and (
            users[storage.data_ptr()] > 1 or storage.nbytes() != tensor.nbytes
        ):
            del objects[name]
    return objects | writer.left_out | writer.containers


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise check.fail(str(path), "no such checkpoint. Give the folder of a run, or a file that cortorch.save wrote.")
    try:
        yield
    except check.InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise check.fail(
            str(path), f"the checkpoint is truncated or damaged ({error}). Restore it from a copy, or train again."
        ) from None


def _history(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(_RUN): value for name, value in tensors.items() if name.startswith(_RUN)}


def history_of(path: Path) -> tuple[dict[str, Tensor], int]:
    """A run's history and the step that it has reached, without its model."""
    with _reading(path):
        tensors, metadata = tensor_file.read(path)
        return _history(tensors), json.loads(metadata["run"]).get("step", 0)


def read(path: Path, *, is_piece: bool = False, into: nn.Module | None = None) -> Checkpoint:
    with _reading(path := file_of(path)):
        tensors, metadata = tensor_file.read(path)
        if "format_version" not in metadata:
            raise check.fail(str(path), "this safetensors file is not a cortorch checkpoint.")
        if (version := int(metadata["format_version"])) > FORMAT_VERSION:
            problem = f"the checkpoint has format {version}, newer than the {FORMAT_VERSION} that this release reads"
            raise check.fail(str(path), f"{problem}. Upgrade cortorch.")
        structure = json.loads(metadata["module"])
        if version == 1:
            today = format1.Format2(find_class, Reader({}).decode, Writer(tensors).encode)
            structure = format1.Migration(tensors, today).convert(structure)
        module = Reader(tensors, None if into is None else _objects_of(into, path, structure)).decode(structure, "")
        if not isinstance(module, nn.Module):
            raise ValueError("it holds no module")
        for part in module.modules():
            if isinstance(part, FaceMemory):
                memories.restore_background(part)
        if "pieces" in metadata and not is_piece:
            module = pieces.read_together(path, json.loads(metadata["pieces"]), lambda own: read(own, is_piece=True)[0])
        for net in () if is_piece else pieces.networks(module):
            if net.distributed:
                net.distribute()
        kept = Reader(tensors).decode(json.loads(metadata.get("kept", "null")), _KEPT)
        return Checkpoint(module, json.loads(metadata["run"]), _history(tensors), kept)


def save(module: nn.Module, path: PathLike) -> None:
    """Write `module` to the file `path`, atomically: its structure, settings, weights and fast state.

    Any tree of modules will do, your own classes included. Hooks are not saved. A network that is dealt out
    to ranks is saved by all of them together, with a further file beside `path` for each. Two saves to one path take
    turns. A run that is still training keeps its checkpoint to itself, and a save there is refused.
    """
    if not isinstance(module, nn.Module):
        raise check.fail("save", f"the first argument must be a module, got {type(module).__name__}.")
    file = target_of(Path(path))
    with pieces.locked_by_rank_0(file) if pieces.is_partitioned(module) else locked(file):
        write(file, Checkpoint(module, {}, {}))


def load(path: PathLike, *, device: Device = None, into: nn.Module | None = None) -> Any:
    """The module in a run folder or in a file from :func:`save`, on the CPU or on `device`.

    It comes back in ``eval()`` mode, so that using it does not change it. Call ``train()`` to learn on.
    Classes of your own must be defined or imported first.

    A model that :mod:`cortorch.training` has saved may have had attributes that no file can hold, such as functions.
    Make it as it was made then, and pass it as `into`. It is filled in place, and returned.
    """
    return read(Path(path), into=None if into is None else into.cpu()).module.to(device).eval()
