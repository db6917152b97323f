from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cortorch import analysis, plot
from cortorch._util import checks as check
from cortorch._util.random import as_generator
from cortorch.circuits import PathwayNetwork
from cortorch.experiments.config import TrainConfig
from cortorch.experiments.glossary import SMYRNAKIS
from cortorch.experiments.report import Picture, Report, Table, against
from cortorch.experiments.training import Experiment
from cortorch.models import PathwayAssembly
from cortorch.models.pathway_assembly import Layout
from cortorch.nn import PathwayReadout
from cortorch.plot.charts import Chart, curves

_SHOWN = 100  # pathways in the picture of overlaps


@dataclass(frozen=True)
class PathwaysConfig(TrainConfig):
    neurons: int = 8000
    """N, the neurons in all."""
    pathways: int = 8
    """How many pathways. 0 packs as many as fit."""
    pathway_size: int = 1000
    """n, the neurons in one pathway."""
    p: float = 0.5
    """The probability that a member fires when its signal is present."""
    p0: float = 0.4
    """The probability that it fires otherwise."""
    layout: Layout = "chain"
    """How pathways choose their neurons."""
    overlap: int = -1
    """The neurons that neighbours share. -1 takes the most that `error` allows: 268 by default."""
    dilution: float = 2.0
    """For the cutoff and distance layouts: one in this many neurons near a centre is a member."""
    error: float = 0.01
    """The error rate to design for."""
    plastic: bool = True
    """Whether the read-out learns its members and thresholds, or is given the paper's."""
    updates: int = 50
    """Batches to learn from."""
    trials_per_signal: int = 100
    """Trials of each signal, and of no signal, in a batch."""
    test_trials: int = 20000
    """Fresh trials that each error rate is measured on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "updates", "pathways")
        self.at_least(1, "trials_per_signal", "test_trials")
        self.at_least(-1, "overlap")
        check.fits("config", f"{self.test_trials:,} test trials", 64 * self.test_trials)


def one_hot(labels: Tensor, pathways: int) -> Tensor:
    """Signals (trials, pathways). A label of -1 is none."""
    return labels[:, None] == torch.arange(pathways, device=labels.device)


def count_under(network: PathwayNetwork, labels: Tensor, units: Tensor) -> Tensor:
    """In fresh trials with the signals `labels`, the count of each trial's read-out unit in `units`."""
    pathways, device = len(network.population.members), network.readout.threshold.device
    rows = max(2**20 // pathways // 64, 1) * 64
    parts = zip(labels.to(device).split(rows), units.to(device).split(rows), strict=True)
    return torch.cat(
        [network.counts(one_hot(shown, pathways)).gather(1, unit[:, None])[:, 0] for shown, unit in parts]
    ).cpu()


class PathwaysExperiment(Experiment):
    """Build overlapping stochastic pathways, and let a read-out learn them by local rules."""

    Config = PathwaysConfig
    length = ("updates", "test_trials")
    model: PathwayAssembly

    def __init__(self, config: PathwaysConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps = config.updates * config.plastic
        self.model = PathwayAssembly(
            config.neurons,
            config.pathways or None,
            config.pathway_size,
            p=config.p,
            p0=config.p0,
            layout=config.layout,
            overlap=None if config.overlap < 0 else config.overlap,
            dilution=config.dilution,
            error=config.error,
            plastic=config.plastic,
            backend=config.backend,
            generator=self.seed("layout"),
            device=device,
        )
        self.pathways = len(self.model.population.members)
        if self.pathways < 2:
            raise check.fail("config", "interference needs at least two pathways.")
        check.fits("config", "one batch", 4 * config.trials_per_signal * self.pathways**2 * config.plastic)
        self.model.counts(torch.zeros(0, self.pathways, device=device))  # a wrong back end fails here

    def _members_found(self) -> Tensor:
        """For each pathway, the read-out's true members and its false ones."""
        members, weight = self.model.population.members, self.model.readout.weight
        true = (weight.gather(1, members.clamp(min=0).long()) & (members >= 0)).sum(1)
        return torch.stack([true, weight.sum(1) - true])

    def step(self, index: int) -> None:
        labels = torch.arange(-1, self.pathways, device=self.device).repeat(self.config.trials_per_signal)
        self.model(one_hot(labels, self.pathways))
        self.record(found=self._members_found(), threshold=self.model.readout.threshold)
        found, threshold = self.history["found"][-1], self.model.readout.threshold
        self.track(index, true_members=found[0].float().mean(), false_members=found[1].float().mean())
        self.track(index, mean_threshold=threshold.mean())

    def _rates(self, network: PathwayNetwork, pair: tuple[int, int]) -> tuple[dict[str, float], dict[str, Tensor]]:
        trials, threshold = self.config.test_trials, network.readout.threshold.cpu()
        own = torch.randint(self.pathways, (trials,), generator=as_generator(self.seed("test")))
        first, second = (torch.full((trials,), pathway) for pathway in pair)
        cases = {
            "own signal": (own, own),
            "worst neighbour's": (first, second),
            "no signal": (torch.full_like(own, -1), own),
        }
        cases["reversed"] = (second, first)
        margins = {name: count_under(network, *case) - threshold[case[1]] for name, case in cases.items()}
        active = {name: float((margin > 0).double().mean()) for name, margin in margins.items()}
        del margins["reversed"]
        return {
            "miss_rate": 1 - active["own signal"],
            "interference_rate": max(active["worst neighbour's"], active["reversed"]),
            "spontaneous_rate": active["no signal"],
        }, margins

    def evaluate(self) -> Report:
        config, population = self.config, self.model.population
        self.model.reset()
        *pair, worst = analysis.worst_overlap(population.members)
        rates, margins = self._rates(self.model, (pair[0], pair[1]))
        rows: list[list[Any]] = [["learned" if config.plastic else "the paper's", *rates.values()]]
        given = {"p": config.p, "p0": config.p0, "overlap": min(self.model.overlap, population.members.shape[1])}
        if config.plastic:
            readout = PathwayReadout(config.neurons, population.members, **given)
            paper = PathwayNetwork(population, readout, backend=config.backend, device=self.device).eval()
            rows.append(["the paper's", *self._rates(paper, (pair[0], pair[1]))[0].values()])
        n, threshold = (
            config.pathway_size,
            analysis.optimal_threshold(config.pathway_size, self.model.overlap, config.p, config.p0),
        )
        exact = [analysis.error_rates(n, min(m, n), config.p, config.p0, threshold) for m in (worst, 0)]
        rows.append(["the paper's, by exact tails", *exact[0], exact[1].interference])

        low, high = (int(end) for end in torch.cat(list(margins.values())).aminmax())
        edges = torch.arange(low - 1.0, high + 3, max((high - low) // 60, 1))
        shares = {name: margin.float().histogram(edges).hist * 100 / len(margin) for name, margin in margins.items()}
        chart = Chart((edges[1:] + edges[:-1]) / 2, shares, "members firing − threshold", "trials (%)")
        overlaps = {"": analysis.pathway_overlaps(population.members[:_SHOWN])}
        pictures = [
            Picture("counts", curves("What a read-out unit sees", [chart]), "A unit is active to the right of 0."),
            Picture(
                "overlaps",
                plot.matrices(overlaps, "Overlaps", "pathway", "pathway", "shared neurons"),
                f"The diagonal is each pathway's size. At most {_SHOWN} are shown.",
            ),
        ]
        metrics = {**rates, "pathways": self.pathways, "worst_overlap": worst}
        if self.steps:
            true, false = self.recorded("found").float().permute(1, 2, 0)
            seen = torch.arange(1, self.steps + 1) * config.trials_per_signal
            charts = [
                Chart(seen, {"true members": true, "false members": false}, "trials of each signal", "neurons"),
                Chart(
                    seen,
                    {"learned": self.recorded("threshold").T, "eq. 18": torch.full(seen.shape, threshold)},
                    "trials of each signal",
                    "threshold (spikes)",
                ),
            ]
            pictures.append(
                Picture("learning", curves("Learning the read-out", charts), "Mean ± standard deviation over pathways.")
            )
            metrics |= {"true_members": float(true[:, -1].mean()), "false_members": float(false[:, -1].mean())}
        verdict = (
            f"The {'learned' if config.plastic else 'given'} read-out misses {rates['miss_rate']:.2%} of signals. "
            "In the "
            f"worst pair, which shares {worst:,} neurons, one signal sets off the other's unit in "
            f"{rates['interference_rate']:.2%} of trials. The design rate is {config.error:.2%}."
        )
        if config.plastic:
            ours, given_rate = (max(row[1:3]) for row in rows[:2])
            baseline = {"the paper's read-out, which is told the members": given_rate}
            verdict += f" The larger of the two errors is {ours:.2%}. " + against(
                ours, baseline, False, "{:.2%}".format
            )
        caption = (
            f"Each simulated rate is over {config.test_trials:,} fresh trials. Interference is the worse "
            "direction of the worst pair."
        )
        table = Table("Error rates", ["read-out", "miss", "interference", "spontaneous"], rows, caption)
        return Report("Stochastic pathways", verdict, metrics, [table], pictures, paper=SMYRNAKIS)
