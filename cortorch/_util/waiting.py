"""How torch's and Numba's threads wait for each other."""

import os
import sys
import warnings

# Spins of GNU's OpenMP, and ms of Intel's and LLVM's. With ten times the spins, a busy machine is slow again.
_BRIEFLY = {"GOMP_SPINCOUNT": "1000", "KMP_BLOCKTIME": "0"}


def share_cores() -> None:
    """Make a thread that waits give up its core soon. Call it before ``import torch``, on a machine that others use.

    By default such a thread spins for milliseconds. On a busy machine that keeps the very thread that it waits for
    from running. On an idle one, spinning is faster. It does nothing if you have set ``OMP_WAIT_POLICY``,
    ``GOMP_SPINCOUNT`` or ``KMP_BLOCKTIME``.
    """
    if {"OMP_WAIT_POLICY", *_BRIEFLY} & os.environ.keys():
        return
    if "torch" in sys.modules:
        warnings.warn("share_cores: it has no effect once torch is imported. Call it first.", RuntimeWarning, 2)
    else:
        os.environ.update(_BRIEFLY)
