from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from cortorch import analysis, distributed, plot
from cortorch._util import checks as check
from cortorch._util.devices import send
from cortorch.circuits.macrocolumn import Site
from cortorch.data import Skin
from cortorch.engine import work
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.report import Picture, Report
from cortorch.experiments.training import Experiment
from cortorch.functional import hexagonal_lattice, neighbours
from cortorch.models import Layer4Network

MEASURES = ("omnipotency", "mean_squared_correlation", "neighbour_distance")
_ANGLES = torch.arange(180.0)


@dataclass(frozen=True)
class Layer4Config(TrainConfig):
    updates: int = 200
    """Updates of the weights."""
    batch_size: int = 1000
    """Stimuli in each update."""
    points: int = 5
    """Touches in each stimulus."""
    thalamic_units: int = 127
    """Inputs, on a hexagonal lattice."""
    minicolumns: int = 61
    """Outputs, on a hexagonal lattice."""
    coupling: float = 2.0
    """G_L, the conductance between the two compartments."""
    fixed_strength: float = 15.0
    """C_pi, the strength of the fixed inhibition."""
    fixed_radius: float = 1.0
    """How far the fixed inhibition reaches, in minicolumns."""
    fixed_site: Site = "proximal"
    """The compartment that the fixed inhibition ends on."""
    plastic_strength: float = 10.0
    """C_di, the strength of the anti-Hebbian inhibition."""
    plastic_site: Site = "distal"
    """The compartment that the anti-Hebbian inhibition ends on."""
    excitation_strength: float = 0.0
    """C_de, the strength of lateral excitation."""
    rate: float = 0.1
    """RM, the fraction of each weight that an update replaces."""
    target: float = 0.075
    """The mean output that each gain aims for."""
    test_functions: int = 1000
    """Hidden functions that omnipotency is averaged over."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "updates")
        self.at_least(1, "batch_size", "points", "thalamic_units", "test_functions")
        self.at_least(2, "minicolumns")
        stimuli, width = max(self.batch_size, 20 * self.test_functions), self.thalamic_units + self.minicolumns
        check.fits("config", f"{stimuli:,} stimuli to {width:,} units", stimuli * (32 * width + 32 * self.points))


class Layer4Experiment(Experiment):
    """Train the layer-4 macrocolumn of Gong (2008) on random touches of the skin."""

    Config = Layer4Config
    length = ("updates", "test_functions")
    shards = True
    model: Layer4Network

    def __init__(self, config: Layer4Config, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps = config.updates
        self.model = Layer4Network(
            config.thalamic_units,
            config.minicolumns,
            coupling=config.coupling,
            fixed_strength=config.fixed_strength,
            fixed_radius=config.fixed_radius,
            fixed_site=config.fixed_site,
            plastic_strength=config.plastic_strength,
            plastic_site=config.plastic_site,
            excitation_strength=config.excitation_strength,
            rate=config.rate,
            target=config.target,
            backend=config.backend,
            generator=self.seed("weights"),
            device=device,
        )
        self.skin = Skin(config.thalamic_units)
        self.places = self.skin.positions.to(device)
        self.model.settle(torch.zeros(1, config.thalamic_units, device=device))  # a wrong back end fails here
        self.record(centres=self.model.afferent.weight @ self.places)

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
        tuning = torch.stack(
            [self._respond(skin.bars(centre[None], _ANGLES)[0])[:, unit] for unit, centre in enumerate(centres)], 1
        )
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
        verdict = (
            f"After {self.steps} updates the macrocolumn has omnipotency {metrics['omnipotency']:.3f}, mean squared "
            f"correlation {metrics['mean_squared_correlation']:.3f} and neighbour distance "
            f"{metrics['neighbour_distance']:.2f}. The thesis's optimum has 0.497, 0.039 and 5.12."
        )
        notes = []
        if self.steps >= 100 and metrics["mean_rate"] < 0.8 * self.config.target:
            notes.append("The inhibition keeps the layer below its target rate, so the gains keep growing.")
        arrays = {name: torch.as_tensor(value) for name, value in result.items()}
        pictures = development_pictures(arrays) + state_pictures({"trained": arrays})
        return Report("Layer-4 macrocolumn", verdict, metrics, pictures=pictures, notes=notes)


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
