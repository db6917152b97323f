"""NumPy files, read without unpickling and only if they fit."""

from __future__ import annotations

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from cortorch import _checks as check


def _read(owner: str, file: IO[bytes]) -> np.ndarray:
    major, _ = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise check.fail(owner, "it holds pickled Python objects, which are never loaded. Save plain arrays.")
    check.fits(owner, f"an array of shape {shape}", 3 * math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_arrays(path: Path, names: tuple[str, ...] | None = None) -> dict[str, np.ndarray]:
    """The arrays of an .npz, or those of `names` that it has. An .npy gives one, under the file's stem."""
    try:
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                return {path.stem: _read(str(path), file)}
        arrays = {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                name = member.removesuffix(".npy")
                if names is None or name in names:
                    with archive.open(member) as packed:
                        arrays[name] = _read(f"{path} [{name}]", packed)
        return arrays
    except check.InputError:
        raise
    except FileNotFoundError:
        raise check.fail(str(path), "no such file.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise check.fail(str(path), f"this NumPy file is truncated or damaged ({error}). Save it again.") from None
