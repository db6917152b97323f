"""A spiking network as its back ends see it, what a call asks of them, and what they answer."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from cortorch import _checks as check
from cortorch.functional.keys import WEIGHT, Key


class Group(NamedTuple):
    """A population, or an input."""

    name: str
    size: int
    neuron: Any  #: None for an input
    state: dict[str, Tensor]  #: by variable, learned ones too: (trials, size), changed in place
    arrived: dict[
        str, Tensor
    ]  #: by port, what has arrived and is not yet taken in. A port that nothing feeds has none.
    seed: int
    own: range  #: the neurons that this rank steps
    replicated: bool = False  #: whether every rank steps all of them


class Span(NamedTuple):
    """Consecutive units of one group."""

    group: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def of(self, array: Tensor) -> Tensor:
        """These units' part of an array (..., size)."""
        return array if self.size == array.shape[-1] else array[..., self.start : self.stop]


class Link(NamedTuple):
    """A projection, or with no sources a drive."""

    part: Any  #: the synapse or the drive
    sources: tuple[Span, ...]
    target: Span
    port: str
    seed: int


class Clock:
    def __init__(self) -> None:
        self.steps = 0  #: taken since the reset


class Circuit(NamedTuple):
    groups: list[Group]  #: the populations, and then the inputs
    links: list[Link]
    drives: list[Link]
    signals: dict[str, Tensor]  #: by name, each modulator's level, (trials, 1)
    trials: int
    dt: float
    like: Tensor  #: has the network's dtype and device
    clock: Clock
    dealt: bool  #: whether other ranks have the rest of it

    @property
    def populations(self) -> list[Group]:
        return [group for group in self.groups if group.neuron is not None]

    def require_alike(self, calls: Tensor) -> None:
        """`calls` has a row for each rank."""
        if not (calls == calls[0]).all():
            same = "with the same duration, trials and record, after the same time"
            raise check.fail("SpikingNetwork", f"every rank must make the same call: {same}.")

    def require_delay(self, link: Link, shortest: int) -> None:
        if shortest == 0:
            ends = (
                " + ".join(self.groups[span.group].name for span in link.sources),
                self.groups[link.target.group].name,
            )
            need = f"Ranks exchange spikes between steps, so give it a delay of at least dt = {self.dt:g} ms"
            raise check.fail("SpikingNetwork", f"the projection {' -> '.join(ends)} has a delay of 0. {need}.")

    def probed(self, probe: Probe) -> Tensor:
        owners = self.groups if probe.key.kind == "state" else self.links
        return self.array(owners[probe.owner], probe.key)

    def setting(self, owner: Group | Link, values: Tensor) -> Tensor:
        """A part's tensor of settings as a kernel reads it: (units,) or (trials, units)."""
        values = values.detach().to(self.like)
        if values.ndim == 2 and values.shape[1] == 1:
            size = owner.size if isinstance(owner, Group) else owner.target.size
            values = values.expand(-1, len(owner.part.post) if isinstance(owner, Link) and owner.sources else size)
        return values.squeeze(0).contiguous()

    def array(self, owner: Group | Link, key: Key) -> Tensor:
        """The array (trials, units) that a part's programs know as `key`."""
        if isinstance(owner, Group):
            return (owner.state if key.kind == "state" else owner.arrived)[key.name]
        target = self.groups[owner.target.group]
        if key.kind == "port":
            return owner.target.of(target.arrived[owner.port])
        if key.kind == "state":
            return owner.target.of(target.state[key.name])
        if key.kind == "signal":
            return self.signals[key.name]
        return owner.part.trial_weight.detach() if key == WEIGHT else owner.part._memory.arrays[key]


class Current(NamedTuple):
    target: Span
    port: str
    values: Tensor  #: (trials, steps, units), perhaps expanded


class Probe(NamedTuple):
    """Values to record at the end of every `interval` steps."""

    owner: int  #: a group for a neuron's variable, and otherwise a link
    key: Key
    places: Tensor  #: the neurons or the synapses, as int64 on the CPU
    interval: int
    out: Tensor  #: (trials, samples, places), to be filled


class Request(NamedTuple):
    steps: int
    currents: list[Current]
    probes: list[Probe]
    show_progress: bool | None = False  #: None shows it where a long run has a terminal


class Alarm(NamedTuple):
    """A variable that is not finite, or else a neuron's own warning."""

    group: int
    step: (
        int | Tensor
    )  #: when it was first raised. A device that cannot be waited for gives a tensor, with QUIET for never.
    variable: str | None
    message: str = ""


QUIET = 2**62
