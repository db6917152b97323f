"""The named arrays of a file, and which of them belong together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cortorch.data.photos import listed
from cortorch.data.recordings.cut_trials import TRIAL_NAMES
from cortorch.data.recordings.options import TIME_UNIT_NAMES, Options, TimeUnit, stated_unit
from cortorch.data.recordings.spike_table import TIME_NAMES
from cortorch.data.tables import Table, places_of

#: Arrays by name. A list is a MATLAB cell array, or a field of a struct array. A struct's fields are "struct.field".
Arrays = Mapping[str, Any]


def struct_of(key: str) -> str:
    return key.rpartition(".")[0]


def field_of(key: str) -> str:
    return key.rpartition(".")[2]


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U"


def _is_single(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and not value.dtype.hasobject


def _vector(value: Any) -> Any:
    """A row or a column as one axis, and a list of single values as an array. All else stays as it is."""
    if isinstance(value, list) and value and all(map(_is_single, value)):
        return np.array([item.item() for item in value])
    if isinstance(value, list) and any(map(_is_text, value)) and all(getattr(own, "size", 2) < 2 for own in value):
        return np.array(["".join(item.ravel()) if _is_text(item) else "" for item in value])
    if isinstance(value, np.ndarray) and value.size == max(value.shape, default=1):
        return value.ravel()
    return value


def is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def is_numbers(value: Any) -> bool:
    """Whether this is a row or a column of numbers, or is empty."""
    return (
        isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size in (0, max(value.shape, default=1))
    )


def all_times(value: Any) -> np.ndarray:
    return np.concatenate([cell.ravel() for cell in value]) if isinstance(value, list) else value.ravel()


class Beside(NamedTuple):
    key: str
    values: np.ndarray  #: one for each spike


class Contents:
    """The arrays, and which of them have been used."""

    def __init__(self, owner: str, arrays: Arrays) -> None:
        self.owner, self.arrays = owner, {name: _vector(value) for name, value in arrays.items()}
        self.used: set[str] = set()
        self.timed: set[str] = set()  #: those that are named as spike times are
        self.notes: list[str] = []

    def find(self, names: tuple[str, ...], chosen: str = "") -> list[str]:
        keys = list(self.arrays)
        if chosen in self.arrays:
            return [chosen]
        found = places_of([field_of(key) for key in keys], chosen.split(",") if chosen else names)
        return [keys[place] for place in found]

    def table(self, key: str, *, use: bool = True) -> Table:
        """Every vector that is as long as that of `key`, and in the same struct. Those of trials are kept apart."""

        def kind(name: str) -> tuple[Any, ...]:
            of_trials = name.startswith("trial_") and not places_of([name], TRIAL_NAMES)
            of_units = name.startswith("unit_") and "spike_units" in self.arrays
            apart = of_units or (of_trials and bool(places_of([field_of(key)], TIME_NAMES)))
            return struct_of(name), len(self.arrays[name]), apart

        keys = [name for name, value in self.arrays.items() if is_vector(value) and kind(name) == kind(key)]
        self.used.update(keys if use else ())
        return Table.of(self.owner, {field_of(name): self.arrays[name] for name in keys})

    def time_unit(self, key: str, options: Options) -> TimeUnit | None:
        """The unit that a text such as `time_unit` names, in the struct of `key` or at the top of the file."""
        near = [self.arrays[own] for own in self.find(TIME_UNIT_NAMES) if struct_of(own) in ("", struct_of(key))]
        return stated_unit(self.owner, [own.item() for own in near if _is_text(own) and own.size == 1], options)

    def is_fieldtrip(self, struct: str) -> bool:
        fields = {field_of(key) for key in self.arrays if struct_of(key) == struct}
        return "label" in fields and bool(fields & {"timestamp", "trialtime"})

    def for_each_spike(self, key: str, others: list[str]) -> Beside | None:
        """The first of `others` that stands beside the cells of `key`, with a value for each cell or for each spike."""
        sizes = [np.size(cell) if is_numbers(cell) else -1 for cell in self.arrays[key]]
        for other in (
            other
            for other in others
            if other != key and struct_of(other) == struct_of(key) and min(sizes, default=-1) >= 0
        ):
            value = self.arrays[other]
            if isinstance(value, list) and all(map(is_numbers, value)) and [cell.size for cell in value] == sizes:
                self.used.add(other)
                return Beside(other, all_times(value))
            if is_vector(value) and len(value) == len(sizes):
                self.used.add(other)
                return Beside(other, np.repeat(value, sizes))
        return None

    def described(self) -> str:
        return listed(
            f"{name} {getattr(value, 'shape', f'({len(value)} cells)')}" for name, value in self.arrays.items()
        )
