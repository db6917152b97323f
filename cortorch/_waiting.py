"""How torch's and Numba's threads wait for each other."""

import os
import sys

# Spins of GNU's OpenMP, which are some tens of µs; and ms of Intel's and LLVM's.
_BRIEFLY = {"GOMP_SPINCOUNT": "1000", "KMP_BLOCKTIME": "0"}


def wait_politely() -> None:
    """Make a thread that waits give up its core soon, unless the user has said how threads should wait.

    By default it spins for milliseconds. On a busy machine that keeps the very thread that it waits for from
    running. OpenMP reads these settings once, when torch is imported.
    """
    if "torch" not in sys.modules and not {"OMP_WAIT_POLICY", *_BRIEFLY} & os.environ.keys():
        os.environ.update(_BRIEFLY)
