"""Whether one of torch's tools is watching a call, and so cannot follow a kernel or a change in place."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import nn
from torch.autograd import forward_ad

from cortorch._util import checks as check
from cortorch._util.capture import capturing
from cortorch._util.devices import HALF

_replaying = ContextVar("replaying", default=False)
_reset_in: WeakKeyDictionary[nn.Module, int] = WeakKeyDictionary()  # the backward pass in which each was reset
_reset_in_capture: WeakSet[nn.Module] = WeakSet()


def differentiating_transform() -> str | None:
    """The name of the transform that is active, beyond plain autograd."""
    if torch.compiler.is_dynamo_compiling():
        return None
    if torch._C._are_functorch_transforms_active():
        return "a torch.func transform"
    return "forward-mode differentiation" if forward_ad._current_level >= 0 else None


def active_transform() -> str | None:
    """The name of the active tool that needs plain torch operations. torch.compile and torch.export do not."""
    if torch.compiler.is_compiling():
        return "an export to ONNX" if torch.onnx.is_in_onnx_export() else None
    return "torch.jit.trace" if torch.jit.is_tracing() else differentiating_transform()


def is_second_run() -> bool:
    """Whether a checkpoint is running its forward pass again. A backward hook differs in having no gradients on."""
    if torch.compiler.is_compiling() or torch._C._current_graph_task_id() == -1:
        return False
    return torch.is_grad_enabled() and not _replaying.get()


@contextmanager
def replaying() -> Iterator[None]:
    """Around a checkpoint of our own, which has kept the weights of its first run."""
    token = _replaying.set(True)
    try:
        yield
    finally:
        _replaying.reset(token)


def refuse_repeating(owner: object) -> None:
    """Called at the start of a call of something that learns."""
    if is_second_run():
        problem = "it is run again with weights that may have changed since, which would give a wrong gradient"
        advice = "Call cortorch.freeze on it, or leave it outside the checkpoint."
        raise check.fail(owner, f"under activation checkpointing {problem}. {advice}")


def refuse_learning(learner: nn.Module, whole: nn.Module | None = None) -> None:
    """Called before a rule changes `learner`'s own buffers. Errors name the `whole` that it is part of."""
    owner = learner if whole is None else whole
    if name := "torch.jit.trace" if torch.jit.is_tracing() else differentiating_transform():
        raise check.fail(owner, f"it cannot learn under {name}. Call eval() or cortorch.freeze on it first.")
    refuse_repeating(owner)
    for buffer in learner._buffers.values():
        if buffer is not None and buffer.dtype in HALF and not torch.compiler.is_compiling():
            problem = f"it learns in {buffer.dtype}, whose precision loses small updates"
            check.warn(owner, f"{problem}. Keep it in float32 and use autocast, or call cortorch.freeze on it.")
            return


def note_reset(owner: nn.Module) -> None:
    """Called when fast state is dropped. A checkpoint that does so itself runs alike both times."""
    if is_second_run():
        _reset_in[owner] = torch._C._current_graph_task_id()
    (_reset_in_capture.add if capturing() else _reset_in_capture.discard)(owner)


def guard_fast_state(owner: nn.Module) -> None:
    """Called before fast state advances, which no tool can follow."""
    if name := "torch.export" if torch.compiler.is_exporting() else active_transform():
        raise check.fail(owner, f"it keeps state from one call to the next, which {name} cannot follow.")
    if is_second_run() and _reset_in.get(owner) != torch._C._current_graph_task_id():
        problem = "it is run again from another state, which would give a wrong gradient"
        raise check.fail(owner, f"under activation checkpointing {problem}. Call reset() inside the checkpoint.")


def guard_clock(owner: nn.Module, advice: str = "") -> None:
    """Called before the host counts a step, which a replay would not. A graph that begins with a reset is alike."""
    if not capturing():
        if _reset_in_capture:
            _reset_in_capture.discard(owner)
    elif owner not in _reset_in_capture:
        problem = "a CUDA graph would take the same steps in each replay, and not go on from them"
        raise check.fail(owner, f"{problem}. Call reset() inside the graph{advice}.")
