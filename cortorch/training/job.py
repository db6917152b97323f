"""What a user says about the work to be done."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, RandomSampler

from cortorch._util import checks as check


@dataclass
class Measure:
    """A number for the report, with what a reader needs to judge it.

    Args:
        about: its definition, in a sentence.
        baselines: what other methods reach, by name. The report's headline names the strongest.
        higher_is_better: False for an error.
    """

    value: float | Tensor
    about: str = ""
    baselines: Mapping[str, float | Tensor] = field(default_factory=dict)
    higher_is_better: bool = True


@dataclass
class Job:
    """A module, what it learns from, and how it is judged.

    Whatever changes from step to step must be in `model` or in `keep`, and random numbers must come from the global
    streams of torch, NumPy or Python. A resumed run then equals an unbroken one.

    Args:
        model: any module. It is moved to the device, and trained in place. If it is in ``eval()`` as a whole, it is put
            in training mode; otherwise each part keeps its mode.
        data: a ``DataLoader``; a ``Dataset``, a tensor or an array, which is shuffled into batches; or a function that
            makes the batch for a step's index.
        epochs: how often to go through the data. The default is once.
        updates: how many steps to take, in place of `epochs`. A function, or a stream without a length, needs this.
        batch_size: for data that does not come in batches. The default is 64.
        step: ``step(batch, index)`` learns from a batch that is on the device. It may return a dict of numbers, which
            are logged. The default calls the model, on the first item if the batch is a tuple such as (images, labels).
        finish: a last phase of learning, after all the steps.
        evaluate: it is called at the end, with the model in ``eval()``. It returns a dict of numbers, :class:`Measure`
            objects and Matplotlib figures, for the report. The first number is the headline.
        keep: other things that change, and have a ``state_dict``: optimisers, schedulers and so on.
        fields: it returns pictures (units, channels, height, width) of what has been learned, for TensorBoard and the
            report. The default is those of the first ``Layer4Conv2d``, or of the first synapse with a ``Window``.
        fixed_length: True if a step depends on how many there are, as with a one-cycle schedule. A resumed run then
            cannot be made longer.
    """

    model: nn.Module
    data: Any
    _: KW_ONLY
    epochs: int | None = None
    updates: int | None = None
    batch_size: int | None = None
    step: Callable[[Any, int], Mapping[str, Tensor | float] | None] | None = None
    finish: Callable[[], object] | None = None
    evaluate: Callable[[], Mapping[str, Any]] | None = None
    keep: Sequence[Any] = ()
    fields: Callable[[], Tensor] | None = None
    fixed_length: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.model, nn.Module):
            raise check.fail(self, f"model must be an nn.Module, got {type(self.model).__name__}.")
        if self.epochs is not None and self.updates is not None:
            raise check.fail(self, "give epochs or updates, not both.")
        for name, least in (("epochs", 0), ("updates", 0), ("batch_size", 1)):
            if getattr(self, name) is not None:
                check.count(self, name, getattr(self, name), least)
        for name in ("step", "finish", "evaluate", "fields"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise check.fail(self, f"{name} must be a function. Pass it without calling it.")
        if not isinstance(self.keep, list | tuple) or not all(hasattr(each, "load_state_dict") for each in self.keep):
            raise check.fail(self, "keep must be a list of things that have a state_dict, such as [optimiser].")


def _batches(inputs: Any, size: int) -> Iterable[Tensor]:
    if not isinstance(inputs, Dataset | DataLoader):
        return torch.as_tensor(inputs).split(check.count("responses", "batch_size", size))
    loader = inputs if isinstance(inputs, DataLoader) else DataLoader(inputs, size)
    if isinstance(loader.sampler, RandomSampler):
        raise check.fail(
            "responses", "this loader shuffles, so its rows would not match their labels. Give its dataset."
        )
    return (batch[0] if isinstance(batch, tuple | list) else batch for batch in loader)


def responses(model: nn.Module, inputs: Any, batch_size: int = 256) -> Tensor:
    """The outputs of `model` for all rows of `inputs`, on the CPU. It runs on its own device, and learns nothing.

    `inputs` is a tensor, an array, a ``Dataset`` or a ``DataLoader``. Of (image, label) it takes the image.

    >>> responses(nn.Linear(3, 2), torch.rand(1000, 3)).shape
    torch.Size([1000, 2])
    """
    device = next(chain(model.parameters(), model.buffers()), torch.empty(0)).device
    modes = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad():
            return torch.cat([model.eval()(batch.to(device)).cpu() for batch in _batches(inputs, batch_size)])
    finally:
        for module, mode in modes:
            module.training = mode
