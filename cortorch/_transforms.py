"""Whether one of torch's tools is watching a call, and so cannot follow a kernel or a change in place."""

from __future__ import annotations

import torch
from torch.autograd import forward_ad

from cortorch import _checks as check


def differentiating_tool() -> str | None:
    """The name of the transform that is active, beyond plain autograd."""
    if torch.compiler.is_dynamo_compiling():
        return None
    if torch._C._are_functorch_transforms_active():
        return "a torch.func transform"
    return "forward-mode differentiation" if forward_ad._current_level >= 0 else None


def tool() -> str | None:
    """The name of the active tool that needs plain torch operations. torch.compile and torch.export do not."""
    if torch.compiler.is_compiling():
        return "an export to ONNX" if torch.onnx.is_in_onnx_export() else None
    return "torch.jit.trace" if torch.jit.is_tracing() else differentiating_tool()


def refuse_learning(owner: object) -> None:
    """Called before a rule changes anything."""
    if name := differentiating_tool():
        raise check.fail(owner, f"it cannot learn under {name}. Call eval() or cortorch.freeze on it first.")


def refuse_repeating(owner: object) -> None:
    """Called at the start of a call that learns. A call within a backward pass is a checkpoint's second run."""
    if not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1:
        problem = "it is run again with weights that have changed since, which would give a wrong gradient"
        advice = "Call cortorch.freeze on it, or leave it outside the checkpoint."
        raise check.fail(owner, f"under activation checkpointing {problem}. {advice}")
