"""The equations: pure functions on tensors, and the definition of every result."""

from cortorch.functional.columns import bidirectional_gate, column_step, forward_inhibition, gamma_rhythms
from cortorch.functional.gabor import gabor_responses
from cortorch.functional.lattice import hexagonal_lattice, neighbours, ring_distance
from cortorch.functional.layer4 import Conductances, Response, settle, two_compartment_response, two_compartment_step
from cortorch.functional.spikes import Spikes, to_dense, to_events
from cortorch.functional.spiking import LIFConstants, LIFState, STDPConstants, STDPState, lif_step, stdp_step
from cortorch.functional.surrogate import spike
from cortorch.functional.time import to_steps

__all__ = [
    "Conductances",
    "LIFConstants",
    "LIFState",
    "Response",
    "STDPConstants",
    "STDPState",
    "Spikes",
    "bidirectional_gate",
    "column_step",
    "forward_inhibition",
    "gabor_responses",
    "gamma_rhythms",
    "hexagonal_lattice",
    "lif_step",
    "neighbours",
    "ring_distance",
    "settle",
    "spike",
    "stdp_step",
    "to_dense",
    "to_events",
    "to_steps",
    "two_compartment_response",
    "two_compartment_step",
]
