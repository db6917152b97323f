"""Units and pairs: tuning, synchrony, and the link between them (figs. 2-4)."""

from __future__ import annotations

import csv
import io
from typing import Any

import numpy as np

from cortorch import analysis
from cortorch._util.files import inert
from cortorch.data.photos import listed, natural_key
from cortorch.experiments.report import Table
from cortorch.experiments.synchrony import measures
from cortorch.experiments.synchrony.study import Study, limits
from cortorch.plot import synchrony as figures

_COLUMNS = [
    "unit_a",
    "unit_b",
    "spikes_a",
    "spikes_b",
    "significant",
    "strength",
    "chance_strength",
    "duplicate",
    "same_channel",
]


def tune(study: Study) -> None:
    study.tuning = tuning = measures.measure_tuning(study.recording, study.config)
    if tuning.flat:
        study.report.notes.append(f"Units with no response to compare, left out of tuning: {', '.join(tuning.flat)}.")
    if tuning.absent:
        study.report.notes.append(
            f"Units not recorded under every stimulus, left out of tuning: {listed(tuning.absent)}."
        )
    if study.recording.trials and (unshared := set(study.recording.trials.stimulus) - set(tuning.stimuli)):
        study.report.notes.append(f"Stimuli under which not every unit was recorded, left out: {listed(unshared)}.")
    values = {"sparseness": analysis.sparseness(tuning.rates)}
    if len(tuning.reliability):
        values["reliability"] = tuning.reliability
    study.report.metrics |= {f"median_{name}": float(value.median()) for name, value in values.items()}
    study.picture(
        "tuning",
        figures.histograms("Tuning", values, "units"),
        "Reliability compares even with odd repeats (fig. 2).",
    )
    at = [tuning.names.index(name) for name in sorted(tuning.names, key=natural_key)]
    matrix, names = analysis.tuning_correlation(tuning.scores[at]), [tuning.names[unit] for unit in at]
    figure = figures.unit_matrix("Tuning correlation", matrix, names, "r", vmin=-1, vmax=1, cmap="RdBu_r")
    study.picture("tuning_matrix", figure, "Fig. 4D.")


def synchronise(study: Study) -> None:
    config, resting = study.config, study.resting
    study.pairs = pairs = measures.test_pairs(resting, config)
    tested, significant = int(pairs.tested.sum()), int(pairs.significant.sum())
    counts = {"pairs_tested": tested, "pairs_significant": significant, "pairs_by_chance": pairs.level * tested}
    study.report.metrics |= {**counts, "pairs_suspect": int((pairs.tested & ~pairs.sound).sum())}
    study.findings.append(
        f"{significant:,} of {tested:,} pairs fire together more than jitter explains; chance would give at most "
        f"{pairs.level * tested:.1f}."
    )
    if few := len(resting.trains) - len(pairs.names):
        study.report.notes.append(
            f"Units with fewer than {config.min_spikes:,} spikes, not tested for synchrony: {few}."
        )
    if suspect := int((pairs.significant & ~pairs.sound).sum()):
        study.report.notes.append(
            f"{suspect} of the significant pairs share a channel or look like one unit seen twice. pairs.csv marks "
            "such pairs, and they are kept out of the comparisons with tuning."
        )
    if resting.trials is not None:
        study.report.notes.append(
            "Synchrony was measured under stimuli, with jitter that keeps each PSTH. The paper used spontaneous "
            "activity (see --spontaneous)."
        )
    rank = np.where(pairs.tested, pairs.strength + 10 * pairs.significant + 5 * pairs.sound, -np.inf)
    trains = {pairs.names[i]: resting.trains[pairs.names[i]] for i in np.unravel_index(rank.argmax(), rank.shape)}
    options: dict[str, Any] = {
        "surrogates": config.surrogates,
        "window": config.jitter_window,
        "smoothing": config.smoothing,
        "observed": measures.shared_time(resting, *trains),
    }
    best = analysis.synchrony_test(
        trains, trials=resting.trials, max_lag=50, generator=study.seed("example"), **options
    )
    figure = figures.pair_correlogram(trains, best.lags, best.raw[0], best.predictor[0], best.ceiling[0])
    study.picture("pair", figure, "The test looks within ±5.5 ms, in each half of the recording (fig. 3).")
    matrix = np.where(pairs.tested | pairs.tested.T, pairs.strength + pairs.strength.T, np.nan)
    figure = figures.unit_matrix("Synchrony strength", matrix, pairs.names, "coincidences / √(N₁N₂)")
    study.picture("synchrony_matrix", figure, "White was not tested (fig. 4E).")
    if np.isfinite(pairs.distance[pairs.sound]).any() and study.tuning is None:
        columns = (m[pairs.sound] for m in (pairs.strength, pairs.significant, pairs.distance))
        study.picture("distance", figures.tuning_against_synchrony(None, *columns), "Pairs with a strength above 0.")


def relate(study: Study) -> None:
    strength, significant, names = study.linked("strength"), study.linked("significant"), study.tuned().names
    similar = analysis.tuning_correlation(study.tuned().scores).numpy()
    apart = {
        name: measures.distances(study.recording, names, axes)
        for name, axes in (("diagonal", slice(None)), ("horizontal", slice(0, None, 2)), ("vertical", slice(1, 2)))
    }
    apart = {name: d for name, d in apart.items() if np.nan_to_num(d).any()}
    apart = dict(list(apart.items())[: 1 if len(apart) < 3 else 3])
    distance, upper = apart.get("diagonal"), np.triu(strength > 0, 1)
    if upper.any():
        columns = (None if m is None else m[upper] for m in (similar, strength, significant, distance))
        study.picture("pairs", figures.tuning_against_synchrony(*columns), "Pairs with a strength above 0 (fig. 4A–C).")
    scopes: dict[str, tuple[str, Any, Any]] = {"tuning_link": ("Over all pairs, synchrony", strength, None)}
    if distance is not None:
        strength, distance = strength * np.isfinite(distance), np.nan_to_num(distance)
        scopes["tuning_link_beyond_distance"] = ("Among pairs equally far apart, it", strength, distance)
    else:
        study.report.notes.append("Skipped distance: no two units have different positions (see --positions).")
    # Units that fire at the same times have more chance coincidences, and so a higher peak of noise.
    chance = study.linked("chance")
    ratio = strength / np.where(chance > 0, chance, np.inf)
    scopes["tuning_link_beyond_chance"] = ("Taken also relative to each pair's chance level, it", ratio, distance)
    for name, (scope, values, control) in scopes.items():
        link = analysis.tuning_synchrony_link(values, similar, control, generator=study.seed("link"))
        _state(study, name, scope, link)
    if link.low <= 0 < study.report.metrics[list(scopes)[-2] + "_limits"][0]:
        study.findings.append("So the rise may come from chance coincidences alone.")
    study.attempt(
        "the link among significant pairs", _among_significant, study.linked("strength"), similar, significant
    )
    for title, chosen in (("all pairs", strength), ("significant pairs", strength * significant)):
        study.attempt(f"the model of {title}", _model, title, chosen, similar, apart)


def _state(study: Study, name: str, scope: str, link: analysis.TuningLink) -> None:
    study.link(name, link)
    answer = "rises" if link.low > 0 else "falls" if link.high < 0 else "does not clearly change"
    study.findings.append(f"{scope} {answer} with tuning correlation ({limits(link)}).")


def _among_significant(study: Study, strength: np.ndarray, similar: np.ndarray, significant: np.ndarray) -> None:
    link = analysis.tuning_synchrony_link(strength, similar, among=significant, generator=study.seed("link"))
    _state(study, "tuning_link_significant", "Among the significant pairs alone, it", link)


def _model(study: Study, title: str, strength: np.ndarray, similar: np.ndarray, apart: dict[str, np.ndarray]) -> None:
    models: dict[str, analysis.SynchronyModel] = {}
    for kind, distance in [(kind, np.nan_to_num(d)) for kind, d in apart.items()] or [("", None)]:
        fits = analysis.fit_synchrony_model(strength, similar, distance, generator=study.seed("model"))
        names = {"tuning": "tuning", "distance": f"{kind} distance", "both": f"tuning and {kind} distance"}
        models |= {names[name]: fit for name, fit in fits.items() if names[name] not in models}
    rows = [
        [name, fit.coefficients.get("tuning"), fit.coefficients.get("distance"), 100 * fit.explained]
        for name, fit in models.items()
    ]
    header = ["factors", "β, tuning", "β, distance (per mm)", "variance explained (%)"]
    caption = "Eq. 1, fitted on half of the cells and judged on the others. Below 0, a model predicts nothing."
    study.report.tables.append(Table(f"Log strength of {title}", header, rows, caption))
    study.report.metrics[f"model_of_{title.replace(' ', '_')}"] = {name: fit._asdict() for name, fit in models.items()}


def table(study: Study) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*_COLUMNS, "distance_mm", "tuning_correlation"])
    if pairs := study.pairs:
        at = {name: i for i, name in enumerate(study.tuning.names)} if study.tuning else {}
        similar = analysis.tuning_correlation(study.tuning.scores).numpy() if study.tuning else np.zeros(0)
        for i, j in np.argwhere(pairs.tested):
            a, b = pairs.names[i], pairs.names[j]
            numbers: list[Any] = [len(study.resting.trains[a]), len(study.resting.trains[b])]
            numbers += [
                m[i, j]
                for m in (
                    pairs.significant,
                    pairs.strength,
                    pairs.chance,
                    pairs.duplicate,
                    pairs.same_channel,
                    pairs.distance,
                )
            ]
            numbers.append(similar[at[a], at[b]] if a in at and b in at else np.nan)
            writer.writerow([inert(a), inert(b), *("" if np.isnan(x) else f"{float(x):.8g}" for x in numbers)])
    return text.getvalue()
