"""The event-driven spiking kernel.

`loop` owns time, queues and threads, and knows no model. It calls one generated function for each step and rule, which
`printer` writes. `engine` lays a network out in the `tables` that both read.
"""

from cortorch.kernels.cpu.spiking.engine import Engine

__all__ = ["Engine"]
