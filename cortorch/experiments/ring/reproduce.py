from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cortorch import plot
from cortorch.experiments.glossary import AKIMITSU
from cortorch.experiments.report import Picture, Report, Table, spread
from cortorch.experiments.reproduction import ReproduceConfig, Reproduction, Results, over_seeds
from cortorch.experiments.ring.train import RingConfig, RingExperiment, pattern_pictures, wiring_pictures
from cortorch.nn import DelaySTDPSynapse
from cortorch.plot.charts import Chart, curves

SECTION_II, NO_INHIBITION, SMOOTH, ROUGH = "section II", "no inhibition", "IV (3, 1)", "IV (1, 3)"
SETTINGS: dict[str, dict[str, Any]] = {
    SECTION_II: {},
    NO_INHIBITION: {"inhibition": False},
    **{
        f"IV ({jitter}, {delays})": {
            "recurrent": True,
            "width": 0.3,
            "jitter": float(jitter),
            "delay_spread": float(delays),
        }
        for jitter, delays in ((3, 1), (1, 3), (1, 1), (3, 3))
    },
}
_COLUMNS = ("weight_delay_correlation", "selectivity", "roughness", "lag1_covariance", "map_error", "mean_rate")


@dataclass(frozen=True)
class RingReproduceConfig(ReproduceConfig):
    seconds: int = 60
    """Simulated time to train each network for."""


def weight_change(arrivals: Tensor, spikes: Tensor, **rule: Any) -> Tensor:
    """The change in w / w_max of separate synapses, given their boolean `arrivals` and `spikes` (steps, synapses)."""
    size = arrivals.shape[1]
    synapse = DelaySTDPSynapse(size, size, indices=torch.arange(size).expand(2, -1), dtype=torch.float64, **rule)
    for pre, post in zip(arrivals, spikes, strict=True):
        synapse(pre[None])
        synapse.learn(post[None])
    return synapse.weight / synapse.w_max - 0.5


def _window_picture() -> Picture:
    gaps, steps = torch.arange(-60, 61), torch.arange(121)[:, None]
    window = weight_change((steps == 60).expand(-1, len(gaps)), steps == 60 + gaps, dt=1.0)
    counts = torch.arange(1, 6)
    burst, spike = (
        (steps % 5 == 0) & (steps < 40) & (steps >= 40 - 5 * counts),
        (steps % 5 == 0) & (steps >= 40) & (steps < 40 + 5 * counts),
    )
    pairings = {name: weight_change(burst, spike, dt=1.0, pairing=name) for name in ("reduced", "symmetric", "all")}
    charts = [
        Chart(gaps, {"window": window}, "spike time − arrival time (ms)", "Δw / w_max", "One pair"),
        Chart(counts, pairings, "n arrivals and then n spikes, 5 ms apart", "Δw / w_max", "Which pairs count"),
    ]
    return Picture(
        "stdp", curves("The STDP rule, measured on the synapse", charts), "Fig. 2. The ring uses reduced pairing."
    )


def criteria(results: Results) -> list[tuple[str, Tensor, float, float]]:
    """Each of the paper's claims as a measure of every seed, with the least and the most that bear it out."""

    def of(setting: str, measure: str) -> Tensor:
        return over_seeds(results[setting], measure)

    ratio = of(ROUGH, "roughness") / of(SMOOTH, "roughness")
    gap = of(SMOOTH, "lag1_covariance") - of(ROUGH, "lag1_covariance")
    return [
        ("II: weight–delay correlation", of(SECTION_II, "weight_delay_correlation"), -math.inf, -0.8),
        ("II: w / w_max, shortest delays", of(SECTION_II, "shortest_quartile_weight"), 0.95, math.inf),
        ("II: w / w_max, longest delays", of(SECTION_II, "longest_quartile_weight"), -math.inf, 0.12),
        ("II: selectivity", of(SECTION_II, "selectivity"), 0.95, math.inf),
        ("II: change in first-spike latency (ms)", of(SECTION_II, "latency_change"), -math.inf, -0.2),
        ("No inhibition: selectivity", of(NO_INHIBITION, "selectivity"), -math.inf, 0.05),
        ("No inhibition: w / w_max, longest delays", of(NO_INHIBITION, "longest_quartile_weight"), 0.9, math.inf),
        ("IV: roughness, (1, 3) over (3, 1)", ratio, 1.4, math.inf),
        ("IV: lag-1 covariance, (3, 1) minus (1, 3)", gap, 0.1, math.inf),
        ("IV: map error (neurons)", torch.cat([of(SMOOTH, "map_error"), of(ROUGH, "map_error")]), -math.inf, 4.0),
    ]


class RingReproduction(Reproduction):
    """Sections II and IV of Akimitsu, Okabe and Hirose, with the content of figs. 2-4 and 6-10."""

    Config = RingReproduceConfig
    trains = RingExperiment

    def settings(self) -> Mapping[str, Any]:
        return SETTINGS

    def job(self, setting: Any, seed: int) -> Mapping[str, Tensor | float]:
        experiment = RingExperiment(self.configure(RingConfig, seed, **setting), self.device)
        experiment.run()
        return experiment.measure()

    def report(self, results: Results) -> Report:
        rows = [
            [
                name,
                f"≤ {high:g}" if high < math.inf else f"≥ {low:g}",
                spread(values),
                f"{float(values.min()):.3f} to {float(values.max()):.3f}",
                "yes" if bool(((values >= low) & (values <= high)).all()) else "no",
            ]
            for name, values, low, high in criteria(results)
        ]
        met = sum(row[-1] == "yes" for row in rows)
        caption = (
            f"Mean ± standard deviation over {self.config.seeds} seeds. Section IV is named by (σ_st, σ_cd) in ms."
        )
        measures = [[name, *(spread(over_seeds(runs, m)) for m in _COLUMNS)] for name, runs in results.items()]
        tables = [
            Table(
                "The paper's claims",
                ["", "criterion", "ours", "range", "every seed"],
                rows,
                "The paper gives no numbers, so the criteria are ours.",
            ),
            Table("Every setting", ["", *(m.replace("_", " ") for m in _COLUMNS)], measures, caption),
        ]
        first = {name: runs[0] for name, runs in results.items()}
        section_iv = {name: first[name] for name in (SMOOTH, ROUGH)}
        probe = plot.raster({"the first three of ten patterns": first[ROUGH]["probe_input"]}, "The probe")
        pictures = [
            _window_picture(),
            *wiring_pictures({name: first[name] for name in (SECTION_II, NO_INHIBITION)}),
            *wiring_pictures(section_iv, "section_iv_"),
            Picture("probe", probe, "Each pattern comes 40 times (fig. 6b)."),
            *pattern_pictures(section_iv),
        ]
        means = {name: {m: float(over_seeds(runs, m).mean()) for m in _COLUMNS} for name, runs in results.items()}
        metrics = {**means[SECTION_II], "criteria_met": met, "criteria": len(rows), "settings": means}
        notes = [
            "Roughness follows the spread of the delays, not the synchrony of the input: compare (1, 1) with (3, 3).",
            "The map is there before learning, so a small map error is no test of STDP.",
        ]
        verdict = f"{met} of {len(rows)} criteria hold in every one of {self.config.seeds} seeds."
        return Report(
            "Delay-STDP ring: Akimitsu, Okabe and Hirose reproduced",
            verdict,
            metrics,
            tables,
            pictures,
            notes,
            paper=AKIMITSU,
        )
