"""What the user may name besides the recording: two sets of stimuli, and each unit's electrode array."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from cortorch._util import checks as check
from cortorch.analysis._stimuli import in_order
from cortorch.data import Trials
from cortorch.data.photos import listed
from cortorch.data.recordings.units import UNIT_NAMES
from cortorch.data.table_files import read_table

_ARRAY_NAMES = ("array", "array_id", "probe", "probe_id", "shank")
LEAST_IN_A_SET = 3  #: stimuli: a correlation over two is always ±1


class StimulusSet(NamedTuple):
    name: str
    stimuli: set[str]


def _named(flag: str, words: str, trials: Trials) -> StimulusSet:
    categories = trials.category or trials.stimulus
    meanings = {*zip(trials.stimulus, trials.stimulus, strict=True), *zip(categories, trials.stimulus, strict=True)}
    known, chosen = {name for name, _ in meanings}, set()
    for word in [words] if words in known else map(str.strip, words.split(",")):
        pattern = re.compile(re.escape(word) if word in known else ".*".join(map(re.escape, word.split("*"))))
        if not (found := {stimulus for name, stimulus in meanings if pattern.fullmatch(name)}):
            raise check.fail(flag, f"no stimulus or category is called {word!r}. There are: {listed(known)}.")
        chosen |= found
    return StimulusSet(words, chosen)


def stimulus_sets(first: str, second: str, trials: Trials | None) -> tuple[StimulusSet, StimulusSet] | None:
    """The sets that the flags name, if they name any."""
    if not first:
        return None
    if trials is None:
        raise check.fail("--first-set", "there are no trials. Give --trials.")
    one = _named("--first-set", first, trials)
    other = StimulusSet("the other stimuli", set(trials.stimulus) - one.stimuli)
    if second:
        other = _named("--second-set", second, trials)
    if both := one.stimuli & other.stimuli:
        raise check.fail("--second-set", f"the sets must not share a stimulus, and both have {listed(both)}.")
    for flag, own in (("--first-set", one), ("--second-set", other)):
        check.count(flag, f"the number of stimuli in {own.name!r}", len(own.stimuli), LEAST_IN_A_SET)
    return one, other


def read_arrays(path: str, units: Collection[str]) -> dict[str, str]:
    """Each of the `units`' array, with the arrays in order."""
    table = read_table(path, {"unit": UNIT_NAMES, "array": _ARRAY_NAMES}, ("unit", "array"))
    names = table.names(table.find(UNIT_NAMES)[0], "unit").each()
    arrays = table.names(table.find(_ARRAY_NAMES)[0], "array").each()
    of: dict[str, str] = {}
    for name, array in zip(names, arrays, strict=True):
        if of.setdefault(name, array) != array:
            raise check.fail(path, f"unit {name!r} is in two arrays, {of[name]!r} and {array!r}.")
    if missing := set(units) - of.keys():
        raise check.fail(path, f"it gives no array for these units: {listed(missing)}.")
    return {name: array for array in in_order(set(arrays)) for name in units if of[name] == array}
