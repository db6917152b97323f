"""MATLAB files of any version, as arrays by name."""

from __future__ import annotations

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data.signatures import format_of

MAX_BYTES = 2**32  #: of the variables, once they are unpacked
_MATRIX, _COMPRESSED = 14, 15  # kinds of element in a version 5 file
_NUMERIC_KINDS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_DEEPEST = 8  # structs within structs


def _fits(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise check.fail(
            str(path), f"unpacked, it has {size:,} bytes and the limit is {MAX_BYTES:,}. Save fewer variables."
        )
    check.fits(str(path), "its variables", 4 * size)


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    """The kind and the content of each element of a version 5 file."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element, which shares its tag's eight bytes
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an element runs past its end")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (-size % 8 if padded else 0)


def _check_matrix(data: memoryview, order: str) -> None:
    """SciPy trusts what a file says of its own kinds and sizes, and crashes on a wrong one."""
    if not len(data):
        return
    parts = list(_elements(data, order, True))
    if len(parts) < 3 or len(parts[0][1]) != 8 or any(kind not in (*_NUMERIC_KINDS, _MATRIX) for kind, _ in parts):
        raise ValueError("an element is of no known kind")
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    if array_class in (16, 17):  # functions and objects, which are not read
        return
    shape = np.frombuffer(parts[1][1], f"{order}i4")
    if array_class != 5 and (len(shape) < 2 or shape.min() < 0 or shape.prod(dtype=float) > max(len(data), 1)):
        raise ValueError("an array's shape does not match its size")
    is_container = array_class in (1, 2, 3)
    if not is_container and (
        len(parts) < 4 + is_complex + 2 * (array_class == 5) or any(k == _MATRIX for k, _ in parts)
    ):
        raise ValueError("an array lacks its values")
    for kind, content in parts[3:]:
        if kind == _MATRIX:
            _check_matrix(content, order)


def _check_version_5(path: Path) -> None:
    _fits(path, path.stat().st_size)
    data = memoryview(path.read_bytes())
    order = "<" if data[126:128] == b"IM" else ">"
    elements = list(_elements(data[128:], order, False))
    heads = [zlib.decompressobj().decompress(content[:4096], 8) for kind, content in elements if kind == _COMPRESSED]
    sizes = [8 + struct.unpack(f"{order}II", head)[1] for head in heads]
    _fits(path, len(data) + sum(sizes))
    for kind, content in elements:
        if kind == _COMPRESSED:
            unpacked = memoryview(zlib.decompressobj().decompress(content, sizes.pop(0)))
            kind, content = next(_elements(unpacked, order, True))
        if kind != _MATRIX:
            raise ValueError("a variable is of no known kind")
        _check_matrix(content, order)


def _shared_fields(cells: np.ndarray) -> tuple[str, ...] | None:
    fields = {cell.dtype.names if type(cell) is np.ndarray and cell.size == 1 else None for cell in cells}
    return fields.pop() if len(fields) == 1 else None


def _flatten(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """SciPy's values. A cell array is a list, and so is a field of a struct array."""
    if (
        not isinstance(value, np.ndarray)
        or type(value).__name__ in ("MatlabOpaque", "MatlabFunction")
        or depth > _DEEPEST
    ):
        yield name, None
    elif value.dtype.names and value.size == 1:
        for own in value.dtype.names:
            yield from _flatten(f"{name}.{own}", value.flat[0][own], depth + 1)
    elif value.dtype.names:
        for own in value.dtype.names:
            yield f"{name}.{own}", list(value[own].ravel())
    elif value.dtype.hasobject and value.size == max(value.shape) and (fields := _shared_fields(value.ravel())):
        for own in fields:  # a struct in each cell is as good as a struct array
            yield f"{name}.{own}", [cell.flat[0][own] for cell in value.ravel()]
    elif value.dtype.hasobject and value.size and value.size != max(value.shape):
        yield name, [row for row in value]  # noqa: C416 (cells with two axes stay nested, for a reader to refuse)
    elif value.dtype.hasobject:
        yield name, list(value.ravel())
    else:
        yield name, np.char.rstrip(value) if value.dtype.kind == "U" else value


def _read_version_5(path: Path) -> dict[str, Any]:
    import scipy.io

    _check_version_5(path)
    variables = scipy.io.loadmat(path, appendmat=False)
    return dict(pair for name, value in variables.items() if name[:2] != "__" for pair in _flatten(name, value))


def _read_version_7_3(path: Path) -> dict[str, Any]:
    import h5py

    def value_of(node: Any, depth: int) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        if not isinstance(node, h5py.Dataset) or "MATLAB_object_decode" in node.attrs or depth > _DEEPEST:
            return None
        if node.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        values = np.asarray(node[()]).T
        if values.dtype.hasobject:
            cells = [value_of(node.file[reference], depth + 1) for reference in values.ravel()]
            return cells if values.size == max(values.shape) else [cells]
        return np.array(["".join(map(chr, row)).rstrip() for row in values]) if kind == b"char" else values

    def within(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        for name, node in ((name, node) for name, node in group.items() if not name.startswith("#")):
            if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs and depth < _DEEPEST:
                yield from within(node, f"{prefix}{name}.", depth + 1)
            else:
                yield prefix + name, value_of(node, depth)

    with h5py.File(path, "r") as file:
        sizes: list[int] = []
        file.visititems(lambda _, node: sizes.append(node.nbytes) if isinstance(node, h5py.Dataset) else None)
        _fits(path, sum(sizes))
        return dict(within(file, "", 0))


def read_mat(path: Path, notes: list[str]) -> dict[str, Any]:
    """Each variable by its name, and a struct's fields as "struct.field". What cannot be read goes in `notes`."""
    with path.open("rb") as file:
        header = file.read(128)
    if format_of(path) != "mat" or header[126:] not in (b"IM", b"MI"):
        raise check.fail(str(path), "this is not a MATLAB file of version 5 or later. Save it with -v7.")
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _read_version_7_3(path) if header[124:126] in (b"\0\2", b"\2\0") else _read_version_5(path)
    except check.InputError:
        raise
    except Exception as error:  # SciPy, zlib and HDF5 each have many, and all mean the same to a user
        raise check.fail(str(path), f"this MATLAB file is truncated or damaged ({str(error)[:100]}).") from None
    if opaque := [name for name, value in found.items() if value is None]:
        problem = "tables, strings, sparse matrices and objects cannot be read outside MATLAB"
        advice = "Save table2struct(T, 'ToScalar', true), or use writetable"
        if len(opaque) == len(found):
            raise check.fail(str(path), f"{problem}. {advice}.")
        notes.append(f"In {path.name}, {', '.join(opaque[:10])} were passed over: {problem}. {advice}.")
    return {name: value for name, value in found.items() if value is not None}
