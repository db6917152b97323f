"""The test of Jitsev and von der Malsburg (2009), sect. 2.5, and their measure of how fast a memory learns.

The test relies on everyone coming equally often, which no user's photos promise. So only `reproduce` may use it.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from cortorch._util.random import Seed, as_generator
from cortorch.experiments.memory.config import WINDOW_STEPS
from cortorch.experiments.memory.faces import Faces
from cortorch.models import VisualMemory
from cortorch.nn.base import freeze

SETTLING_ROUNDS = 25  #: the paper gives neither count
SCORED_ROUNDS = 50


def kinds_of_view(faces: Faces) -> Tensor:
    """A number for each photo's kind of view: by its name if people share the names, and else by its place."""
    place = torch.arange(len(faces.person)) - torch.searchsorted(faces.person, faces.person)
    names = list(dict.fromkeys(faces.views))
    named_once = len(set(zip(faces.person.tolist(), faces.views, strict=True))) == len(faces.views)
    if named_once and len(names) == int(place.max()) + 1:
        return torch.tensor([names.index(view) for view in faces.views])
    return place


def winners_with_live_thresholds(memory: VisualMemory, inputs: Tensor, generator: Seed) -> Tensor:
    """The winning identity unit (scored rounds, inputs) of a copy of `memory` whose weights are frozen."""
    memory, random = copy.deepcopy(memory).train(), as_generator(generator)
    for projection in memory.projections:
        freeze(projection.synapse)
    order = torch.stack([torch.randperm(len(inputs), generator=random) for _ in range(SETTLING_ROUNDS + SCORED_ROUNDS)])
    winners = torch.stack([memory(inputs[shown]).argmax(1).cpu() for shown in order])
    return winners.gather(1, order.argsort(1))[SETTLING_ROUNDS:]


def protocol_errors(memory: VisualMemory, names: Tensor, inputs: Tensor, faces: Faces, generator: Seed) -> Tensor:
    """How often each photo is named wrongly, (photos,). `names` is each identity unit's person, from training.

    Each kind of view starts from the trained memory. Someone who lacks that view is shown their first photo, unscored.
    """
    kinds, first = kinds_of_view(faces), faces.trained(1).nonzero()[:, 0]
    errors, random = torch.zeros(len(kinds), dtype=torch.float64), as_generator(generator)
    for kind in kinds.unique():
        photos = (kinds == kind).nonzero()[:, 0]
        people = faces.person[photos]
        shown = first.index_put((people,), photos)
        answers = names.cpu()[winners_with_live_thresholds(memory, inputs[shown], random)]
        errors[photos] = (answers[:, people] != people).double().mean(0)
    return errors


def cycles_to_reach(level: float, error: Tensor, cycles_per_step: int) -> float:
    """After how many cycles the learning `error` (steps,), over the last window, is first below `level`; or NaN."""
    if len(error) >= WINDOW_STEPS and len(below := (error.unfold(0, WINDOW_STEPS, 1).mean(1) < level).nonzero()):
        return (int(below[0]) + WINDOW_STEPS) * cycles_per_step
    return math.nan
