"""The names of the arrays that spiking equations work on, as the modules and the kernels both know them."""

from __future__ import annotations

from typing import Literal, NamedTuple

Side = Literal["arrival", "spike"]
Event = Literal["arrival", "spike", "period", "step"]


class Key(NamedTuple):
    """One array that equations read or write."""

    #: "state": a neuron's variable. "port": what has arrived at a neuron. "synapse": a rule's value for each synapse.
    #: "target": a rule's value for each neuron that it reaches. "signal": the level of the population of this name.
    #: "source": a variable of a synapse's source. "past": the same in the last steps, for delays.
    #: "learned": what a synapse learns beside its weights.
    kind: str
    name: str


OUTPUT = "output"  #: the variable that holds what a step last returned, unless the neuron has one of that name
WEIGHT = Key("synapse", "weight")
WEIGHT_SUM = Key("target", "weight_sum")
IN_DEGREE = Key("target", "in_degree")
#: The step of each synapse's last arrival and of each target's last spike.
STAMPS = {"arrival": Key("synapse", "_last_arrival"), "spike": Key("target", "_last_spike")}
