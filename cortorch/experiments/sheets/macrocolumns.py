"""``cortorch train sheet``."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from cortorch import analysis, distributed, plot
from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch._util.random import as_generator
from cortorch.data import Skin
from cortorch.engine import work
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.glossary import GONG
from cortorch.experiments.layer4.config import Layer4Config
from cortorch.experiments.layer4.train import Layer4Experiment
from cortorch.experiments.report import Picture, Report, against, training_curves
from cortorch.experiments.training import Experiment
from cortorch.functional import hexagonal_lattice, neighbours
from cortorch.models import Layer4Sheet

_PATCH, _MINICOLUMNS, _TOUCHES = 127, 61, 5  # of one macrocolumn


@dataclass(frozen=True)
class SheetConfig(TrainConfig):
    macrocolumns: int = 19
    """7, 19 and 37 make whole rings around the central one."""
    updates: int = 200
    """Updates of the weights."""
    batch_size: int = 1000
    """Stimuli in each update. Each has five touches on the central patch, and as dense ones around it."""
    border_strength: float = 15.0
    """Of the fixed inhibition across borders. Within a macrocolumn it is 15."""
    rate: float = 0.1
    """The fraction of each weight that an update replaces."""
    test_functions: int = 1000
    """Hidden functions that omnipotency is averaged over."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "updates")
        self.at_least(1, "macrocolumns", "batch_size", "test_functions")
        stimuli = max(self.batch_size, 5 * self.test_functions)
        check.fits("config", f"{self.macrocolumns:,} macrocolumns", 5000 * stimuli * self.macrocolumns)


class SheetExperiment(Experiment):
    """Train a sheet of layer-4 macrocolumns, which inhibit each other across their borders, on touches of the skin."""

    Config = SheetConfig
    length = ("updates", "test_functions")
    shards = True
    model: Layer4Sheet

    def __init__(self, config: SheetConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps = config.updates
        self.model = Layer4Sheet(
            config.macrocolumns,
            border_strength=config.border_strength,
            rate=config.rate,
            backend=config.backend,
            generator=self.seed("weights"),
            device=device,
        )
        self.skin = Skin(self.model.in_features)
        self.middle, self.rest = self.skin.split(_PATCH)
        self.model.eval()(torch.zeros(1, self.model.in_features, device=device))  # a wrong back end fails here
        self.model.train()

    @staticmethod
    def step_work(config: SheetConfig) -> work.Work:
        alone = work.settling(config.batch_size, _PATCH, _MINICOLUMNS, 50)
        return work.Work(config.macrocolumns * alone.cpu, 5e-3 + config.macrocolumns * alone.gpu)

    def _stimuli(self, count: int, seed: int) -> Tensor:
        """The central macrocolumn gets what a lone one would, so that only its neighbours make a difference."""
        generator, others = as_generator(seed), round(_TOUCHES * len(self.rest.points) / len(self.middle.points))
        own = self.middle.sample(count, _TOUCHES, generator=generator)
        return own + self.rest.sample(count, others, generator=generator) if others else own

    def step(self, index: int) -> None:
        stimuli = self._stimuli(self.config.batch_size, self.seed("stimuli", index))
        rates = self.model(send(stimuli[distributed.shard(len(stimuli))], self.device))
        self.track(index, mean_rate=rates.mean(), central_gain=self.model.columns[0].gain.gain.mean())

    def _respond(self, stimuli: Tensor) -> Tensor:
        return torch.cat([self.model(part.to(self.device)).cpu() for part in stimuli.split(100)])

    def _lone_omnipotency(self) -> float:
        shared = {
            name: getattr(self.config, name) for name in ("seed", "updates", "batch_size", "rate", "test_functions")
        }
        lone = Layer4Experiment(Layer4Config(**shared), self.device)
        with warnings.catch_warnings(action="ignore"):
            lone.run()
        return float(lone.measure()["omnipotency"])

    def _at_borders(self, centres: Tensor) -> dict[str, float]:
        """Adjacent minicolumns across a border, beside those within the central macrocolumn."""
        rates = self._respond(self._stimuli(1000, self.seed("correlation")))
        scores, across = torch.nn.functional.normalize(rates - rates.mean(0), dim=0), self.model.across.cpu()
        pairs = {
            "across_borders": torch.stack([(across >= 0).nonzero()[:, 0], across[across >= 0]]),
            "within": neighbours(hexagonal_lattice(_MINICOLUMNS)).nonzero().T,
        }
        found = {}
        for name, (first, second) in pairs.items():
            found[f"neighbour_correlation_{name}"] = float((scores[:, first] * scores[:, second]).sum(0).mean())
            found[f"neighbour_distance_{name}"] = float((centres[first] - centres[second]).norm(dim=1).mean())
        return found

    def evaluate(self) -> Report:
        model, patches = self.model, self.model.patches.cpu()
        hidden, classes = self.middle.hidden_functions(self.config.test_functions, generator=self.seed("test"))
        rates = self._respond(hidden).unflatten(2, (len(patches), -1))
        own = zip(model.columns, patches, strict=True)
        centres = torch.cat(
            [analysis.field_centres(each.afferent.weight, self.skin.positions[seen]) for each, seen in own]
        )
        metrics = {
            "omnipotency": analysis.omnipotency(rates[:, :, 0], classes),
            "omnipotency_alone": self._lone_omnipotency(),
            "omnipotency_of_all": analysis.omnipotency(rates[:, :, (patches < _PATCH).any(1)].flatten(2), classes),
            **self._at_borders(centres),
        }
        verdict = (
            f"In a sheet of {len(patches)}, the central macrocolumn has omnipotency {metrics['omnipotency']:.3f}. "
            + against(
                metrics["omnipotency"], {"a macrocolumn alone": metrics["omnipotency_alone"]}, True, "{:.3f}".format
            )
            + f" A read-out of all that see its patch of skin has {metrics['omnipotency_of_all']:.3f}."
        )
        picture = Picture(
            "honeycomb",
            plot.honeycomb({"trained": centres}, model.positions),
            "Above, the cortex. Below, the skin with the field centres. The map is orderly from one macrocolumn to the "
            "next, and shuffled within each, as in fig. 3.9.",
        )
        pictures = [picture, *training_curves(self.logbook.columns())]
        return Report("A sheet of macrocolumns", verdict, metrics, pictures=pictures, paper=GONG)
