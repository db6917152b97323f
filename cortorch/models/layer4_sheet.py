from __future__ import annotations

import math
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from cortorch._util import checks as check
from cortorch._util import transforms
from cortorch._util.precision import full_precision
from cortorch._util.random import Device, Seed, as_generator
from cortorch.circuits.macrocolumn import settle_together
from cortorch.engine.choice import BACKENDS, BackendName
from cortorch.engine.replay.modules import replayed
from cortorch.functional import Response, hexagonal_lattice
from cortorch.models.layer4 import Layer4Network
from cortorch.nn import PlasticModule
from cortorch.nn._settings import Choice, Number, Rules

_SIXTH = complex(0.5, math.sqrt(3) / 2)  # a turn by 60 degrees
_MOST_ACROSS = 4  # neighbours that a minicolumn can have in other macrocolumns
_FAINT = 0.01  # an image's contrast below which it is not scaled up


def _rings(name: str, size: int) -> int:
    rings = round((math.sqrt(12 * check.count("Layer4Sheet", name, size, 7) - 3) - 3) / 6)
    if (whole := 3 * rings * (rings + 1) + 1) != size:
        raise check.fail("Layer4Sheet", f"{name} must fill a hexagon, as 7, 19, 37, 61, 91 or {whole} do. Got {size}.")
    return rings


def _lattice(size: int) -> Tensor:
    return torch.view_as_complex(hexagonal_lattice(size).double().cpu())


def _keys(points: Tensor) -> list[tuple[int, int]]:
    """Whole coordinates, by which a point of the lattice is looked up."""
    along = points.imag.flatten() / _SIXTH.imag
    return list(
        zip((points.real.flatten() - along / 2).round().long().tolist(), along.round().long().tolist(), strict=True)
    )


def _numbers(points: Tensor, among: Tensor) -> Tensor:
    """Where each of `points` is `among` the others, or -1."""
    known = {key: number for number, key in enumerate(_keys(among))}
    return torch.tensor([known.get(key, -1) for key in _keys(points)], device="cpu").view(points.shape)


class Layer4Sheet(PlasticModule):
    """Macrocolumns side by side, which Gong (2008) names as the next step. One alone is a :class:`Layer4Network`.

    The hexagons tile the cortex, and each sees a patch of the input around its own place. Patches overlap. Adjacent
    minicolumns inhibit each other across a border as they do within one. All learning stays within a macrocolumn.

    Args:
        macrocolumns: laid out ring by ring, so that number 0 is the central one. 7, 19 and 37 make whole rings.
        patch: the thalamic units that each sees.
        minicolumns: in each.
        border_strength: of the inhibition across borders. The default is that of the fixed inhibition within them.
        sees: "skin" takes the activity of ``Skin(in_features)``. "images" are made grey, and their middle square is
            scaled to span the sheet. Each thalamic unit then has an ON and an OFF twin that answer to local contrast.
        options: for each :class:`Layer4Network`, such as `rate`.

    Attributes:
        columns: the macrocolumns. They share one `neuron`.
        positions: (out_features, 2), where each minicolumn lies, in the units of ``Skin.positions``.
        patches: (macrocolumns, patch), the thalamic units of each.
        across: (out_features, 4), each minicolumn's neighbours in other macrocolumns, and then -1.

    Shape:
        - input: (..., in_features), or (batch, channels, height, width)
        - output: (..., macrocolumns × minicolumns)

    >>> Layer4Sheet(7, sees="images")(torch.rand(4, 3, 32, 32)).shape
    torch.Size([4, 427])
    """

    columns: Any
    border_strength: float
    positions: Tensor
    patches: Tensor
    across: Tensor
    thalamus: Tensor  #: (in_features, 2) its units' places, scaled to lie within -1 and 1
    _SETTINGS: Rules = {"border_strength": Number(0), "backend": Choice(BACKENDS)}

    def __init__(
        self,
        macrocolumns: int = 19,
        patch: int = 127,
        minicolumns: int = 61,
        *,
        border_strength: float | None = None,
        sees: Literal["skin", "images"] = "skin",
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        count, rings, _ = (
            check.count(self, "macrocolumns", macrocolumns),
            _rings("minicolumns", minicolumns),
            _rings("patch", patch),
        )
        check.fits(self, f"{count:,} macrocolumns", 100 * count * minicolumns * (minicolumns + patch))
        self.sees, self.backend = check.choice(self, "sees", sees, ("skin", "images")), backend
        inputs, stream = patch * (2 if sees == "images" else 1), as_generator(generator)
        options |= {"generator": stream, "device": device, "dtype": dtype, "backend": backend}
        self.columns = nn.ModuleList(Layer4Network(inputs, minicolumns, **options) for _ in range(count))
        for column in self.columns:
            column.neuron = self.columns[0].neuron
        self.border_strength = self.columns[0].fixed_inhibition.strength if border_strength is None else border_strength
        with torch.device("cpu"):
            tables = self._tables(count, patch, minicolumns, rings)
        like = self.columns[0].afferent.weight
        for name, table in tables.items():
            self.register_buffer(name, table.to(like) if table.is_floating_point() else table.to(like.device))
        self.in_features, self.out_features = len(self.thalamus), count * minicolumns

    @staticmethod
    def _tables(count: int, patch: int, minicolumns: int, rings: int) -> dict[str, Tensor]:
        centres = _lattice(count)[:, None] * (rings + 1 + rings * _SIXTH)
        places, seen = centres + _lattice(minicolumns), centres + _lattice(patch)
        reach = max(max(abs(a), abs(b), abs(a + b)) for a, b in _keys(seen))
        thalamus = _lattice(3 * reach * (reach + 1) + 1)
        beside = _numbers(places[..., None] + _lattice(7)[1:], places)
        beside[beside // minicolumns == torch.arange(count)[:, None, None]] = -1
        return {
            "positions": torch.view_as_real(places.flatten()),
            "patches": _numbers(seen, thalamus),
            "across": beside.flatten(0, 1).sort(descending=True).values[:, :_MOST_ACROSS].contiguous(),
            "thalamus": torch.view_as_real(thalamus / (reach + 0.5)),
        }

    def _retina(self, images: Tensor) -> Tensor:
        """(batch, 2, in_features): how much brighter and darker each place is than its surroundings."""
        images = check.activity(self, "input", images, ("batch", "channels", "height", "width"), self.thalamus)
        if images.shape[1] > 4:
            raise check.fail(self, f"images must be (batch, channels, height, width), got {tuple(images.shape)}.")
        (height, width), side = images.shape[2:], min(images.shape[2:])
        grey = images[..., (height - side) // 2 :, (width - side) // 2 :][..., :side, :side].mean(1, keepdim=True)
        pixels = round(math.sqrt(self.in_features * 4 / 3))  # one for each thalamic spacing
        grey = functional.interpolate(grey, (pixels, pixels), mode="bilinear", antialias=side > pixels)
        around = partial(functional.avg_pool2d, stride=1, count_include_pad=False)
        contrast = grey - around(grey, 5, padding=2)
        contrast = contrast * (around(contrast.square(), 9, padding=4) + _FAINT**2).rsqrt()
        places = self.thalamus.expand(grey.shape[0], 1, -1, -1)
        sampled = functional.grid_sample(contrast, places, align_corners=False)[:, :, 0]
        return torch.cat([sampled, -sampled], 1).relu()

    def inputs(self, x: Tensor) -> Tensor:
        """What each macrocolumn sees of a batch: (macrocolumns, batch, its in_features)."""
        if self.sees == "images":
            seen = self._retina(x)[:, :, self.patches].transpose(1, 2).flatten(2)
        else:
            seen = check.activity(self, "input", x, ("batch", self.in_features), self.thalamus)[:, self.patches]
        return seen.transpose(0, 1).contiguous()

    def _respond(self, x: Tensor) -> list[Tensor]:
        with full_precision():
            seen = self.inputs(x)
            response = settle_together(self, list(self.columns), seen, self.across, self.border_strength, self.backend)
        if self.learning:
            each = (field.unflatten(1, (len(seen), -1)).transpose(0, 1).contiguous() for field in response)
            for column, own, *fields in zip(self.columns, seen, *each, strict=True):
                if column.learning:
                    column.learn(own, Response(*fields))
        return [response.rate]

    def forward(self, x: Tensor) -> Tensor:
        check.shape(self, "input", x, ("...", "width" if self.sees == "images" else self.in_features))
        if self.learning:
            transforms.refuse_learning(self.columns[0].afferent, self)
        batch = x if self.sees == "images" else x.reshape(-1, self.in_features)
        (rate,) = replayed(self, self._respond, [batch], batch.shape[0] * (self.in_features + self.out_features))
        return rate if self.sees == "images" else rate.view(*x.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        return f"sees={self.sees!r}, border_strength={self.border_strength:g}"
