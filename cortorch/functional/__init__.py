"""The equations: pure functions on tensors, and the definition of every result."""

from cortorch.functional.lattice import hexagonal_lattice, neighbours
from cortorch.functional.layer4 import Conductances, Response, settle, two_compartment_response, two_compartment_step
from cortorch.functional.time import to_steps

__all__ = ["Conductances", "Response", "hexagonal_lattice", "neighbours", "settle", "to_steps", "two_compartment_response", "two_compartment_step"]
