"""Drawing a wiring rule's synapses, with their weights and delays, one block of sources at a time."""

from __future__ import annotations

import contextlib
import copy
import math
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cortorch._util import checks as check
from cortorch._util.random import derive
from cortorch.functional.connectivity import delivery_order
from cortorch.functional.time import to_steps
from cortorch.wiring import Grid, Twins, Wiring

#: One number, a tensor, a distribution to draw from, or a function of the synapses' sources and targets.
Values = float | Tensor | Distribution | Callable[[Tensor, Tensor], Tensor]
MAX_DELAY = 1e5  # ms
_AT_ONCE = 2**20  # synapses


class Recipe(NamedTuple):
    """Wiring that has not been drawn yet."""

    rule: Wiring
    expected: float  #: about how many synapses it will give
    delays: Values
    weight: Values
    seed: int
    device: torch.device
    dtype: torch.dtype
    twins: Twins = Twins()
    early: Early | None = None


class Early(NamedTuple):
    """What a recipe's functions gave when the synapse was made. They may give others when it is drawn."""

    draw: Callable[[], dict[str, Tensor]]
    values: dict[str, Tensor]
    conditions: tuple[object, ...] | None  #: under which these are the synapses themselves. None for a mere sample.

    def holds(self) -> bool:
        again = self.draw()
        return all(torch.equal(again[name], values) for name, values in self.values.items())


def kept(values: Values) -> Values:
    """`values`, safe from later changes to what they were given in."""
    if isinstance(values, Tensor):
        return values if values.requires_grad else values.clone()
    with contextlib.suppress(RuntimeError):  # its parameters want a gradient
        return copy.deepcopy(values) if isinstance(values, Distribution) else values
    return values


def look_early(owner: object, recipe: Recipe, sources: int, targets: int, dt: float) -> Early | None:
    """A small wiring with a function in it is drawn at once. Of a large one only a sample is."""
    chance = getattr(recipe.rule, "probability", None)
    functions = {name: each for name, each in (("delays", recipe.delays), ("weight", recipe.weight)) if callable(each)}
    if not (functions or callable(chance)):
        return None
    if recipe.expected <= _AT_ONCE and "WORLD_SIZE" not in os.environ:
        draw = partial(generate, owner, recipe, sources, targets, range(targets), dt, int)
        return Early(draw, draw(), (recipe.seed, recipe.dtype, recipe.twins, range(targets), dt))

    def sample() -> dict[str, Tensor]:
        pre, post = (torch.linspace(0, size - 1, 16, dtype=torch.float64).long() for size in (sources, targets))
        found = {
            name: evaluate(owner, name, each, pre, post.roll(5), 0).nan_to_num() for name, each in functions.items()
        }
        distances = torch.linspace(0, getattr(recipe.rule, "radius", 0), 16, dtype=torch.float64)
        return found | ({"chance": torch.as_tensor(chance(distances)).nan_to_num()} if callable(chance) else {})

    early = Early(sample, sample(), None)
    return early if early.holds() else None  # one with a generator of its own cannot be checked


def draw_now(
    owner: object, recipe: Recipe, sources: int, targets: int, own: range, dt: float, advance: Callable[[int], object]
) -> tuple[dict[str, Tensor], Twins]:
    """As `generate`, but with the values that the functions gave when the synapse was made; and the twins left out."""
    early = recipe.early
    if early is not None and early.conditions == (recipe.seed, recipe.dtype, recipe.twins, own, dt):
        return early.values, recipe.twins
    if early is None or early.holds():
        return generate(owner, recipe, sources, targets, own, dt, advance), recipe.twins
    if early.conditions is None or len(own) < targets:
        advice = "Bind what it reads when it is made, as in: lambda pre, post, gain=gain: ..."
        raise check.fail(owner, f"a function of its wiring gives other values now than when it was made. {advice}")
    return {
        name: each.to(recipe.dtype) if each.is_floating_point() else each for name, each in early.values.items()
    }, Twins()


def is_shared(values: Values) -> bool:
    return isinstance(values, int | float | np.number) or (isinstance(values, Tensor) and values.ndim == 0)


def evaluate(owner: object, name: str, values: Values, pre: Tensor, post: Tensor, seed: int | None) -> Tensor:
    """One value for each synapse. What is random comes from `seed`, or with None from torch's global stream."""
    if isinstance(values, Tensor):
        values = values.detach().to(pre.device) if pre.is_meta else values.detach()
        return values[post.to(values.device), pre.to(values.device)]
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        drawn = values.sample(pre.shape) if isinstance(values, Distribution) else values(pre, post)  # type: ignore[operator]
    drawn = torch.as_tensor(drawn).detach()
    check.shape(owner, f"the result of {name}", drawn, pre.shape)
    return drawn


class _Column:
    """An array that grows as blocks come in, without ever being held twice."""

    def __init__(self, capacity: int, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.bytes = np.empty(capacity * dtype.itemsize, np.uint8)
        self.used = 0

    def append(self, values: Tensor) -> None:
        raw = values.to(self.dtype).contiguous().view(torch.uint8).numpy() if len(values) else self.bytes[:0].copy()
        if self.used + len(raw) > len(self.bytes):
            self.bytes.resize(self.used + len(raw), refcheck=False)
        self.bytes[self.used : self.used + len(raw)] = raw
        self.used += len(raw)

    def finish(self) -> Tensor:
        self.bytes.resize(self.used, refcheck=False)
        return torch.from_numpy(self.bytes).view(self.dtype) if self.used else torch.zeros(0, dtype=self.dtype)


def generate(
    owner: object, recipe: Recipe, sources: int, targets: int, own: range, dt: float, advance: Callable[[int], object]
) -> dict[str, Tensor]:
    """The synapses onto the targets `own`, sorted by source, delay and target, as the kernels deliver them.

    The result has `pre_start` and `post`, and those of `delays` and `weight` that are not shared. `advance` is told
    of the synapses of each block.
    """
    grid = Grid.cut(sources, targets, recipe.expected, recipe.seed, recipe.twins)
    stripes = [k for k, stripe in enumerate(grid.stripes) if stripe.start < own.stop and own.start < stripe.stop]
    drawn = {"delays": recipe.delays, "weight": recipe.weight}
    drawn = {name: values for name, values in drawn.items() if not is_shared(values)}
    mean = recipe.expected * len(own) / targets
    capacity = int(mean + 8 * math.sqrt(mean)) + 1
    columns = {"post": _Column(capacity, torch.int32)} | {name: _Column(capacity, recipe.dtype) for name in drawn}
    counts = torch.zeros(sources + 1, dtype=torch.int64)

    for number, pairs in enumerate(zip(*(recipe.rule._tiles(grid, stripe) for stripe in stripes), strict=True)):
        tiles = []
        for stripe, pair in zip(stripes, pairs, strict=True):
            pre, post = (torch.from_numpy(np.ascontiguousarray(side, np.int64)) for side in pair)
            tile = {"pre": pre, "post": post}
            for name, values in drawn.items():
                seed = derive(recipe.seed, name, number, stripe)
                tile[name] = evaluate(owner, name, values, pre, post, seed).to("cpu", recipe.dtype)
            if grid.stripes[stripe].start < own.start or grid.stripes[stripe].stop > own.stop:
                keep = (post >= own.start) & (post < own.stop)
                tile = {name: values[keep] for name, values in tile.items()}
            tiles.append(tile)
        block = {name: torch.cat([tile[name] for tile in tiles]) for name in tiles[0]}
        first, size = grid.blocks[number].start, len(grid.blocks[number])
        lags = torch.zeros(1, dtype=torch.int64)
        if "delays" in block:
            check.bounded(owner, "delays", block["delays"], 0, MAX_DELAY)
            lags = to_steps(block["delays"], dt)
        order = torch.from_numpy(delivery_order((block["pre"] - first).numpy(), lags.numpy(), block["post"].numpy()))
        for name, column in columns.items():
            column.append(block[name][order])
        counts[first + 1 : first + 1 + size] = (block["pre"] - first).bincount(minlength=size)
        advance(len(order))
    return {"pre_start": counts.cumsum(0)} | {name: column.finish() for name, column in columns.items()}
