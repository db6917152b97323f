"""What the parts of ``cortorch analyze`` share: the recordings, the measures so far, and the report."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch._util.random import derive
from cortorch.analysis import TuningLink
from cortorch.data import Recording, read_recording
from cortorch.data.photos import listed
from cortorch.experiments.glossary import LIN
from cortorch.experiments.report import Picture, Report, announce
from cortorch.experiments.ring.recording import record_ring
from cortorch.experiments.synchrony.choices import read_arrays, stimulus_sets
from cortorch.experiments.synchrony.config import AnalyzeConfig
from cortorch.experiments.synchrony.measures import Pairs, SkippedError, Tuning

# The spontaneous recording gets these too.
_FOR_BOTH = ("sample_rate", "time_unit", "units_table", "unit_column", "time_column", "layout", "keep_units")
_MAIN_ONLY = (
    *("trials", "positions", "trials_table"),
    *("trial_column", "onset_column", "stimulus_column", "category_column"),
)


def limits(link: TuningLink) -> str:
    return f"r = {link.r:.2f}, 95% limits {link.low:.2f} to {link.high:.2f}"


class Study:
    """Tuning and spike synchrony in a recording, after Lin, Chen and Hung (2014)."""

    Config = AnalyzeConfig

    def __init__(self, config: AnalyzeConfig) -> None:
        if not config.recording:
            raise check.fail(
                "analyze", "name a recording: an NWB, .npz, .mat or CSV file, a Kilosort folder, or a run of the ring."
            )
        self.config = config
        self.recording = self._read(config.recording, **{name: getattr(config, name) for name in _MAIN_ONLY})
        self.resting = self.recording
        if config.spontaneous:
            self.resting = self._read(config.spontaneous)
            if not self.resting.trains.keys() & self.recording.trains.keys():
                raise check.fail(config.spontaneous, "none of its units has a name from the main recording.")
            self.resting.positions |= self.recording.positions
            self.resting.probes |= self.recording.probes
        self.sets = stimulus_sets(config.first_set, config.second_set, self.recording.trials)
        self.arrays = read_arrays(config.arrays, self.recording.trains) if config.arrays else {}
        metrics = {"pairs_tested": 0, "pairs_significant": 0, "units": len(self.recording.trains)}
        notes = list(dict.fromkeys(self.recording.notes + self.resting.notes))
        self.report = Report(
            f"Tuning and synchrony: {Path(config.recording).name}", "", metrics, notes=notes, paper=LIN
        )
        self.report.read = list(dict.fromkeys(self.recording.summary + self.resting.summary))
        self.report.read += dict.fromkeys(own.account.verdict for own in (self.recording, self.resting) if own.account)
        if self.arrays:
            self.report.read.append(f"Arrays: {len(set(self.arrays.values()))}, from {config.arrays}.")
        for own in self.sets or ():
            self.report.read.append(f"A set of {len(own.stimuli):,} stimuli, {own.name!r}: {listed(own.stimuli)}.")
        announce(self.report.read, notes)
        self.tuning: Tuning | None = None
        self.pairs: Pairs | None = None
        self.findings: list[str] = []

    def _read(self, path: str, **extra: Any) -> Recording:
        if (Path(path) / "config.toml").exists():
            ring = record_ring(Path(path), self.config.seed)
            ring.notes.append(
                "A stimulus is a place on the ring. The categories are sectors, made up for the read-out."
            )
            return ring
        return read_recording(path, **{name: getattr(self.config, name) for name in _FOR_BOTH}, **extra)

    def seed(self, *labels: object) -> int:
        return derive(self.config.seed, *labels)

    def picture(self, name: str, figure: Any, caption: str) -> None:
        self.report.pictures.append(Picture(name, figure, caption))

    def link(self, name: str, link: TuningLink) -> None:
        self.report.metrics |= {name: link.r, f"{name}_limits": [link.low, link.high]}

    def tuned(self, least: int = 2) -> Tuning:
        if self.tuning is None:
            raise SkippedError("it needs the correlations of tuning, which were skipped")
        if len(self.tuning.names) < least:
            raise SkippedError(f"it needs the tuning of {least} units")
        return self.tuning

    def sites(self) -> dict[str, np.ndarray]:
        """Each tuned unit's penetration and depth, where the positions tell several apart."""
        names, known = self.tuned().names, self.recording.positions
        if not all(name in known for name in names):
            return {}
        places = np.array([known[name][:2] for name in names])
        steps = np.floor((places - places.min(0)) / self.config.site_spacing + 0.5).astype(int).T
        return {kind: step for kind, step in zip(("penetration", "depth"), steps, strict=True) if step.any()}

    def linked(self, field: str) -> np.ndarray:
        """A field of the sound pairs, as a symmetric matrix over the tuned units."""
        tuning, pairs = self.tuned(), self.pairs
        if pairs is None:
            raise SkippedError("it needs synchrony")
        at = np.array([pairs.names.index(name) if name in pairs.names else -1 for name in tuning.names])
        upper = np.pad(getattr(pairs, field) * pairs.sound, (0, 1))[np.ix_(at, at)]
        return upper + upper.T

    def each_array(self) -> Iterator[Study]:
        """A study of each array's units, whose findings are then added to this one's. With no arrays, this study."""
        if not self.arrays or self.tuning is None:
            yield self
            return
        of = np.array([self.arrays[name] for name in self.tuning.names])
        for number, array in enumerate(dict.fromkeys(self.arrays.values()), 1):
            part = copy.copy(self)
            part.tuning, part.report, part.findings = (
                self.tuning.of(np.flatnonzero(of == array)),
                Report("", "", {}),
                [],
            )
            yield part
            self._add(part, array, number)

    def _add(self, part: Study, array: str, number: int) -> None:
        report, head = self.report, f"Array {array}"
        report.metrics.setdefault("arrays", {})[array] = part.report.metrics
        report.notes += [f"{head}: {note}" for note in part.report.notes]
        report.tables += [dataclasses.replace(table, title=f"{head}: {table.title}") for table in part.report.tables]
        for picture in part.report.pictures:
            self.picture(f"array_{number}_{picture.name}", picture.figure, f"{head}. {picture.caption}")
        if part.findings:
            self.findings.append(f"{head}: {' '.join(part.findings)}")

    def attempt(self, name: str, part: Callable[..., None], *args: Any, strict: bool = False) -> None:
        """Run one part of the analysis, or note why it was skipped."""
        try:
            part(self, *args)
        except SkippedError if strict else (SkippedError, check.InputError) as error:  # noqa: B030
            reason = str(error) if isinstance(error, SkippedError) else str(error).partition(": ")[2].rstrip(".")
            self.report.notes.append(f"Skipped {name}: {reason}.")
            self.report.metrics.setdefault("skipped", {})[name] = reason
