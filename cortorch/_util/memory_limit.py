"""How much memory this process may really use."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_PROC, _CGROUP = Path("/proc/self"), Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    size: float  #: in bytes
    source: str  #: what sets it, to complete "... has 4 GiB"


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _used(field: str) -> float:
    """A figure of /proc/self/status in bytes, or 0 where there is none."""
    lines = (line.split() for line in _read(_PROC / "status").splitlines())
    return next((1024.0 * int(words[1]) for words in lines if words[:1] == [f"{field}:"]), 0.0)


def _cgroup_limits() -> Iterator[float]:
    """Of the process's own group and of each above it, in version 2 and version 1."""
    for line in _read(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_CGROUP / "memory", "memory.limit_in_bytes") if controllers else (_CGROUP, "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if (text := _read(root / folder / name).strip()).isdigit():
                yield float(text)


def memory_limit(spare: bool = False, shared_by: int = 1) -> Limit:
    """The tightest limit. With `spare`, what the process holds already is taken off it.

    The machine's memory and its container's are `shared_by` so many processes. What is left under a limit on the
    address space is always meant, because libraries alone take gigabytes of that.
    """
    try:
        machine = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        import resource
    except (AttributeError, ValueError, OSError):  # Windows
        return Limit(2.0**40, "this machine")
    held = _used("RssAnon") if spare else 0
    limits = [Limit(machine / shared_by - held, "this machine")]
    limits += [Limit(size / shared_by - held, "this container (cgroup)") for size in _cgroup_limits()]
    for kind, field, flag in ((resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(Limit(size - _used(field), f"this process (ulimit {flag})"))
    return min(limits)


def is_out_of_memory(error: BaseException) -> bool:
    """Python and NumPy raise a MemoryError. Torch raises a RuntimeError, with other words on each kind of device."""
    words = ("can't allocate memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(word in str(error) for word in words)
