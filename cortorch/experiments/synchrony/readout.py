"""Reading the category of unseen stimuli from a few groups of units (fig. 7)."""

from __future__ import annotations

from typing import Any

import numpy as np

from cortorch import analysis
from cortorch._util.progress import progress
from cortorch.analysis._stimuli import stimuli_shown
from cortorch.data.photos import listed
from cortorch.experiments.report import Table
from cortorch.experiments.synchrony.groups import MAX_K
from cortorch.experiments.synchrony.measures import SkippedError
from cortorch.experiments.synchrony.study import Study
from cortorch.plot.charts import Chart, curves
from cortorch.plot.synchrony import confusion_matrix

_SINGLE = ("choristers", "correlated", "soloists")
_PAPERS_K, _PAPERS_MOST_UNITS = 2, 8


class _Readout:
    """The study's stimuli by category, ready to be read out in each way."""

    def __init__(self, study: Study) -> None:
        tuning, trials = study.tuned(), study.recording.trials
        if trials is None or trials.category is None:
            raise SkippedError("the trials have no category column")
        of = dict(zip(trials.stimulus, trials.category, strict=True))
        self.names, self.categories = stimuli_shown("read-out", [of[name] for name in tuning.stimuli])
        self.scores, self.seed = tuning.scores, study.seed("read-out")
        self.arrays = [study.arrays.get(name, "") for name in tuning.names]
        self.largest = max(map(self.arrays.count, set(self.arrays)))  #: the most units in an array

    def run(self, method: str, k: int, **options: Any) -> analysis.CategoryReadout:
        options |= {"arrays": self.arrays, "generator": self.seed}
        return analysis.category_readout(self.scores, self.categories, method, k, **options)

    def accuracy(self, method: str, k: int, **options: Any) -> float:
        return float(self.run(method, k, **options).accuracy.mean())

    def shuffled(self, seed: int) -> float:
        rng = np.random.default_rng(seed)
        runs = (
            analysis.category_readout(self.scores, rng.permutation(self.categories), "all", runs=1, generator=index)
            for index in range(100)
        )
        return float(np.mean([float(run.accuracy) for run in runs]))


def _with_few_units(study: Study, readout: _Readout, by_k: dict[str, list[float]]) -> None:
    """The paper's control for the clusters' sizes."""
    if readout.largest <= _PAPERS_MOST_UNITS:
        return
    limited = {name: readout.accuracy(name, _PAPERS_K, max_units=_PAPERS_MOST_UNITS) for name in ("kmeans", "random")}
    study.report.metrics["readout_at_most_8_units"] = limited
    rows = [[name, 100 * by_k[name][_PAPERS_K - 1], 100 * accuracy] for name, accuracy in limited.items()]
    header = ["clusters", "with all their units", f"with at most {_PAPERS_MOST_UNITS} of each"]
    caption = "A mean over more units has less noise. This shows whether k-means still leads at equal size."
    title = f"Unseen stimuli correct (%), from {_PAPERS_K} clusters{' in each array' * bool(study.arrays)}"
    study.report.tables.append(Table(title, header, rows, caption))


def read_out(study: Study) -> None:
    readout = _Readout(study)
    levels = {"all units": readout.accuracy("all", 1), "shuffled labels": readout.shuffled(study.seed("labels"))}
    sizes = range(1, min(MAX_K, readout.largest) + 1)
    kinds: dict[str, tuple[str, Any]] = {name: (name, None) for name in ("kmeans", "random", *_SINGLE)}
    kinds |= {kind: ("groups", groups) for kind, groups in study.sites().items()}
    by_k = {
        name: [readout.accuracy(method, k, groups=groups) for k in sizes]
        for name, (method, groups) in progress(kinds.items(), desc="read-out")
    }
    each, charts = " in each array" * bool(study.arrays), []
    for alone, across, title in ((False, "groups k", "Averages of groups"), (True, "units k", "Single units")):
        series = {name: 100 * np.array(y) for name, y in by_k.items() if (name in _SINGLE) == alone}
        series |= {name: np.full(len(sizes), 100 * level) for name, level in levels.items()}
        charts.append(Chart(sizes, series, across + each, "unseen stimuli correct (%)", title))
    caption = (
        f"The categories are {listed(readout.names)}. Each point is the mean of 20 runs. Chance is "
        f"{100 / len(readout.names):.1f}% (fig. 7A and C)."
    )
    study.picture("readout", curves("Reading out the category", charts), caption)
    confusion, title = readout.run("kmeans", _PAPERS_K).confusion, f"Read-out from {_PAPERS_K} clusters{each}"
    study.picture("confusion", confusion_matrix(confusion, readout.names, title), "Fig. 7B.")
    study.report.metrics |= {
        "readout_accuracy": levels["all units"],
        "readout_shuffled": levels["shuffled labels"],
        "readout_by_k": by_k,
    }
    _with_few_units(study, readout, by_k)
