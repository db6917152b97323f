"""Trials from a table, whether that is a CSV, a sheet, BIDS events, arrays or part of an NWB file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from cortorch._util import checks as check
from cortorch.data._cells import MISSING, Labels, joined, labels
from cortorch.data.recording import Recording, Trials
from cortorch.data.recordings.options import Options, TimeUnit, time_unit_of
from cortorch.data.recordings.units import merged
from cortorch.data.tables import Table


def _with_times(*names: str) -> tuple[str, ...]:
    return tuple(name + ending for name in names for ending in ("", "_time", "_times"))


# When the stimulus itself came and went counts before when its trial did. The last of each are IBL's.
_SHOWN = _with_times("stimulus_onset", "stim_onset", "stimulus_on", "stim_on", "stim_start", "gabor_stimulus_onset")
_HIDDEN = _with_times(
    "stimulus_offset", "stim_offset", "stimulus_off", "stim_off", "stim_stop", "gabor_stimulus_offset"
)
_ONSET_RANKS = (
    (*_with_times("onset"), *_SHOWN),
    (*_with_times("trial_onset", "start", "trial_start"), "onsets"),
    ("time",),
)
ONSET_NAMES = tuple(name for rank in _ONSET_RANKS for name in rank)
_OFFSET_NAMES = (*_with_times("offset", "trial_offset", "stop", "end", "trial_end", "trial_stop"), "offsets")
_DURATION_NAMES = ("duration", "stimulus_duration", "stim_duration", "trial_duration", "dur")
# The manual's name; other names for all that was shown; names that may mean one property of it; and BIDS's second.
_STIMULUS_RANKS = (
    ("stimulus",),
    ("stim", "stimulus_id", "stimulus_name", "condition"),
    (
        *("label", "direction", "orientation", "trial_stimulus", "trial_direction", "trial_type", "stim_id"),
        *("stim_name", "stimulus_type", "stim_type", "stimulus_condition_id", "condition_id", "image_name"),
        *("image_id", "image", "frame", "angle", "odor", "tone", "frequency", "contrast"),
    ),
    ("stim_file",),
)
STIMULUS_NAMES = tuple(name for rank in _STIMULUS_RANKS for name in rank)
SESSION_NAMES = ("session", "session_id", "recording", "recording_id", "segment_index", "segment", "animal", "subject")
_PAIRS = (("contrast_left", "contrast_right"), ("gabor_stimulus_side", "gabor_stimulus_contrast"))  # IBL's
# Further properties of what was shown. Trials that differ in one are different stimuli.
_FACTOR_NAMES = (
    *("temporal_frequency", "spatial_frequency", "tf", "sf", "phase", "speed", "size", "coherence"),
    *("colour", "color", "luminance", "intensity", "concentration", "eye"),
)
_BLANK_NAMES = ("blank_sweep", "blank", "is_blank", "blank_trial")
_CATEGORY_NAMES = ("category", "class", "trial_category", "stimulus_category", "stim_category")


class Stimuli(NamedTuple):
    labels: Labels
    missing: np.ndarray  #: the rows that have none
    places: list[int]


class Ends(NamedTuple):
    ms: np.ndarray  #: NaN where a trial has no end
    place: int | None
    source: str  #: for the summary


def overlap(times: np.ndarray, groups: Labels) -> bool:
    """Whether the groups' times lie over each other, as they do if each group has a clock of its own."""
    first, last = np.full(len(groups.names), np.inf), np.full(len(groups.names), -np.inf)
    np.fmin.at(first, groups.codes, times)
    np.fmax.at(last, groups.codes, times)
    between = MISSING | {"-1"} | ({"0"} if len(groups.names) > 3 else set())  # the marks for "in no trial"
    spans = np.stack([first, last], 1)[[name.casefold() not in between for name in groups.names] & (last >= first)]
    lengths = spans[:, 1] - spans[:, 0]
    twice = lengths.sum() - np.diff(merged(spans)).sum()
    return len(spans) > 1 and bool(twice > 0.5 * (lengths.sum() - lengths.max()) + 1e-9 * lengths.sum())


def refuse_sessions(table: Table, times: np.ndarray) -> None:
    for place in table.find(SESSION_NAMES):
        if overlap(times, table.labels(place)):
            problem = f"it holds several of {table.quoted([place])}, each with its own clock"
            raise check.fail(table.owner, f"{problem}. Give each a file of its own.")


def _possible(table: Table) -> list[int]:
    """The columns that repeat a few values, as a stimulus's would."""
    return [p for p in range(len(table.headings)) if 1 < len(table.labels(p).names) <= max(len(table.lines) // 2, 2)]


def _with_factors(table: Table, places: list[int]) -> list[int]:
    """`places`, and the columns of further factors that part their stimuli into ones that are still repeated."""

    def count(chosen: list[int]) -> int:
        return len(joined([table.labels(place) for place in chosen], "\0").names)

    for factor in table.find(_FACTOR_NAMES):
        if count(places) < count([*places, factor]) <= len(table.lines) // 2:
            places = [*places, factor]
    return places


def _with_blanks(table: Table, stimuli: Stimuli) -> Stimuli:
    """Trials that are marked as blank get that name, whatever their other columns hold."""
    if (place := table.first(_BLANK_NAMES)) is None or not (blank := table.labels(place).where({"1", "true"})).any():
        return stimuli
    names = labels(np.where(blank, "blank", stimuli.labels.each()).tolist())
    return Stimuli(names, stimuli.missing & ~blank, [*stimuli.places, place])


def stimuli_of(table: Table, options: Options) -> Stimuli:
    def varies(place: int) -> bool:
        return len({name.casefold() for name in table.labels(place).names} - (MISSING - {"none"})) > 1

    if options.stimulus_column:
        places = table.chosen("--stimulus-column", options.stimulus_column)
    elif pair := next((pair for pair in _PAIRS if all(table.find([name]) for name in pair)), None):
        places = [table.find([name])[0] for name in pair]
    elif (place := table.only("--stimulus-column", _STIMULUS_RANKS, table.same_groups, varies)) is not None:
        places = _with_factors(table, [place])
    else:
        choices = table.quoted(_possible(table)) or table.quoted(range(len(table.headings)))
        raise check.fail(table.owner, f"no column 'stimulus'. Name it with --stimulus-column. It could be: {choices}.")
    table.note_lookalikes(places)
    parts = [table.labels(place) for place in places]
    missing = np.all([part.where(MISSING - {"none"}) for part in parts], 0)
    return _with_blanks(table, Stimuli(joined(parts, " "), missing, places))


def categories_of(
    table: Table, options: Options, stimuli: Labels, rows: np.ndarray, notes: list[str]
) -> list[str] | None:
    """Of the chosen `rows`. A column that is not a property of the stimulus is passed over."""
    asked = table.chosen("--category-column", options.category_column) if options.category_column else []
    if not (places := asked or table.find(_CATEGORY_NAMES)[:1]):
        return None
    category, shown = joined([table.labels(place) for place in places], " ").take(rows), stimuli.take(rows)
    if len(joined([shown, category], "\0").names) == len(shown.names):
        return category.each()
    problem = f"each stimulus must belong to one category, and in {table.quoted(places)} it does not"
    if asked:
        raise check.fail(table.owner, f"{problem}.")
    notes.append(f"No categories were read: {problem}. --category-column names another column.")
    return None


def _offsets(table: Table, options: Options, onset: np.ndarray, start: int, unit: TimeUnit) -> Ends:
    of_stimulus = start in table.find(_SHOWN)
    stop = table.first((*_HIDDEN, *_OFFSET_NAMES) if of_stimulus else _OFFSET_NAMES)
    length = table.first(_DURATION_NAMES)
    if (place := length if stop is None else stop) is not None:
        own = time_unit_of(
            table.owner, table.headings[place], (*_HIDDEN, *_OFFSET_NAMES, *_DURATION_NAMES), options, unit
        )
        values = own.ms * table.numbers(place, gaps=True)
        if stop is not None:
            return Ends(values, place, f"offsets {table.quoted([place])} in {own}")
        if (values > 0).any():
            return Ends(onset + values, place, f"durations {table.quoted([place])} in {own}")
    if not len(steps := np.diff(np.unique(onset[np.isfinite(onset)]))):
        raise check.fail(table.owner, "one onset and no offset do not say how long a trial lasts.")
    return Ends(onset + steps.min(), None, f"each lasting the shortest gap between onsets, {steps.min():g} ms")


def read_trials(table: Table, options: Options, recording: Recording, fixed: TimeUnit | None = None) -> TimeUnit:
    """Give `recording` the trials of `table`, and return the onsets' unit. That is `fixed` if the format says so."""

    def same(one: int, other: int) -> bool:
        return list(table.columns[one]) == list(table.columns[other])

    notes = table.notes
    asked = table.chosen("--onset-column", options.onset_column) if options.onset_column else []
    start = asked[0] if asked else table.only("--onset-column", _ONSET_RANKS, same)
    if start is None:
        raise check.fail(
            table.owner, f"no column 'onset'. Name it with --onset-column. It has: {', '.join(table.headings)}."
        )
    unit = time_unit_of(table.owner, table.headings[start], ONSET_NAMES, options, fixed)
    if unit.source != "heading":  # "onset" beside "offset (ms)"
        later = [
            time_unit_of(table.owner, table.headings[p], _OFFSET_NAMES, options) for p in table.find(_OFFSET_NAMES)
        ]
        unit = next((own for own in later if own.source == "heading"), unit)
    onset = unit.ms * table.numbers(start, "onset", gaps=True)
    refuse_sessions(table, onset)
    ends, stimuli = _offsets(table, options, onset, start, unit), stimuli_of(table, options)
    offset, columns = ends.ms, table.quoted(stimuli.places)
    flaws = {"no stimulus": stimuli.missing, "no onset, or no end after it": ~(offset > onset) & ~stimuli.missing}
    for flaw, rows in flaws.items():
        if rows.any():
            first = table.lines[int(rows.argmax())]
            notes.append(
                f"{int(rows.sum()):,} of {len(rows):,} trials were left out, having {flaw}. The first is row {first}."
            )
    if not (rows := ~np.any(list(flaws.values()), 0)).any():
        raise check.fail(table.owner, "every trial must have a stimulus and end after it starts, and none does.")
    category = categories_of(table, options, stimuli.labels, rows, notes)
    shown = stimuli.labels.take(rows).each()
    recording.trials = Trials(onset[rows], offset[rows], shown, category)
    if (recording.trials.offset[:-2] > recording.trials.onset[2:]).sum() > (len(shown) - 2) / 2 > 0:
        notes.append("Most trials last beyond the next two. If that is not so, give their ends a unit: duration (ms).")
    if repeats := len(shown) - len(np.unique(recording.trials.onset)):
        notes.append(f"{repeats:,} trials begin at the same time as another. Do the onsets start again in each block?")
    recording.notes += notes
    recording.summary.append(
        f"Trials: {len(shown):,} of {len(set(shown)):,} stimuli from {table.owner}, with stimulus {columns}, "
        f"onsets {table.quoted([start])} in {unit}, and {ends.source}."
    )
    categories = table.find(options.category_column.split(",") if options.category_column else _CATEGORY_NAMES)
    recording.summary += table.unused([start, ends.place, *stimuli.places, *categories])
    return unit


@contextmanager
def optional(options: Options, recording: Recording) -> Iterator[None]:
    """For the trials that a recording's own file holds. A flaw in them does not refuse its spikes."""
    try:
        yield
    except check.InputError as error:
        if options.trials_table or options.stimulus_column or options.onset_column or options.category_column:
            raise
        recording.notes.append(f"No trials were read. {error} Or give --trials.")
