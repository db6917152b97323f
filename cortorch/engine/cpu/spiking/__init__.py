"""The event-driven spiking kernel.

`loop` has the phases of a step, and knows no model. `printer` writes the function that takes them in order, and one for
each step and rule. `layout` fills the `tables` that all those read, `engine` runs a call, and `ranks` a part of one.
"""

from cortorch.engine.backend import Backend
from cortorch.engine.cpu.spiking.engine import Engine
from cortorch.engine.cpu.spiking.ranks import RankEngine
from cortorch.engine.spec import Spec


def start(spec: Spec) -> Backend:
    return RankEngine(spec) if spec.partitioned else Engine(spec)
