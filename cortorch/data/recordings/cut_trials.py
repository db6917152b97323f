"""Spikes whose times count from the start of their trial. The trials are laid end to end on one clock."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import Labels, joined, labels
from cortorch.data.photos import listed
from cortorch.data.recording import Recording, Trials
from cortorch.data.recordings import trial_table
from cortorch.data.recordings.options import Options
from cortorch.data.recordings.units import by_unit
from cortorch.data.tables import Table

TRIAL_NAMES = (
    *("trial", "trial_id", "trial_number", "trial_num", "trial_index", "trials", "sweep"),
    *("trial_no", "trial_nr", "trial_idx", "trial_ids", "spike_trials"),
)
GAP = 100  #: ms put between the trials


@dataclass
class CutRecording(Recording):
    """Trials whose times count from their own starts, laid end to end."""

    starts: dict[str, float] = field(default_factory=dict)  #: where time 0 of each lies, by its name
    length: float = 0.0  #: from there to its end


def trial_columns(table: Table, options: Options) -> list[int]:
    """Those that tell the trials apart, if there are any."""
    if options.trial_column:
        return table.chosen("--trial-column", options.trial_column)
    place = table.only("--trial-column", [TRIAL_NAMES], table.same_groups)
    return [] if place is None else [place]


def label_cut_trials(recording: CutRecording, table: Table, options: Options, trial: Labels | None = None) -> None:
    """Give cut trials the stimuli of `table`, which has a row for each, or with their `trial` a row for each spike."""
    if trial is None and (places := trial_columns(table, options)):
        trial = joined([table.names(place, "trial") for place in places], "-")
    if trial is None and len(table.lines) == len(recording.starts):
        trial = labels(sorted(recording.starts, key=recording.starts.__getitem__))
        recording.notes.append(f"{table.owner} has no column 'trial', so its rows were taken in the trials' order.")
    if trial is None:
        problem = "the spikes' times count from each trial's start, so the trials need the same column 'trial'"
        raise check.fail(table.owner, f"{problem}.")
    stimuli = trial_table.stimuli_of(table, options)
    columns = table.quoted(stimuli.places)
    if len(joined([trial, stimuli.labels], "\0").names) > len(trial.names):
        both = ",".join(table.headings[place] for place in [*stimuli.places, *trial_columns(table, options)])
        advice = f"If trials are numbered anew for each, give --trial-column '{both}'."
        raise check.fail(table.owner, f"a trial has several values of {columns}. {advice}")
    rows = np.zeros(len(trial.codes), bool)
    rows[np.unique(trial.codes, return_index=True)[1]] = True
    rows &= ~stimuli.missing
    names = trial.take(rows).each()
    if not recording.starts.keys() & set(names):
        raise check.fail(
            table.owner, f"none of its trials is among those of the spikes: {listed(recording.starts, 5)}."
        )
    if unlisted := recording.starts.keys() - set(names):
        recording.notes.append(f"Trials with no stimulus, left out: {listed(unlisted)}.")
    window = next(iter(recording.intervals.values()))[0] - min(recording.starts.values())
    for name in (name for name in names if name not in recording.starts):  # no unit fired in it
        recording.starts[name] = max(recording.starts.values()) + np.ceil(window[1] - window[0]) + GAP
    observed = np.sort(list(recording.starts.values()))[:, None] + window
    recording.intervals = dict.fromkeys(recording.intervals, observed)
    onset = np.array([recording.starts[name] for name in names])
    category = trial_table.categories_of(table, options, stimuli.labels, rows, recording.notes)
    recording.trials = Trials(onset, onset + recording.length, stimuli.labels.take(rows).each(), category)
    recording.summary.append(f"Trials: {len(names):,} from {table.owner}, with stimulus {columns}.")


def lay_end_to_end(owner: str, ms: np.ndarray, trial: Labels, units: Labels) -> CutRecording:
    first, last = np.floor(min(ms.min(), 0)), np.floor(ms.max()) + 1
    if last <= 0:
        raise check.fail(owner, "its times count from each trial's start, and all lie before that.")
    order = np.argsort(np.argsort([float(name) if name.isdigit() else np.inf for name in trial.names], kind="stable"))
    starts = order * (last - first + GAP) - first
    trains = by_unit(owner, ms + starts[trial.codes], units)
    recording = CutRecording(trains, length=last)
    recording.starts = dict(zip(trial.names, starts.tolist(), strict=True))
    recording.intervals = dict.fromkeys(recording.trains, np.sort(starts)[:, None] + np.array([first, last]))
    recording.notes.append(
        f"The times count from each trial's start. The {len(starts):,} trials were laid end to end, each from "
        f"{first:g} to {last:g} ms."
    )
    return recording
