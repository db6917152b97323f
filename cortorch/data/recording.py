"""Sorted spikes, with what is known about the units and the trials. Times are in ms and lengths in µm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cortorch._util import checks as check
from cortorch._util.times import in_ms


def _in_order(labels: Sequence[str], order: np.ndarray) -> list[str]:
    each = list(labels)  # by position, whatever index a pandas column has
    return [str(each[i]) for i in order]


@dataclass
class Trials:
    """When each stimulus was shown. Trials are put in order of onset."""

    onset: np.ndarray
    offset: np.ndarray
    stimulus: Sequence[str]
    category: Sequence[str] | None = None  #: of each trial's stimulus, for the read-out

    def __post_init__(self) -> None:
        onset, offset = (np.asarray(in_ms(self, "a time", times), float) for times in (self.onset, self.offset))
        columns = [offset, self.stimulus, self.stimulus if self.category is None else self.category]
        if onset.ndim != 1 or not len(onset) or any(len(column) != len(onset) for column in columns):
            raise check.fail(self, "onset, offset, stimulus and category need one entry each for at least one trial.")
        if (wrong := ~(np.isfinite(onset) & np.isfinite(offset) & (offset > onset))).any():
            raise check.fail(self, f"trial {wrong.argmax() + 1} must end after it starts, at finite times.")
        order = np.argsort(onset, kind="stable")
        self.onset, self.offset = onset[order], offset[order]
        self.stimulus = _in_order(self.stimulus, order)
        if self.category is not None:
            self.category = _in_order(self.category, order)
            if len(set(zip(self.stimulus, self.category, strict=True))) > len(set(self.stimulus)):
                raise check.fail(self, "each stimulus must belong to one category.")


@dataclass(frozen=True)
class Account:
    """How a recording was read. Printed, it is what ``cortorch inspect`` shows."""

    taken: Sequence[str]  #: which fields, in which unit of time, how many units, and how long
    left_out: Sequence[str]  #: and what else was chosen or changed, with the flag that settles it
    findings: Sequence[str]  #: of the checks on the spikes

    @property
    def verdict(self) -> str:
        """One line on the checks."""
        checks = "identical trains, impossible rates, times that start again and equal intervals"
        return (
            f"Checks for {checks}: {f'{len(self.findings)} found, see the notes' if self.findings else 'none found'}."
        )

    def __str__(self) -> str:
        return "\n".join([*self.taken, self.verdict, *(f"Note: {note}" for note in (*self.left_out, *self.findings))])


@dataclass
class Recording:
    """Spike trains by unit name. All else is optional."""

    trains: dict[str, np.ndarray]
    trials: Trials | None = None
    positions: dict[str, tuple[float, ...]] = field(default_factory=dict)  #: x, depth, and perhaps z
    channels: dict[str, str] = field(default_factory=dict)
    #: For units from several sessions on one clock, when each was being recorded.
    observed: dict[str, tuple[float, float]] = field(default_factory=dict)
    circumference: float | None = None  #: if x wraps around
    simulated: bool = False  #: then no unit can be another one seen twice
    notes: list[str] = field(default_factory=list)  #: what a reader wants its user to know
    #: For units that were not recorded throughout, when they were: (intervals, 2), in order and apart.
    intervals: dict[str, np.ndarray] = field(default_factory=dict)
    #: Where the file has several probes, each unit's probe and its position on that. `positions` is for all alike.
    probes: dict[str, tuple[str, tuple[float, ...]]] = field(default_factory=dict)
    summary: list[str] = field(default_factory=list)  #: what was read, from where, and in which units
    #: From `read_recording`: the summary and the notes, with the checks' findings set apart.
    account: Account | None = None
