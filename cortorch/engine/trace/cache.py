"""Generated source: putting it together, and keeping it in a folder.

A file is named by a hash of its text and of the code that it imports, so it cannot go stale. What runs is always the
text in memory: the file is there for Numba to keep machine code beside, and for tracebacks. The folder is used only
if it is the user's alone. Without one, everything works, and compiles again in each process.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import linecache
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from cortorch([.\w]*) import (\([^)]*\)|.*)", re.MULTILINE)


def folder() -> Path | None:
    """CORTORCH_CACHE, or else cortorch/kernels in the user's cache folder. None if it is not private and writable."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cortorch" / "kernels"
    except RuntimeError:  # a user with no home
        base = None
    named = os.environ.get("CORTORCH_CACHE")
    path = Path(named, "kernels") if named else base
    if path is None:
        return None
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
        if not _private(path):
            return None
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        return None
    return path


def _private(path: Path) -> bool:
    """Whether no one else can write to `path`, or swap it for a folder of their own."""
    if not hasattr(os, "getuid"):
        return True
    own, above = path.lstat(), path.parent.stat()
    sticky = above.st_mode & 0o1000
    safe_above = above.st_uid in (os.getuid(), 0) and (sticky or not above.st_mode & 0o002)
    return bool(own.st_uid == os.getuid() and not own.st_mode & 0o077 and safe_above)


@functools.cache
def _text_of(path: Path) -> str:
    return path.read_text("utf-8")


def digest(source: str) -> str:
    """Of `source`, and of every file of ours that it imports, directly or not. Compiled code is kept under it."""
    texts, seen = [source], set()
    for text in texts:
        for package, names in _IMPORT.findall(text):
            home = _PACKAGE.joinpath(*package.split("."))
            members = (home / f"{name}.py" for name in re.findall(r"\w+", f"__init__ {names}"))
            for path in (home.with_suffix(".py"), *members):
                if path not in seen:
                    seen.add(path)
                    texts += [_text_of(path)] if path.is_file() else []
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:32]


def fill(template: str, lines: Mapping[str, list[str]]) -> str:
    """`template`, with each line that is just a {name} replaced by the `lines` of that name, at its indent."""
    text = ""
    for line in template.splitlines():
        name, indent = line.strip().strip("{}"), line[: len(line) - len(line.lstrip())]
        text += "".join(f"{indent}{inner}\n" for inner in lines[name]) if name in lines else f"{line}\n"
    return text


def load(source: str, finish: Callable[[ModuleType, bool], None] = lambda module, on_disk: None) -> ModuleType:
    """`source` as a module. `finish` compiles it, and is told whether it may keep the result on disk."""
    name = "cortorch_kernel_" + digest(source)
    if name in sys.modules and getattr(sys.modules[name], "ready", False):
        return sys.modules[name]
    path = _write(name, source)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path or f"<{name}>")
    linecache.cache[module.__file__] = (len(source), None, source.splitlines(True), module.__file__)
    exec(compile(source, module.__file__, "exec"), vars(module))
    try:
        finish(module, path is not None)
    except Exception:  # a damaged cache file or a full disk can fail in any way
        if path is None:
            raise
        for stale in path.parent.glob(f"__pycache__/{name}.*"):
            with contextlib.suppress(OSError):
                stale.unlink()
        finish(module, False)
    module.ready = True  # type: ignore[attr-defined]
    return module


def _write(name: str, source: str) -> Path | None:
    if (place := folder()) is None:
        return None
    path = place / f"{name}.py"
    try:
        if not path.exists() or path.read_bytes() != source.encode():
            with tempfile.NamedTemporaryFile(dir=place, suffix=".partial", delete=False) as file:
                file.write(source.encode())
            os.utime(file.name, (1e9, 1e9))  # Numba goes by this time, so all writers must give the same
            os.replace(file.name, path)
    except OSError:
        return None
    return path
