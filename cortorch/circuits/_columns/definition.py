"""A column network's parts as a record, and the definition of its cycles, through the parts' own code."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._compat import rate_synapses
from cortorch._util import checks as check
from cortorch.circuits._collapse import unusual_scale
from cortorch.circuits._names import spans
from cortorch.circuits.projection import Projection
from cortorch.engine import work
from cortorch.engine.columns import Activities, Given, Route
from cortorch.functional.columns import gamma_rhythms
from cortorch.functional.noise import bell, mix
from cortorch.functional.time import to_steps
from cortorch.nn import GammaColumn


class Columns(NamedTuple):
    """A network as it is for one call."""

    owner: str
    inputs: dict[str, int]
    columns: Mapping[str, GammaColumn]
    projections: Sequence[Projection]
    period: float
    dt: float
    integrator: str
    backend: str  #: as it was asked for
    learning: bool
    asleep: bool  #: then no synapse learns
    cycles: Tensor  #: counts those that were learned from
    skipped: Tensor
    kept: dict[str, Any]  #: the kernel's tables, from call to call

    @property
    def sizes(self) -> dict[str, int]:
        return {name: column.size for name, column in self.columns.items()}

    @property
    def steps(self) -> int:
        return to_steps(self.period, self.dt)

    @property
    def like(self) -> Tensor:
        return next(iter(self.columns.values())).threshold.theta


def routes_of(net: Columns) -> list[Route]:
    """The projections, checked."""
    places, routes = spans(net.inputs | net.sizes), []
    for link in net.projections:
        sources = [places[check.choice(net.owner, "source", name, places)] for name in link.source]
        column = list(net.columns).index(check.choice(net.owner, "target column", link.target, net.columns))
        role = check.choice(net.owner, "role", link.role or "driving", ("driving", "modulating"))
        if link.synapse is not None:
            rate_synapses.require(net.owner, f"the projection onto {link.target!r}", link.synapse)
        if hasattr(link.synapse, "weight"):
            expected = (len(places[link.target]), sum(map(len, sources)))
            check.shape(net.owner, f"the weight onto {link.target!r}", link.synapse.weight, expected)
        routes.append(Route(sources, column, role == "modulating"))
    return routes


def work_of(columns: Mapping[str, GammaColumn], projections: Sequence[Projection]) -> work.Work:
    """Of one learning cycle."""
    pairs = [(source, link.target) for link in projections for source in link.source if source in columns]
    weights = sum(columns[source].size * columns[target].size for source, target in pairs)
    return work.cycle(weights, sum(column.size for column in columns.values()))


def require_finite(net: Columns, x: Tensor, *values: Tensor) -> None:
    """Raise if what the network made of the input `x` is not finite, wherever that costs no wait."""
    if all(not check.readable(value) or math.isfinite(value.sum()) for value in values):
        return
    cause = unusual_scale(x) if x.numel() else None
    cause = cause or "Look for a synapse whose weights or output are huge"
    raise check.fail(
        net.owner, f"its activity overflowed, or ran away to NaN, so these cycles were not learned. {cause}."
    )


def _cycle(net: Columns, given: Given, record: bool) -> Activities:
    """One cycle for each row, side by side."""
    (x, bias, keys), sizes, steps = given, net.sizes, net.steps

    def split(joined: Tensor, sizes: dict[str, int]) -> dict[str, Tensor]:
        return dict(zip(sizes, joined.split(list(sizes.values()), -1), strict=True)) if sizes else {}

    def project(into: dict[tuple[str, str], Tensor], constant: bool) -> dict[tuple[str, str], Tensor]:
        for link in net.projections:
            if all(name in net.inputs for name in link.source) == constant:
                value = link.synapse(torch.cat([activity[name] for name in link.source], -1))
                value = -value if rate_synapses.inhibits(link.synapse) else value
                port = link.target, link.role or "driving"
                into[port] = into.get(port, 0) + value
        return into

    p = x.new_zeros(x.shape[0], sum(sizes.values()))
    total, course = torch.zeros_like(p), []
    activity = split(x, net.inputs) | split(p, sizes)
    constant = project({(name, "driving"): b for name, b in split(bias, sizes).items()} if len(bias) else {}, True)
    units = torch.arange(p.shape[1], device=x.device)
    for step in range(steps):
        omega, nu = gamma_rhythms(step, steps)
        eta = split(bell(mix(mix(keys, step)[:, None], units), p.dtype), sizes)
        afferent = project(dict(constant), False)
        for name, column in net.columns.items():
            drive, modulation = afferent.get((name, "driving")), afferent.get((name, "modulating"))
            options = {"omega": omega, "nu": nu, "dt": net.dt, "integrator": net.integrator}
            activity[name] = column(activity[name], drive, modulation, eta[name], **options)
        p = torch.cat([activity[name] for name in sizes], 1)
        require_finite(net, x, p)
        total += p
        course += [p] * (record or net.learning)
    trace = torch.stack(course, 1) if course else p.new_zeros(0, steps, p.shape[1])
    if net.learning:
        seen = split(x[:, None].expand(-1, steps, -1), net.inputs) | split(trace, sizes)
        for link in net.projections:
            if net.asleep or not hasattr(link.synapse, "learn"):
                continue
            pre, post = torch.cat([seen[name] for name in link.source], -1), seen[link.target]
            if rate_synapses.form_of(link.synapse, "course") == "course":
                rate_synapses.teach(link.synapse, pre, post, net.dt)
            else:
                rate_synapses.teach(link.synapse, pre.mean(1), post.mean(1))
        for name, column in net.columns.items():
            column.threshold.learn(seen[name].mean(1), net.period)
    return Activities(p, total / steps, trace if record else trace[:0].clone())


def join(pieces: Sequence[Activities]) -> Activities:
    return pieces[0] if len(pieces) == 1 else Activities(*map(torch.cat, zip(*pieces, strict=True)))


def run(net: Columns, given: Given, record: bool) -> Activities:
    if not net.learning or not len(given.x):
        return _cycle(net, given, record)
    return join([_cycle(net, given.rows(slice(row, row + 1)), record) for row in range(len(given.x))])
