"""The tables of an NWB file, read column by column with h5py.

pynwb would build the whole file first, and refuse it for a flaw in any part.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import name_of
from cortorch.data.recordings.units import QUALITY_NAMES
from cortorch.data.tables import Table, places_of

_DEEPEST = 4
_PASSED_OVER = ("/acquisition", "/specifications", "/general", "/stimulus/templates")  # large, and with no such table


class NwbTable:
    """A DynamicTable. A ragged column has its rows' ends in another, whose name ends in "_index"."""

    def __init__(self, owner: str, group: Any) -> None:
        self.owner, self.group = owner, group
        self.path: str = group.name.lstrip("/")
        self.name = self.path.rpartition("/")[2]
        stated = [name_of(name) for name in np.atleast_1d(group.attrs.get("colnames", []))]
        self.columns = [name for name in dict.fromkeys([*stated, *group]) if hasattr(group.get(name), "dtype")]

    def __len__(self) -> int:
        return len(self.group["id"])

    def find(self, *names: str) -> str | None:
        return next((self.columns[place] for place in places_of(self.columns, names)), None)

    def read(self, name: str) -> np.ndarray:
        check.fits(self.owner, f"its {self.name}/{name}", 4 * self.group[name].nbytes)
        return np.asarray(self.group[name][()])

    def may_hold_labels(self, name: str) -> bool:
        """Whether it is named as they are, or has a text for each row."""
        data = self.group[name]
        is_text = data.dtype.kind == "S" or (data.dtype.metadata or {}).get("vlen") in (str, bytes)
        is_text = is_text and data.shape == (len(self),) and f"{name}_index" not in self.group
        return bool(places_of([name], QUALITY_NAMES)) or is_text

    def spans(self, name: str) -> list[slice]:
        """Each row's stretch of a column."""
        length = len(self.group[name])
        ends = self.read(f"{name}_index").astype(np.int64) if f"{name}_index" in self.group else np.arange(length) + 1
        if len(ends) != len(self) or (np.diff(ends, prepend=0) < 0).any() or ends.max(initial=0) > length:
            raise ValueError(f"{self.name}/{name} does not have one entry for each row")
        return [slice(start, stop) for start, stop in zip([0, *ends.tolist()], ends.tolist(), strict=False)]

    def rows(self, name: str) -> list[np.ndarray]:
        values = self.read(name)
        return [values[span] for span in self.spans(name)]

    def target(self, name: str) -> NwbTable:
        """The table whose rows this column points to."""
        return NwbTable(self.owner, self.group.file[self.group[name].attrs["table"]])

    def plain(self) -> Table:
        """The columns that have one number or one name a row."""
        found: dict[str, Any] = {}
        for name in self.columns:
            data = self.group[name]
            is_index = name.endswith("_index") and name.removesuffix("_index") in self.group
            if name == "id" or is_index or data.ndim != 1 or data.dtype.names or "target" in data.attrs:
                continue
            if f"{name}_index" in self.group:
                if data.size <= 4 * len(self) and f"{name}_index_index" not in self.group:
                    found[name] = [" ".join(map(name_of, row)) for row in self.rows(name)]
            elif len(data) == len(self):
                found[name] = self.read(name)
        return Table.of(f"{self.owner} [{self.path}]", found)


def find_tables(owner: str, group: Any, depth: int = 0) -> list[NwbTable]:
    """Every table of spikes or of intervals, wherever it is. Links to other places and files are not followed."""
    import h5py

    found = []
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or not isinstance(
            node := group[name], h5py.Group
        ):
            continue
        if "id" in node and ("spike_times" in node or "start_time" in node):
            found.append(NwbTable(owner, node))
        elif depth < _DEEPEST and (node.name not in _PASSED_OVER or (node.name == "/acquisition" and len(node) < 200)):
            found += find_tables(owner, node, depth + 1)
    return found
