"""Which stimulus each trial showed, with the names in the order in which an axis should have them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from cortorch._util import checks as check
from cortorch.circuits.activity import Activity
from cortorch.data.recording import Trials, as_labels, name_of

# A minus sign counts at the start of a word only, so "image-2" comes before "image-10".
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def in_order(names: Iterable[str]) -> list[str]:
    """Sorted with each number in a name taken as a number: -45, 7.5, 22.5, 135, blank."""

    def key(name: str) -> tuple[list[float | str], str]:
        return [float(part) if i % 2 else part for i, part in enumerate(_NUMBER.split(name.casefold()))], name

    return sorted(names, key=key)


def stimuli_shown(owner: str, stimuli: Any) -> tuple[list[str], np.ndarray]:
    """The distinct stimuli's names in order, and each trial's place among them."""
    each = list(map(name_of, as_labels(owner, "stimuli", stimuli)))
    names = in_order(set(each))
    place = {name: index for index, name in enumerate(names)}
    return names, np.array([place[name] for name in each])


def trials_of(owner: str, activity: Activity, stimuli: Any) -> Trials:
    names, shown = stimuli_shown(owner, stimuli)
    if len(shown) != activity.trials:
        raise check.fail(owner, f"give a stimulus for each of the run's {activity.trials} trials, got {len(shown)}.")
    edges = activity.duration * np.arange(activity.trials + 1)
    return Trials(edges[:-1], edges[1:], [names[place] for place in shown])
