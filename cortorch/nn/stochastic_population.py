from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch._util.random import Device, Seed, seed_tensor
from cortorch._util.transforms import guard_fast_state, note_reset, refuse_repeating
from cortorch.functional.noise import mix
from cortorch.functional.pathways import check_probabilities
from cortorch.functional.spikes import as_binary
from cortorch.nn._members import CHUNK_VALUES, Members, as_members, take_width
from cortorch.nn.base import PlasticModule


class StochasticPopulation(PlasticModule):
    """Neurons that fire with probability `p` if a signal of one of their pathways is present, and `p0` otherwise.

    Smyrnakis, Papadopouli, Pallagina and Smirnakis, sections 3 and 4. Every row of every call is a fresh,
    independent trial. Trials are numbered: those in training mode are counted in ``state_dict``, so that
    training resumes exactly; the others come from a second stream, which :meth:`reset` starts again.

    Args:
        members: each pathway's neurons: lists of numbers, a (pathways, neurons) tensor of them padded
            with -1, or a boolean (pathways, size) matrix.
        p: one probability, or one for each neuron.
        p0: likewise.

    Shape:
        - input: (batch, pathways), 0 or 1. Any number of signals may be present at once.
        - output: boolean (batch, size)

    >>> StochasticPopulation(4, [[0, 1], [1, 2]], p=1.0, p0=0.0)(torch.tensor([[0, 1]]))
    tensor([[False,  True,  True, False]])
    """

    members: Tensor
    p: Tensor
    p0: Tensor
    alive: Tensor
    noise_seed: Tensor
    trials: Tensor
    probes: Tensor

    def __init__(
        self,
        size: int,
        members: Members,
        p: float | Tensor = 0.5,
        p0: float | Tensor = 0.4,
        *,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size, 1, 2**31 - 1)
        check.fits(self, f"{size:,} neurons", 128 * size)
        self.register_buffer("members", as_members(self, members, size))
        for name, value in (("p", p), ("p0", p0)):
            chance = torch.as_tensor(value, dtype=dtype or torch.get_default_dtype()).detach()
            check.shape(self, name, chance, (size,) if chance.ndim else ())
            check.bounded(self, name, chance, 0, 1)
            self.register_buffer(name, chance.expand(size).clone())
        if check.has_values(self.p):
            check_probabilities(self, float(as_float64(self.p).mean()), float(as_float64(self.p0).mean()))
        self.register_buffer("alive", torch.ones(size, dtype=torch.bool))
        self.register_buffer("noise_seed", seed_tensor(generator))
        self.register_buffer("trials", torch.tensor(0))
        self.register_buffer("probes", torch.tensor(0), persistent=False)
        self.to(device)

    def lesion(self, neurons: Tensor) -> None:
        """Silence `neurons`, given by number or as a boolean mask. ``alive.fill_(True)`` brings all back."""
        neurons = torch.as_tensor(neurons, device=self.alive.device)
        if neurons.dtype == torch.bool:
            check.shape(self, "neurons", neurons, (self.size,))
            neurons = neurons.nonzero()[:, 0]
        check.bounded(self, "neurons", neurons, 0, self.size - 1)
        self.alive[neurons.long()] = False

    def reset(self) -> None:
        """Start the trials outside training again from the first."""
        note_reset(self)
        self.probes.zero_()

    def forward(self, signals: Tensor) -> Tensor:
        signals = as_binary(self, "signals", signals, ("batch", len(self.members)), self.p)
        guard_fast_state(self)
        driven = self.members.new_zeros(len(signals), self.size + 1)  # the padding, -1, goes to a spare place
        rows = max(CHUNK_VALUES // max(len(signals) * self.members.shape[1], 1), 1)
        for members, present in zip(self.members.split(rows), signals.int().split(rows, 1), strict=True):
            driven.index_add_(1, members.flatten() + 1, present[:, :, None].expand(-1, *members.shape).flatten(1))
        low, high = firing_levels(self)
        bits = mix(draw_keys(self, len(signals))[:, None], torch.arange(self.size, device=signals.device))
        return bits < torch.where(driven[:, 1:] > 0, high, low)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        take_width(self, state_dict, prefix, ["members"])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"{self.size}, pathways={len(self.members)}"


def draw_keys(population: StochasticPopulation, batch: int) -> Tensor:
    """The noise keys of its next trials."""
    if population.learning:
        refuse_repeating(population)
    counter = population.trials if population.learning else population.probes
    keys = mix(
        mix(population.noise_seed, int(population.learning)), counter + torch.arange(batch, device=counter.device)
    )
    counter.add_(batch)
    return keys


def firing_levels(population: StochasticPopulation) -> tuple[Tensor, Tensor]:
    """For p0 and for p: a neuron fires if its 32 random bits are below this."""
    wide = torch.promote_types(population.p.dtype, torch.float32)  # in which the product is exact
    low, high = ((chance.to(wide) * population.alive * 2**32).long() for chance in (population.p0, population.p))
    return low, high
