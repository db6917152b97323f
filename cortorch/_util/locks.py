"""Keeping two writers, in any threads or processes, from one file."""

from __future__ import annotations

import errno
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cortorch._util import checks as check

PATIENCE = 30.0  #: seconds that a writer waits for another
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # what some network file systems answer


class TakenError(check.InputError):
    """A file or a folder that another writer has, or has filled."""


def hidden_beside(path: Path, ending: str) -> Path:
    """A hidden file that belongs to `path`. It goes by a digest, as the name itself may be as long as is allowed."""
    digest = hashlib.blake2b(os.fsencode(path.name.casefold()), digest_size=8).hexdigest()
    return path.with_name(f".{digest}.{ending}")


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Be the only one who writes `path`, whose folder must exist. The system frees the lock of a killed process."""
    import filelock

    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    marker = hidden_beside(path, "lock")
    lock = filelock.FileLock(marker, fallback_to_soft=False)  # a soft lock would outlive a killed run
    try:
        lock.acquire(timeout=PATIENCE if wait else 0)
    except filelock.Timeout:
        raise TakenError(f"{path}: another run or command is writing it. Let that end, or write elsewhere.") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise OSError(error.errno, error.strerror, str(path)) from None
        check.warn(str(path), "this file system has no locks. Do not let two runs or commands write here at once.")
    try:
        if lock.is_locked:
            for left_by_a_kill in path.parent.glob(hidden_beside(path, "*.partial").name):
                left_by_a_kill.unlink(missing_ok=True)
        yield
    finally:
        with suppress(OSError):
            marker.unlink()  # while it is held: filelock lets no one have a lock on a file that is gone
        lock.release()
