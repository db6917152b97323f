from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed
from cortorch.circuits.macrocolumn import Macrocolumn, Site
from cortorch.engine.choice import BackendName
from cortorch.functional import hexagonal_lattice, neighbours
from cortorch.nn import AntiHebbianInhibition, FixedInhibition, HebbianSynapse, HomeostaticGain, TwoCompartmentNeuron

_EXCITATION_RADIUS = 2.5


class Layer4Network(Macrocolumn):
    """The macrocolumn of Gong (2008): 127 thalamic units drive 61 minicolumns. The defaults are its optimum.

    Args:
        coupling: :math:`G^L`, the conductance between the two compartments.
        fixed_strength: :math:`C^{pi}`.
        fixed_radius: how far the fixed inhibition reaches, in minicolumns.
        plastic_strength: :math:`C^{di}`.
        excitation_strength: :math:`C^{de}`, lateral excitation from minicolumns closer than 2.5.
        rate: the rate of maturation, RM.
        target: the mean output that each gain aims for.

    Shape:
        - input: (..., in_features)
        - output: (..., out_features)

    >>> Layer4Network()(torch.rand(8, 127)).shape
    torch.Size([8, 61])
    """

    positions: Tensor  #: (out_features, 2), where each minicolumn sits

    def __init__(
        self,
        in_features: int = 127,
        out_features: int = 61,
        *,
        coupling: float = 2.0,
        fixed_strength: float = 15.0,
        fixed_radius: float = 1.0,
        fixed_site: Site = "proximal",
        plastic_strength: float = 10.0,
        plastic_site: Site = "distal",
        excitation_strength: float = 0.0,
        rate: float = 0.1,
        target: float = 0.075,
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        size = check.count("Layer4Network", "out_features", out_features)
        check.fits("Layer4Network", f"{size:,} minicolumns", 96 * size**2)
        check.number("Layer4Network", "excitation_strength", excitation_strength, 0)
        factory: dict[str, Any] = {"device": device, "dtype": dtype}
        positions = hexagonal_lattice(size)
        excitation = excitation_strength * neighbours(positions, _EXCITATION_RADIUS).double()
        super().__init__(
            in_features,
            size,
            afferent=HebbianSynapse(in_features, size, rate=rate, strength=1.5, generator=generator, **factory),
            gain=HomeostaticGain(size, target=target, rate=rate, **factory),
            neuron=TwoCompartmentNeuron(coupling),
            fixed_inhibition=FixedInhibition(neighbours(positions, fixed_radius), strength=fixed_strength, **factory),
            plastic_inhibition=AntiHebbianInhibition(size, strength=plastic_strength, rate=rate, **factory),
            excitation=excitation if excitation_strength else None,
            fixed_site=fixed_site,
            plastic_site=plastic_site,
            backend=backend,
            **factory,
        )
        self.register_buffer("positions", positions.to(**factory), persistent=False)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """`positions` is not stored, and a module from the meta device has none."""
        super()._load_from_state_dict(state_dict, prefix, *args)
        device = self.positions.device
        if self.positions.is_meta:
            device = state_dict.get(f"{prefix}afferent.weight", self.positions).device
        self.positions = hexagonal_lattice(self.out_features).to(device, self.positions.dtype)
