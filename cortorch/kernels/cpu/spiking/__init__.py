"""The event-driven spiking kernel.

`loop` owns time, queues and threads, and knows no model. It calls one generated function for each step and rule, which
`printer` writes. `engine` lays a network out in the `tables` that both read, and `ranks` runs a part of one.
"""

from cortorch.kernels.cpu.spiking.engine import Engine
from cortorch.kernels.cpu.spiking.ranks import RankEngine

__all__ = ["Engine", "RankEngine"]
