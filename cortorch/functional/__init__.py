"""The equations: pure functions on tensors, and the definition of every result."""

from cortorch.functional.columns import bidirectional_gate, column_step, forward_inhibition, gamma_rhythms
from cortorch.functional.lattice import hexagonal_lattice, neighbours
from cortorch.functional.layer4 import Conductances, Response, settle, two_compartment_response, two_compartment_step
from cortorch.functional.time import to_steps

__all__ = ["Conductances", "Response", "bidirectional_gate", "column_step", "forward_inhibition", "gamma_rhythms", "hexagonal_lattice", "neighbours", "settle", "to_steps", "two_compartment_response", "two_compartment_step"]
