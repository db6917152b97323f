"""The first part of the report: the table of units, their responses, and the decoding of single trials."""

from __future__ import annotations

import csv
import io
import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch import analysis, plot
from cortorch._util.files import inert
from cortorch.analysis._stimuli import in_order, stimuli_shown
from cortorch.analysis.units import UNEQUAL, depends_on_stimulus
from cortorch.data import Recording, Trials
from cortorch.data.photos import listed
from cortorch.data.recordings.units import common, merged
from cortorch.experiments.report import Picture, Table
from cortorch.experiments.synchrony import measures
from cortorch.experiments.synchrony.study import Study
from cortorch.plot.synchrony import confusion_matrix

_ON_A_PAGE, _IN_THE_TABLE, _SHUFFLES = 8, 200, 100
_TUNED = 0.01  # the p-value below which a unit counts as tuned
_HEADINGS = {
    "rate_hz": "rate (Hz)",
    "interval_cv": "interval CV",
    "short_intervals_percent": "intervals < 2 ms (%)",
    "baseline_hz": "baseline (Hz)",
    "preferred": "preferred stimulus",
    "preferred_hz": "its rate (Hz)",
    "evoked_hz": "preferred above baseline (Hz)",
}


class Measured(NamedTuple):
    response: analysis.UnitResponse
    seen: np.ndarray  #: which of all the trials it was recorded in
    baseline: float


def measure(study: Study) -> dict[str, Measured]:
    """Every unit that was recorded in some trial."""
    recording, config, found = study.recording, study.config, {}
    if (trials := recording.trials) is None:
        return {}
    before = max(config.baseline, -config.baseline_window()[0])
    for group in measures.groups_of(recording, recording.trains):
        if not (seen := measures.covered(recording, group, *measures.response_window(trials, config))).any():
            continue
        own = Trials(trials.onset[seen], trials.offset[seen], list(itertools.compress(trials.stimulus, seen)))
        has_before = measures.covered(recording, group, trials.onset - before, trials.onset)[seen].all()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{UNEQUAL}")  # the note below says it
            responses = analysis.unit_responses(
                {name: recording.trains[name] for name in group.members},
                own,
                start=config.response_start,
                stop=config.response_stop or None,
                before=before if has_before else 0,
            )
        rest = measures.baseline_rates(recording, group, seen, config)
        for index, (name, response) in enumerate(responses.items()):
            found[name] = Measured(response, seen, math.nan if rest is None else float(rest[index].mean()))
    start, stop = measures.response_window(trials, config)
    if depends_on_stimulus(stop - start, stimuli_shown("analyze", trials.stimulus)[1]):
        study.report.notes.append(f"{UNEQUAL.capitalize()}. Give --response-stop.")
    overlaps = trials.onset[1:] + config.baseline_window()[0] < trials.offset[:-1] - 1e-3
    if 2 * overlaps.sum() > len(overlaps):
        study.report.notes.append(
            "The baseline lies in the trial before, so it is no resting rate (see --baseline-start)."
        )
    return {name: found[name] for name in recording.trains if name in found}


def _observed(recording: Recording) -> dict[str, np.ndarray]:
    """When each unit was recorded. Where that is not known, it is from the first spike or trial to the last."""
    trials = recording.trials
    shown = merged(np.stack([trials.onset, trials.offset], 1)) if trials else np.zeros((0, 2))
    ends = np.concatenate([shown.ravel(), *recording.trains.values()])
    observed, span = {}, (ends.min(), ends.max())
    for name in recording.trains:
        when = measures.when(recording, name)
        if trials and name in recording.observed and name not in recording.intervals:
            when = common(when, shown)  # sessions laid end to end: nothing says what lies between their trials
        observed[name] = merged(np.where(np.isinf(when), span, when))
    return observed


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    return "" if value is None else inert(str(value))


def _tabulate(study: Study, units: dict[str, Measured]) -> None:
    recording = study.recording
    responses = {name: unit.response for name, unit in units.items()}
    records = analysis.unit_table(recording, responses, observed=_observed(recording))
    for record in records:
        if unit := units.get(record["unit"]):
            record |= {"baseline_hz": unit.baseline, "evoked_hz": record["preferred_hz"] - unit.baseline}
        if study.arrays:
            record["array"] = study.arrays[record["unit"]]
    columns = list(dict.fromkeys(column for record in records for column in record))
    rows = [[record.get(column) for column in columns] for record in records]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *(map(_cell, row) for row in rows)])
    study.report.files["units.csv"] = text.getvalue()
    caption = "The interval CV is the standard deviation of the times between spikes over their mean."
    if recording.observed:
        caption += " Spikes, rates and intervals are those within the trials of the unit's session."
    if units:
        start, stop = study.config.baseline_window()
        caption += f" The baseline is from {start:g} to {stop:g} ms after the onset."
        caption += " p is the chance of such differences between the stimuli if there were none."
    caption += f" These are the first {_IN_THE_TABLE}." * (len(rows) > _IN_THE_TABLE) + " units.csv has every unit."
    header = [_HEADINGS.get(column, column) for column in columns]
    study.report.tables.append(Table("Units", header, rows[:_IN_THE_TABLE], caption))


def describe(study: Study, units: dict[str, Measured]) -> list[Picture]:
    """Add the table and the first page of responses. The further pages are returned, for the end of the report."""
    _tabulate(study, units)
    p = {name: unit.response.p for name, unit in units.items()}
    if not all(map(math.isnan, p.values())):
        study.report.metrics["units_tuned"] = sum(value < _TUNED for value in p.values())
    clearest = set(sorted(p, key=lambda name: np.nan_to_num(p[name], nan=1))[: study.config.units_drawn])
    if len(clearest) < len(units):
        study.report.notes.append(
            f"Of {len(units):,} units, the {len(clearest):,} most clearly tuned are drawn (see --units-drawn)."
        )
    names, pages = [name for name in units if name in clearest], list[Picture]()
    for first in range(0, len(names), _ON_A_PAGE):
        own = {name: units[name].response for name in names[first : first + _ON_A_PAGE]}
        figure = plot.unit_responses(own, f"The units' responses, page {len(pages) + 1}")
        caption = (
            "Left, every trial's spikes, in order of stimulus. Middle, the PSTH under the stimuli with the highest "
            "and the lowest rate. Right, the mean rate in the response window, with its standard error."
        )
        later = " The other units are at the end of the report." * (not first and len(own) < len(names))
        pages.append(Picture(f"units_{len(pages) + 1}", figure, caption + later))
    study.report.pictures += pages[:1]
    return pages[1:]


def _repeated(labels: np.ndarray) -> set[str]:
    names, counts = np.unique(labels, return_counts=True)
    return set(names[counts >= 2].tolist())


def _joined(units: list[Measured], labels: np.ndarray, stimuli: list[str]) -> tuple[Tensor, list[str]]:
    """Trials made of every unit's first repeat of a stimulus, of its second, and so on."""
    blocks = []
    for stimulus in stimuli:
        repeats = [unit.response.rates[labels[unit.seen] == stimulus] for unit in units]
        blocks.append(torch.stack([own[: min(map(len, repeats))] for own in repeats]))
    return torch.cat(blocks, 1), np.repeat(stimuli, [block.shape[1] for block in blocks]).tolist()


def _population(study: Study, measured: dict[str, Measured], labels: np.ndarray) -> tuple[Tensor, list[str]]:
    """The rates (units, trials) to decode, and each trial's stimulus."""
    notes, repeated = study.report.notes, {name: _repeated(labels[unit.seen]) for name, unit in measured.items()}
    stimuli = measures.shared_stimuli(list(repeated.values()), [1] * len(repeated), 2)
    if len(stimuli) < 2:
        raise measures.SkippedError("it needs two stimuli that were each shown twice")
    units = [unit for name, unit in measured.items() if repeated[name] >= stimuli]
    if rare := set(labels.tolist()) - stimuli:
        notes.append(f"Stimuli that not every unit saw twice, left out of decoding: {listed(rare)}.")
    if absent := [name for name in measured if not repeated[name] >= stimuli]:
        notes.append(f"Units that saw too few stimuli twice, left out of decoding: {listed(absent)}.")
    together = np.all([unit.seen for unit in units], 0) & np.isin(labels, list(stimuli))
    if _repeated(labels[together]) == stimuli:
        return torch.stack([unit.response.rates[together[unit.seen]] for unit in units]), labels[together].tolist()
    notes.append(
        "The units were not recorded together. Each trial that is decoded joins their n-th repeats of a stimulus."
    )
    return _joined(units, labels, in_order(stimuli))


def decode(study: Study, measured: dict[str, Measured]) -> None:
    if study.recording.trials is None or not measured:
        raise measures.SkippedError("there are no trials (see --trials)")
    rates, shown = _population(study, measured, np.array(study.recording.trials.stimulus))
    found = analysis.decode_stimulus(rates, shown, shuffles=_SHUFFLES, generator=study.seed("decoding"))
    study.report.metrics |= {
        "decoding_accuracy": found.accuracy,
        "decoding_shuffled": found.chance,
        "decoding_p": found.p,
    }
    study.findings.append(
        f"From {len(rates):,} units, {found.accuracy:.1%} of single trials are given the right one of "
        f"{len(found.stimuli):,} stimuli; with shuffled stimuli, {found.chance:.1%} are (p = {found.p:.2g})."
    )
    caption = (
        f"Each of {len(shown):,} trials is named after the stimulus whose mean response is nearest, with every unit "
        f"z-scored. The means come from other trials, in five folds. p is from {_SHUFFLES} shuffles."
    )
    study.picture(
        "decoding", confusion_matrix(found.confusion, found.stimuli, "Decoding single trials", "stimulus"), caption
    )
