from __future__ import annotations

from torch import Tensor

from cortorch.experiments.memory import results
from cortorch.experiments.memory.album import AlbumExperiment
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.run import MemoryRun
from cortorch.experiments.report import Report
from cortorch.experiments.training import Experiment


class MemoryExperiment(MemoryRun):
    """Train the visual memory of Jitsev and von der Malsburg (2009) on each person's first photos; test on the rest."""

    @classmethod
    def for_config(cls, config: MemoryConfig) -> type[Experiment]:
        return cls if config.is_gradual() else AlbumExperiment

    def measure(self) -> dict[str, Tensor | float]:
        return results.measure(self)

    def evaluate(self) -> Report:
        return results.report(self)
