from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm

from cortorch._util.ranks import rank


def progress(iterable: Any = None, *, show: bool = True, **options: Any) -> Any:
    """A progress bar on rank 0, which writes seldom when it goes to a log."""
    return tqdm(iterable, disable=not show or rank() > 0, mininterval=0.1 if sys.stderr.isatty() else 10, **options)
