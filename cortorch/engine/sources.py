"""Where a kernel finds what a projection's handlers read of their sources.

The sources may be slices of several groups, inputs among them, and ``on_step`` may read them as they were some steps
ago. So each variable is copied to an array of the projection's own. With delays that is a ring of past steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch.engine.graph import Program
from cortorch.engine.spec import Link, Spec
from cortorch.functional.connectivity import Connectivity
from cortorch.functional.keys import Key


class Copy(NamedTuple):
    """A copy that is made in every step. Step t reads row (t - `lag`) % `days` of a ring, and writes row t % `days`."""

    origin: Tensor | int  #: (trials, at least `size`); or the group of an input, from `start` on
    to: Tensor  #: (trials, at least `size`)
    size: int
    start: int = 0
    width: int = 0  #: the values in a row of a ring
    origin_days: int = 1
    lag: int = 0
    to_days: int = 1


class Seen(NamedTuple):
    arrays: dict[Key, Tensor]
    copies: list[Copy]


def keys_of(programs: Iterable[Program | None]) -> list[Key]:
    sources = (source for program in programs if program for source in program.sources)
    return list(dict.fromkeys(source for source in sources if isinstance(source, Key) and source.kind == "source"))


def standing(spec: Spec, link: Link, name: str) -> Tensor:
    """The sources' variable as it is now, (trials, sources). An input has 0."""
    pieces = [
        span.of(spec.populations[span.group].state[name])
        if spec.is_population(span)
        else spec.like.new_zeros(spec.trials, span.size)
        for span in link.sources
    ]
    return torch.cat(pieces, 1)


def has_uneven_delays(wiring: Connectivity) -> bool:
    return wiring.timing.shortest != wiring.timing.longest


def plan(spec: Spec, link: Link, keys: list[Key], delayed: bool, in_place: bool = False) -> Seen:
    """With uneven delays the arrays are the rings, which `places` points into. `in_place` spares what copies it can."""
    wiring, seen = link.synapses.connectivity, Seen({}, [])
    days = wiring.timing.longest + 1 if delayed else 1
    for key in keys:
        first, *others = link.sources
        if in_place and days == 1 and not others and spec.is_population(first):
            seen.arrays[key] = first.of(spec.populations[first.group].state[key.name])
            continue
        now = standing(spec, link, key.name)
        array = seen.arrays[key] = link.synapses.state.past(key.name, days, now) if days > 1 else now
        ring, offset = {"width": wiring.sources, "to_days": days}, 0
        for span in link.sources:
            is_input = not spec.is_population(span)
            origin = span.group if is_input else span.of(spec.populations[span.group].state[key.name])
            seen.copies.append(Copy(origin, array[:, offset:], span.size, span.start * is_input, **ring))
            offset += span.size
        if days > 1 and not has_uneven_delays(wiring):
            seen.arrays[key] = now
            seen.copies.append(Copy(array, now, wiring.sources, width=wiring.sources, origin_days=days, lag=days - 1))
    return seen


def places(wiring: Connectivity, delayed: bool) -> Tensor:
    """Where each synapse finds its source, as int32. In a ring that is in step 0, and it moves on a row a step."""
    if not (delayed and has_uneven_delays(wiring)):
        return wiring.table("sources", lambda: wiring.pre.each().int().contiguous())
    days = wiring.timing.longest + 1
    return wiring.table("sources in a ring", lambda: -wiring.lags() % days * wiring.sources + wiring.pre.each().int())


def has_delayed_steps(spec: Spec) -> bool:
    pairs = zip(spec.links, spec.programs.rules, strict=True)
    return any(rule.step and link.synapses.connectivity.timing.longest for link, rule in pairs)


def begin_histories(spec: Spec) -> None:
    """Before a call. Until its first step a source has always been as it is then."""
    for link, rule in zip(spec.links, spec.programs.rules, strict=True):
        days = link.synapses.connectivity.timing.longest + 1
        if rule.step and days > 1 and link.synapses.state.clock == 0:
            for key in keys_of([rule.step]):
                now = standing(spec, link, key.name)
                link.synapses.state.past(key.name, days, now).copy_(now.repeat(1, days))
