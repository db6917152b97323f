from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from cortorch import analysis, distributed, plot
from cortorch._util.devices import send
from cortorch.data import Skin
from cortorch.engine import work
from cortorch.experiments.glossary import GONG
from cortorch.experiments.layer4.config import Layer4Config
from cortorch.experiments.layer4.on_data import Layer4OnData
from cortorch.experiments.report import Picture, Report, against
from cortorch.experiments.training import Experiment
from cortorch.functional import hexagonal_lattice, neighbours
from cortorch.models import Layer4Network

MEASURES = ("omnipotency", "mean_squared_correlation", "neighbour_distance")
_ANGLES = torch.arange(180.0)


def _nearest_units(positions: Tensor) -> Tensor:
    """For each pixel of a small picture of the skin. Off the skin it is the number of units."""
    side = torch.linspace(-1, 1, 24) * (positions.abs().max() + 0.5)
    distance, unit = torch.cdist(torch.cartesian_prod(side.flip(0), side).flip(1), positions).min(1)
    return torch.where(distance < 0.6, unit, len(positions)).view(24, 24)


class Layer4Experiment(Experiment):
    """Train the layer-4 macrocolumn of Gong (2008) on random touches of the skin, or on your --data."""

    Config = Layer4Config
    length = ("updates", "test_functions")
    shards = True
    model: Layer4Network

    def __init__(self, config: Layer4Config, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps = config.updates
        self.model = config.network(config.thalamic_units, self.seed("weights"), device)
        self.skin = Skin(config.thalamic_units)
        self.places = self.skin.positions.to(device)
        self.pixels = _nearest_units(self.skin.positions).to(device)
        self.record(centres=self.model.afferent.weight @ self.places)

    @classmethod
    def for_config(cls, config: Layer4Config) -> type[Experiment]:
        return Layer4OnData if config.data else cls

    def fields(self) -> Tensor:
        return torch.nn.functional.pad(self.model.afferent.weight, (0, 1))[:, self.pixels]

    @staticmethod
    def step_work(config: Layer4Config) -> work.Work:
        return work.settling(config.batch_size, config.thalamic_units, config.minicolumns, 50)

    def step(self, index: int) -> None:
        stimuli = self.skin.sample(self.config.batch_size, self.config.points, generator=self.seed("stimuli", index))
        self.model(send(stimuli[distributed.shard(len(stimuli))], self.device))
        self.record(centres=self.model.afferent.weight @ self.places)
        before, now = (centres.to(self.device) for centres in self.history["centres"][-2:])
        self.track(index, mean_gain=self.model.gain.gain.mean(), field_shift=(now - before).norm(dim=1).mean())

    def _respond(self, stimuli: Tensor) -> Tensor:
        return self.model(stimuli.to(self.device)).cpu()

    def measure(self) -> dict[str, Tensor | float]:
        """The thesis's measures on fresh stimuli, and what its figures are drawn from."""
        config, skin = self.config, self.skin
        hidden, classes = skin.hidden_functions(
            config.test_functions, points=config.points, generator=self.seed("test")
        )
        rates = self._respond(skin.sample(1000, config.points, generator=self.seed("correlation")))
        centres = analysis.field_centres(self.model.afferent.weight, skin.positions).float()
        bars = (skin.bars(centre[None], _ANGLES)[0] for centre in centres)
        tuning = torch.stack([self._respond(shown)[:, unit] for unit, shown in enumerate(bars)], 1)
        return {
            "omnipotency": analysis.omnipotency(self._respond(hidden), classes),
            "mean_squared_correlation": analysis.mean_squared_correlation(rates),
            "neighbour_distance": analysis.neighbour_distance(centres, neighbours(self.model.positions)),
            "orientation_selectivity": float(analysis.orientation_tuning(tuning, _ANGLES).selectivity.mean()),
            "mean_rate": float(rates.mean()),
            "largest_gain": float(self.model.gain.gain.max()),
            "centres": self.recorded("centres"),
            "correlations": analysis.pair_correlations(rates),
            "tuning": tuning,
        }

    def evaluate(self) -> Report:
        result = self.measure()
        metrics = {name: value for name, value in result.items() if isinstance(value, float)}
        config, skin = self.config, self.skin
        stimuli = skin.sample(100, config.points, generator=self.seed("untrained")).to(self.device)
        hidden, classes = skin.hidden_functions(min(config.test_functions, 200), points=config.points, generator=0)
        untrained = config.untrained(config.thalamic_units, self.seed("weights"), stimuli)
        metrics["omnipotency_untrained"] = baseline = analysis.omnipotency(untrained(hidden.to(self.device)), classes)
        verdict = (
            f"After {self.steps} updates the macrocolumn has omnipotency {metrics['omnipotency']:.3f}. "
            + against(metrics["omnipotency"], {"the untrained network": baseline}, True, "{:.3f}".format)
            + f" Its mean squared correlation is {metrics['mean_squared_correlation']:.3f}, and its neighbour distance "
            f"{metrics['neighbour_distance']:.2f}. The optimum of Gong (2008) has 0.497, 0.039 and 5.12."
        )
        notes = []
        if self.steps >= 100 and metrics["mean_rate"] < 0.8 * self.config.target:
            notes.append("The inhibition keeps the layer below its target rate, so the gains keep growing.")
        arrays = {name: torch.as_tensor(value) for name, value in result.items()}
        pictures = development_pictures(arrays) + state_pictures({"trained": arrays})
        return Report("Layer-4 macrocolumn", verdict, metrics, pictures=pictures, notes=notes, paper=GONG)


def development_pictures(result: Mapping[str, Tensor]) -> list[Picture]:
    """How one network's fields moved, and how they came to be tuned."""
    positions = hexagonal_lattice(result["centres"].shape[1])
    return [
        Picture(
            "trajectories",
            plot.field_trajectories(result["centres"]),
            "Random weights put every field near the middle of the skin. Inhibition drives them apart (fig. 3.7).",
        ),
        Picture(
            "orientation",
            plot.orientation_curves(result["tuning"], _ANGLES, positions),
            "Responses to a line of 13 touches, one spacing apart (figs. 3.19 and 3.20).",
        ),
    ]


def state_pictures(results: Mapping[str, Mapping[str, Tensor]], prefix: str = "") -> list[Picture]:
    """The final states of several networks, side by side."""
    centres = {name: result["centres"][-1] for name, result in results.items()}
    positions = hexagonal_lattice(len(next(iter(centres.values()))))
    return [
        Picture(
            f"{prefix}shuffling",
            plot.field_shuffling(centres, neighbours(positions)),
            "An orderly map would be a mesh with no crossings (figs. 3.1, 3.4 and 3.8).",
        ),
        Picture(
            f"{prefix}honeycomb",
            plot.honeycomb(centres, positions),
            "Above, the cortex. Below, the skin with the field centres (figs. 3.2, 3.5 and 3.9).",
        ),
        Picture(
            f"{prefix}correlations",
            plot.correlation_histogram({name: result["correlations"] for name, result in results.items()}),
            "All pairs, over 1,000 fresh stimuli (figs. 3.3, 3.6 and 3.10).",
        ),
    ]
