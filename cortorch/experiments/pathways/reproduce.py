from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from cortorch import analysis
from cortorch.experiments.glossary import SMYRNAKIS
from cortorch.experiments.pathways.train import count_under
from cortorch.experiments.report import Picture, Report, Table, spread
from cortorch.experiments.reproduction import ReproduceConfig, Reproduction, Results, over_seeds
from cortorch.functional.pathways import last_true, z_score
from cortorch.models import PathwayAssembly
from cortorch.plot.charts import Chart, curves

SIZE, ERROR = 1000, 0.01
TABLE_2 = [  # the paper's overlaps of five interneurons' pathways in mouse V1
    [1972, 642, 267, 468, 178],
    [642, 2014, 657, 756, 365],
    [267, 657, 1653, 1359, 506],
    [468, 756, 1359, 2274, 714],
    [178, 365, 506, 714, 1188],
]
_FIG_1 = [(p, 0.0) for p in (0.02, 0.06, 0.1, 0.3, 0.5, 0.9)]
_RESOLUTIONS = (0.1, 0.2, 0.3)
_FIG_2 = [(p, round(p - dp, 2)) for dp in _RESOLUTIONS for p in (0.35, 0.5, 0.7, 0.95)]
_PACKINGS = [("dense2d", m) for m in (100, 300, 500, 700, 900)] + [("dense3d", m) for m in (100, 300, 500, 700)]
_PACKED_NEURONS = 60_000
_CASES = [(268, 0.5, 0.4), (448, 0.2, 0.1), (635, 0.95, 0.85), (501, 0.06, 0.0), (858, 0.5, 0.0)]


@dataclass(frozen=True)
class PathwaysReproduceConfig(ReproduceConfig):
    seeds: int = 3
    """How many seeds to run each simulation with, counting up from --seed."""
    test_trials: int = 20000
    """Trials behind each simulated rate."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(200, "test_trials")


class PathwaysReproduction(Reproduction):
    """Figs. 1-4 of Smyrnakis, Papadopouli, Pallagina and Smirnakis, with simulated points on the curves."""

    Config = PathwaysReproduceConfig

    def settings(self) -> Mapping[str, Any]:
        return {"overlap": self._overlaps, "packing": self._packings, "rates": self._rates, "mice": self._mice}

    def job(self, setting: Any, seed: int) -> Mapping[str, Tensor | float]:
        return {"values": torch.tensor(setting(seed), dtype=torch.float64)}

    def _pair(self, size: int, overlap: int, p: float, p0: float, seed: int) -> tuple[Tensor, Tensor, float]:
        """One unit's counts under its own signal and under its neighbour's, and its threshold."""
        options: dict[str, Any] = {"backend": self.config.backend, "generator": seed, "device": self.device}
        pair = PathwayAssembly(2 * size - overlap, 2, size, p=p, p0=p0, overlap=overlap, **options).eval()
        unit = torch.zeros(self.config.test_trials, dtype=torch.long)
        return count_under(pair, unit, unit), count_under(pair, unit + 1, unit), float(pair.readout.threshold[0])

    def _overlaps(self, seed: int) -> list[int]:
        def apart(p: float, p0: float, overlap: int) -> bool:
            own, other, _ = self._pair(SIZE, overlap, p, p0, seed)
            allowed = int(ERROR * len(own))
            return bool(own.sort().values[allowed] > other.sort(descending=True).values[allowed])

        return [last_true(functools.partial(apart, *case), SIZE - 1) for case in _FIG_1 + _FIG_2]

    def _packings(self, seed: int) -> list[list[float]]:
        """For each built layout: the mean overlap of neighbours, and the pathways for each neuron."""
        rows = []
        for layout, overlap in _PACKINGS:
            options: dict[str, Any] = {"layout": layout, "overlap": overlap, "generator": seed}
            members = PathwayAssembly(_PACKED_NEURONS, None, SIZE, **options).population.members
            # The pathways come from the middle outwards, so the first 400 hold all neighbours of the first 40.
            nearest = analysis.pathway_overlaps(members[:400])[:40].topk(7 if layout == "dense2d" else 13).values[:, 1:]
            rows.append([float(nearest.double().mean()), len(members) / _PACKED_NEURONS])
        return rows

    def _rates(self, seed: int) -> list[list[int]]:
        counts = (self._pair(SIZE, *case, 1000 * seed + i) for i, case in enumerate(_CASES))
        return [[int((own <= threshold).sum()), int((other > threshold).sum())] for own, other, threshold in counts]

    def _mice(self, seed: int) -> list[float]:
        scores = []
        for i, j in itertools.combinations(range(len(TABLE_2)), 2):
            own, other, _ = self._pair((TABLE_2[i][i] + TABLE_2[j][j]) // 2, TABLE_2[i][j], 0.5, 0.4, seed)
            scores.append(float((own - other).double().mean() / (own.double().std() + other.double().std())))
        return scores

    def _figures(self, simulated: Mapping[str, Tensor], scores: Tensor) -> list[Picture]:
        def curve(ps: Any, dp: float | None, exact: bool = False) -> list[float]:
            pairs = [(float(p), 0.0 if dp is None else float(p) - dp) for p in ps]
            return [analysis.max_overlap(SIZE, p, p0, exact=exact) if p0 >= 0 else np.nan for p, p0 in pairs]

        found, ps, ms = simulated["overlap"].mean(0), np.linspace(0.01, 0.99, 99), np.arange(0, 951, 10)
        points = {"simulated": ([p for p, _ in _FIG_1], found[: len(_FIG_1)])}
        series = {"eq. 12": curve(ps, None), "exact tails": curve(ps, None, True)}
        first = Chart(ps, series, "p", "largest overlap (neurons)", "Fig. 1: no spontaneous firing", points=points)
        names, marks = [f"p − p0 = {dp}" for dp in _RESOLUTIONS], found[len(_FIG_1) :].view(len(_RESOLUTIONS), -1)
        series = {name: curve(ps, dp) for name, dp in zip(names, _RESOLUTIONS, strict=True)}
        points = {name: ([p for p, _ in _FIG_2[:4]], row) for name, row in zip(names, marks, strict=True)}
        second = Chart(ps, series, "p", "largest overlap (neurons)", "Fig. 2: eq. 19", points=points)
        built, layouts = simulated["packing"].mean(0), ("dense2d", "dense3d")
        series = {name: [10 ** (analysis.capacity(10**9, SIZE, int(m), name)[0] - 9) for m in ms] for name in layouts}
        marked = {name: tuple(built[[layout == name for layout, _ in _PACKINGS]].T) for name in layouts}
        third = Chart(
            ms, series, "overlap (neurons)", "pathways / neurons", "Fig. 3: dense packing", y_scale="log", points=marked
        )
        pairs = [f"{i + 1},{j + 1}" for i, j in itertools.combinations(range(len(TABLE_2)), 2)]
        limits = {f"limit at {error}": [z_score(error)] * len(pairs) for error in (0.01, 0.05, 0.1)}
        points = {"simulated": (range(len(pairs)), simulated["mice"].mean(0))}  # type: ignore[dict-item]
        fourth = Chart(
            pairs,
            {"eq. 19": scores, **limits},
            "pair of interneurons",
            "separation (spreads)",
            "Fig. 4: mouse V1",
            points=points,
        )
        caption = "Pathways of 1,000 neurons. Squares are simulated; in fig. 3 they are built layouts."
        return [Picture("figures", curves("The paper's figures", [first, second, third, fourth]), caption)]

    def report(self, results: Results) -> Report:
        simulated = {name: over_seeds(runs, "values") for name, runs in results.items()}
        trials, rows = self.config.test_trials * self.config.seeds, []
        for (overlap, p, p0), errors in zip(_CASES, simulated["rates"].sum(0), strict=True):
            for kind, exact, count in zip(
                ("miss", "interference"), analysis.error_rates(SIZE, overlap, p, p0), errors, strict=True
            ):
                low, high = stats.binom.interval(0.999, trials, exact)
                inside = "yes" if low <= count <= high else "no"
                rows.append([f"{kind}, p {p}, p0 {p0}, overlap {overlap}", exact, float(count) / trials, inside])
        header = ["", "exact", "simulated", "within 99.9% limits"]
        packed = [
            [
                layout,
                overlap,
                spread(built[:, 0], 1),
                10 ** analysis.capacity(_PACKED_NEURONS, SIZE, overlap, layout)[0],
                round(float(built[0, 1]) * _PACKED_NEURONS),
            ]
            for (layout, overlap), built in zip(_PACKINGS, simulated["packing"].transpose(0, 1), strict=True)
        ]
        tables = [
            Table("Error rates at the threshold of eq. 18", header, rows, f"{trials:,} trials each."),
            Table(
                "Built layouts",
                ["", "overlap asked", "overlap built", "pathways by formula", "pathways built"],
                packed,
                f"In {_PACKED_NEURONS:,} neurons. A lattice must tile its box, so it holds a few less.",
            ),
        ]
        scores = analysis.interference_scores(TABLE_2)[tuple(torch.triu_indices(5, 5, 1))]
        within, clashes = sum(row[-1] == "yes" for row in rows), int((scores <= z_score(ERROR)).sum())
        metrics = {"rates_within_limits": within, "rates_tested": len(rows), "interfering_pairs": clashes}
        verdict = (
            f"{within} of {len(rows)} simulated error rates lie within the binomial limits of the exact tails. "
            f"{clashes} of the 10 pairs in the paper's table 2 interferes, with a score of {float(scores.min()):.2f}."
        )
        return Report(
            "Stochastic pathways: Smyrnakis and others reproduced",
            verdict,
            metrics,
            tables,
            self._figures(simulated, scores),
            paper=SMYRNAKIS,
        )
