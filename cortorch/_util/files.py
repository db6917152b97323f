"""Writing files whole or not at all, and reading text however it was saved."""

from __future__ import annotations

import codecs
import itertools
import os
import re
import secrets
import tomllib
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from cortorch._util import checks as check
from cortorch._util.locks import TakenError, hidden_beside, locked

PathLike = str | os.PathLike[str]

_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # how Python holds a byte that is not UTF-8
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@contextmanager
def opened_atomically(path: Path) -> Iterator[BinaryIO]:
    """Leave either the old file or the new one, wherever the process is killed and whoever else writes to it."""
    partial = hidden_beside(path, f"{secrets.token_hex(8)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_atomically(path: Path, content: bytes | str) -> None:
    with opened_atomically(path) as file:
        file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)


def inert(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if re.match(r"[=+@\t\r]|-(?!\d+$)", text) else text


@contextmanager
def claimed_output(out: Path, suffix: str, overwrite: bool) -> Iterator[None]:
    """Refuse a command's ``--out`` file before any work is done, or else keep other commands from taking it."""
    if out.suffix.lower() != suffix or out.is_dir():
        raise check.fail(str(out), f"--out must be a file whose name ends in {suffix}.")
    if not os.access(out.absolute().parent, os.W_OK):
        raise check.fail(str(out), "its folder is missing, or cannot be written to. Choose another --out.")
    with locked(out, wait=False):
        if out.exists() and not overwrite:
            raise TakenError(f"{out}: it is there already. Choose another --out, or replace it with --overwrite.")
        yield


def numbered(path: Path) -> Iterator[Path]:
    """`path`, and then the same with -2, -3 ... after its stem."""
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}-{number}")


@contextmanager
def first_free(path: Path, claim: Callable[[Path], AbstractContextManager[object]]) -> Iterator[Path]:
    """The first of the `numbered` paths that is not there, and that no one else has claimed. It stays claimed."""
    with ExitStack() as stack:
        for candidate in itertools.filterfalse(os.path.lexists, numbered(path)):
            with suppress(TakenError):
                stack.enter_context(claim(candidate))
                break
        yield candidate


def readable_name(name: str) -> str:
    """A file's name as text. Bytes that are not UTF-8, as old archives leave them, are read as Windows-1252."""
    return unicodedata.normalize("NFC", _STRAY_BYTE.sub(_as_windows_1252, name))


def read_bytes(path: Path, limit: int, count: int = -1) -> bytes:
    """A file of at most `limit` bytes, or its first `count`."""
    if not path.is_file():
        raise check.fail(str(path), "this is a folder, not a file." if path.is_dir() else "no such file.")
    if (size := path.stat().st_size) > limit:
        raise check.fail(str(path), f"the file has {size:,} bytes and the limit for its kind is {limit:,}.")
    with path.open("rb") as file:
        return file.read(count)


def read_text(path: Path, limit: int) -> str:
    return decode(path, read_bytes(path, limit))


FORMAT_VERSION = 2  #: of configs


def read_settings(path: Path, experiment: str) -> tuple[dict[str, Any], int | None]:
    """The settings in a config for this experiment, and its format if it states one."""
    owner, text = str(path), read_text(path, 2**20)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Put a Windows path in single quotes." if "\\" in text else 'Lines look like: seed = 1, device = "cpu".'
        raise check.fail(owner, f"this is not valid TOML: {error}. {hint}") from None
    version = settings.pop("format_version", None)
    if version is not None and check.count(owner, "format_version", version, 0) > FORMAT_VERSION:
        newer = f"the config has format {version}, newer than this release's {FORMAT_VERSION}"
        raise check.fail(owner, f"{newer}. Upgrade cortorch.")
    if (meant := settings.pop("experiment", experiment)) != experiment:
        raise check.fail(owner, f"this config is for {meant!r}, not {experiment!r}.")
    return settings, version


class NotTextError(check.InputError):
    """A file that was read as text is binary."""


def _as_windows_1252(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "backslashreplace")


def decode(path: Path, raw: bytes) -> str:
    """The content of a file in UTF-8, -16 or -32, or else Windows-1252, with plain newlines."""
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw[:200]:
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    try:
        text = raw.decode(encodings[0] if encodings else "utf-8", "strict" if encodings else "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise NotTextError(f"{path}: this is not a text file. Save it as UTF-8.")
    guessed = 0
    if not text.isascii():
        text, guessed = _STRAY_BYTE.subn(_as_windows_1252, text)
    if guessed:
        warnings.warn(f"{path} is not all UTF-8. The rest was read as Windows-1252.", UnicodeWarning, 2)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
