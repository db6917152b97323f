"""The skin and thalamus of Gong (2008), chapter 2."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import on_the_host
from cortorch._util.random import Seed, as_generator
from cortorch.functional import hexagonal_lattice

_GRID_SPACING = 1 / 3


class Skin:
    r"""A patch of skin, seen through thalamic units whose round fields tile it hexagonally.

    A unit answers a touch at distance :math:`D` with :math:`(1 - D/R)^+`, and several touches with the sum.

    Args:
        size: the number of thalamic units, one length unit apart.
        radius: :math:`R`.

    Attributes:
        positions: (size, 2), the centres of the fields.
        points: (points, 2), where random stimuli can touch: a grid of spacing 1/3, wherever a unit responds.

    >>> Skin().sample(1000, generator=0).shape
    torch.Size([1000, 127])
    """

    @on_the_host
    def __init__(self, size: int = 127, radius: float = 3.0) -> None:
        self.size = check.count(self, "size", size)
        self.radius = check.positive(self, "radius", radius)
        rings = math.ceil((math.sqrt(size / 3) + 1 + radius) / _GRID_SPACING * 2 / math.sqrt(3))
        grid_size = 3 * rings * (rings + 1) + 1
        check.fits(self, f"the responses of {size:,} units over the skin", 24 * size * grid_size)
        self.positions = hexagonal_lattice(size)
        grid = hexagonal_lattice(grid_size) * _GRID_SPACING
        responses = self.respond(grid[:, None])
        felt = responses.amax(1) > 1e-5
        self.points, self._responses = grid[felt], responses[felt]

    @on_the_host
    def respond(self, touches: Tensor) -> Tensor:
        """Thalamic activity (..., size) for stimuli that each touch the skin at `touches` (..., points, 2)."""
        check.shape(self, "touches", touches, ("...", "points", 2))
        check.values(self, "touches", touches)
        exact = torch.promote_types(touches.dtype, self.positions.dtype)
        pair = touches.flatten(0, -2).to(exact), self.positions.to(touches.device, exact)
        distance = torch.cdist(*pair, compute_mode="donot_use_mm_for_euclid_dist").view(*touches.shape[:-1], self.size)
        return (1 - distance / self.radius).clamp(min=0).sum(-2)

    def split(self, units: int) -> tuple[Skin, Skin]:
        """The same skin twice: touched only where its middle so many `units` feel it, and only elsewhere."""
        felt = self._responses[:, : check.count(self, "units", units, 1, self.size)].amax(1) > 1e-5
        middle, rest = copy.copy(self), copy.copy(self)
        for part, own in ((middle, felt), (rest, ~felt)):
            part.points, part._responses = self.points[own], self._responses[own]
        return middle, rest

    def _sum(self, indices: Tensor) -> Tensor:
        bags = torch.nn.functional.embedding_bag(indices.flatten(0, -2), self._responses, mode="sum")
        return bags.view(*indices.shape[:-1], self.size)

    def _draw(self, stimuli: int, points: int, generator: torch.Generator | None) -> Tensor:
        check.count(self, "points", points)
        check.fits(self, f"{stimuli:,} stimuli", stimuli * (8 * points + 16 * self.size))
        return torch.randint(len(self.points), (stimuli, points), generator=generator)

    @on_the_host
    def sample(self, count: int, points: int = 5, *, generator: Seed = None) -> Tensor:
        """Thalamic activity (count, size) for stimuli of `points` random touches, drawn with replacement."""
        return self._sum(self._draw(check.count(self, "count", count), points, as_generator(generator)))

    @on_the_host
    def hidden_functions(
        self, count: int, stimuli: int = 20, points: int = 5, *, generator: Seed = None
    ) -> tuple[Tensor, Tensor]:
        """Test functions that no weighted sum of thalamic units can read: the input of the omnipotency test.

        The two classes of each function are the same touches grouped differently, so every unit has the
        same total in both, and no correlation with the class.

        Returns:
            Thalamic activity (count, stimuli, size), and the class of each stimulus (stimuli,).
        """
        check.count(self, "count", count)
        if check.count(self, "stimuli", stimuli, 4) % 2:
            raise check.fail(self, f"stimuli must be even, to make two equal classes, got {stimuli}.")
        generator = as_generator(generator)
        touches = self._draw(count * stimuli // 2, points, generator).view(count, -1)
        regrouped = touches.gather(1, torch.rand(touches.shape, generator=generator).argsort(1))
        activity = self._sum(torch.cat([touches, regrouped], 1).view(count, stimuli, points))
        return activity, (torch.arange(stimuli) >= stimuli // 2).float()

    @on_the_host
    def bars(self, centres: Tensor, angles: Tensor, length: float = 12.0, points: int = 13) -> Tensor:
        """Thalamic activity (centres, angles, size) for `points` touches evenly spaced along a line.

        `centres` is (centres, 2), and `angles` are in degrees, anticlockwise from the x axis.
        """
        check.shape(self, "centres", centres, ("centres", 2))
        check.shape(self, "angles", angles, ("angles",))
        half = check.positive(self, "length", length) / 2
        radians = torch.deg2rad(angles.to(centres))
        along = torch.linspace(-half, half, check.count(self, "points", points, 2)).to(centres)
        offsets = along[:, None] * torch.stack([radians.cos(), radians.sin()], 1)[:, None]
        return torch.stack([self.respond(centre + offsets) for centre in centres])
