"""Sorted spikes, with what is known about the units and the trials. Times are in ms and lengths in µm."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.times import in_ms

_COARSE = 0.25  # ms: times that are less exact than this get a warning
_EPSILON = {"float32": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}


def dtype_of(times: Any) -> str:
    one = times[0] if isinstance(times, list | tuple) and times else times
    return str(getattr(one, "dtype", "")).removeprefix("torch.")


def rounding_of(times: Any) -> float:
    """The relative error of times that are held as short floats, and 0 for others."""
    return _EPSILON.get(dtype_of(times), 0.0)


def as_meant(owner: object, ms: np.ndarray, dtype: str, bin_width: float = 1.0) -> np.ndarray:
    """The shortest decimals that short floats can stand for. In float32, 0.7 is held as 0.69999999."""
    if dtype not in _EPSILON or not ms.size:
        return ms
    error = _EPSILON[dtype] * np.abs(ms)
    if error.max() > min(_COARSE, bin_width):
        check.warn(owner, f"times in {dtype} have a precision of only {error.max():.2g} ms here. Keep them in float64.")
    error = np.where(error < 0.02, error, error / 2)  # where digits are scarce, allow for one rounding only
    meant = ms
    for decimals in range(6, -1, -1):
        rounded = ms.round(decimals)
        meant = np.where(np.abs(rounded - ms) <= error, rounded, meant)
    return meant


def _plain(value: Any) -> Any:
    """An array as lists, with short floats as the decimals that they stand for."""
    if not hasattr(value, "tolist"):
        return value
    return (np.float32(value.tolist()).astype(str).astype(float) if rounding_of(value) else value).tolist()


def _label(value: Any) -> Any:
    """A plain value that can be compared, or a tuple of them for a label with several factors."""
    value = _plain(value)
    if isinstance(value, list | tuple):
        return tuple(map(_label, value))
    return float(f"{value:.14g}") if isinstance(value, float) else value  # 0.1 + 0.2 is 0.3


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    return label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>", "NaT"))


def as_labels(owner: object, name: str, labels: Any, *, may_lack: bool = False) -> list[Any]:
    """One label for each entry of a list or array, or for each row of a table."""
    labels = _plain(labels.to_numpy() if hasattr(labels, "to_numpy") else labels)
    if isinstance(labels, str | Mapping | Set) or not isinstance(labels, Iterable):
        raise check.fail(owner, f"{name} must be a list or array of labels, got {type(labels).__name__}.")
    if not (each := list(map(_label, labels))):
        raise check.fail(owner, f"{name} is empty.")
    for index, label in enumerate(each):
        if _is_missing(label):
            problem = f"{name} has no label at index {index}: {label}"
            if not may_lack:
                raise check.fail(owner, f"{problem}. Name it, or leave it out.")
            check.warn(owner, f"{problem}. Those without one count as one more, of that name.")
            break
    return each


def name_of(label: Any) -> str:
    """45.0 is "45", and the factors of a tuple get spaces between them."""
    if isinstance(label, tuple):
        return " ".join(map(name_of, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _in_order(name: str, labels: Any, order: np.ndarray) -> list[str]:
    each = as_labels("Trials", name, labels, may_lack=True)
    names = {label: name_of(label) if isinstance(label, tuple) else str(label) for label in each}  # 45.0 is 45
    return [names[each[i]] for i in order]


@dataclass
class Trials:
    """When each stimulus was shown. Trials are put in order of onset.

    A stimulus with several factors is a tuple, or a row of a table. Its name has spaces between them.
    """

    onset: np.ndarray
    offset: np.ndarray
    stimulus: Sequence[str]
    category: Sequence[str] | None = None  #: of each trial's stimulus, for the read-out

    def __post_init__(self) -> None:
        onset, offset = (
            as_meant(self, np.asarray(in_ms(self, "a time", times), float), dtype_of(times))
            for times in (self.onset, self.offset)
        )
        columns = [offset, self.stimulus, self.stimulus if self.category is None else self.category]
        if onset.ndim != 1 or not len(onset) or any(len(column) != len(onset) for column in columns):
            raise check.fail(self, "onset, offset, stimulus and category need one entry each for at least one trial.")
        if (wrong := ~(np.isfinite(onset) & np.isfinite(offset) & (offset > onset))).any():
            raise check.fail(self, f"trial {wrong.argmax() + 1} must end after it starts, at finite times.")
        order = np.argsort(onset, kind="stable")
        self.onset, self.offset = onset[order], offset[order]
        self.stimulus = _in_order("stimulus", self.stimulus, order)
        if self.category is not None:
            self.category = _in_order("category", self.category, order)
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
