"""What a run's data files held when it began, so that it never resumes on others."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cortorch.data.photos import PICTURE_SUFFIXES
from cortorch.experiments.once import once

#: In a folder, only these can bear on a result. A file that is named itself always counts.
_SUFFIXES = PICTURE_SUFFIXES | {".bin", ".csv", ".gz", ".mat", ".npy", ".npz", ".nwb", ".py", ".safetensors", ".tsv"}
_PIECE, _PIECES = 2**20, 256  # a larger file is known by its size and by so many pieces, evenly spread
_NAMED = 3

Manifest = dict[str, str]  #: a digest for each setting and file, such as "data: ann/1.jpg"


def _digest(path: Path) -> str:
    try:
        size = path.stat().st_size
        digest = hashlib.blake2b(str(size).encode(), digest_size=8)
        with path.open("rb") as file:
            for start in range(0, size, max(size // _PIECES, _PIECE)):
                file.seek(start)
                digest.update(file.read(_PIECE))
    except OSError:
        return "unreadable"  # the reader will say why, if it needs this file
    return digest.hexdigest()


def _files(root: Path, own: Path) -> Iterator[Path]:
    """The data in a folder, without hidden files and without any run's `own` output."""
    visited = {own.resolve()}
    for folder, inner, names in os.walk(root, followlinks=True):
        here = Path(folder)
        is_a_run = here != root and ("config.toml" in names or "sweep.toml" in names)
        if here.resolve() in visited or is_a_run:
            inner.clear()
            continue
        visited.add(here.resolve())
        inner[:] = sorted(name for name in inner if not name.startswith((".", "__", "@")))
        for path in (here / name for name in names if not name.startswith(".")):
            if (
                path.suffix.lower() in _SUFFIXES or re.search("idx|batch|^(train|test)$", path.name)
            ) and path.is_file():
                yield path


def manifest_of(config: Any, own: Path) -> Manifest:
    """Of the files and folders that `config` names. `own` is the run's folder."""
    paths = tuple((setting, getattr(config, setting)) for setting in getattr(config, "paths", ()))
    return once(("manifest", paths), lambda: _manifest(dict(paths), own))


def _manifest(paths: dict[str, str], own: Path) -> Manifest:
    found = {}
    for setting, given in paths.items():
        root = Path(given or os.devnull).expanduser()
        if root.is_file():
            found[f"{setting}: {root.name}"] = _digest(root)
        for path in _files(root, own) if root.is_dir() else ():
            found[unicodedata.normalize("NFC", f"{setting}: {path.relative_to(root).as_posix()}")] = _digest(path)
    return found


def changes(before: Manifest, now: Manifest) -> str:
    """In words, or "" if there are none."""
    kinds = {
        "added": now.keys() - before.keys(),
        "removed": before.keys() - now.keys(),
        "changed": {name for name in before.keys() & now.keys() if before[name] != now[name]},
    }
    said = []
    for kind, names in kinds.items():
        shown = ", ".join(name.partition(": ")[2] for name in sorted(names)[:_NAMED])
        more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
        said += [f"{kind} {shown}{more}"] if names else []
    return "; ".join(said)
