"""Which device suits a model."""

from __future__ import annotations

import torch
from torch import nn

from cortorch._util import checks as check
from cortorch.circuits._columns.definition import work_of
from cortorch.circuits.column_network import ColumnNetwork
from cortorch.circuits.macrocolumn import Macrocolumn
from cortorch.circuits.network import Network, parts_of
from cortorch.engine import work
from cortorch.engine.device import resolve
from cortorch.functional.time import to_steps
from cortorch.nn import Synapse, Whitening
from cortorch.nn.synapse import count_of, is_continuous

_EVERY_STEP = 30  # an on_step's synapse costs as much as so many that see a spike now and then


def work_of_model(model: nn.Module, batch: int) -> work.Work:
    front_ends = [part for part in model.modules() if isinstance(getattr(part, "whitening", None), Whitening)]
    found = []
    for part in model.modules():
        if isinstance(part, Macrocolumn):
            steps = to_steps(part.duration, part.neuron.dt)
            whitened = any(part in layer.children() for layer in front_ends)
            found.append(work.settling(batch, part.in_features, part.out_features, steps, whitened=whitened))
        elif isinstance(part, ColumnNetwork):
            found.append(work_of(part.columns, part.projections))
        elif isinstance(part, Network):
            own = [link.synapse for link in part.projections if isinstance(link.synapse, Synapse)]
            synapses = sum(count_of(each) * (_EVERY_STEP if is_continuous(each) else 1) for each in own)
            found.append(work.spiking_step(sum(parts_of(part).sizes.values()), synapses, batch))
    return work.Work(*map(sum, zip(*found, strict=True))) if found else work.NO_KERNEL


def choose_device(name: str, model: nn.Module, batch: int = 1) -> torch.device:
    """The device for training `model`, as the command's ``--device`` chooses it.

    "auto" takes a GPU if torch can use it, Triton is installed and it should be faster than the threads that torch
    is set to use. Any other name is checked, and a choice that should be slower is warned of.

    Args:
        name: "auto", "cpu", "cuda", "cuda:N" or "mps".
        model: any module. The circuits within it count.
        batch: the stimuli or patches in a macrocolumn's update, or a spiking network's trials.

    >>> from cortorch.models import SynfireRing
    >>> choose_device("auto", SynfireRing())
    device(type='cpu')
    """
    check.count("choose_device", "batch", batch)
    return resolve(str(name), lambda: work_of_model(model, batch))
