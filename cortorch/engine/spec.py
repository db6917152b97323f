"""A network as its back ends see it: records, tensors, callables and traced programs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from cortorch._util.capture import count
from cortorch.engine.graph import Programs
from cortorch.functional.equations import NeuronEquations, Synapses
from cortorch.functional.keys import OUTPUT, WEIGHT, Key
from cortorch.functional.step_order import STEP, StepOrder
from cortorch.functional.world import World


class Span(NamedTuple):
    """Consecutive units of one group. The groups are the populations, and then the inputs."""

    group: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def of(self, array: Tensor) -> Tensor:
        """These units' part of an array (..., size)."""
        return array if self.size == array.shape[-1] else array[..., self.start : self.stop]


class Input(NamedTuple):
    name: str
    size: int


class Population(NamedTuple):
    name: str
    size: int
    equations: NeuronEquations
    state: dict[str, Tensor]  #: by variable, learned ones too: (trials, size), changed in place
    ports: dict[str, Tensor]  #: what has arrived and is not yet taken in. A port that nothing feeds has none.
    seed: int
    own: range  #: the neurons that this rank steps
    replicated: bool  #: whether every rank steps all of them
    has_own_output: bool = False  #: whether `OUTPUT` names one of its own variables

    @property
    def keeps_output(self) -> bool:
        """Whether its state has a place for what its step returns."""
        return OUTPUT in self.state and not self.has_own_output


class Link(NamedTuple):
    """A projection."""

    sources: tuple[Span, ...]
    target: Span
    port: str
    seed: int
    synapses: Synapses


class Drive(NamedTuple):
    """Poisson input."""

    target: Span
    port: str
    seed: int
    draw: Callable[[World], Tensor]  #: what it delivers in one step
    rate: Tensor | float  #: in Hz


Part = Population | Link | Drive


class Clock:
    steps = count()  #: taken since the reset

    def __init__(self) -> None:
        self.steps = 0


class Spec(NamedTuple):
    populations: list[Population]
    inputs: list[Input]
    links: list[Link]
    drives: list[Drive]
    signals: dict[str, Tensor]  #: by name, each modulator's level, (trials, 1)
    trials: int
    dt: float
    like: Tensor  #: has the network's dtype and device
    clock: Clock
    partitioned: bool  #: whether other ranks have the rest of it
    order: StepOrder = STEP
    programs: Programs = Programs((), (), ())  #: the traced equations, which only a kernel needs

    @property
    def groups(self) -> list[Population | Input]:
        return [*self.populations, *self.inputs]

    def is_population(self, span: Span) -> bool:
        return span.group < len(self.populations)

    def array(self, part: Part, source: Key | Tensor) -> Tensor:
        """What a column of a part's program reads: (trials, units), or for a tensor of settings perhaps (units,)."""
        if isinstance(source, Tensor):
            return source
        if isinstance(part, Population):
            return (part.state if source.kind == "state" else part.ports)[source.name]
        target = self.populations[part.target.group]
        if source.kind == "port" or isinstance(part, Drive):
            return part.target.of(target.ports[part.port])
        if source.kind == "state":
            return part.target.of(target.state[source.name])
        if source.kind == "signal":
            return self.signals[source.name]
        return part.synapses.trial_weight() if source == WEIGHT else part.synapses.state.arrays[source]
