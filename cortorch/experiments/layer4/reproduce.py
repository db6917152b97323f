from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch.experiments.glossary import GONG
from cortorch.experiments.layer4 import orientation
from cortorch.experiments.layer4.config import Layer4Config
from cortorch.experiments.layer4.train import (
    MEASURES,
    Layer4Experiment,
    development_pictures,
    state_pictures,
)
from cortorch.experiments.report import Picture, Report, Table, spread
from cortorch.experiments.reproduction import ReproduceConfig, Reproduction, Results, over_seeds
from cortorch.plot.charts import Chart, curves


class Sweep(NamedTuple):
    table: str
    symbol: str
    field: str
    values: list[float]
    correlation: list[float]
    omnipotency: list[float]

    def name(self, value: float) -> str:
        return "optimum" if value == getattr(Layer4Config, self.field) else f"{self.symbol} {value:g}"


# The thesis's values.
SWEEPS = [
    Sweep(
        "Table 3.2: fixed inhibition",
        "C_pi",
        "fixed_strength",
        [2.5 * i for i in range(13)],
        [0.094, 0.083, 0.065, 0.052, 0.045, 0.043, 0.039, 0.038, 0.037, 0.038, 0.035, 0.037, 0.035],
        [0.016, 0.126, 0.323, 0.424, 0.467, 0.496, 0.497, 0.505, 0.496, 0.500, 0.506, 0.502, 0.500],
    ),
    Sweep(
        "Table 3.3: anti-Hebbian inhibition",
        "C_di",
        "plastic_strength",
        [2.0 * i for i in range(11)],
        [0.207, 0.056, 0.046, 0.043, 0.041, 0.039, 0.038, 0.038, 0.037, 0.037, 0.035],
        [0.108, 0.406, 0.447, 0.462, 0.494, 0.497, 0.500, 0.501, 0.507, 0.510, 0.507],
    ),
    Sweep(
        "Table 3.4: longitudinal conductance",
        "G_L",
        "coupling",
        [2.0**i for i in range(1, 12)],
        [0.039, 0.044, 0.049, 0.057, 0.062, 0.065, 0.068, 0.069, 0.070, 0.070, 0.070],
        [0.497, 0.462, 0.423, 0.368, 0.299, 0.271, 0.245, 0.234, 0.229, 0.226, 0.225],
    ),
]
_OLDER = {"excitation_strength": 0.05, "fixed_strength": 2.0, "plastic_strength": 0.0}
STAGES: dict[str, tuple[dict[str, Any], tuple[float | None, ...]]] = {  # settings, and the thesis's MEASURES
    "1994 model, 10 updates": ({**_OLDER, "updates": 10}, (0.030, 0.324, 1.628)),
    "1994 model": (_OLDER, (0.055, 0.200, 4.269)),
    "optimum": ({}, (0.497, 0.039, 5.120)),
}
_ORIENTED = ("optimum", "1994 model")  # the stages whose orientation tuning the thesis compares
ABLATIONS: dict[str, tuple[dict[str, Any], tuple[float | None, ...]]] = {
    "fixed inhibition at radius 2": ({"fixed_radius": 2.0}, (0.140, None, None)),
    "anti-Hebbian on proximal": ({"plastic_site": "proximal"}, (0.139, None, None)),
}


@dataclass(frozen=True)
class Layer4ReproduceConfig(ReproduceConfig):
    updates: int = 200
    """Updates of the weights in each run."""
    test_functions: int = 1000
    """Hidden functions that omnipotency is averaged over."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(1, "updates", "test_functions")


class Layer4Reproduction(Reproduction):
    """Tables 3.1-3.4 and the two ablations of Gong (2008), beside ours, with the thesis's figures."""

    Config = Layer4ReproduceConfig
    trains = Layer4Experiment

    def settings(self) -> Mapping[str, Any]:
        named = {name: settings for name, (settings, _) in (STAGES | ABLATIONS).items()}
        return {sweep.name(value): {sweep.field: value} for sweep in SWEEPS for value in sweep.values} | named

    def job(self, setting: Any, seed: int) -> Mapping[str, Tensor | float]:
        experiment = Layer4Experiment(self.configure(Layer4Config, seed, **setting), self.device)
        experiment.run()
        oriented = setting in [STAGES[name][0] for name in _ORIENTED]
        return experiment.measure() | (orientation.tuning_curves(experiment) if oriented else {})

    def report(self, results: Results) -> Report:
        caption = f"Ours is the mean ± standard deviation over {self.config.seeds} seeds."
        header = [f"{name}: {who}" for name in ("omnipotency", "aveC", "aveD") for who in ("thesis", "ours")]

        def cells(name: str, thesis: tuple[float | None, ...]) -> list[str | None]:
            pairs = [(v, spread(over_seeds(results[name], m))) for v, m in zip(thesis, MEASURES, strict=False)]
            return [cell for value, ours in pairs for cell in (None if value is None else f"{value:.3f}", ours)]

        def table(title: str, rows: Mapping[str, tuple[Any, tuple[float | None, ...]]]) -> Table:
            return Table(title, ["", *header], [[name, *cells(name, row[1])] for name, row in rows.items()], caption)

        tables, charts, gaps = [table("Table 3.1: stages of the model", STAGES)], [], dict[str, float]()
        for sweep in SWEEPS:
            names = [sweep.name(value) for value in sweep.values]
            rows = list(zip(sweep.values, names, sweep.omnipotency, sweep.correlation, strict=True))
            body = [[f"{value:g}", *cells(name, (omni, r2))] for value, name, omni, r2 in rows]
            tables.append(Table(sweep.table, [sweep.symbol, *header[:4]], body, caption))
            gaps |= {name: float(over_seeds(results[name], "omnipotency").mean()) - omni for _, name, omni, _ in rows}
            for measure, thesis in zip(MEASURES, (sweep.omnipotency, sweep.correlation), strict=False):
                ours = torch.stack([over_seeds(results[name], measure) for name in names], 1)
                scale = "log" if sweep.field == "coupling" else "linear"
                series = {"ours": ours, "thesis": thesis}
                charts.append(Chart(sweep.values, series, sweep.symbol, measure.replace("_", " "), x_scale=scale))
        tables.append(table("Ablations", ABLATIONS))

        means = {name: {m: float(over_seeds(runs, m).mean()) for m in MEASURES} for name, runs in results.items()}
        worst = max(gaps, key=lambda name: abs(gaps[name]))
        metrics = {**means["optimum"], "largest_omnipotency_gap": abs(gaps[worst]), "settings": means}
        verdict = (
            f"At the optimum, omnipotency is {spread(over_seeds(results['optimum'], 'omnipotency'))} against the "
            f"thesis's 0.497. {sum(abs(gap) <= 0.05 for gap in gaps.values())} of the {len(gaps)} settings of tables "
            f"3.2–3.4 are within 0.05 of it; the largest gap is {gaps[worst]:+.3f}, at {worst}."
        )
        pictures = [
            Picture("sweeps", curves("The three sweeps", charts), f"Figs. 3.11–3.18. {caption}"),
            *development_pictures(results["optimum"][0]),
            *state_pictures({name: results[name][0] for name in STAGES}),
            *state_pictures({name: results[name][0] for name in ABLATIONS}, "ablation_"),
        ]
        report = Report("Layer 4: Gong (2008) reproduced", verdict, metrics, tables, pictures, paper=GONG)
        _add_orientation(report, {name: results[name] for name in _ORIENTED}, caption)
        return report


def _add_orientation(report: Report, results: Results, caption: str) -> None:
    if not all("tuning by program" in result for runs in results.values() for result in runs):
        report.notes.append("An earlier release ran some of these jobs. Run anew for the table of orientation tuning.")
        return
    table, means = orientation.side_by_side(results, caption)
    text, program = (means["optimum"][method]["selectivity"] for method in ("text", "program"))
    report.verdict += (
        f" Orientation selectivity is {text:.2f} by the text's method, and {program:.2f} by the program's."
    )
    report.metrics["orientation"] = means
    report.tables.append(table)
    report.pictures.insert(3, orientation.picture(results["optimum"][0]))
