from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch

HALF = (torch.float16, torch.bfloat16)


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast, if it is on. Settling and learning add up small steps, which half precision would lose."""
    if torch.is_autocast_enabled("cpu"):
        with torch.autocast("cpu", enabled=False), full_precision():
            yield
    elif torch.is_autocast_enabled("cuda"):
        with torch.autocast("cuda", enabled=False):
            yield
    else:
        yield
