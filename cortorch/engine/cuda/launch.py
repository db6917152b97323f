"""Starting a Triton kernel, and keeping each launch short.

Every kernel here follows three rules, which `tools/gpu` checks on the compiled code:

1. The programs of a launch share nothing that is written, except through atomics.
2. A barrier stands between a store and a later load of that address by another thread.
3. A barrier stands between a load and a store to the same address, unless the tensor has one value a thread.
   A smaller one is held by several warps at once, and a slow warp must not see the new value.

Loops are not pipelined, so no load moves up across a barrier, and no branch around one varies by thread.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

OPTIONS = {"num_warps": 8, "num_stages": 1}

# A display's watchdog ends a long launch, and Ctrl-C cannot. So a launch of many steps is cut to last `LONGEST` on a
# weak GPU.
LONGEST = 0.25  #: seconds
SIDE_BY_SIDE = 16  #: the programs that a weak GPU runs at once
MULTIPLY_ADD = 2e-10  #: the seconds that one takes in such a program
MOST_IN_GRID = 65_535  #: on a grid's second and third axes


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    """Run `kernel` on the device of its first argument. `constants` may replace the `OPTIONS`."""
    if 0 not in grid:
        options = OPTIONS | constants
        if torch.version.hip:  # rule 3 counts threads, and some of AMD's warps have 64
            options["num_warps"] = (
                options["num_warps"] * 32 // torch.cuda.get_device_properties(args[0].device).warp_size
            )
        start(kernel, grid, args, options)


def by_name(kernel: Any, grid: tuple[int, ...], **arguments: Tensor | int) -> None:
    """`launch`, for a kernel with many parameters. Its constants are in capitals."""
    args = [arguments.pop(name) for name in kernel.arg_names if not name.isupper()]
    launch(kernel, grid, *args, **arguments)


def start(kernel: Any, grid: tuple[int, ...], args: tuple[Any, ...], constants: dict[str, Any]) -> None:
    """The one place where a kernel is started. The checking tools replace it."""
    device = args[0].device
    # Triton's interpreter computes the masked lanes too, in NumPy.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext(), np.errstate(all="ignore"):
        kernel[grid](*args, **constants)


def address(array: Tensor) -> int:
    """Where an array lies, for a kernel that finds it through a table. The checking tools take note of it."""
    return array.data_ptr()


def programs_at_once(seconds: float) -> int:
    """How many programs may share a launch, if each takes `seconds` at worst."""
    return min(SIDE_BY_SIDE * max(int(LONGEST / max(seconds, 1e-9)), 1), MOST_IN_GRID)


def steps_at_once(seconds: float, programs: int) -> int:
    """How many steps of `seconds` each of these `programs` may take in one launch."""
    waves = max(-(-programs // SIDE_BY_SIDE), 1)
    return max(int(LONGEST / (max(seconds, 1e-9) * waves)), 1)


def pieces(total: int, most: int) -> Iterator[tuple[int, int]]:
    """The start and the length of each piece of `range(total)`."""
    return ((first, min(most, total - first)) for first in range(0, total, most))
