"""A neuron or a synapse as the engine gets it: plain callables and tensors, with no module among them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor
from torch.utils._pytree import register_pytree_node

from cortorch.functional.connectivity import Connectivity
from cortorch.functional.keys import Event, Key, Side
from cortorch.functional.step_order import Phase
from cortorch.functional.synapse_state import SynapseState
from cortorch.functional.world import Outcome, World

NOT_BINARY = (
    'its step returned a value other than 0 or 1, which is no spike. If it is a rate, write output = "rate" in the '
    "class, and feed it to synapses with on_step. Otherwise return a comparison, such as v > threshold"
)


class NeuronState(dict[str, Tensor]):
    """A population's variables by name, and what else it takes to go on from them."""

    steps: int = 0  #: taken so far
    seed: int | None = None  #: of the noise


_Context = tuple[tuple[str, ...], int, int | None]


def _flatten(state: NeuronState) -> tuple[list[Tensor], _Context]:
    return list(state.values()), (tuple(state), state.steps, state.seed)


def _unflatten(values: Iterable[Tensor], context: _Context) -> NeuronState:
    names, steps, seed = context
    state = NeuronState(zip(names, values, strict=True))
    state.steps, state.seed = steps, seed
    return state


register_pytree_node(NeuronState, _flatten, _unflatten)  # so that torch's tools find the tensors in it


class NeuronEquations(NamedTuple):
    kind: str  #: the class's name, for messages
    start: Callable[[Tensor], dict[str, Tensor]]  #: the starting state, shaped like the argument
    respond: Callable[[World], Outcome]  #: one step, to be traced
    #: One step on tensors: from what is at the ports, the state and a tensor of its shape, to spikes and a new state.
    advance: Callable[[Mapping[str, Tensor], NeuronState, Tensor], tuple[Outcome, NeuronState]]
    untraceable: str | None = None  #: why only `advance` may be used
    is_binary: bool = False  #: whether its spikes are known to be 0 and 1
    #: For a step that gives a rate and no spikes: that rate for a state that stands still, shaped like the tensor.
    standing: Callable[[Mapping[str, Tensor], Tensor], Tensor] | None = None

    @property
    def is_rate(self) -> bool:
        return self.standing is not None


class SynapseEquations(NamedTuple):
    kind: str
    # To be traced
    respond: Callable[[Event, World], Outcome]  #: a handler
    traces_after: Callable[[Side, World], dict[Key, Tensor]]  #: the traces just after an event
    period_steps: Callable[[], int]
    # On tensors
    deliver: Callable[[Tensor], Tensor]  #: the phase ARRIVALS, from the sources' spikes to what the targets get
    finish: Callable[[Sequence[Phase], Tensor], None]  #: the further phases, given the targets' spikes
    offer: Callable[[], Tensor]  #: what each synapse would deliver now, (trials, synapses)
    first: Side = "arrival"
    timed: tuple[Side, ...] = ()  #: the events whose last step a trace needs
    has_handlers: bool = True  #: without any, and without traces, it only delivers its weight
    untraceable: str | None = None  #: why only `deliver` and `finish` may be used
    listens: bool = True  #: whether spikes arrive at it
    has_events: bool = True  #: whether it has anything to do in a projection's phases
    #: The phase COUPLING on tensors, if it has an on_step. With True that is known to send weight × f(source).
    couple: Callable[[bool], Tensor | None] | None = None
    borrows: bool = False  #: whether its weights are another projection's, which it must read before they change


class Synapses(NamedTuple):
    """Those of one projection, ready for some number of trials."""

    equations: SynapseEquations
    connectivity: Connectivity
    state: SynapseState
    weight: Tensor  #: (synapses,), or one for all. It may want a gradient.
    trial_weight: Callable[[], Tensor]  #: (trials, synapses), what a rule changes in place
    learns: bool = False  #: whether a rule may change the weights
    wants_gradient: bool = False  #: whether any tensor of theirs does
    separate: Callable[[], None] = lambda: None  #: gives each trial weights of its own, before a rule changes them

    @property
    def heard(self) -> Connectivity:
        """The wiring that spikes travel along."""
        return self.connectivity if self.equations.listens else self.connectivity.unwired()
