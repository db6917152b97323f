"""``cortorch analyze``: whatever of the paper's analysis a recording allows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cortorch import _checks as check
from cortorch import analysis, plot
from cortorch._progress import progress
from cortorch._random import derive
from cortorch.data import Recording, read_recording
from cortorch.experiments.config import config_text
from cortorch.experiments.folder import RunFolder
from cortorch.experiments.report import Picture, Report, Table, write_report
from cortorch.experiments.ring.recording import record_ring
from cortorch.experiments.synchrony import measures
from cortorch.experiments.synchrony.config import AnalyzeConfig
from cortorch.experiments.synchrony.measures import Pairs, SkippedError, Tuning
from cortorch.plot import synchrony as figures
from cortorch.plot.charts import Chart, curves

_MAX_K = 8
_COLUMNS = ["unit_a", "unit_b", "spikes_a", "spikes_b", "significant", "strength", "chance_strength", "duplicate", "same_channel"]


def _as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if re.match(r"[=+@\t\r]|-(?!\d+$)", name) else name


class Analysis:
    """Tuning and spike synchrony in a recording, after Lin, Chen and Hung (2014)."""

    Config = AnalyzeConfig

    def __init__(self, config: AnalyzeConfig) -> None:
        if not config.recording:
            raise check.fail("analyze", "name a recording: an NWB, npz or CSV file, a Kilosort folder, or a run of the ring.")
        self.config = config
        self.recording = self._read(config.recording, trials=config.trials, positions=config.positions)
        self.resting = self.recording
        if config.spontaneous:
            self.resting = self._read(config.spontaneous)
            if not self.resting.trains.keys() & self.recording.trains.keys():
                raise check.fail(config.spontaneous, "none of its units has a name from the main recording.")
            self.resting.positions |= self.recording.positions
        metrics = {"pairs_tested": 0, "pairs_significant": 0, "units": len(self.recording.trains)}
        notes = list(dict.fromkeys(self.recording.notes + self.resting.notes))
        self.report = Report(f"Tuning and synchrony: {Path(config.recording).name}", "", metrics, notes=notes)
        self.tuning: Tuning | None = None
        self.pairs: Pairs | None = None
        self.findings: list[str] = []

    def _read(self, path: str, **extra: Any) -> Recording:
        if (Path(path) / "config.toml").exists():
            return record_ring(Path(path), self.config.seed)
        return read_recording(path, sample_rate=self.config.sample_rate, time_unit=self.config.time_unit, **extra)

    def _seed(self, *labels: object) -> int:
        return derive(self.config.seed, *labels)

    def _picture(self, name: str, figure: Any, caption: str) -> None:
        self.report.pictures.append(Picture(name, figure, caption))

    def _tuned(self, least: int = 2) -> Tuning:
        if self.tuning is None or len(self.tuning.names) < least:
            raise SkippedError(f"it needs the tuning of {least} units")
        return self.tuning

    def _sites(self) -> dict[str, np.ndarray]:
        """Each tuned unit's penetration and depth, where the positions tell several apart."""
        names, known = self._tuned().names, self.recording.positions
        if not all(name in known for name in names):
            return {}
        places = np.array([known[name][:2] for name in names])
        steps = np.floor((places - places.min(0)) / self.config.site_spacing + 0.5).astype(int).T
        return {kind: step for kind, step in zip(("penetration", "depth"), steps, strict=True) if step.any()}

    def _linked(self, field: str) -> np.ndarray:
        """A field of the sound pairs, as a symmetric matrix over the tuned units."""
        tuning, pairs = self._tuned(), self.pairs
        if pairs is None:
            raise SkippedError("it needs synchrony")
        at = np.array([pairs.names.index(name) if name in pairs.names else -1 for name in tuning.names])
        upper = np.pad(getattr(pairs, field) * pairs.sound, (0, 1))[np.ix_(at, at)]
        return upper + upper.T

    def tune(self) -> None:
        self.tuning = tuning = measures.measure_tuning(self.recording, self.config)
        if tuning.flat:
            self.report.notes.append(f"Units with no response to compare, left out of tuning: {', '.join(tuning.flat)}.")
        values = {"sparseness": analysis.sparseness(tuning.rates)}
        if len(tuning.reliability):
            values["reliability"] = tuning.reliability
        self.report.metrics |= {f"median_{name}": float(value.median()) for name, value in values.items()}
        self._picture("tuning", figures.histograms("Tuning", values, "units"), "Reliability compares even with odd repeats (fig. 2).")
        matrix = {"": analysis.tuning_correlation(tuning.scores)}
        figure = plot.matrices(matrix, "Tuning correlation", "unit, in order", "unit, in order", "r", vmin=-1, vmax=1, cmap="RdBu_r")
        self._picture("tuning_matrix", figure, "Fig. 4D.")

    def synchronise(self) -> None:
        config, resting = self.config, self.resting
        self.pairs = pairs = measures.test_pairs(resting, config)
        tested, significant = int(pairs.tested.sum()), int(pairs.significant.sum())
        counts = {"pairs_tested": tested, "pairs_significant": significant, "pairs_by_chance": pairs.level * tested}
        self.report.metrics |= {**counts, "pairs_suspect": int((pairs.tested & ~pairs.sound).sum())}
        self.findings.append(
            f"{significant:,} of {tested:,} pairs fire together more than jitter explains; chance would give at most {pairs.level * tested:.1f}."
        )
        if few := len(resting.trains) - len(pairs.names):
            self.report.notes.append(f"Units with fewer than {config.min_spikes:,} spikes, not tested for synchrony: {few}.")
        if suspect := int((pairs.significant & ~pairs.sound).sum()):
            self.report.notes.append(
                f"{suspect} of the significant pairs share a channel or look like one unit seen twice. pairs.csv marks "
                "such pairs, and they are kept out of the comparisons with tuning."
            )
        if resting.trials is not None:
            self.report.notes.append("Synchrony was measured under stimuli, with jitter that keeps each PSTH. The paper used spontaneous activity (see --spontaneous).")
        rank = np.where(pairs.tested, pairs.strength + 10 * pairs.significant + 5 * pairs.sound, -np.inf)
        trains = {pairs.names[i]: resting.trains[pairs.names[i]] for i in np.unravel_index(rank.argmax(), rank.shape)}
        options = {"surrogates": config.surrogates, "window": config.jitter_window, "smoothing": config.smoothing}
        best = analysis.synchrony_test(trains, trials=resting.trials, max_lag=50, generator=self._seed("example"), **options)  # type: ignore[arg-type]
        figure = figures.pair_correlogram(trains, best.lags, best.raw[0], best.predictor[0], best.ceiling[0])
        self._picture("pair", figure, "The test looks within ±5.5 ms, in each half of the recording (fig. 3).")
        matrix = {"": np.where(pairs.tested | pairs.tested.T, pairs.strength + pairs.strength.T, np.nan)}
        figure = plot.matrices(matrix, "Synchrony strength", "tested unit, in order", "tested unit, in order", "coincidences / √(N₁N₂)")
        self._picture("synchrony_matrix", figure, "White was not tested (fig. 4E).")
        if np.isfinite(pairs.distance[pairs.sound]).any() and self.tuning is None:
            columns = (m[pairs.sound] for m in (pairs.strength, pairs.significant, pairs.distance))
            self._picture("distance", figures.tuning_against_synchrony(None, *columns), "Pairs with a strength above 0.")

    def relate(self) -> None:
        strength, significant, names = self._linked("strength"), self._linked("significant"), self._tuned().names
        similar = analysis.tuning_correlation(self._tuned().scores).numpy()
        apart = {name: measures.distances(self.recording, names, axes) for name, axes in (("diagonal", slice(None)), ("horizontal", slice(0, None, 2)), ("vertical", slice(1, 2)))}
        apart = {name: d for name, d in apart.items() if np.nan_to_num(d).any()}
        apart = dict(list(apart.items())[: 1 if len(apart) < 3 else 3])
        distance, upper = apart.get("diagonal"), np.triu(strength > 0, 1)
        if upper.any():
            columns = (None if m is None else m[upper] for m in (similar, strength, significant, distance))
            self._picture("pairs", figures.tuning_against_synchrony(*columns), "Pairs with a strength above 0 (fig. 4A–C).")
        scopes: dict[str, tuple[str, Any, Any]] = {"tuning_link": ("Over all pairs, synchrony", strength, None)}
        if distance is not None:
            strength, distance = strength * np.isfinite(distance), np.nan_to_num(distance)
            scopes["tuning_link_beyond_distance"] = ("Among pairs equally far apart, it", strength, distance)
        else:
            self.report.notes.append("Skipped distance: no two units have different positions (see --positions).")
        # Units that fire at the same times have more chance coincidences, and so a higher peak of noise.
        chance = self._linked("chance")
        ratio = strength / np.where(chance > 0, chance, np.inf)
        scopes["tuning_link_beyond_chance"] = ("Taken also relative to each pair's chance level, it", ratio, distance)
        for name, (scope, values, control) in scopes.items():
            link = analysis.tuning_synchrony_link(values, similar, control, generator=self._seed("link"))
            self.report.metrics |= {name: link.r, f"{name}_limits": [link.low, link.high]}
            answer = "rises" if link.low > 0 else "falls" if link.high < 0 else "does not clearly change"
            limits = f"r = {link.r:.2f}, 95% limits {link.low:.2f} to {link.high:.2f}"
            self.findings.append(f"{scope} {answer} with tuning correlation ({limits}).")
        for title, chosen in (("all pairs", strength), ("significant pairs", strength * significant)):
            self._attempt(f"the model of {title}", lambda title=title, chosen=chosen: self._model(title, chosen, similar, apart))  # type: ignore[misc]

    def _model(self, title: str, strength: np.ndarray, similar: np.ndarray, apart: dict[str, np.ndarray]) -> None:
        models: dict[str, analysis.SynchronyModel] = {}
        for kind, distance in [(kind, np.nan_to_num(d)) for kind, d in apart.items()] or [("", None)]:
            fits = analysis.fit_synchrony_model(strength, similar, distance, generator=self._seed("model"))
            names = {"tuning": "tuning", "distance": f"{kind} distance", "both": f"tuning and {kind} distance"}
            models |= {names[name]: fit for name, fit in fits.items() if names[name] not in models}
        rows = [[name, fit.coefficients.get("tuning"), fit.coefficients.get("distance"), 100 * fit.explained] for name, fit in models.items()]
        header = ["factors", "β, tuning", "β, distance (per mm)", "variance explained (%)"]
        caption = "Eq. 1, fitted on half of the cells and judged on the others. Below 0, a model predicts nothing."
        self.report.tables.append(Table(f"Log strength of {title}", header, rows, caption))
        self.report.metrics[f"model_of_{title.replace(' ', '_')}"] = {name: fit._asdict() for name, fit in models.items()}

    def _labels(self, k: int | None, stimuli: slice = slice(None)) -> torch.Tensor:
        scores = analysis.z_scores(self._tuned().scores[:, stimuli])
        return analysis.cluster_tuning(scores, k, max_k=_MAX_K, generator=self._seed("clusters")).labels

    def _sizes(self) -> list[int]:
        return list(range(2, min(_MAX_K, len(self._tuned(4).names) // 2) + 1))

    def _shuffles(self, test: Callable[[int, Any], analysis.ShuffleTest], name: str) -> dict[str, list[float]]:
        """A measure for each k, and the 95% limit of each kind of shuffle."""
        series = {}
        for scope, groups in {"all units": None, **{f"a {kind}": g for kind, g in self._sites().items()}}.items():
            results = [test(k, groups) for k in self._sizes()]
            series |= {name: [r.value for r in results], f"95% of shuffles within {scope}": [r.limit for r in results]}
            self.report.metrics.setdefault(name.replace(" ", "_"), {})[scope] = {k: r._asdict() for k, r in zip(self._sizes(), results, strict=True)}
        return series

    def cluster(self) -> None:
        tuning, halves = self._tuned(4), (slice(0, None, 2), slice(1, None, 2))
        bic = analysis.cluster_tuning(tuning.scores, max_k=_MAX_K, generator=self._seed("clusters")).bic
        self.report.metrics["clusters"] = best = min(bic, key=bic.__getitem__)
        charts = [Chart(list(bic), {"BIC": list(bic.values())}, "clusters k", "BIC", "The lowest is chosen")]
        maps = {"all stimuli": self._labels(best)}
        if len(tuning.stimuli) >= 6:
            sets = {k: [self._labels(k, half) for half in halves] for k in {*self._sizes(), best}}
            series = self._shuffles(lambda k, groups: analysis.cluster_consistency(*sets[k], groups=groups, generator=self._seed("shuffle")), "cluster consistency")
            charts.append(Chart(self._sizes(), series, "clusters k", "units that keep their label (J)", "Two sets of stimuli"))
            maps |= dict(zip(("first set", "second set"), sets[best], strict=True))
        else:
            self.report.notes.append("Skipped cluster consistency: it needs 6 stimuli.")
        self._picture("clusters", curves("k-means on tuning", charts), "The two sets take the stimuli in turn, sorted by name (fig. 5C).")
        if self._sites():
            links = np.argwhere(np.triu(self._linked("significant"))) if self.pairs else ()
            figure = figures.cluster_maps(maps, [self.recording.positions[name] for name in tuning.names], links)
            self._picture("cluster_maps", figure, "Marks are not matched between panels. Lines join up to 300 synchronous pairs (figs. 5A and 6A).")

    def match(self) -> None:
        tested, significant = self._linked("tested"), self._linked("significant")
        together, others = np.argwhere(np.triu(significant)), np.argwhere(np.triu(tested & ~significant))
        if not len(together):
            raise SkippedError("no sound pair of tuned units is synchronous")
        labels = {k: self._labels(k) for k in self._sizes()}
        series = self._shuffles(lambda k, groups: analysis.match_probability(labels[k], together, groups=groups, generator=self._seed("match")), "match probability")
        if len(others):
            series["pairs that are not synchronous"] = [analysis.match_probability(labels[k], others, shuffles=1, generator=0).value for k in labels]
        chart = Chart(self._sizes(), series, "clusters k", "share of pairs in one cluster")
        self._picture("match", curves("Do synchronous pairs share a cluster?", [chart]), f"Over {len(together):,} synchronous pairs (fig. 6).")

    def read_out(self) -> None:
        tuning, trials = self._tuned(), self.recording.trials
        if trials is None or trials.category is None:
            raise SkippedError("the trials have no category column")
        of = dict(zip(trials.stimulus, trials.category, strict=True))
        categories, sizes = [of[name] for name in tuning.stimuli], list(range(1, min(_MAX_K, len(tuning.names)) + 1))

        def run(method: str, k: int, groups: Any = None) -> analysis.Readout:
            return analysis.category_readout(tuning.scores, categories, method, k, groups=groups, generator=self._seed("read-out"))

        every, rng = run("all", 1), np.random.default_rng(self._seed("labels"))
        kinds = {name: (name, None) for name in ("kmeans", "random", "choristers", "correlated", "soloists")}
        kinds |= {kind: ("groups", groups) for kind, groups in self._sites().items()}
        accuracy = {name: [100 * float(run(method, k, groups).accuracy.mean()) for k in sizes] for name, (method, groups) in progress(kinds.items(), desc="read-out")}
        shuffled = np.mean([analysis.category_readout(tuning.scores, rng.permutation(categories), "all", runs=1, generator=i).accuracy for i in range(100)])
        levels = {"all units": 100 * float(every.accuracy.mean()), "shuffled labels": 100 * float(shuffled)}
        flat = {name: [value] * len(sizes) for name, value in levels.items()}
        single = ("choristers", "correlated", "soloists")
        charts = [
            Chart(sizes, {name: y for name, y in accuracy.items() if (name in single) == alone} | flat, across, "unseen stimuli correct (%)", title)
            for alone, across, title in ((False, "groups k", "Averages of groups"), (True, "units k", "Single units"))
        ]
        names = sorted(set(categories))
        self._picture("readout", curves("Reading out the category", charts), f"The mean of 20 runs. Chance is {100 / len(names):.1f}% (fig. 7A and C).")
        self._picture("confusion", figures.confusion_matrix(run("kmeans", sizes[-1]).confusion, names, f"Read-out from {sizes[-1]} clusters"), "Fig. 7B.")
        by_k = {name: [value / 100 for value in values] for name, values in accuracy.items()}
        self.report.metrics |= {"readout_accuracy": levels["all units"] / 100, "readout_shuffled": float(shuffled), "readout_by_k": by_k}

    def _table(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*_COLUMNS, "distance_mm", "tuning_correlation"])
        if pairs := self.pairs:
            at = {name: i for i, name in enumerate(self.tuning.names)} if self.tuning else {}
            similar = analysis.tuning_correlation(self.tuning.scores).numpy() if self.tuning else np.zeros(0)
            for i, j in np.argwhere(pairs.tested):
                a, b = pairs.names[i], pairs.names[j]
                numbers = [len(self.resting.trains[a]), len(self.resting.trains[b])]
                numbers += [m[i, j] for m in (pairs.significant, pairs.strength, pairs.chance, pairs.duplicate, pairs.same_channel, pairs.distance)]
                numbers.append(similar[at[a], at[b]] if a in at and b in at else np.nan)
                writer.writerow([_as_text(a), _as_text(b), *("" if np.isnan(x) else f"{float(x):.8g}" for x in numbers)])
        return text.getvalue()

    def _attempt(self, name: str, part: Callable[[], None], excuses: tuple[type[Exception], ...] = (SkippedError, check.InputError)) -> None:
        try:
            part()
        except excuses as error:
            reason = str(error) if isinstance(error, SkippedError) else str(error).partition(": ")[2].rstrip(".")
            self.report.notes.append(f"Skipped {name}: {reason}.")
            self.report.metrics.setdefault("skipped", {})[name] = reason

    def run(self) -> Report:
        # An InputError in these two comes from the settings, and is the user's to mend. Later, it means too little data.
        self._attempt("tuning", self.tune, (SkippedError,))
        self._attempt("synchrony", self.synchronise, (SkippedError,))
        self._attempt("tuning against synchrony", self.relate)
        self._attempt("clustering", self.cluster)
        self._attempt("clusters against synchrony", self.match)
        self._attempt("the category read-out", self.read_out)
        self.report.verdict = " ".join(self.findings) or "No pair could be tested for synchrony."
        self.report.files["pairs.csv"] = self._table()
        return self.report


def analyze(kind: type[Analysis], config: AnalyzeConfig, folder: RunFolder) -> Report:
    folder.check()
    folder.check_resumable(config, ())
    report = kind(config).run()
    folder.begin(config)
    write_report(folder.path, report, config_text(config, folder.name))
    return report
