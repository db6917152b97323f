"""Sheets of units, and the windows through which one sheet sees another.

Windows hold no index for each synapse. A target's synapses are a few *runs* of neighbouring sources, one for each row
of its window, and all targets whose windows have one outline share a list of runs.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.capture import capturing
from cortorch._util.precision import exact_convolutions

_SLACK = 1e-6  # of a spacing, so that a unit on the rim is within it however the division rounds
_MOST = 2**31 - 1


class Sheet(int):
    """Units on a grid, for a population, an input or a side of a synapse. As a number it is their count.

    The units are numbered as in a flattened image (maps, height, width). All sheets have their centre at 0.

    Args:
        maps: how many units lie at each place, such as ON and OFF, or the channels of a convolution.
        spacing: between neighbouring places, in the unit in which you give radii.
        wrap: whether opposite edges are joined, as on a torus.

    >>> sheet = Sheet(4, 6, maps=2)
    >>> int(sheet), sheet.shape
    (48, (2, 4, 6))
    """

    height: int
    width: int
    maps: int
    spacing: float
    wrap: bool

    def __new__(cls, height: int, width: int, maps: int = 1, spacing: float = 1.0, wrap: bool = False) -> Sheet:
        sides = {"height": height, "width": width, "maps": maps}
        sides = {name: check.count("Sheet", name, side) for name, side in sides.items()}
        made = super().__new__(
            cls, check.count("Sheet", "the number of its units", math.prod(sides.values()), 1, _MOST)
        )
        vars(made).update(sides, spacing=check.positive("Sheet", "spacing", spacing), wrap=bool(wrap))
        return made

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.height, self.width, self.maps, self.spacing, self.wrap

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Sheet cannot be changed. Make another.")

    def __repr__(self) -> str:
        return "Sheet({}, {}, maps={}, spacing={:g}, wrap={})".format(*self.__getnewargs__())

    def __str__(self) -> str:
        return str(int(self))

    @property
    def shape(self) -> tuple[int, int, int]:
        """(maps, height, width), by which to view its activity."""
        return self.maps, self.height, self.width

    @property
    def positions(self) -> Tensor:
        """(units, 2): how far each lies from the centre, across and down."""
        down, across = (self.spacing * (torch.arange(n) - (n - 1) / 2) for n in (self.height, self.width))
        return torch.cartesian_prod(down, across).flip(1).repeat(self.maps, 1)


class Outline(NamedTuple):
    """Of a window. See :class:`cortorch.wiring.Window`."""

    radius: float
    square: bool
    shared: bool
    own_map: bool


#: A kernel's table begins with these. A row of PLACE for each place of the target follows, and then the rows of RUN.
HEAD = ("places", "channels", "plane", "taps", "map_step", "each_map", "longest", "fan_bits")
#: The corner of its window; where its runs lie in the table; and its synapses before it in a map, and in one channel.
PLACE = ("origin", "first_run", "runs", "start", "count")
#: From the corner to its first source; and its first synapse in a channel, and its first weight in a shared kernel.
RUN = ("source", "length", "own", "tap")


class _Axis(NamedTuple):
    """How the targets lie along one axis of the source, in the source's spacings."""

    centres: np.ndarray
    corners: np.ndarray  #: each window's first row or column, which may lie off the sheet
    side: int


def _axis(sources: int, targets: int, stride: float, reach: float) -> _Axis:
    centres = (np.arange(targets) - (targets - 1) / 2) * stride + (sources - 1) / 2
    corners = np.ceil(centres - reach - _SLACK).astype(np.int64)
    return _Axis(centres, corners, max(int((np.floor(centres + reach + _SLACK) - corners).max()) + 1, 1))


def _end_to_end(starts: Tensor, lengths: Tensor, total: int) -> Tensor:
    """The ranges from each of `starts`, none of which is empty."""
    steps, firsts = starts.new_ones(total), (lengths.cumsum(0) - lengths).long()
    ends_before = torch.cat([starts.new_zeros(1), (starts + lengths - 1)[:-1]])
    return steps.scatter_(0, firsts, starts - ends_before).cumsum_(0)


class Windows:
    """The synapses lie target by target, then channel by channel, and then as the window's rows are read."""

    def __init__(self, owner: object, source: Sheet, target: Sheet, outline: Outline, weight_bytes: int = 4) -> None:
        self.source, self.target, self.outline = source, target, outline
        self.channels = 1 if outline.own_map else source.maps  #: the source's maps that a target sees
        self.stride, self.reach = target.spacing / source.spacing, outline.radius / source.spacing
        self.wraps = [source.wrap and side > 1 for side in source.shape[1:]]  #: down and across. One row is a ring.
        self._refuse_misfit(owner, weight_bytes)
        self.down = _axis(source.height, target.height, self.stride, self.reach)
        self.across = _axis(source.width, target.width, self.stride, self.reach)
        if any(self.wraps & np.greater([self.down.side, self.across.side], source.shape[1:])):
            window = f"a window of {self.down.side}x{self.across.side} units"
            raise check.fail(owner, f"{window} would meet itself on the wrapped {source!r}. Take a smaller radius.")
        self.table = self._lay_out(owner)  #: int32
        self._made: dict[tuple[str, torch.device], Tensor] = {}

    def _refuse_misfit(self, owner: object, weight_bytes: int) -> None:
        source, target, outline = self.source, self.target, self.outline
        sizes = [(sheet.height * sheet.spacing, sheet.width * sheet.spacing) for sheet in (source, target)]
        if any(self.wraps & ~np.isclose(sizes[0], sizes[1])):
            extents = " and ".join("{:g} x {:g}".format(*each) for each in sizes)
            raise check.fail(owner, f"a wrapped source needs a target of its own extent, got {extents}. Set spacing.")
        if outline.own_map and source.maps != target.maps:
            raise check.fail(owner, f"own_map needs as many maps on both sides, got {source.maps} and {target.maps}.")
        if outline.shared and abs(self.stride - max(round(self.stride), 1)) > 1e-9:
            need = "the target's spacing to be a whole multiple of the source's"
            raise check.fail(owner, f"shared weights need {need}. It is {self.stride:g} times that.")
        side, places = 2 * self.reach + 1, target.height * target.width
        area = min(side, source.height) * min(side, source.width)
        weights = (side**2 if outline.shared else area * places) * self.channels * target.maps
        what = f"windows of radius {outline.radius:g} onto {int(target):,} units"
        check.fits(owner, what, 2 * weight_bytes * weights + 250 * places * side)

    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The first column and the end of each row of each window, (height, width, rows), wherever the sheet ends."""
        offset = (self.down.corners - self.down.centres)[:, None, None] + np.arange(self.down.side)
        half = self.reach if self.outline.square else np.sqrt(np.maximum((self.reach + _SLACK) ** 2 - offset**2, 0))
        centres = self.across.centres[:, None] + 0 * offset
        first, stop = np.ceil(centres - half - _SLACK), np.floor(centres + half + _SLACK) + 1
        return first.astype(np.int32), np.where(abs(offset) <= self.reach + _SLACK, stop, first).astype(np.int32)

    def _runs(self, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's corner; and its runs (places, runs, 3) as a source, a length and a tap. Some are empty."""
        height, width = self.source.height, self.source.width
        rows = self.down.corners[:, None, None] + np.arange(self.down.side)
        origins = (self.down.corners[:, None] * width + self.across.corners)[..., None]
        taps, pieces = (stop - first).cumsum(2) - (stop - first), []
        for shift in (-width, 0, width) if self.wraps[1] else (0,):
            begin, end = np.maximum(first, shift), np.minimum(stop, shift + width)
            length = np.maximum(end - begin, 0) * (self.wraps[0] | ((rows >= 0) & (rows < height)))
            run = [
                rows % height * width + begin - shift - origins,
                length,
                (taps + begin - first) * self.outline.shared,
            ]
            pieces.append(np.stack([(field * (length > 0)).astype(np.int32) for field in run], 3))
        return origins.ravel(), np.stack(pieces, 3).reshape(origins.size, -1, 3)

    def _lay_out(self, owner: object) -> np.ndarray:
        first, stop = self._rows()
        columns = self.across.corners[0] + np.arange(self.across.side)
        #: (rows, columns) which of a shared kernel's places have a weight
        self.kernel_mask = (columns >= first[0, 0, :, None]) & (columns < stop[0, 0, :, None])
        origins, runs = self._runs(first, stop)
        known: dict[bytes, int] = {}
        kind = np.array([known.setdefault(each.tobytes(), len(known)) for each in runs])
        runs = runs[np.unique(kind, return_index=True)[1]]
        lengths = runs[..., 1]
        counts, used = lengths.sum(1)[kind], (lengths > 0).sum(1)
        if empty := int((counts == 0).sum()):
            problem = (
                f"{empty:,} places of {self.target!r} have no unit of {self.source!r} within {self.outline.radius:g}"
            )
            raise check.fail(owner, f"{problem}. Sheets share their centre: set their spacing, or a larger radius.")
        each_map, taps, longest = int(counts.sum()) * self.channels, int(self.kernel_mask.sum()), int(lengths.max())
        self.synapses = check.count(owner, "the number of synapses", each_map * self.target.maps, 1, _MOST)
        self.weights = taps * self.channels * self.target.maps if self.outline.shared else self.synapses
        self._run_count = int(used[kind].sum()) * self.channels * self.target.maps
        plane = self.source.height * self.source.width
        head = [len(kind), self.channels, plane, taps, plane * self.outline.own_map, each_map, longest]
        first_run = len(HEAD) + len(PLACE) * len(kind) + len(RUN) * (used.cumsum() - used)
        places = [origins, first_run[kind], used[kind], (counts.cumsum() - counts) * self.channels, counts]
        listed = np.stack([runs[..., 0], lengths, lengths.cumsum(1) - lengths, runs[..., 2]], 2)[lengths > 0]
        fan_bits = min((longest - 1).bit_length(), 5)
        return np.concatenate([[*head, fan_bits], np.stack(places, 1).ravel(), listed.ravel()]).astype(np.int32)

    def fields(self) -> list[Any]:
        """All that makes it, as plain values."""
        return [list(self.source.__getnewargs__()), list(self.target.__getnewargs__()), list(self.outline)]

    @staticmethod
    def of_fields(owner: object, fields: list[Any]) -> Windows:
        source, target, (radius, *flags) = fields
        outline = Outline(check.number(owner, "radius", radius, 0), *map(bool, flags))
        return Windows(owner, Sheet(*source), Sheet(*target), outline)

    def checksum(self, device: torch.device) -> Tensor:
        return self._kept("checksum", device, lambda: torch.tensor(zlib.crc32(self.table.tobytes()), device=device))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}

    def _kept(self, name: str, device: torch.device, make: Callable[[], Tensor]) -> Tensor:
        if (name, device) not in self._made:
            with torch.inference_mode(False):
                if capturing():  # what is made now has no values yet
                    return make()
                self._made[name, device] = make()
        return self._made[name, device]

    def table_on(self, device: torch.device) -> Tensor:
        return self._kept("table", device, lambda: torch.tensor(self.table, device=device))

    def _places(self, device: torch.device) -> tuple[Tensor, ...]:
        """The fields of PLACE."""
        count = self.target.height * self.target.width
        return self.table_on(device)[len(HEAD) :][: count * len(PLACE)].view(count, -1).unbind(1)

    def in_degrees(self, device: torch.device) -> Tensor:
        return self._kept("degrees", device, lambda: (self._places(device)[4] * self.channels).repeat(self.target.maps))

    def indices(self, of: Literal["source", "target", "tap"], device: torch.device) -> Tensor:
        """Each synapse's source, its target, or its weight among the shared ones. They are not kept."""
        if of == "target":
            return torch.repeat_interleave(self.in_degrees(device), output_size=self.synapses)
        table, (origin, first_run, runs, _, _) = self.table_on(device), self._places(device)
        places, channels, maps = len(origin), self.channels, self.target.maps
        # A line is one channel of one target.
        line = torch.arange(maps * places * channels, dtype=torch.int32, device=device)
        place, layer, channel = line // channels % places, line // channels // places, line % channels
        if of == "source":
            base = origin[place] + (layer if self.outline.own_map else channel) * (
                self.source.height * self.source.width
            )
        else:
            base = (layer * channels + channel) * (self.weights // (maps * channels))
        counts = runs[place]
        run = len(RUN) * _end_to_end(torch.zeros_like(counts), counts, self._run_count)
        run += first_run[place].repeat_interleave(counts, output_size=self._run_count)
        starts = base.repeat_interleave(counts, output_size=self._run_count) + table[run + RUN.index(of)]
        return _end_to_end(starts, table[run + RUN.index("length")], self.synapses)

    def spread(self, side: Literal["source", "target", "tap"], values: Tensor) -> Tensor:
        """From (rows, the units of that side, or the shared weights) to (rows, synapses)."""
        index = self.indices(side, values.device)
        return values[0].index_select(0, index)[None] if len(values) == 1 else values.index_select(1, index)

    def reduce(self, how: Literal["sum", "max"], values: Tensor) -> Tensor:
        """From (rows, synapses) to (rows, targets)."""
        lengths = self.in_degrees(values.device)
        return torch.segment_reduce(values.T.contiguous(), how, lengths=lengths, unsafe=True).T

    def pooled(self, weights: Tensor, each: Tensor) -> Tensor:
        """Shared `weights` (rows, weights), moved by the mean of the changes that give `each` synapse its value."""
        taps = self.indices("tap", each.device)
        change = each - weights.index_select(1, taps)
        users = weights.new_zeros(self.weights).index_add_(0, taps, weights.new_ones(()).expand(self.synapses))
        return weights + change.new_zeros(len(change), self.weights).index_add_(1, taps, change) / users.clamp(min=1)

    @property
    def picture_shape(self) -> tuple[int, int, int, int]:
        rows = self.target.maps if self.outline.shared else int(self.target)
        return rows, self.channels, self.down.side, self.across.side

    def _cells(self, device: torch.device) -> Tensor:
        """Each weight's place in the flattened pictures."""
        _, channels, rows, columns = self.picture_shape
        if self.outline.shared:
            cells = np.flatnonzero(np.broadcast_to(self.kernel_mask, self.picture_shape))
            return self._kept("cells", device, lambda: torch.tensor(cells, device=device))
        source, target = self.indices("source", device).long(), self.indices("target", device).long()
        place, (height, width) = target % (self.target.height * self.target.width), self.source.shape[1:]
        row = source // width % height - torch.from_numpy(self.down.corners).to(device)[place // self.target.width]
        column = source % width - torch.from_numpy(self.across.corners).to(device)[place % self.target.width]
        row, column = row % height if self.wraps[0] else row, column % width if self.wraps[1] else column
        return ((target * channels + source // (height * width) % channels) * rows + row) * columns + column

    def pictures(self, weights: Tensor) -> Tensor:
        """The weights as `picture_shape`, with 0 where there is no synapse."""
        flat = weights.new_zeros(math.prod(self.picture_shape))
        return flat.index_copy(0, self._cells(weights.device), weights).view(self.picture_shape)

    def from_pictures(self, owner: object, pictures: Tensor) -> Tensor:
        if self.outline.shared and check.readable(pictures) and (pictures != 0).numpy()[..., ~self.kernel_mask].any():
            check.warn(owner, "the kernel has weights outside the window's disc, which are dropped. Give square=True.")
        return pictures.flatten()[self._cells(pictures.device)]

    def offsets(self) -> Tensor:
        """(weights, 2): from each weight's target to its source, across and down, in float64 on the CPU."""
        cells, (_, channels, rows, columns) = self._cells(torch.device("cpu")), self.picture_shape
        place = (
            cells // (channels * rows * columns) % (self.target.height * self.target.width) * (not self.outline.shared)
        )
        down = (
            torch.from_numpy(self.down.corners - self.down.centres)[place // self.target.width]
            + cells // columns % rows
        )
        across = (
            torch.from_numpy(self.across.corners - self.across.centres)[place % self.target.width] + cells % columns
        )
        return self.source.spacing * torch.stack([across, down], 1)

    def convolve(self, values: Tensor, kernel: Tensor) -> Tensor:
        """From (rows, sources) to (rows, targets), by the `pictures` of shared weights."""
        images, sides = values.view(-1, *self.source.shape), []
        for axis, size in ((self.across, self.source.width), (self.down, self.source.height)):
            sides += [-int(axis.corners[0]), int(axis.corners[-1]) + axis.side - size]
        round_the_edge = np.maximum(sides, 0) * np.repeat(self.wraps[::-1], 2)
        for mode, own in (("circular", round_the_edge), ("constant", sides - round_the_edge)):
            images = torch.nn.functional.pad(images, own.tolist(), mode) if own.any() else images
        groups = self.source.maps // self.channels
        with exact_convolutions():
            return torch.nn.functional.conv2d(images, kernel, stride=round(self.stride), groups=groups).flatten(1)
