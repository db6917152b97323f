"""A spiking network on a GPU, learning included. Its work follows the spikes.

A step is a row of *phases*: the neurons advance; spikes arrive; the rules learn; values are recorded. A phase is cut
into *tasks* that share nothing but atomic sums. A large network gives each task a program, and each phase a launch.
The clock lives on the device, so a *block* of such steps is captured as a CUDA graph and replayed.
A small network gives each trial a program, which takes all tasks in turn for many steps.

`printer` writes the kernel from the traced parts, and `common` has the device code that knows no model. `routes`
sorts the synapses, `layout` fills the kernel's `tables`, `schedule` cuts the launches, `lead` keeps the
queue short, and `engine` runs a call.
"""

from cortorch.engine.backend import Backend
from cortorch.engine.cuda.spiking.engine import Engine
from cortorch.engine.spec import Spec


def start(spec: Spec) -> Backend:
    return Engine(spec)
