"""The interface of a back end for networks: what a call asks of it, and what it answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch.engine.spec import Link, Span, Spec
from cortorch.functional.keys import Key
from cortorch.functional.spikes import Spikes

Places = np.ndarray[
    tuple[int, ...], np.dtype[np.int64]
]  #: an input's events, as sorted places in the flat array (trials, steps, size)
QUIET = 2**62  #: the step of an alarm that was never raised


class Current(NamedTuple):
    target: Span
    port: str
    values: Tensor  #: (trials, steps, units), perhaps expanded


class Probe(NamedTuple):
    """Values to record at the end of every `interval` steps."""

    owner: int  #: a population for a neuron's variable, and otherwise a link
    key: Key
    places: Tensor  #: the neurons or the synapses, as int64 on the CPU
    interval: int
    out: Tensor  #: (trials, samples, places), to be filled

    def array(self, spec: Spec) -> Tensor:
        return spec.array((spec.populations if self.key.kind == "state" else spec.links)[self.owner], self.key)


class Request(NamedTuple):
    steps: int
    currents: list[Current]
    probes: list[Probe]
    show_progress: bool | None = False  #: None shows it where a long run has a terminal
    dense: Sequence[Tensor | None] = ()  #: by input, what its events came from, if that wants a gradient
    rates: Mapping[
        int, Tensor
    ] = {}  #: by group, the inputs whose values are read: (trials, steps, size), perhaps expanded


class Alarm(NamedTuple):
    """A variable that is not finite, or else a neuron's own warning."""

    part: int  #: a population, or with `of_link` a link
    step: int | Tensor  #: when it was first raised. A device that cannot be waited for gives a tensor.
    variable: str | None
    message: str = ""
    of_link: bool = False


class Backend(ABC):
    """It changes the spec's state, weights and clocks in place. `inputs` has None for an input that is silent."""

    differentiates: ClassVar[bool] = False
    keeps_time_on_device: ClassVar[bool] = False  #: so that a user's CUDA graph can go on from step to step

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def holds(self) -> bool:
        """Whether it can take another call: its threads and its spikes in flight are as it left them."""
        return False

    def rewind(self) -> bool:
        """Go back to step 0 and drop the spikes in flight, if it can do that and go on holding."""
        return False

    def multiplies(self, link: Link) -> bool:
        """Whether it takes this projection's trials together, in a matrix product."""
        return False

    def diverged(self) -> list[Alarm]:
        """After a call, an alarm for each link whose rule has left a weight that is not finite."""
        alarms = []
        for number, link in enumerate(self.spec.links):
            if link.synapses.learns and (weight := link.synapses.trial_weight()).numel():
                step = torch.where(torch.stack(weight.aminmax()).isfinite().all(), QUIET, self.spec.clock.steps)
                alarms.append(Alarm(number, step, "weight", of_link=True))
        return alarms

    def read_events(self, spikes: Spikes, shape: tuple[int, int, int], dt: float) -> Places | None:
        """A quick way to the places of `spikes`, if it has one for these."""
        return None

    @abstractmethod
    def run_events(self, request: Request, inputs: list[Places | None]) -> tuple[list[Spikes], list[Alarm]]:
        """Gives each population's spikes as a list of events."""

    @abstractmethod
    def run_dense(self, request: Request, inputs: list[Tensor | None]) -> tuple[list[Tensor], list[Alarm]]:
        """The inputs and each population's spikes are (trials, steps, size)."""
