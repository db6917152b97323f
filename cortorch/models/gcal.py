"""The orientation map of Stevens, Law, Antolík and Bednar (2013), J Neurosci 33:15747."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from cortorch._util import checks as check
from cortorch._util.devices import on_the_host
from cortorch._util.precision import exact_convolutions
from cortorch._util.random import Device, Seed, as_generator
from cortorch.circuits import Episode, Network, Projection
from cortorch.engine.choice import BackendName
from cortorch.nn import Neuron, PlasticModule, Synapse
from cortorch.wiring import Sheet, Window

_DENSITY = 24  # of the retina and the thalamus, in units for a length of 1
_AFFERENT_RADIUS = 0.27
_FILTER, _GAIN_CONTROL = 19, 13  # the sides of their windows
_PHASES = 8  # of a grating


class HomeostaticRectifier(Neuron):
    """Its rate is its drive above a threshold, which moves so that the mean rate comes to `target`."""

    output = "rate"

    def __init__(self, size: int, target: float = 0.024) -> None:
        super().__init__(size, ports=("drive",), learned={"theta": 0.15, "average": target})
        self.target = target

    def step(self, s: Any, drive: Tensor, dt: float) -> Tensor:
        return (drive - s.theta).relu()

    def on_settled(self, s: Any) -> None:
        s.average = s.average + 0.009 * (s.output - s.average)
        s.theta = s.theta + 0.01 * (s.average - self.target)


class NormalisedHebbian(Synapse):
    """Its weights grow with the product of the settled rates, and each target's keep a sum of 1."""

    strength = rate = 0.0

    def on_step(self, s: Any) -> Tensor:
        return s.weight * (self.strength * s.source.output)

    def on_settled(self, s: Any) -> None:
        grown = s.weight + (self.rate * s.target.output) * s.source.output
        s.weight = grown * (1 / s.sum_by_target(grown))


def _gaussian(side: int, sigma: float) -> Tensor:
    weights = torch.exp(-Sheet(side, side, spacing=1 / _DENSITY).positions.square().sum(1) / (2 * sigma**2))
    return (weights / weights.sum()).view(1, 1, side, side)


class GCAL(PlasticModule):
    """A sheet of cortex that grows a map of orientations: gain control, adaptation and lateral connections.

    An image is filtered into ON and OFF thalamic sheets, whose contrast is evened out. Each cortical unit sees a disc
    of those, excites its near neighbours and inhibits those farther off. It settles for 16 steps, and then the afferent
    and the inhibitory weights learn by Hebb's rule. Stevens, Law, Antolík and Bednar (2013).

    Args:
        density: cortical units for a length of 1. The paper has 98.
        side: of the square of cortex.
        rate: a factor on both learning rates.

    Attributes:
        cortex: a :class:`~cortorch.circuits.Network`, with the projections "afferent", "excitatory" and "inhibitory".
        retina: the side of its images, in pixels.

    Shape:
        - input: (batch, retina, retina), from 0 to 1. In training mode each image is an update.
        - output: (batch, rows, columns)

    >>> model = GCAL(density=16, generator=0)
    >>> model(model.blobs(2)).shape
    torch.Size([2, 16, 16])
    """

    contrast_filter: Tensor
    gain_filter: Tensor

    def __init__(
        self,
        density: int = 48,
        side: float = 1.0,
        *,
        rate: float = 1.0,
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.side, rate = check.number(self, "side", side, 0.1), check.number(self, "rate", rate, 0)
        self.units = round(check.count(self, "density", density, 10) * side)  #: along each side
        seen = 2 * math.ceil((side / 2 + _AFFERENT_RADIUS) * _DENSITY)
        self.retina = seen + _FILTER + _GAIN_CONTROL - 2
        thalamus, cortex = Sheet(seen, seen, 2, 1 / _DENSITY), Sheet(self.units, self.units, 1, 1 / density)
        check.fits(self, f"a sheet of {self.units:,} x {self.units:,}", 40 * cortex * (265 + 0.2 * density**2))
        stream = as_generator(generator)

        def link(name: str, source: Sheet, radius: float, sigma: float, strength: float, speed: float) -> Projection:
            synapse = NormalisedHebbian(source, cortex, wiring=Window(radius), plastic=speed > 0, dtype=dtype)
            weight = torch.exp(-synapse.offsets().square().sum(1) / (2 * sigma**2))
            chance = torch.rand(len(weight), generator=stream, device="cpu").to(weight)
            synapse.weight = weight * chance if speed else weight
            synapse.normalize(1.0)
            synapse.strength, synapse.rate = strength, rate * speed / (math.pi * (radius / source.spacing) ** 2)
            return Projection("cortex" if source is cortex else "thalamus", "cortex", synapse, name=name)

        links = [
            link("afferent", thalamus, _AFFERENT_RADIUS, 0.27, 1.5, 0.1),
            link("excitatory", cortex, 0.1, 0.025, 1.7, 0.0),
            link("inhibitory", cortex, 0.23, 0.075, -1.4, 0.3),
        ]
        options: dict[str, Any] = {"dt": 1.0, "episode": Episode(16, "in order"), "backend": backend, "generator": 0}
        self.cortex = Network({"thalamus": thalamus}, {"cortex": HomeostaticRectifier(cortex)}, links, **options)
        self.register_buffer("contrast_filter", 14 * (_gaussian(_FILTER, 0.037) - _gaussian(_FILTER, 0.148)))
        self.register_buffer("gain_filter", _gaussian(_GAIN_CONTROL, 0.125))
        self.to(device=device, dtype=dtype)

    def thalamus(self, images: Tensor) -> Tensor:
        """The ON and the OFF sheet's activity, (batch, 2, rows, columns)."""
        images = check.activity(self, "input", images, ("batch", self.retina, self.retina), self.gain_filter)
        if check.readable(images) and images.numel() and images.max() > 10:
            raise check.fail(self, f"images must go from 0 to 1, and these reach {images.max():g}. Divide them by 255.")
        with exact_convolutions():
            contrast = functional.conv2d(images[:, None], self.contrast_filter)
            both, edge = torch.cat([contrast, -contrast], 1).relu(), _GAIN_CONTROL // 2
            around = functional.conv2d(both / 0.11, self.gain_filter.expand(2, -1, -1, -1), groups=2)
        return both[..., edge:-edge, edge:-edge] / (0.11 + 0.6 * around)

    def forward(self, images: Tensor) -> Tensor:
        return self.cortex(self.thalamus(images).flatten(1)).view(-1, self.units, self.units)

    def reset(self) -> None:
        """Drop the cortex's last rates. Each image starts from rest anyway."""
        self.cortex.reset()

    def _places(self) -> Tensor:
        """Of the retina's pixels, as complex numbers."""
        return torch.view_as_complex(Sheet(self.retina, self.retina, spacing=1 / _DENSITY).positions.float())

    @on_the_host
    def blobs(self, count: int, generator: Seed = None) -> Tensor:
        """The paper's training images: long Gaussian blobs at random places and angles. A side of 1 has two."""
        reach = self.side / 2 + 0.25
        draws = torch.rand(
            3,
            check.count(self, "count", count, 0),
            max(round(2 * (reach / 0.75) ** 2), 1),
            1,
            generator=as_generator(generator),
        ).float()
        centres, turns = reach * torch.complex(2 * draws[0] - 1, 2 * draws[1] - 1), torch.exp(-1j * math.pi * draws[2])
        place = (self._places() - centres) * turns
        pixels = torch.exp(-(place.real / 0.206).square() / 2 - (place.imag / 0.0442).square() / 2).amax(1)
        return pixels.view(count, self.retina, self.retina).to(torch.get_default_dtype())

    def tuning(self, angles: Tensor) -> Tensor:
        """Each unit's afferent drive by gratings at these `angles`, in degrees, at the best of 8 phases.

        It is (angles, rows, columns). An angle of 0 is horizontal, and they rise clockwise on an image as it is shown.
        """
        check.shape(self, "angles", angles, ("angles",))
        with torch.device("cpu"):
            across = (self._places() * torch.exp(-1j * angles.cpu().float().deg2rad())[:, None, None]).imag
            gratings = 0.5 + 0.5 * torch.sin(2 * math.pi * (2.4 * across + torch.arange(_PHASES)[:, None] / _PHASES))
        x = self.thalamus(gratings.view(-1, self.retina, self.retina).to(self.gain_filter)).flatten(1).cpu()
        synapse = self.cortex.projection("afferent").synapse
        sources, targets = synapse.pre.cpu().long(), synapse.post.cpu()
        firsts = torch.searchsorted(targets, torch.arange(self.units**2, dtype=targets.dtype, device="cpu"))
        drive = functional.embedding_bag(
            sources, x.T.contiguous(), firsts, mode="sum", per_sample_weights=synapse.weight.cpu()
        )
        return drive.T.reshape(len(angles), _PHASES, self.units, self.units).amax(1)

    def fields(self) -> Tensor:
        """Each unit's ON weights less its OFF weights, (units, rows, columns)."""
        on, off = self.cortex.projection("afferent").synapse.fields().unbind(1)
        return on - off
