"""How torch's and Numba's threads wait for each other."""

import os
import sys
import time

# Spins of GNU's OpenMP, and ms of Intel's and LLVM's. With ten times the spins, a busy machine is slow again.
_BRIEFLY = {"GOMP_SPINCOUNT": "1000", "KMP_BLOCKTIME": "0"}


def wait_politely() -> None:
    """Make a thread that waits give up its core soon, unless the user has said how threads should wait.

    By default it spins for milliseconds. On a busy machine that keeps the very thread that it waits for from
    running. On an idle one, spinning is faster. OpenMP reads these settings once, when torch is imported.
    """
    if "torch" not in sys.modules and not {"OMP_WAIT_POLICY", *_BRIEFLY} & os.environ.keys():
        os.environ.update(_BRIEFLY)


def machine_is_busy() -> bool:
    """Whether other processes hold a quarter of the cores just now. Only Linux says."""
    for _ in range(3):
        try:
            with open("/proc/loadavg") as file:
                others = int(file.read().split()[3].partition("/")[0]) - 1
        except (OSError, IndexError, ValueError):
            return False
        if others < (os.cpu_count() or 1) / 4:
            return False
        time.sleep(0.002)
    return True
