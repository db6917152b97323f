"""The event-driven spiking kernel.

`loop` owns time, queues and threads, and knows no model. It calls one generated function for each step and rule, which
`printer` writes. `engine` lays a network out in the `tables` that both read, and `ranks` runs a part of one.
"""

from cortorch.engine.backend import Backend
from cortorch.engine.cpu.spiking.engine import Engine
from cortorch.engine.cpu.spiking.ranks import RankEngine
from cortorch.engine.spec import Spec


def start(spec: Spec) -> Backend:
    return RankEngine(spec) if spec.partitioned else Engine(spec)
