"""NumPy files, read without unpickling and only if they fit."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from cortorch._util import checks as check
from cortorch.data.signatures import format_of


class _PickledError(check.InputError):
    pass


def _read(owner: str, file: IO[bytes]) -> np.ndarray:
    major, _ = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise _PickledError(f"{owner}: it holds pickled Python objects, which are never loaded. Save plain arrays.")
    check.fits(owner, f"an array of shape {shape}", 3 * math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_arrays(
    path: Path, names: tuple[str, ...] | None = None, pickled: list[str] | None = None
) -> dict[str, np.ndarray]:
    """The arrays of an .npz, or those of `names` that it has. An .npy gives one, under the file's stem.

    With `pickled`, the arrays of Python objects in an .npz are named there, and not refused.
    """
    if (kind := format_of(path)) not in ("npy", "npz"):
        raise check.fail(str(path), f"this is not a NumPy file, but {kind}.")
    try:
        if kind == "npy":
            with path.open("rb") as file:
                return {path.stem: _read(str(path), file)}
        arrays = {}
        with zipfile.ZipFile(path) as archive:
            members = {m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")}
            members = {name: member for name, member in members.items() if names is None or name in names}
            check.fits(str(path), "its arrays, unpacked,", 3 * sum(member.file_size for member in members.values()))
            for name, member in members.items():
                try:
                    with archive.open(member) as packed:
                        arrays[name] = _read(f"{path} [{name}]", packed)
                except _PickledError:
                    if pickled is None:
                        raise
                    pickled.append(name)
        return arrays
    except (check.InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # zip, zlib and NumPy's parser of headers each have many
        raise check.fail(str(path), f"this NumPy file is truncated or damaged ({error}). Save it again.") from None
