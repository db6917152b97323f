"""Running described column networks on a kernel.

A synapse that is called as a module stays outside it. What it gives goes in before each cycle, and its ``learn``
follows the cycle.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cortorch._compat import rate_parts
from cortorch._util import checks as check
from cortorch._util.capture import cached
from cortorch.circuits import _rate_synapses
from cortorch.circuits._columns import definition
from cortorch.circuits._columns.definition import Columns, require_finite
from cortorch.circuits._columns.description import Called, Described
from cortorch.circuits._names import spans
from cortorch.engine.columns.session import Machine, Session
from cortorch.engine.columns.spec import Activities, Given
from cortorch.functional.keys import OUTPUT
from cortorch.nn._finite import diverged


class NotLinearError(Exception):
    """A synapse that is fed by columns is not linear in them. `done` holds the outputs of the cycles before."""

    def __init__(self, synapse: Any, done: list[Activities]) -> None:
        super().__init__(f"its {type(synapse).__name__} takes input from columns, and is not linear in it")
        self.done = done


def _machine(backend: str, net: Columns, described: Sequence[Described]) -> Machine:
    """One is kept for each way in which the network is run."""
    specs = [own.spec for own in described]
    name = f"machine {backend} {len(specs)} {net.learning} {net.asleep} {len(specs[0].biased)}"
    return cached(net.kept, name, [own.identity for own in described], lambda: Machine(specs, backend, net.like))


def thresholds_apart(net: Columns) -> dict[str, Any]:
    """By column, those whose own ``learn`` must follow each cycle. Such a network takes one cycle in a call."""
    own = net.columns.items() if net.learning else ()
    return {name: column.threshold for name, column in own if rate_parts.threshold_learns_apart(column)}


def _teach_thresholds(net: Columns, mean: Tensor) -> None:
    for name, threshold in thresholds_apart(net).items():
        units = spans(net.sizes)[name]
        threshold.learn(mean[:, units.start : units.stop], net.period)


def _keep(session: Session, networks: Sequence[Columns]) -> None:
    good = session.keep()
    if not isinstance(good, Tensor) or check.readable(good):
        if not good:
            raise diverged(networks[0].owner)
        return
    for net in networks:
        net.skipped.add_(~good)


def run(
    backend: str, networks: Sequence[Columns], described: Sequence[Described], given: Sequence[Given], record: bool
) -> list[Activities]:
    """Networks with no synapse that is called, side by side, with all their cycles in one call."""
    with _machine(backend, networks[0], described).session(len(given[0].x)) as session:
        outputs = session.run(given, record)
        for net, own, output in zip(networks, given, outputs, strict=True):
            require_finite(net, own.x, output.mean)
        _keep(session, networks)
    for net, output in zip(networks, outputs, strict=True):
        _teach_thresholds(net, output.mean)
    return outputs


def _of(activity: Tensor, each: Called) -> Tensor:
    """A projection's sources, from the inputs and the units end to end."""
    pieces = [activity[..., span.start : span.stop] for span in each.route.sources]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


class _Outside:
    """A synapse that is called, during a session."""

    def __init__(self, net: Columns, called: Called, session: Session, bias: Tensor) -> None:
        """`bias` is its port's, for all cycles."""
        self.called, self.bias, self.sign = called, bias, definition.sign_of(called.link)
        self.send = _rate_synapses.sender(called.link.synapse, net.traces)
        self.teacher = definition.teacher_of(net, called.link.synapse)
        self.units = spans(net.sizes)[called.link.target]
        if called.matrix is not None:
            self.probe, self.matrix = (
                rate_parts.LinearProbe(called.matrix.shape[1], net.like),
                session.copy_of(called.matrix).T,
            )

    def fill_in(self, x: Tensor, now: slice) -> bool:
        """Before the cycles `now`. It says whether the synapse is fit for the kernel."""
        if self.called.matrix is None:
            self.bias[now].add_(self.send(_of(x, self.called).clone()), alpha=self.sign)
        elif found := self.probe(self.send):
            self.matrix.copy_(found[0])
            self.bias[now].add_(found[1], alpha=self.sign)
        return self.called.matrix is None or found is not None

    def teach(self, x: Tensor, out: Activities) -> None:
        if self.teacher is not None:
            units = out.mean[:, None] if self.teacher.takes_means else out.course
            seen = torch.cat([x[:, None].expand(-1, units.shape[1], -1), units], 2)
            self.teacher.teach(
                {OUTPUT: _of(seen, self.called)}, {OUTPUT: units.narrow(2, self.units.start, len(self.units))}
            )


def run_with_modules(backend: str, net: Columns, described: Described, given: Given, record: bool) -> Activities:
    (spec, called, _), (x, bias, keys), done = described, given, list[Activities]()
    sizes = [spec.columns[k].size for k, _ in spec.biased]
    biases = x.new_zeros(len(x), sum(sizes))
    if len(bias):
        biases[:, : bias.shape[1]] = bias
    by_port = dict(zip(spec.biased, biases.split(sizes, 1), strict=True))
    with _machine(backend, net, [described]).session(len(x)) as session:
        modules = [_Outside(net, each, session, by_port[each.route[1:]]) for each in called]
        teachers = [each.teacher for each in modules if each.teacher is not None and len(x)]
        needs_course = not all(teacher.takes_means for teacher in teachers)
        try:
            for now in [slice(row, row + 1) for row in range(len(x))] if teachers else [slice(None)]:
                rows = Given(x[now], biases[now], keys[now])
                if unfit := [each for each in modules if not each.fill_in(rows.x, now)]:
                    raise NotLinearError(unfit[0].called.link.synapse, done)
                (out,) = session.run([rows], record or needs_course)
                require_finite(net, rows.x, out.mean)
                for each in modules if teachers else ():
                    each.teach(rows.x, out)
                done.append(out._replace(course=out.course[:0].clone()) if needs_course and not record else out)
        except BaseException:
            session.keep()
            raise
        _keep(session, [net])
    _teach_thresholds(net, done[-1].mean)
    return definition.join(done)
