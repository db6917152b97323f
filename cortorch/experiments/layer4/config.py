from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.circuits.macrocolumn import Site
from cortorch.experiments.config import TrainConfig
from cortorch.models import Layer4Network
from cortorch.nn.base import freeze

_CALIBRATION = 40  # updates of the gains, on one batch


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
    data: str = ""
    """In place of the skin: a folder of photos, or a .npy or .npz file of rows or of images."""
    patch_size: int = 10
    """The side of the patches that are taken from images."""
    whitening_epsilon: float = 0.1
    """Directions of the data with less variance than this, where the mean is 1, are not scaled up."""

    paths = ("data",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.at_least(0, "updates")
        self.at_least(1, "batch_size", "points", "thalamic_units", "test_functions")
        self.at_least(2, "minicolumns")
        stimuli, width = max(self.batch_size, 20 * self.test_functions), self.thalamic_units + self.minicolumns
        check.fits("config", f"{stimuli:,} stimuli to {width:,} units", stimuli * (32 * width + 32 * self.points))
        self.at_least(2, "patch_size")
        check.positive("config", "whitening_epsilon", self.whitening_epsilon)
        for name in ("points", "thalamic_units") if self.data else ("patch_size", "whitening_epsilon"):
            if getattr(self, name) != getattr(Layer4Config, name):
                raise check.fail("config", f"{name} does nothing {'with' if self.data else 'without'} --data.")

    def network(self, inputs: int, seed: int, device: torch.device) -> Layer4Network:
        model = Layer4Network(
            inputs,
            self.minicolumns,
            coupling=self.coupling,
            fixed_strength=self.fixed_strength,
            fixed_radius=self.fixed_radius,
            fixed_site=self.fixed_site,
            plastic_strength=self.plastic_strength,
            plastic_site=self.plastic_site,
            excitation_strength=self.excitation_strength,
            rate=self.rate,
            target=self.target,
            backend=self.backend,
            generator=seed,
            device=device,
        )
        model.settle(torch.zeros(1, inputs, device=device))  # a wrong back end fails here
        return model

    def untrained(self, inputs: int, seed: int, stimuli: Tensor) -> Layer4Network:
        """The baseline: the network as it began, with only its gains adapted to these stimuli."""
        model = freeze(self.network(inputs, seed, stimuli.device))
        model.frozen = model.gain.frozen = False
        model.gain.statistics.min_samples = 1
        with warnings.catch_warnings(action="ignore"):  # that its units are all alike
            for _ in range(_CALIBRATION):
                model(stimuli[:100])
            return model.eval()
