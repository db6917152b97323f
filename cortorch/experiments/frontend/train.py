from __future__ import annotations

from cortorch.experiments.frontend.config import FrontendConfig
from cortorch.experiments.frontend.layer import LayerExperiment
from cortorch.experiments.frontend.stack import StackExperiment
from cortorch.experiments.training import Experiment


class FrontendExperiment(LayerExperiment):
    """Train Layer4Conv2d, or a stack, on images without labels, and judge it by a linear read-out."""

    @classmethod
    def for_config(cls, config: FrontendConfig) -> type[Experiment]:
        return StackExperiment if config.layers else cls
