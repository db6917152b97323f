"""The order of work in a network's step. Every back end follows `STEP`, and so does a lone synapse."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple


class Phase(Enum):
    COUPLING = "Every on_step reads the state as it stands, and adds what it sends to a port."
    INPUT = "Currents and Poisson drives are added to the ports."
    NEURONS = "Each population takes in its ports, advances and fires."
    ARRIVALS = "Spikes set out. Those that are due deliver to a port, and the rule sees them if arrivals come first."
    SPIKES = "The rule sees the spikes of its targets."
    LATE_ARRIVALS = "The rule sees the arrivals, if spikes come first."
    PERIOD = "If a period ends, the rule sees every synapse."
    RECORD = "The values that are due are recorded."


class StepOrder(NamedTuple):
    """Projections do not affect each other within a step. So a back end may take them in turn, or phase by phase.

    >>> print(STEP)  # doctest: +ELLIPSIS
    COUPLING         Every on_step reads the state as it stands, and adds what it sends to a port.
    INPUT            Currents and Poisson drives are added to the ports.
    NEURONS          Each population takes in its ports, advances and fires.
    for each projection:
      ARRIVALS       Spikes set out. ...
    RECORD           The values that are due are recorded.
    """

    before: tuple[Phase, ...]
    each_projection: tuple[Phase, ...]  #: it begins with ARRIVALS, which is a synapse's ``forward``
    after: tuple[Phase, ...]

    @property
    def phases(self) -> tuple[Phase, ...]:
        return (*self.before, *self.each_projection, *self.after)

    def __str__(self) -> str:
        def lines(phases: tuple[Phase, ...], indent: str = "") -> list[str]:
            return [f"{indent + phase.name:<17}{phase.value}" for phase in phases]

        each = ["for each projection:", *lines(self.each_projection, "  ")]
        return "\n".join([*lines(self.before), *each, *lines(self.after)])


STEP = StepOrder(
    before=(Phase.COUPLING, Phase.INPUT, Phase.NEURONS),
    each_projection=(Phase.ARRIVALS, Phase.SPIKES, Phase.LATE_ARRIVALS, Phase.PERIOD),
    after=(Phase.RECORD,),
)
