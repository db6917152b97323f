"""Groups of units: clusters, their match to synchrony, and the read-out (figs. 5-7)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cortorch import analysis
from cortorch._util.progress import progress
from cortorch.experiments.synchrony.measures import SkippedError
from cortorch.experiments.synchrony.study import Study
from cortorch.plot import synchrony as figures
from cortorch.plot.charts import Chart, curves

_MAX_K = 8


def _labels(study: Study, k: int | None, stimuli: slice = slice(None)) -> torch.Tensor:
    scores = analysis.z_scores(study.tuned().scores[:, stimuli])
    return analysis.cluster_tuning(scores, k, max_k=_MAX_K, generator=study.seed("clusters")).labels


def _sizes(study: Study) -> list[int]:
    return list(range(2, min(_MAX_K, len(study.tuned(4).names) // 2) + 1))


def _shuffles(study: Study, test: Callable[[int, Any], analysis.ShuffleTest], name: str) -> dict[str, list[float]]:
    """A measure for each k, and the 95% limit of each kind of shuffle."""
    series: dict[str, list[float]] = {}
    scopes: dict[str, Any] = {"all units": None, **{f"a {kind}": groups for kind, groups in study.sites().items()}}
    if study.recording.observed:  # units of one session are alike for reasons of their own
        scopes["a session"] = [study.recording.observed[unit][0] for unit in study.tuned().names]
    for scope, groups in scopes.items():
        results = [test(k, groups) for k in _sizes(study)]
        series |= {name: [r.value for r in results], f"95% of shuffles within {scope}": [r.limit for r in results]}
        study.report.metrics.setdefault(name.replace(" ", "_"), {})[scope] = {
            k: r._asdict() for k, r in zip(_sizes(study), results, strict=True)
        }
    return series


def cluster(study: Study) -> None:
    tuning, halves = study.tuned(4), (slice(0, None, 2), slice(1, None, 2))
    bic = analysis.cluster_tuning(tuning.scores, max_k=_MAX_K, generator=study.seed("clusters")).bic
    study.report.metrics["clusters"] = best = min(bic, key=bic.__getitem__)
    charts = [Chart(list(bic), {"BIC": list(bic.values())}, "clusters k", "BIC", "The lowest is chosen")]
    maps = {"all stimuli": _labels(study, best)}
    if len(tuning.stimuli) >= 6:
        sets = {k: [_labels(study, k, half) for half in halves] for k in {*_sizes(study), best}}
        series = _shuffles(
            study,
            lambda k, groups: analysis.cluster_consistency(*sets[k], groups=groups, generator=study.seed("shuffle")),
            "cluster consistency",
        )
        charts.append(
            Chart(_sizes(study), series, "clusters k", "units that keep their label (J)", "Two sets of stimuli")
        )
        maps |= dict(zip(("first set", "second set"), sets[best], strict=True))
    else:
        study.report.notes.append("Skipped cluster consistency: it needs 6 stimuli.")
    study.picture(
        "clusters",
        curves("k-means on tuning", charts),
        "The two sets take the stimuli in turn, sorted by name (fig. 5C).",
    )
    if study.sites():
        links = np.argwhere(np.triu(study.linked("significant"))) if study.pairs else ()
        figure = figures.cluster_maps(maps, [study.recording.positions[name] for name in tuning.names], links)
        study.picture(
            "cluster_maps",
            figure,
            "Marks are not matched between panels. Lines join up to 300 synchronous pairs (figs. 5A and 6A).",
        )


def match(study: Study) -> None:
    tested, significant = study.linked("tested"), study.linked("significant")
    together, others = np.argwhere(np.triu(significant)), np.argwhere(np.triu(tested & ~significant))
    if not len(together):
        raise SkippedError("no sound pair of tuned units is synchronous")
    labels = {k: _labels(study, k) for k in _sizes(study)}
    series = _shuffles(
        study,
        lambda k, groups: analysis.match_probability(labels[k], together, groups=groups, generator=study.seed("match")),
        "match probability",
    )
    if len(others):
        series["pairs that are not synchronous"] = [
            analysis.match_probability(labels[k], others, shuffles=1, generator=0).value for k in labels
        ]
    chart = Chart(_sizes(study), series, "clusters k", "share of pairs in one cluster")
    study.picture(
        "match",
        curves("Do synchronous pairs share a cluster?", [chart]),
        f"Over {len(together):,} synchronous pairs (fig. 6).",
    )


def read_out(study: Study) -> None:
    tuning, trials = study.tuned(), study.recording.trials
    if trials is None or trials.category is None:
        raise SkippedError("the trials have no category column")
    of = dict(zip(trials.stimulus, trials.category, strict=True))
    categories, sizes = [of[name] for name in tuning.stimuli], list(range(1, min(_MAX_K, len(tuning.names)) + 1))

    def run(method: str, k: int, groups: Any = None) -> analysis.CategoryReadout:
        return analysis.category_readout(
            tuning.scores, categories, method, k, groups=groups, generator=study.seed("read-out")
        )

    every, rng = run("all", 1), np.random.default_rng(study.seed("labels"))
    kinds: dict[str, tuple[str, Any]] = {
        name: (name, None) for name in ("kmeans", "random", "choristers", "correlated", "soloists")
    }
    kinds |= {kind: ("groups", groups) for kind, groups in study.sites().items()}
    accuracy = {
        name: [100 * float(run(method, k, groups).accuracy.mean()) for k in sizes]
        for name, (method, groups) in progress(kinds.items(), desc="read-out")
    }
    shuffled = np.mean(
        [
            analysis.category_readout(tuning.scores, rng.permutation(categories), "all", runs=1, generator=i).accuracy
            for i in range(100)
        ]
    )
    levels = {"all units": 100 * float(every.accuracy.mean()), "shuffled labels": 100 * float(shuffled)}
    flat = {name: [value] * len(sizes) for name, value in levels.items()}
    single = ("choristers", "correlated", "soloists")
    charts = [
        Chart(
            sizes,
            {name: y for name, y in accuracy.items() if (name in single) == alone} | flat,
            across,
            "unseen stimuli correct (%)",
            title,
        )
        for alone, across, title in ((False, "groups k", "Averages of groups"), (True, "units k", "Single units"))
    ]
    names = sorted(set(categories))
    study.picture(
        "readout",
        curves("Reading out the category", charts),
        f"The mean of 20 runs. Chance is {100 / len(names):.1f}% (fig. 7A and C).",
    )
    study.picture(
        "confusion",
        figures.confusion_matrix(run("kmeans", sizes[-1]).confusion, names, f"Read-out from {sizes[-1]} clusters"),
        "Fig. 7B.",
    )
    by_k = {name: [value / 100 for value in values] for name, values in accuracy.items()}
    study.report.metrics |= {
        "readout_accuracy": levels["all units"] / 100,
        "readout_shuffled": float(shuffled),
        "readout_by_k": by_k,
    }
