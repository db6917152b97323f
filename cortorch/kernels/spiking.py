"""A spiking network as its kernels see it.

Units are numbered once for the whole network: the neurons, population by population, and then the inputs.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from cortorch.functional.spiking import LIFState

if TYPE_CHECKING:
    from cortorch.nn import ConductanceLIF, DelaySTDPSynapse


class Link(NamedTuple):
    synapse: DelaySTDPSynapse
    sources: Tensor  #: the unit behind each of the synapse's inputs, on the CPU
    target: int  #: the first neuron of the population
    inhibitory: bool
    learning: bool


class Circuit(NamedTuple):
    populations: list[ConductanceLIF]
    links: list[Link]
    units: int
    state: LIFState  #: each (trials, neurons), changed in place
    arrived: Tensor  #: (trials, 2, neurons) excitation and inhibition not yet taken in, changed in place
    watched: Tensor  #: (values,) places in v, g_excitatory and g_inhibitory end to end, on the CPU
