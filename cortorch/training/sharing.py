"""A job on several ranks. Our rules share their statistics by themselves; this sees to the rest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from cortorch._util import checks as check
from cortorch.experiments import ranks


def average_gradients(optimiser: torch.optim.Optimizer, rows: Callable[[], int]) -> None:
    """Before each of its steps, weighted by the `rows` of each rank's batch."""

    def average(*_: Any) -> None:
        own = rows()
        dist.all_reduce(total := torch.tensor(float(own)))
        for group in optimiser.param_groups:
            for gradient in (parameter.grad for parameter in group["params"] if parameter.grad is not None):
                dist.all_reduce(gradient.mul_(own / float(total)) if own else gradient.zero_())

    optimiser.register_step_pre_hook(average)


def check_alike(model: nn.Module) -> None:
    """Only rank 0's model is saved, so a part that each rank trains alone would miss most of the data."""
    own = {
        f"{path}.{name}".lstrip("."): float(tensor.double().square().sum())
        for path, module in model.named_modules()
        if not hasattr(module, "running_mean")  # as under DistributedDataParallel, rank 0's stand for all
        for name, tensor in module.state_dict().items()
        if "." not in name and isinstance(tensor, torch.Tensor)
    }
    first, *others = ranks.from_all(own)
    for name, size in first.items():
        if any(abs(other.get(name, 0.0) - size) > 1e-6 * abs(size) for other in others):
            problem = f"the ranks have learned different values of {name}, because its rule does not share its updates"
            raise check.fail("Job", f"{problem}. Train this model in one process.")
