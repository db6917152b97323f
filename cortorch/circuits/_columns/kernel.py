"""Running column networks on a kernel.

The kernel knows one rule, BidirectionalSynapse's. For any other synapse it runs the dynamics of a cycle with a
matrix in its place, and then that synapse's own ``learn`` is called.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cortorch._compat.rate_synapses import LinearProbe, form_of, inhibits, teach
from cortorch._util import checks as check
from cortorch._util.capture import cached
from cortorch._util.devices import send
from cortorch.circuits._columns.definition import Columns, require_finite, routes_of
from cortorch.engine import columns as kernel
from cortorch.engine.choice import load
from cortorch.engine.columns import Activities, Given
from cortorch.nn import BidirectionalSynapse

Buffers = Sequence[Sequence[Tensor]]  #: by network


def has_custom_rule(synapse: Any) -> bool:
    return type(synapse) is not BidirectionalSynapse


class Layout(NamedTuple):
    """All that networks must share to run in one kernel."""

    sizes: list[int]
    routes: list[kernel.Route]
    inputs: int
    steps: int
    dtype: torch.dtype
    device: torch.device


def layout_of(net: Columns) -> Layout:
    like, sizes = net.like, list(net.sizes.values())
    return Layout(sizes, routes_of(net), sum(net.inputs.values()), net.steps, like.dtype, like.device)


def _pack(networks: Buffers) -> Tensor:
    """Each network's buffers end to end, as (networks, values)."""
    return torch.cat([buffer.flatten() for buffers in networks for buffer in buffers]).view(len(networks), -1)


def _unpack(packed: Tensor, networks: Buffers) -> None:
    """Copy the result of `_pack` back into the buffers."""
    buffers = [buffer for group in networks for buffer in group]
    for buffer, values in zip(buffers, packed.flatten().split([b.numel() for b in buffers]), strict=True):
        buffer.copy_(values.view(buffer.shape))


def _buffers(net: Columns, synapses: Sequence[Any]) -> list[list[Tensor]]:
    """One network's buffers for each field of `Learned`."""
    thresholds = [column.threshold.theta for column in net.columns.values()]
    return [thresholds, *([getattr(synapse, name) for synapse in synapses] for name in kernel.Learned._fields[1:])]


def _rows(net: Columns, synapses: Sequence[Any]) -> tuple[list[list[float]], list[list[float]]]:
    """One network's rows of `Settings`, a row for each column and each projection."""
    dt, period, learning = net.dt, net.period, net.learning
    units = [
        [
            *(dt / c.tau, c.alpha, c.beta, c.competition, c.background, c.noise * (c.tau / dt) ** 0.5),
            *(c.threshold.target, c.threshold.rate * period * (learning and c.threshold.learning)),
        ]
        for c in net.columns.values()
    ]
    projections = [
        [
            *(s.strength, s.rate * dt, min(s.floor_rate * period, 1), min(s.ceiling_rate * period, 1)),
            s.scale_every * (learning and not net.asleep and s.learning),
        ]
        for s in synapses
    ]
    return [list(map(float, row)) for row in units], [list(map(float, row)) for row in projections]


def _settings(networks: Sequence[Columns], synapses: Sequence[Sequence[Any]]) -> kernel.Settings:
    like, sizes = networks[0].like, list(networks[0].sizes.values())
    rows = [_rows(net, own) for net, own in zip(networks, synapses, strict=True)]

    def upload() -> kernel.Settings:
        units, rules = (torch.tensor(table, dtype=like.dtype, device="cpu") for table in zip(*rows, strict=True))
        units = units.repeat_interleave(torch.tensor(sizes, device="cpu"), 1).transpose(1, 2).contiguous()
        return kernel.Settings(send(units, like.device), send(rules, like.device))

    return cached(networks[0].kept, "settings", (rows, sizes, like.dtype, like.device), upload)


def _wiring(net: Columns, layout: Layout) -> kernel.Wiring:
    make = partial(kernel.wiring, layout.sizes, layout.routes, layout.inputs, layout.steps, net.like)
    return cached(net.kept, "wiring", layout, make)


def run_native(backend: str, networks: Sequence[Columns], given: Sequence[Given], record: bool) -> list[Activities]:
    """Networks with no custom rule, side by side, with all their cycles in one call."""
    first, layout = networks[0], layout_of(networks[0])
    synapses = [[link.synapse for link in net.projections] for net in networks]
    buffers = list(zip(*map(_buffers, networks, synapses), strict=True))
    learned = kernel.Learned(*map(_pack, buffers))
    stacked = Given(*map(torch.stack, zip(*given, strict=True)))
    batch, units = stacked.keys.shape[1], sum(layout.sizes)
    shapes = [(batch, units), (batch, units), (batch * record, layout.steps, units)]
    out = Activities(*(first.like.new_empty(len(networks), *shape) for shape in shapes))
    learning = any(net.learning for net in networks)
    fixed = (_wiring(first, layout), _settings(networks, synapses), learned)
    load(backend, "columns").run(*fixed, stacked, out, first.integrator == "literal", learning)
    require_finite(first, stacked.x.flatten(0, 1), out.mean, *(learned[:-1] if learning else ()))
    if learning:
        for packed, group in zip(learned, buffers, strict=True):
            _unpack(packed, group)
    return [Activities(*own) for own in zip(*out, strict=True)]


class _StandIn:
    """A fixed matrix in the place of a custom rule, with the fields that the kernel reads of a BidirectionalSynapse.

    A synapse whose sources are all inputs is called once a cycle, and may be any function. Its output goes into the
    kernel as further inputs, which the matrix passes on. Any other must be linear, and the matrix is its own.
    The kernel takes each row's mean from it. A last column, for a source that is always 0, makes that mean 0.
    """

    strength, rate, floor_rate, ceiling_rate, scale_every, learning = 1.0, 0.0, 0.0, 0.0, 0, False

    def __init__(self, synapse: Any, route: kernel.Route, inputs: int, size: int, like: Tensor) -> None:
        self.synapse = synapse
        self.sign = -1 if inhibits(synapse) else 1
        self.sources = torch.cat([torch.arange(span.start, span.stop, device=like.device) for span in route.sources])
        recurrent = any(span.stop > inputs for span in route.sources)
        self.probe = LinearProbe(len(self.sources), like) if recurrent else None
        width = len(self.sources) + 1 if recurrent else size
        self.weight = like.new_zeros(size, width + 1)
        self.floor, self.ceiling, self.updates = (
            like.new_zeros(size),
            like.new_zeros(()),
            like.new_zeros((), dtype=torch.long),
        )
        if self.probe is None:
            self.weight.diagonal().fill_(self.sign)
            self.weight[:, size].fill_(-self.sign)
        self.slots = range(0)  #: where its output lies among the kernel's inputs


class NotLinearError(Exception):
    """A synapse that is fed by columns is not linear in them. `done` holds the outputs of the cycles before."""

    def __init__(self, synapse: Any, done: Activities) -> None:
        super().__init__(f"its {type(synapse).__name__} takes input from columns, and is not linear in it")
        self.done = done


class CustomRules:
    """A network with custom rules, laid out for the kernel. Its inputs there are the real ones, 0, 1 and outputs."""

    def __init__(self, backend: str, net: Columns) -> None:
        self.backend, self.net, like = backend, net, net.like
        self.sizes, routes, self.inputs, self.steps, *_ = layout = layout_of(net)
        self.starts = [sum(self.sizes[:k]) for k in range(len(self.sizes) + 1)]
        synapses: list[Any] = [link.synapse for link in net.projections]
        self.stand_ins: dict[int, _StandIn] = {}
        self.width = self.inputs + 2
        for number, (synapse, route) in enumerate(zip(synapses, routes, strict=True)):
            if has_custom_rule(synapse):
                stand_in = _StandIn(synapse, route, self.inputs, self.sizes[route.column], like)
                synapses[number] = self.stand_ins[number] = stand_in
                stand_in.slots = range(self.width, self.width + (stand_in.probe is None) * self.sizes[route.column])
                self.width = stand_in.slots.stop
        self.routes = routes
        moved = [self._moved(number, route) for number, route in enumerate(routes)]
        self.wiring = _wiring(net, layout._replace(routes=moved, inputs=self.width))
        self.settings = _settings([net], [synapses])
        self.buffers = [[group] for group in _buffers(net, synapses)]
        self.learned = kernel.Learned(*map(_pack, self.buffers))
        matrices = self.learned.weight[0].split([synapse.weight.numel() for synapse in synapses])
        self.matrices = {
            number: matrices[number].view_as(stand_in.weight) for number, stand_in in self.stand_ins.items()
        }

    def _moved(self, number: int, route: kernel.Route) -> kernel.Route:
        shift, zero = self.width - self.inputs, range(self.inputs, self.inputs + 1)
        sources = [
            span if span.stop <= self.inputs else range(span.start + shift, span.stop + shift) for span in route.sources
        ]
        if number in self.stand_ins:
            one = range(zero.stop, zero.stop + 1)
            sources = (
                [self.stand_ins[number].slots, zero] if self.stand_ins[number].probe is None else [*sources, one, zero]
            )
        return route._replace(sources=sources)

    def run(self, given: Given, record: bool) -> Activities:
        net, (x, bias, keys) = self.net, given
        awake = net.learning and not net.asleep
        learners = [(k, g) for k, g in self.stand_ins.items() if awake and hasattr(g.synapse, "learn")]
        forms = [form_of(stand_in.synapse, "course") for _, stand_in in learners]
        batch, units = len(x), self.starts[-1]
        inputs = torch.cat([x, x.new_zeros(batch, self.width - self.inputs)], 1)
        inputs[:, self.inputs + 1].fill_(1)
        final, mean = x.new_empty(batch, units), x.new_empty(batch, units)
        course = x.new_empty(batch if record else int("course" in forms), self.steps, units)
        stride = 1 if learners else max(batch, 1)
        run, literal = load(self.backend, "columns").run, net.integrator == "literal"
        try:
            for first in range(0, batch, stride):
                now = slice(first, first + stride)
                for number, stand_in in self.stand_ins.items():
                    if not self._fill_in(number, stand_in, x[now], inputs[now]):
                        done = Activities(final[:first], mean[:first], course[: first * record])
                        raise NotLinearError(stand_in.synapse, done)
                trace = course[now] if record else course
                part = Given(inputs[None, now], bias[None, now], keys[None, now])
                out = Activities(final[None, now], mean[None, now], trace[None])
                run(self.wiring, self.settings, self.learned, part, out, literal, net.learning)
                require_finite(net, x[now], mean[now])
                for (number, stand_in), form in zip(learners, forms, strict=True):
                    self._teach(stand_in, self.routes[number].column, x[now], trace if form == "course" else mean[now])
        finally:
            if net.learning and all(not check.readable(part) or part.isfinite().all() for part in self.learned):
                for packed, group in zip(self.learned, self.buffers, strict=True):
                    _unpack(packed, group)
        return Activities(final, mean, course[: batch * record])

    def _fill_in(self, number: int, stand_in: _StandIn, x: Tensor, inputs: Tensor) -> bool:
        if stand_in.probe is None:
            inputs[:, stand_in.slots.start : stand_in.slots.stop] = stand_in.synapse(
                x.index_select(1, stand_in.sources)
            )
            return True
        if (found := stand_in.probe(stand_in.synapse)) is None:
            return False
        columns = stand_in.sign * torch.cat([found[0], found[1][None]])
        self.matrices[number].T.copy_(torch.cat([columns, -columns.sum(0, keepdim=True)]))
        return True

    def _teach(self, stand_in: _StandIn, column: int, x: Tensor, activity: Tensor) -> None:
        """`activity` is the cycle's mean (1, units), or its course (1, steps, units)."""
        post = activity[..., self.starts[column] : self.starts[column + 1]]
        if activity.ndim == 2:
            teach(stand_in.synapse, torch.cat([x, activity], 1).index_select(1, stand_in.sources), post)
        else:
            seen = torch.cat([x[:, None].expand(-1, self.steps, -1), activity], 2)
            teach(stand_in.synapse, seen.index_select(2, stand_in.sources), post, self.net.dt)
