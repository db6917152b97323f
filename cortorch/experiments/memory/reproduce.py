from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from cortorch._compat.configs import MEMORY_DEFAULTS
from cortorch.data.faces import FolderLayout
from cortorch.experiments.glossary import JITSEV
from cortorch.experiments.memory import pictures
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.faces import by_view, load_faces
from cortorch.experiments.memory.paper_protocol import protocol_errors
from cortorch.experiments.memory.paper_tables import FEED_FORWARD, RECURRENT, learning_speed, two_protocols
from cortorch.experiments.memory.train import MemoryExperiment
from cortorch.experiments.report import Report, Table, spread
from cortorch.experiments.reproduction import ReproduceConfig, Reproduction, Results, over_seeds

#: The settings in which the default departs from the paper, at the paper's values.
DEPARTURES: dict[str, dict[str, Any]] = {
    "6 landmarks": {"points": 6},
    "20 parts": {"parts": 20},
    "raw jets": {"code": "raw"},
    "random order": {"order": "random"},
    "no imagined turns": {"imagine": False},
    "no sleep": {"sleep": 0},
    "sleep that lowers the thresholds": {"keep_level": False},
}
PAPER = {name: value for settings in DEPARTURES.values() for name, value in settings.items()}
PAPER |= {"integrator": "fast", "window": 2000}
_PAPER_CYCLES = 60_000
#: What a run of format 1 compared: that format's default, the paper, and the default with each departure undone.
_FORMAT_1: dict[str, dict[str, Any]] = {
    "6 landmarks": {"points": 6},
    "raw jets": {"code": "raw"},
    "no jitter": {"jitter": 0.0},
    "random order": {"order": "random"},
    "the paper's threshold rate": {"threshold_rate": 1e-4},
    "bottom-up strength 1": {"bottom_up_strength": 1.0},
    "lateral and top-down strength 1": {"lateral_strength": 1.0, "top_down_strength": 1.0},
}
_MEASURES = ("learning_error", "unseen_error", "paper_protocol_error", "nearest_neighbour_error", "half_hidden_error")
_TABLE_1 = [  # the paper's errors in %, on the AR faces
    ["recurrent", "0.10", "6.06", "4.02", "1.64", "13.41", "8.74"],
    ["feed-forward", "0.07", "5.72", "3.75", "1.75", "18.42", "13.68"],
]


@dataclass(frozen=True)
class MemoryReproduceConfig(ReproduceConfig):
    seeds: int = 3
    """How many seeds to run each setting with, counting up from --seed."""
    data: str = ""
    """A folder of photos, or olivetti. Without it, the faces are generated."""
    layout: FolderLayout = "by-person"
    """A folder for each person, or a folder for each view."""
    landmarks: str = ""
    """A CSV of landmarks."""
    people: int = 0
    """Take the first so many people. 0 takes all, or 40 generated ones."""
    skip: int = 0
    """Pass over so many people first."""
    cycles: int = 0
    """Cycles for every setting. 0 takes the default's own, and 60,000 for the closest reading of the paper."""
    departures: bool = False
    """Also undo each departure from the paper, one at a time."""
    defaults: Literal["current", "format-1"] = "current"
    """format-1 compares the paper with the default of that config format: weak couplings, jitter and no sleep."""

    paths = ("data", "landmarks")


class MemoryReproduction(Reproduction):
    """Figs. 2 and 4-12 of Jitsev and von der Malsburg (2009), and recurrent beside feed-forward as in its table 1."""

    Config = MemoryReproduceConfig
    trains = MemoryExperiment

    def __init__(self, config: MemoryReproduceConfig, device: torch.device, found: Tensor | None = None) -> None:
        super().__init__(config, device)
        self.faces = load_faces(self.configure(MemoryConfig, 0), found)
        self.prepared = {"landmarks": self.faces.found}

    @classmethod
    def open(cls, config: MemoryReproduceConfig, device: torch.device, prepared: dict[str, Tensor]) -> Reproduction:
        return cls(config, device, prepared.get("landmarks"))

    def settings(self) -> Mapping[str, Any]:
        paper = {**PAPER, "cycles": self.config.cycles or _PAPER_CYCLES}
        base: dict[str, Any] = {}
        departures = DEPARTURES
        if self.config.defaults == "format-1":
            base, departures = dict(MEMORY_DEFAULTS), _FORMAT_1
        return {
            "recurrent": base,
            "feed-forward": {**base, "recurrent": False},
            RECURRENT: paper,
            FEED_FORWARD: {**paper, "recurrent": False},
            **{f"recurrent with {name}": base | own for name, own in departures.items() if self.config.departures},
        }

    def job(self, setting: Any, seed: int) -> Mapping[str, Tensor | float]:
        experiment = MemoryExperiment(self.configure(MemoryConfig, seed, **setting), self.device, self.faces)
        experiment.run()
        result, model = dict(experiment.measure()), experiment.model
        inputs, rounds = model.encode(experiment.jets), experiment.seed("the paper's protocol")
        result["wrong_by_protocol"] = wrong = protocol_errors(model.memory, model.persons(), inputs, self.faces, rounds)
        if not experiment.trained.all():
            result["paper_protocol_error"] = float(wrong[~experiment.trained].mean())
        return result

    def _by_view(self, results: Results, measure: str, how: str, caption: str) -> Table:
        trained = self.faces.trained(1)
        views = {name: by_view(self.faces, trained, over_seeds(runs, measure).T) for name, runs in results.items()}
        rows = [[name, *(spread(100 * w.double().mean(0), 1) for w in found.values())] for name, found in views.items()]
        return Table(f"Error by view (%), {how}", ["", *views["recurrent"]], rows, caption)

    def report(self, results: Results) -> Report:
        jobs = [result for runs in results.values() for result in runs]
        for result in jobs:
            result.setdefault("cycles_per_step", torch.tensor(250))  # as in every job that the first release wrote
        measures = [name for name in _MEASURES if all(name in result for result in jobs)]
        caption = f"Mean ± standard deviation over {self.config.seeds} seeds, on {len(self.faces.people)} people."
        notes, findings = list(self.faces.notes), [learning_speed(results)]
        views = [self._by_view(results, "wrong", "with everything frozen", caption)]
        if "paper_protocol_error" in measures:
            findings.insert(0, two_protocols(results))
            views.append(self._by_view(results, "wrong_by_protocol", "by the paper's protocol", caption))
        elif "unseen_error" in measures:
            notes.append("An earlier release ran some of these jobs. Run anew to score by the paper's protocol too.")
        overall = [
            [
                name,
                *(spread(100 * over_seeds(runs, m), 1) for m in measures),
                spread(over_seeds(runs, "winner_activity"), 2),
            ]
            for name, runs in results.items()
        ]
        paper_views = ["", "original", "smiling", "sad", "duplicate", "duplicate, smiling", "duplicate, sad"]
        tables = [
            Table("Errors (%)", ["", *(m.replace("_", " ") for m in measures), "winner activity"], overall, caption),
            *(finding.table for finding in findings),
            *views,
            Table(
                "The paper's table 1 (%)",
                paper_views,
                _TABLE_1,
                "On the AR faces, which may not be passed on. Its winners reach 0.4–0.6.",
            ),
        ]
        means = {name: {m: float(over_seeds(runs, m).mean()) for m in measures} for name, runs in results.items()}
        judged = "unseen_error" if "unseen_error" in measures else "learning_error"
        verdict = (
            f"The {judged.replace('_', ' ')}{', with everything frozen,' * (judged == 'unseen_error')} is "
            + ", ".join(f"{means[name][judged]:.1%} ({name})" for name in list(means)[:4])
            + ". "
            + " ".join(finding.sentence for finding in findings)
        )
        first = results[RECURRENT][0]
        drawn = [
            pictures.rhythm_picture(),
            pictures.error_picture({name: results[name] for name in list(results)[:4]}),
            *pictures.development(first),
            *pictures.cycles(first),
        ]
        notes.append("The figures after the learning error show the closest reading, recurrent, with the first seed.")
        return Report(
            "Visual memory: Jitsev and von der Malsburg (2009) reproduced",
            verdict,
            {**means["recurrent"], "settings": means, **findings[-1].metrics},
            tables,
            drawn,
            notes,
            paper=JITSEV,
        )
