"""A job on several ranks. Our rules share their statistics by themselves; this sees to the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from cortorch._util import checks as check
from cortorch.experiments import ranks


def share_of(rows: int) -> float:
    """This rank's part of a batch of which it has so many rows."""
    dist.all_reduce(total := torch.tensor(float(rows)))
    return rows / float(total)


def average_gradients(parameters: Iterable[Tensor], share: Callable[[], float]) -> list[RemovableHandle]:
    """Each as the backward pass gives it, so that clipping and accumulating see what one process would."""

    def average(gradient: Tensor) -> Tensor:
        dist.all_reduce(part := (gradient * share()).contiguous() if share() else torch.zeros_like(gradient))
        return part

    handles = []
    for parameter in parameters:
        wanted = parameter.requires_grad  # it may be unfrozen later
        handles.append(parameter.requires_grad_().register_hook(average))
        parameter.requires_grad_(wanted)
    return handles


def check_alike(model: nn.Module) -> None:
    """Only rank 0's model is saved, so a part that each rank trains alone would miss most of the data."""
    own = {
        f"{path}.{name}".lstrip("."): float(tensor.double().square().sum())
        for path, module in model.named_modules()
        if not hasattr(module, "running_mean")  # as under DistributedDataParallel, rank 0's stand for all
        for name, tensor in module.state_dict().items()
        if "." not in name and isinstance(tensor, Tensor)
    }
    first, *others = ranks.from_all(own)
    for name, size in first.items():
        if any(abs(other.get(name, 0.0) - size) > 1e-6 * abs(size) for other in others):
            problem = f"the ranks have learned different values of {name}, because its rule does not share its updates"
            raise check.fail("Job", f"{problem}. Train this model in one process.")
