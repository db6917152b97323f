"""The numbers that a run measures as it goes, and the files in which they can be watched."""

from __future__ import annotations

import csv
import importlib.util
import io
import math
import time
from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util.files import write_atomically
from cortorch._util.relay import Relay

MEASURES, BOARD = "measures.csv", "tensorboard"
_STORED = "tracked/"  # the start of their names in a checkpoint
_SECONDS = 1.0  # between writes
_PICTURES, _FIELDS = 10, 64  # in a run, and in a picture


class Entry(NamedTuple):
    step: int
    name: str
    value: Any  #: a float, or a tensor while it is on a GPU


class Logbook:
    """A number on a GPU stays there at first. Later it is fetched with many others, and no step waits for it."""

    def __init__(self) -> None:
        self._columns: dict[str, array[float]] = defaultdict(lambda: array("d"))  # step, value, step, value ...
        self._new: list[Entry] = []
        self._coming: deque[tuple[list[Entry], Relay | None]] = deque()

    def add(self, step: int, name: str, value: Tensor | float) -> None:
        if isinstance(value, Tensor):
            value = value.item() if value.device.type == "cpu" else value.detach().to(torch.float32, copy=True).view(())
        self._new.append(Entry(step, name, value))

    def collect(self, wait: bool) -> list[Entry]:
        """The entries that have reached the host since the last call."""
        if self._new:
            remote = [entry.value for entry in self._new if isinstance(entry.value, Tensor)]
            self._coming.append((self._new, Relay.of(torch.stack(remote)) if remote else None))
            self._new = []
        come = []
        while self._coming:
            entries, relay = self._coming[0]
            if (fetched := [] if relay is None else relay.take(wait)) is None:
                break
            self._coming.popleft()
            values = iter(fetched)
            come += [each._replace(value=next(values)) if isinstance(each.value, Tensor) else each for each in entries]
        for step, name, value in come:
            self._columns[name].extend((step, value))
        return come

    def columns(self) -> dict[str, np.ndarray]:
        """Each measure's (step, value) rows, as far as they have been collected."""
        return {name: np.array(self._columns[name]).reshape(-1, 2) for name in sorted(self._columns)}

    def stored(self) -> dict[str, Tensor]:
        return {_STORED + name: torch.from_numpy(rows) for name, rows in self.columns().items()}

    def restore(self, history: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Take its own from a checkpoint's history, and return the rest."""
        for name, rows in history.items():
            if name.startswith(_STORED):
                self._columns[name.removeprefix(_STORED)] = array("d", rows.flatten().tolist())
        return {name: rows for name, rows in history.items() if not name.startswith(_STORED)}


def _table(entries: list[Entry], names: list[str], with_header: bool) -> str:
    """A row for each step, and an empty cell where a measure was not taken."""
    rows: dict[int, dict[str, str]] = defaultdict(dict)
    for step, name, value in entries:
        rows[step][name] = f"{value:.7g}" if math.isfinite(value) else ""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([["step", *names]] * with_header)
    writer.writerows([step, *(rows[step].get(name, "") for name in names)] for step in sorted(rows))
    return text.getvalue()


def _board(folder: Path, start: int) -> Any:
    if importlib.util.find_spec("tensorboard") is None:
        return None
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder), purge_step=start + 1 if start else None)  # it hides what a killed run wrote later


class Monitor:
    """Writes a logbook to measures.csv while the run goes on, and to TensorBoard if that is installed."""

    def __init__(self, folder: Path, book: Logbook, steps: range, fields: Callable[[], Tensor | None]) -> None:
        self._file, self._book, self._fields = folder / MEASURES, book, fields
        self._board = _board(folder / BOARD, steps.start)
        self._every = max(steps.stop // _PICTURES, 1)
        self._pictures: deque[tuple[int, Relay]] = deque()
        self._written = time.monotonic()
        self._names = self._rewrite()

    def _rewrite(self) -> list[str]:
        columns = self._book.columns()
        entries = [Entry(int(step), name, value) for name, rows in columns.items() for step, value in rows.tolist()]
        write_atomically(self._file, _table(entries, list(columns), with_header=True))
        return list(columns)

    def after(self, step: int) -> None:
        if self._board and step % self._every == 0 and (fields := self._fields()) is not None:
            self._pictures.append((step, Relay.of(fields[:_FIELDS].detach().float())))
        if time.monotonic() - self._written >= _SECONDS:
            self.write(wait=False)

    def write(self, wait: bool) -> None:
        entries = self._book.collect(wait)
        if any(entry.name not in self._names for entry in entries):
            self._names = self._rewrite()
        elif entries:
            with self._file.open("a", encoding="utf-8", newline="") as file:
                file.write(_table(entries, self._names, with_header=False))
        if self._board:
            self._to_board(entries, wait)
        self._written = time.monotonic()

    def _to_board(self, entries: list[Entry], wait: bool) -> None:
        from cortorch.plot.layer4 import mosaic

        latest = sorted({entry.step for entry in entries})
        shown = set(latest[:: -max(len(latest) // 100, 1)])  # more points would cost more than quick steps do
        for step, name, value in entries:
            if step in shown:
                self._board.add_scalar(name, value, step)
        while self._pictures and (fields := self._pictures[0][1].take(wait)) is not None:
            self._board.add_image("fields", mosaic(fields), self._pictures.popleft()[0], dataformats="HWC")
        self._board.flush()

    def close(self) -> None:
        if self._board:
            self._board.close()
