"""What a rule can remember of past spikes."""

from __future__ import annotations

from typing import NamedTuple

from cortorch.functional.keys import Side


class Trace(NamedTuple):
    """A value that gains 1 at each event and decays in between. List it in a synapse's `traces`.

    A rule sees it as it was just before the event that the rule is handling. It decays exactly, and only when
    it is read.
    """

    tau: float  #: the time constant, in ms
    of: Side = "arrival"  #: "arrival", of a spike at the synapse; or "spike", of the synapse's target
    nearest: bool = False  #: go to 1 at each event instead, so that only the last one counts


class Since(NamedTuple):
    """The ms since the last event, or a huge number if there was none. List it in a synapse's `traces`."""

    of: Side = "arrival"  #: "arrival", of a spike at the synapse; or "spike", of the synapse's target
