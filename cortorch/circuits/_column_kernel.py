"""Running column networks on a kernel.

The kernel knows one rule, BidirectionalSynapse's. Any other synapse is a guest: the kernel runs the dynamics of a
cycle with a stand-in for it, and then the synapse's own ``learn`` is called.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._devices import send
from cortorch.circuits._collapse import unusual_scale
from cortorch.circuits._rate_synapse import LinearProbe, form_of, inhibits, teach
from cortorch.kernels import columns as kernel
from cortorch.kernels.choice import load
from cortorch.kernels.packing import pack, unpack
from cortorch.nn import BidirectionalSynapse

if TYPE_CHECKING:
    from cortorch.circuits.column_network import ColumnNetwork

Given = tuple[Tensor, Tensor, Tensor]  #: the inputs, the bias and the noise keys, a row for each cycle


def is_guest(synapse: Any) -> bool:
    return type(synapse) is not BidirectionalSynapse


def require_finite(net: ColumnNetwork, x: Tensor, *values: Tensor) -> None:
    """Raise if what the network made of the input `x` is not finite, wherever that costs no wait."""
    if all(not check.readable(value) or math.isfinite(value.sum()) for value in values):
        return
    cause = unusual_scale(x) if x.numel() else None
    cause = cause or "Look for a synapse whose weights or output are huge"
    raise check.fail(net, f"its activity overflowed, or ran away to NaN, so these cycles were not learned. {cause}.")


def _settings(networks: Sequence[ColumnNetwork], synapses: Sequence[Sequence[Any]]) -> kernel.Settings:
    like, sizes = networks[0]._like(), list(networks[0]._sizes().values())
    pairs = zip(networks, synapses, strict=True)
    rows = [
        kernel.settings(list(net.columns.values()), own, net.dt, net.period, net.learning, net._asleep)
        for net, own in pairs
    ]
    units, rules = (torch.tensor(table, dtype=like.dtype) for table in zip(*rows, strict=True))
    units = units.repeat_interleave(torch.tensor(sizes), 1, output_size=sum(sizes)).transpose(1, 2).contiguous()
    return kernel.Settings(send(units, like.device), send(rules, like.device))


def _wiring(net: ColumnNetwork, routes: list[kernel.Route], inputs: int) -> kernel.Wiring:
    sizes, _, _, steps, dtype, device = net._layout()
    layout = (sizes, routes, inputs, steps, dtype, device)
    if net._cache is None or net._cache[0] != layout:
        net._cache = layout, kernel.wiring(sizes, routes, inputs, steps, net._like())
    return net._cache[1]


def run_native(backend: str, networks: Sequence[ColumnNetwork], given: Sequence[Given], record: bool) -> list[Any]:
    """Networks with no guests, side by side, with all their cycles in one call."""
    first, like = networks[0], networks[0]._like()
    sizes, routes, inputs, steps, *_ = first._layout()
    synapses = [[link.synapse for link in net.projections] for net in networks]
    parts = zip(networks, synapses, strict=True)
    buffers = list(zip(*(kernel.learned_buffers(list(net.columns.values()), own) for net, own in parts), strict=True))
    learned = kernel.Learned(*map(pack, buffers))
    x, bias, keys = (torch.stack(part) for part in zip(*given, strict=True))
    batch = keys.shape[1]
    shapes = [(batch, sum(sizes))] * 2 + [(batch * record, steps, sum(sizes))]
    out = tuple(like.new_empty(len(networks), *shape) for shape in shapes)
    learning = any(net.learning for net in networks)
    fixed = (_wiring(first, routes, inputs), _settings(networks, synapses), learned)
    load(backend, "columns").run(*fixed, (x, bias, keys), out, first.integrator == "literal", learning)
    require_finite(first, x.flatten(0, 1), out[1], *(learned[:-1] if learning else ()))
    if learning:
        for packed, group in zip(learned, buffers, strict=True):
            unpack(packed, group)
    return list(zip(*out, strict=True))


class _StandIn:
    """A fixed matrix in the place of a guest, with the fields that the kernel reads of a BidirectionalSynapse.

    A guest whose sources are all inputs is called once a cycle, and may be any function. Its output goes into the
    kernel as further inputs, which the matrix passes on. Any other guest must be linear, and the matrix is its own.
    The kernel takes each row's mean from it. A last column, for a source that is always 0, makes that mean 0.
    """

    strength, rate, floor_rate, ceiling_rate, scale_every, learning = 1.0, 0.0, 0.0, 0.0, 0, False

    def __init__(self, synapse: Any, route: kernel.Route, inputs: int, size: int, like: Tensor) -> None:
        self.synapse = synapse
        self.sign = -1 if inhibits(synapse) else 1
        self.sources = torch.tensor([place for span in route.sources for place in span], device=like.device)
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
            self.weight[:, :size], self.weight[:, size] = self.sign * torch.eye(size).to(like), -self.sign
        self.slots = range(0)  #: where its output lies among the kernel's inputs


class NotLinearError(Exception):
    """A guest that is fed by columns is not linear in them. `done` holds the outputs of the cycles before."""

    def __init__(self, synapse: Any, done: tuple[Tensor, ...]) -> None:
        super().__init__(f"its {type(synapse).__name__} takes input from columns, and is not linear in it")
        self.done = done


class Guests:
    """A network with guests, laid out for the kernel. Its inputs there are the real ones, 0, 1 and guests' outputs."""

    def __init__(self, backend: str, net: ColumnNetwork) -> None:
        self.backend, self.net, like = backend, net, net._like()
        self.sizes, routes, self.inputs, self.steps, *_ = net._layout()
        self.starts = [sum(self.sizes[:k]) for k in range(len(self.sizes) + 1)]
        synapses: list[Any] = [link.synapse for link in net.projections]
        self.guests: dict[int, _StandIn] = {}
        self.width = self.inputs + 2
        for number, (synapse, route) in enumerate(zip(synapses, routes, strict=True)):
            if is_guest(synapse):
                guest = _StandIn(synapse, route, self.inputs, self.sizes[route.column], like)
                synapses[number] = self.guests[number] = guest
                guest.slots = range(self.width, self.width + (guest.probe is None) * self.sizes[route.column])
                self.width = guest.slots.stop
        self.routes = routes
        self.wiring = _wiring(net, [self._moved(number, route) for number, route in enumerate(routes)], self.width)
        self.settings = _settings([net], [synapses])
        self.buffers = [[group] for group in kernel.learned_buffers(list(net.columns.values()), synapses)]
        self.learned = kernel.Learned(*map(pack, self.buffers))
        matrices = self.learned.weight[0].split([synapse.weight.numel() for synapse in synapses])
        self.matrices = {number: matrices[number].view_as(guest.weight) for number, guest in self.guests.items()}

    def _moved(self, number: int, route: kernel.Route) -> kernel.Route:
        shift, zero = self.width - self.inputs, range(self.inputs, self.inputs + 1)
        sources = [
            span if span.stop <= self.inputs else range(span.start + shift, span.stop + shift) for span in route.sources
        ]
        if number in self.guests:
            one = range(zero.stop, zero.stop + 1)
            sources = [self.guests[number].slots, zero] if self.guests[number].probe is None else [*sources, one, zero]
        return route._replace(sources=sources)

    def run(self, given: Given, record: bool) -> tuple[Tensor, ...]:
        net, (x, bias, keys) = self.net, given
        awake = net.learning and not net._asleep
        learners = [(k, g) for k, g in self.guests.items() if awake and hasattr(g.synapse, "learn")]
        forms = [form_of(guest.synapse, "course") for _, guest in learners]
        batch, units = len(x), self.starts[-1]
        inputs = torch.cat([x, x.new_zeros(batch, self.width - self.inputs)], 1)
        inputs[:, self.inputs + 1] = 1
        final, mean = x.new_empty(batch, units), x.new_empty(batch, units)
        course = x.new_empty(batch if record else int("course" in forms), self.steps, units)
        stride = 1 if learners else max(batch, 1)
        run, literal = load(self.backend, "columns").run, net.integrator == "literal"
        try:
            for first in range(0, batch, stride):
                now = slice(first, first + stride)
                for number, guest in self.guests.items():
                    if not self._stand_in(number, guest, x[now], inputs[now]):
                        raise NotLinearError(guest.synapse, (final[:first], mean[:first], course[: first * record]))
                trace = course[now] if record else course
                part = (inputs[None, now], bias[None, now], keys[None, now])
                out = (final[None, now], mean[None, now], trace[None])
                run(self.wiring, self.settings, self.learned, part, out, literal, net.learning)
                require_finite(net, x[now], mean[now])
                for (number, guest), form in zip(learners, forms, strict=True):
                    self._teach(guest, self.routes[number].column, x[now], trace if form == "course" else mean[now])
        finally:
            if net.learning and all(not check.readable(part) or part.isfinite().all() for part in self.learned):
                for packed, group in zip(self.learned, self.buffers, strict=True):
                    unpack(packed, group)
        return final, mean, course[: batch * record]

    def _stand_in(self, number: int, guest: _StandIn, x: Tensor, inputs: Tensor) -> bool:
        if guest.probe is None:
            inputs[:, guest.slots.start : guest.slots.stop] = guest.synapse(x.index_select(1, guest.sources))
            return True
        if (found := guest.probe(guest.synapse)) is None:
            return False
        columns = guest.sign * torch.cat([found[0], found[1][None]])
        self.matrices[number].T.copy_(torch.cat([columns, -columns.sum(0, keepdim=True)]))
        return True

    def _teach(self, guest: _StandIn, column: int, x: Tensor, activity: Tensor) -> None:
        """`activity` is the cycle's mean (1, units), or its course (1, steps, units)."""
        post = activity[..., self.starts[column] : self.starts[column + 1]]
        if activity.ndim == 2:
            teach(guest.synapse, torch.cat([x, activity], 1).index_select(1, guest.sources), post)
        else:
            seen = torch.cat([x[:, None].expand(-1, self.steps, -1), activity], 2)
            teach(guest.synapse, seen.index_select(2, guest.sources), post, self.net.dt)
