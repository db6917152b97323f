"""Safetensors files that carry a checksum of their content."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from cortorch._util import checks as check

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


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata. Raises ValueError if the file is damaged.

    `safe_open` would open the file twice, while another process may replace it, and takes only UTF-8 paths.
    """
    check.fits(str(path), "reading it", 2 * path.stat().st_size)
    content = path.read_bytes()
    try:
        tensors = safetensors.torch.load(content)
    except (safetensors.SafetensorError, KeyError, RuntimeError) as error:
        raise ValueError(str(error)) from None
    metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
    del content
    for name in tensors:
        tensors[name] = tensors[name].clone()  # into memory that torch has aligned
    stated = metadata.pop(_CHECKSUM, None)  # the first two releases wrote none
    if stated is not None and stated != _checksum(tensors, metadata):
        raise ValueError("its content does not match its checksum")
    return tensors, metadata


def read_or_nothing(path: Path) -> dict[str, Tensor]:
    """The tensors of a file that can be made again. There are none if it is missing or damaged."""
    try:
        return read(path)[0]
    except (OSError, ValueError):
        return {}
