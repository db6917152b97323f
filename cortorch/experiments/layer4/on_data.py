"""``cortorch train layer4 --data``."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from cortorch import analysis, distributed, plot
from cortorch._util.devices import send
from cortorch._util.random import as_generator
from cortorch.engine import work
from cortorch.experiments.layer4.config import Layer4Config
from cortorch.experiments.layer4.samples import read_samples, thalamus
from cortorch.experiments.once import once
from cortorch.experiments.report import Picture, Report, against, announce, training_curves
from cortorch.experiments.training import Experiment

_TESTED = 2000


class Layer4OnData(Experiment):
    length = ("updates",)
    shards = True
    model: nn.Sequential  #: the preparation of a sample, and then the macrocolumn

    def __init__(self, config: Layer4Config, device: torch.device) -> None:
        super().__init__(config, device)
        self.steps, source = config.updates, (config.data, config.patch_size)
        self.samples = once(("samples", source), lambda: read_samples(*source))
        announce([self.samples.summary], self.samples.notes)
        column = config.network(2 * self.samples.train.shape[1], self.seed("weights"), device)
        self.model = nn.Sequential(thalamus(self.samples, config.whitening_epsilon).to(device), column)

    @staticmethod
    def step_work(config: Layer4Config) -> work.Work:
        return work.settling(config.batch_size, 2 * config.patch_size**2, config.minicolumns, 50)

    def _batch(self, index: int) -> Tensor:
        generator = as_generator(self.seed("stimuli", index))
        chosen = torch.randint(len(self.samples.train), (self.config.batch_size,), generator=generator)
        return send(self.samples.train[chosen[distributed.shard(len(chosen))]], self.device)

    def _signed(self) -> Tensor:
        on, off = self.model.get_buffer("1.afferent.weight").chunk(2, 1)
        return on - off

    def step(self, index: int) -> None:
        before = self._signed()
        rates = self.model(self._batch(index))
        self.track(index, mean_rate=rates.mean(), weight_change=(self._signed() - before).abs().sum(1).mean())

    def fields(self) -> Tensor:
        return self._signed().view(-1, *self.samples.shape) if self.samples.shape else self._signed()[None]

    def evaluate(self) -> Report:
        test = self.samples.test[:: len(self.samples.test) // _TESTED + 1].to(self.device)
        rates, inputs = self.model(test).cpu(), self.model[0](test)
        untrained = self.config.untrained(inputs.shape[1], self.seed("weights"), self.model[0](self._batch(0)))
        metrics = {
            "mean_squared_correlation": analysis.mean_squared_correlation(rates),
            "mean_squared_correlation_untrained": analysis.mean_squared_correlation(untrained(inputs)),
            "field_differentiation": analysis.differentiation(self._signed()),
            "mean_rate": float(rates.mean()),
        }
        ours, baseline = metrics["mean_squared_correlation"], metrics["mean_squared_correlation_untrained"]
        verdict = (
            f"After {self.steps} updates, the units' mean squared correlation on held-out samples is {ours:.3f}. "
            + against(ours, {"the untrained network": baseline}, False, "{:.3f}".format)
        )
        if self.samples.shape:
            figure = plot.receptive_fields(self.fields())
        else:
            figure = plot.matrices({"": self._signed()}, "Learned fields", "feature", "unit", "weight")
        pictures = [
            Picture("fields", figure, "Each unit's weights from the ON units, less those from the OFF units."),
            Picture(
                "correlations",
                plot.correlation_histogram({"trained": analysis.pair_correlations(rates)}),
                f"All pairs of units, over {len(test):,} held-out samples.",
            ),
            *training_curves(self.logbook.columns()),
        ]
        title, notes = "Layer-4 macrocolumn on your data", list(self.samples.notes)
        return Report(title, verdict, metrics, pictures=pictures, notes=notes, read=[self.samples.summary])
