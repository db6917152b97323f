"""Which back end runs a circuit."""

from __future__ import annotations

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Literal, get_args

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.capture import capturing
from cortorch._util.precision import full_precision
from cortorch._util.transforms import active_transform

BackendName = Literal["auto", "torch", "numba", "triton"]
BACKENDS: tuple[str, ...] = get_args(BackendName)
Probe = Callable[[torch.device, BackendName], Tensor]  #: runs a tiny case of a circuit

_INSTALLED = {name: importlib.util.find_spec(name) is not None for name in ("numba", "triton")}
_verdicts: dict[tuple[Callable[..., object], torch.device], bool] = {}
GET_TRITON = "Triton comes with torch on Linux. On Windows, use WSL or `pip install triton-windows`."


def installed(backend: str) -> bool:
    return _INSTALLED[backend]


def _interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _obstacle(backend: str, like: Tensor) -> str | None:
    if not installed(backend):
        return f"{backend.capitalize()} is not installed"
    if backend == "numba":
        if like.device.type != "cpu":
            return f"it runs on the CPU and the module is on {like.device}"
        return (
            None if like.dtype in (torch.float32, torch.float64) else f"it needs float32 or float64, not {like.dtype}"
        )
    if like.device.type != "cuda" and not _interpreting():
        return f"it needs a CUDA device and the module is on {like.device}"
    return None if like.dtype == torch.float32 else f"it needs float32, not {like.dtype}"


def _trusted(owner: str, probe: Probe, device: torch.device) -> bool:
    """Whether the Triton kernel matches torch on the tiny case `probe`. Tried once a device."""
    if (probe, device) not in _verdicts:
        try:
            with torch.no_grad(), full_precision():
                same = torch.allclose(probe(device, "triton"), probe(device, "torch"), rtol=1e-2, atol=1e-3)
            problem = None if same else "gave a different result from the torch back end"
        except Exception as error:  # a driver or compiler can fail in any way, and torch can still do the job
            problem = f"failed ({type(error).__name__}: {error})"
        if problem:
            warnings.warn(f"{owner}: the Triton kernel {problem} on {device}. Using torch.", RuntimeWarning, 2)
        _verdicts[probe, device] = problem is None
    return _verdicts[probe, device]


def fall_back(owner: str, requested: str, backend: str, reason: str, said: set[object] | None) -> None:
    """Raise if `backend` was asked for by name. Otherwise warn, unless `said` is None or has the reason already."""
    if requested != "auto":
        raise check.fail(owner, f"backend={backend!r} cannot run this: {reason}. Use backend='auto' or 'torch'.")
    if said is not None and reason not in said and not torch.compiler.is_compiling():
        said.add(reason)
        cost = "Using the torch back end, which is hundreds of times slower"
        check.warn(owner, f"no {backend} kernel can run this: {reason}. {cost}.")


def choose(
    owner: str,
    requested: str,
    like: Tensor,
    limit: Callable[[str], str | None],
    probe: Probe | None,
    said: set[object] | None = None,
) -> str:
    """The back end for tensors such as `like`. A named one runs or raises; "auto" takes the fastest that fits.

    `limit` says why a back end's kernel does not cover this circuit, and `probe` runs a tiny case. A circuit
    that is far slower on torch gives `said`, and is warned once of each reason for falling back.
    """
    check.choice(owner, "backend", requested, BACKENDS)
    if requested == "torch":
        return requested
    backend = requested if requested != "auto" else "triton" if like.device.type == "cuda" else "numba"
    if requested == "auto" and not torch.compiler.is_compiling() and not check.has_values(like):
        return "torch"
    if requested == "auto" and backend == "triton" and not installed(backend):
        if not torch.compiler.is_compiling():
            slow = "so this runs as thousands of tiny torch operations. The CPU should be much faster"
            check.warn(owner, f"the GPU's kernels need Triton, which is not installed, {slow}. {GET_TRITON}")
        return "torch"
    watched = f"{name} needs plain torch operations" if (name := active_transform()) else None
    reason = _obstacle(backend, like) or watched or limit(backend)
    if reason:
        fall_back(owner, requested, backend, reason, said)
        return "torch"
    if requested != "auto" or torch.compiler.is_compiling():  # a trace cannot try a kernel out
        return backend
    if (probe, like.device) not in _verdicts and like.is_cuda and capturing():  # nor can a capture
        return backend
    return "torch" if backend == "triton" and probe and not _trusted(owner, probe, like.device) else backend


@functools.cache
def load(backend: str, circuit: str) -> ModuleType:
    """A circuit's kernel module. Numba and Triton are imported here, on first use."""
    return importlib.import_module(f"cortorch.engine.{'cpu' if backend == 'numba' else 'cuda'}.{circuit}")
