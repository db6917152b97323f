"""A spiking network on a GPU, learning included. One program takes one trial through every step.

It is clock-driven: each neuron looks through its own synapses for arrivals, so sums have a fixed order and need no
atomics. `printer` writes the kernel from the traced parts, and `engine` lays the network out for it.
"""

from cortorch.kernels.cuda.spiking.engine import Engine

__all__ = ["Engine"]
