"""Which device runs a job."""

from __future__ import annotations

import os
import shutil
import sys
import warnings
from collections.abc import Callable

import torch

from cortorch._util import checks as check
from cortorch.engine import choice
from cortorch.engine.work import Work, threads

_WORTH_IT = 1.3  # the estimated gain from which "auto" takes a GPU. The estimates are good to about a quarter.
_MISSED = 4.0  # and that from which a forced CPU is remarked on


def unusable(index: int) -> str | None:
    """Why this build of torch cannot compute on a GPU that it finds, or None."""
    try:
        with warnings.catch_warnings(action="ignore"):  # torch's own are long, and do not say what happens next
            major, minor = torch.cuda.get_device_capability(index)
            built = [int("".join(filter(str.isdigit, name))) for name in torch.cuda.get_arch_list() if "sm_" in name]
        if built and 10 * major + minor < min(built):
            return f"it is sm_{major}{minor}, and torch {torch.__version__} needs sm_{min(built)} or later"
    except (RuntimeError, AssertionError, AttributeError):
        pass  # the trial below has the last word
    try:
        float(torch.ones(2, device=torch.device("cuda", index)).add(1).sum())
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().partition("\n")[0]
    return None


def _without_kernels(index: int) -> tuple[str, str] | None:
    """Why this GPU, which torch can use, would have to go without our kernels, and what to do about it."""
    if not choice.installed("triton"):
        return "the GPU's kernels need Triton, which is not installed", choice.GET_TRITON
    major, minor = torch.cuda.get_device_capability(index)
    if major < 7:
        return f"cuda:{index} is sm_{major}{minor}, and the GPU's kernels need sm_70 or later", "Use a newer GPU."
    if not (sys.platform == "win32" or os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton needs a C compiler for the GPU's kernels, and finds none", "Install gcc, or name one in CC."
    return None


def _cpu() -> str:
    return f"--device cpu with {threads()} thread{'s' * (threads() > 1)}"


def _automatic(work: Callable[[], Work], index: int) -> torch.device:
    if not torch.cuda.is_available() or work().gain < _WORTH_IT:
        return torch.device("cpu")
    if reason := unusable(index):
        check.warn("device", f"passing over cuda:{index}, which this torch cannot use ({reason}). Using the CPU.")
    elif lack := _without_kernels(index):
        check.warn("device", f"{lack[0]}. Using the CPU. {lack[1]}")
    else:
        return torch.device("cuda", index)
    return torch.device("cpu")


def _forced_gpu(name: str, work: Work, index: int) -> torch.device:
    if index >= (found := torch.cuda.device_count()):
        raise check.fail(
            "device", f"{name!r} was asked for, but PyTorch finds {found or 'no'} CUDA GPU. Use --device cpu."
        )
    if reason := unusable(index):
        advice = "Install a build of torch for this GPU. Use --device cpu until then."
        raise check.fail("device", f"torch cannot use cuda:{index} ({reason}). {advice}")
    if work.gain == 0:
        check.warn("device", "this network has no GPU kernel, so --device cpu should be faster.")
    elif lack := _without_kernels(index):
        check.warn("device", f"{lack[0]}, so --device cpu should be much faster. {lack[1]}")
    elif (loss := 1 / work.gain) > _WORTH_IT:
        check.warn("device", f"too little work for each launch on a GPU: {_cpu()} should be {loss:.1f}x as fast.")
    return torch.device("cuda", index)


def resolve(name: str, work: Callable[[], Work], index: int = 0) -> torch.device:
    """The device called `name`. `index` is the GPU that "auto" and a bare "cuda" stand for."""
    kind, _, number = name.partition(":")
    if name == "auto":
        return _automatic(work, index)
    if kind not in ("cpu", "cuda", "mps") or (number and not number.isdecimal()):
        raise check.fail("config", f"device must be auto, cpu, cuda, cuda:N or mps, got {name!r}.")
    if kind == "cuda":
        return _forced_gpu(name, work(), int(number or index))
    if kind == "mps":
        if not torch.backends.mps.is_available():
            raise check.fail("device", "'mps' was asked for, but PyTorch finds no Apple GPU. Use --device cpu.")
        check.warn("device", "there are no kernels for Apple's MPS, so --device cpu should be faster.")
    elif torch.cuda.is_available() and (gain := work().gain) >= _MISSED and not _without_kernels(index):
        check.warn("device", f"--device cuda should be faster for this much work: {gain:.0f}x {_cpu()}.")
    return torch.device(kind)
