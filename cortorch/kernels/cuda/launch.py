"""Starting a Triton kernel.

Every kernel here follows three rules, because the interpreter cannot show a race:

1. Programs share nothing that is written.
2. A barrier stands between a store and any later load of that address, which may be another thread's.
3. A barrier stands between a load and a store to the same address. A small tensor is held by several
   warps at once, and a slow one must not see the new value.

Loops are not pipelined, so no load moves up across a barrier, and no branch around one varies by thread.
"""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch

OPTIONS = {"num_warps": 8, "num_stages": 1}


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    """Run `kernel` on the device of its first argument."""
    if 0 in grid:
        return
    device = args[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](*args, **constants, **OPTIONS)
