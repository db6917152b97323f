"""One set of stimuli against another: pairs' tuning correlations, and sparseness (fig. 2C)."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from cortorch import analysis
from cortorch.experiments.synchrony import measures
from cortorch.experiments.synchrony.choices import LEAST_IN_A_SET
from cortorch.experiments.synchrony.study import Study, limits
from cortorch.plot.synchrony import set_against_set


def two_sets(study: Study) -> dict[str, Tensor]:
    """Which of the tuning's stimuli each set has, by its name. Unless the user names them, they take turns."""
    stimuli = study.tuned(4).stimuli
    sets = study.sets or [("first set", set(stimuli[::2])), ("second set", set(stimuli[1::2]))]
    columns = {name: torch.tensor([stimulus in own for stimulus in stimuli]) for name, own in sets}
    if min(int(own.sum()) for own in columns.values()) < LEAST_IN_A_SET:
        raise measures.SkippedError(f"it needs {LEAST_IN_A_SET} stimuli in each of two sets")
    return columns


def how_chosen(study: Study) -> str:
    if study.sets:
        return f"The sets are {study.sets[0].name!r} and {study.sets[1].name!r}"
    return "The two sets take the stimuli in turn, sorted by name; --first-set names others"


def compare(study: Study) -> None:
    tuning, sets = study.tuned(4), two_sets(study)
    scores, rates = ([values[:, own] for own in sets.values()] for values in (tuning.scores, tuning.rates))
    distance = measures.distances(study.recording, tuning.names)
    placed = np.isfinite(distance).all() and distance.any()
    pairs = analysis.tuning_consistency(
        scores[0], scores[1], distance if placed else None, generator=study.seed("sets")
    )
    widths = analysis.sparseness_consistency(*rates, generator=study.seed("sets"))
    study.link("tuning_consistency", pairs)
    study.link("sparseness_consistency", widths)
    at_equal_distance = ", at equal distance" if placed else ""
    if study.sets:
        study.findings.append(f"Pairs' tuning correlations in the two sets have {limits(pairs)}{at_equal_distance}.")
    tuned = torch.stack([analysis.z_scores(own).any(1) for own in scores]).all(0)
    upper = tuple(torch.triu_indices(int(tuned.sum()), int(tuned.sum()), 1))
    first, second = (analysis.tuning_correlation(own[tuned])[upper] for own in scores)
    narrow, other = (analysis.sparseness(own[tuned]) for own in rates)
    figure = set_against_set(
        {"pairs' tuning correlation": (first, second), "units' sparseness": (narrow, other)}, list(sets)
    )
    caption = (
        f"{how_chosen(study)}. Tuning correlations have {limits(pairs)}{at_equal_distance}. Sparseness has "
        f"{limits(widths)} (fig. 2C)."
    )
    study.picture("sets", figure, caption)
