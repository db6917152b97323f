"""Groups of units: clusters, and their match to synchrony (figs. 5 and 6)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cortorch import analysis
from cortorch.experiments.report import Table
from cortorch.experiments.synchrony import sets
from cortorch.experiments.synchrony.measures import SkippedError
from cortorch.experiments.synchrony.study import Study
from cortorch.plot import synchrony as figures
from cortorch.plot.charts import Chart, curves

MAX_K = 8


def _labels(study: Study, k: int, stimuli: slice | torch.Tensor = slice(None)) -> torch.Tensor:
    scores = analysis.z_scores(study.tuned().scores[:, stimuli])
    return analysis.cluster_tuning(scores, k, generator=study.seed("clusters")).labels


def _sizes(study: Study) -> list[int]:
    return list(range(2, min(MAX_K, len(study.tuned(4).names) // 2) + 1))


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


def _count(study: Study) -> tuple[int, Chart]:
    """The number of clusters with the lowest BIC. It is reported only if the search went beyond it."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the note below says it
        bic = analysis.cluster_tuning(study.tuned(4).scores, max_k=MAX_K, generator=study.seed("clusters")).bic
    best = min(bic, key=bic.__getitem__)
    study.report.metrics["clusters"] = best if best < max(bic) else None
    if best == max(bic):
        study.report.notes.append(
            f"No number of clusters was found: the BIC is lowest at {best}, the largest that was tried. The units may "
            f"form more clusters, or none. The figures use {best}."
        )
    return best, Chart(list(bic), {"BIC": list(bic.values())}, "clusters k", "BIC", "The lowest fits best")


def _agreement(study: Study, name: str, title: str, test: Callable[[int, Any], analysis.ShuffleTest]) -> Chart:
    return Chart(_sizes(study), _shuffles(study, test, name), "clusters k", "units that keep their label (J)", title)


def _between_sets(study: Study, best: int, charts: list[Chart], maps: dict[str, torch.Tensor]) -> None:
    named, seed = sets.two_sets(study), study.seed("clusters")
    first, second = (study.tuned().scores[:, own] for own in named.values())

    def test(k: int, groups: Any) -> analysis.ShuffleTest:
        return analysis.cluster_stability(first, second, k, groups=groups, generator=seed)

    charts.append(_agreement(study, "cluster consistency", "Two sets of stimuli", test))
    maps |= {name: _labels(study, best, own) for name, own in named.items()}


def _against_sparseness(study: Study, charts: list[Chart]) -> None:
    def test(k: int, groups: Any) -> analysis.ShuffleTest:
        return analysis.sparseness_control(study.tuned().rates, k, groups=groups, generator=study.seed("clusters"))

    charts.append(_agreement(study, "sparseness control", "Clusters of tuning against those of sparseness", test))


def _table(study: Study, k: int) -> None:
    titles = {
        "cluster_consistency": "between the two sets of stimuli",
        "sparseness_control": "with clusters of sparseness",
    }
    rows = [
        [title, scope, *by_k[k].values()]
        for name, title in titles.items()
        for scope, by_k in study.report.metrics.get(name, {}).items()
    ]
    header = ["agreement", "shuffled within", "J", "mean of shuffles", "95% of shuffles", "p"]
    caption = (
        f"{sets.how_chosen(study)} (fig. 5). If the clusters agree with those of sparseness, they may only sort the "
        "units by their width of tuning."
    )
    study.report.tables += [Table(f"How stable {k} clusters are", header, rows, caption)] if rows else []


def cluster(study: Study) -> None:
    tuning, (best, chart) = study.tuned(4), _count(study)
    charts, maps = [chart], {"all stimuli": _labels(study, best)}
    study.attempt("cluster consistency", _between_sets, best, charts, maps)
    study.attempt("clusters by sparseness", _against_sparseness, charts)
    _table(study, max(best, 2))
    study.picture("clusters", curves("k-means on tuning", charts, 3), f"{sets.how_chosen(study)} (fig. 5C).")
    if study.sites():
        links = np.argwhere(np.triu(study.linked("significant"))) if study.pairs else ()
        places = [study.recording.positions[name] for name in tuning.names]
        figure = figures.cluster_maps(maps, places, links, tuning.names)
        study.picture(
            "cluster_maps",
            figure,
            "Marks are not matched between panels. Lines join up to 300 synchronous pairs (figs. 5A, 5B and 6A).",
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
