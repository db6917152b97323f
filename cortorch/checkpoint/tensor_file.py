"""Safetensors files that carry a checksum of their content."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

_CHECKSUM = "sha256"


def _checksum(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> str:
    names = sorted(tensors)
    layout = [[name, str(tensors[name].dtype), list(tensors[name].shape)] for name in names]
    digest = hashlib.sha256(json.dumps([metadata, layout], sort_keys=True).encode())
    for name in names:
        if tensors[name].numel():
            digest.update(tensors[name].as_strided([tensors[name].numel()], [1]).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def encode(tensors: dict[str, Tensor], metadata: Mapping[str, str] | None = None) -> bytes:
    """The content of a file. The tensors must be contiguous, and on the CPU."""
    metadata = dict(metadata or {})
    return safetensors.torch.save(tensors, metadata | {_CHECKSUM: _checksum(tensors, metadata)})


def _read_once(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    with safetensors.safe_open(path, "pt") as file:
        metadata = dict(file.metadata() or {})
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    stated = metadata.pop(_CHECKSUM, None)  # the first two releases wrote none
    if stated is not None and stated != _checksum(tensors, metadata):
        raise ValueError("its content does not match its checksum")
    return tensors, metadata


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata. Raises ValueError if the file is damaged.

    Safetensors opens a file twice, so one that was replaced meanwhile is read again.
    """
    while True:
        before = _identity(path)
        try:
            content = _read_once(path)
        except (safetensors.SafetensorError, ValueError, RuntimeError) as error:
            if _identity(path) == before:
                raise ValueError(str(error)) from None
        else:
            if _identity(path) == before:
                return content


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


def read_or_nothing(path: Path) -> dict[str, Tensor]:
    """The tensors of a file that can be made again. There are none if it is missing or damaged."""
    try:
        return read(path)[0]
    except (OSError, ValueError):
        return {}
