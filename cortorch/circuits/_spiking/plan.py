"""Choosing a back end for a network, keeping it ready from call to call, and running it on either form of input."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._devices import with_float64
from cortorch._pace import Pace
from cortorch.circuits._spiking import definition, gradient
from cortorch.circuits._spiking.assembly import assemble, has_ring_parts_only, share_learned, take_learned
from cortorch.functional.spikes import Spikes
from cortorch.kernels.choice import Backend, choose, fall_back, load
from cortorch.kernels.spiking import QUIET, Alarm, Circuit, Request
from cortorch.kernels.tracing.network import Programs, Tracer
from cortorch.kernels.tracing.symbols import UntraceableError
from cortorch.kernels.tracing.watch import Watch
from cortorch.nn._memory import HORIZON

if TYPE_CHECKING:
    from cortorch.circuits.spiking_network import SpikingNetwork


class Plan:
    """What a network keeps between calls so that a short call is cheap. Nothing in it is state."""

    def __init__(self, probe: Callable[[torch.device, Backend], Tensor]) -> None:
        self.probe = probe  #: a tiny case that Triton must get right on a device
        self.tracer = Tracer()
        self.circuit: Circuit
        self.engine: Any = None
        self.watch: Watch | None = None  #: None while the torch back end runs, which is prepared for each call
        self.weights: list[Tensor] = []
        self.versions: list[int] = []
        self.fed: set[tuple[int, str]] = set()
        self.expires = 0  #: the step at which the synapses' stamps must move
        self.refusal: tuple[list[Any], str] | None = None
        self.parameters: list[nn.Parameter] = []  #: the network's, for as long as the watch holds
        self.sizes: dict[str, int] = {}
        self.said: set[Any] = set()
        self.unheard: dict[Any, Alarm] = {}  #: alarms that are still on a device

    def prepare(self, net: SpikingNetwork, trials: int, fed: Collection[tuple[int, str]], wanted: bool) -> None:
        """Make the engine ready for a call. `wanted` says whether the call's own tensors want a gradient."""
        holds = self._holds(trials, fed)
        if not holds:
            self.watch = None
            self.parameters = [] if has_ring_parts_only(net) else list(net.parameters())
            self.sizes = {name: getattr(population, "size", 0) for name, population in net.populations.items()}
        if self.parameters:
            wanted = wanted or any(parameter.requires_grad for parameter in self.parameters)
        if wanted and torch.is_grad_enabled():
            self._differentiate(net, trials, fed)
        elif not holds:
            with torch.inference_mode(False), torch.no_grad():
                self._make(net, trials, fed)
        elif trials != 1 or [weight._version for weight in self.weights] != self.versions:
            with torch.no_grad():
                take_learned(net, self.circuit)
            self.versions = [weight._version for weight in self.weights]

    def _differentiate(self, net: SpikingNetwork, trials: int, fed: Collection[tuple[int, str]]) -> None:
        self.watch = None
        if net.dealt is not None:
            raise check.fail(net, "a network that is dealt out to ranks gives no gradients. Use torch.no_grad().")
        if net.backend not in ("auto", "torch"):
            reason = "only the torch back end gives gradients. Without them, run it under torch.no_grad()"
            fall_back(type(net).__name__, net.backend, net.backend, reason, None)
        with torch.no_grad():
            self.circuit = assemble(net, trials, fed)
        self.engine = gradient.Engine(self.circuit, net.learning)

    def _holds(self, trials: int, fed: Collection[tuple[int, str]]) -> bool:
        if self.watch is None or trials != self.circuit.trials or self.circuit.clock.steps > self.expires:
            return False
        return not self.watch.stale() and self.fed.issuperset(fed) and self.engine.holds()

    def _make(self, net: SpikingNetwork, trials: int, fed: Collection[tuple[int, str]]) -> None:
        self.circuit = circuit = assemble(net, trials, fed)
        parts = [group.neuron for group in circuit.populations] + [link.part for link in circuit.links]
        programs: list[Programs] = []

        def limit(backend: str) -> str | None:
            reason = next(filter(None, map(definition.own_code, parts)), None)
            if not reason and backend == "triton":
                lines = (link.part.in_features * (link.part.longest + 1) for link in circuit.links)
                reason = "a delay line has more than 2**31 entries" if max(lines, default=0) >= 2**31 else None
            return reason or self._trace(circuit, parts, programs)

        if circuit.dealt:
            reason = limit("numba") if net.backend in ("auto", "numba") else f"its backend is {net.backend!r}"
            if reason:
                raise check.fail(net, f"a network that is dealt out to ranks needs the Numba kernel, and {reason}.")
        backend = choose(
            type(net).__name__, "numba" if circuit.dealt else net.backend, circuit.like, limit, self.probe, self.said
        )
        if backend == "torch":
            self.engine = definition.Engine(circuit, net.learning)
            return
        kernel = load(backend, "spiking")
        self.engine = (kernel.RankEngine if circuit.dealt else kernel.Engine)(circuit, programs[0])
        memories = [link.part._memory for link in circuit.links]
        self.expires = circuit.clock.steps + HORIZON - max((m.clock - m.origin for m in memories), default=0)
        self.weights = [link.part.weight for link in circuit.links if not link.part.weight.is_inference()]
        self.versions = [weight._version for weight in self.weights]
        self.fed = {(number, port) for number, group in enumerate(circuit.groups) for port in group.arrived}
        own = Watch(net, apart=[*parts, *net.drives], code=False)
        self.watch = Watch.join([own, *programs[0].watches])

    def _trace(self, circuit: Circuit, parts: list[nn.Module], programs: list[Programs]) -> str | None:
        """Put the circuit's programs into `programs`, or say why there are none. A refusal is not tried again."""
        conditions = [(part, part.learning) for part in parts]
        if self.refusal is not None and self.refusal[0] == conditions:
            return self.refusal[1]
        try:
            programs.append(self.tracer.programs(circuit))
        except UntraceableError as error:
            self.refusal = conditions, str(error)
            return str(error)
        return None

    @property
    def differentiates(self) -> bool:
        return isinstance(self.engine, gradient.Engine)

    def _mode(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(self.differentiates)

    def run_events(
        self, net: SpikingNetwork, request: Request, inputs: list[np.ndarray | None], dense: bool = False
    ) -> Any:
        """`inputs` holds each input's events, as sorted places in (trials, steps, size).

        It returns each population's Spikes. A back end that takes events can give them `dense` instead.
        """
        try:
            if self.engine.takes_events:
                spikes, alarms = self.engine.run(request, inputs, dense)
            else:
                spikes, alarms = self._events_in_pieces(request, inputs)
        finally:
            if self.circuit.trials != 1:
                share_learned(net, self.circuit)
        if alarms or self.unheard:
            self.report(net, alarms, wait=True)
        return spikes

    def run_dense(self, net: SpikingNetwork, request: Request, inputs: list[Tensor | None]) -> list[Tensor]:
        circuit, shape = self.circuit, (self.circuit.trials, request.steps)
        if self.engine.takes_events:
            events = [None if x is None else x.numpy().ravel().nonzero()[0] for x in inputs]
            return self.run_events(net, request, events, dense=True)
        silence = circuit.like.new_zeros((), dtype=torch.bool)
        groups = circuit.groups[len(circuit.populations) :]
        given = [
            silence.expand(*shape, group.size) if x is None else x for group, x in zip(groups, inputs, strict=True)
        ]
        try:
            with self._mode(), Pace(request.steps, circuit.dt, request.show_progress) as pace:
                spikes, alarms = self.engine.run(request, given, pace)
        except BaseException:
            if self.differentiates:  # its populations were left at different times
                net.reset()
            raise
        finally:
            if circuit.trials != 1:
                share_learned(net, circuit)
        self.report(net, alarms, wait=False)
        return spikes

    def _events_in_pieces(self, request: Request, inputs: list[np.ndarray | None]) -> tuple[list[Spikes], list[Alarm]]:
        circuit, steps = self.circuit, request.steps
        groups = circuit.groups[len(circuit.populations) :]
        grain = math.lcm(*(probe.interval for probe in request.probes))
        values = circuit.trials * sum(max(group.size, 32) for group in circuit.groups) * grain
        length = max(self.engine.piece_size // values, 1) * grain
        length = max(steps, 1) if self.differentiates else length  # a gradient does not pass from piece to piece
        events = [
            np.unravel_index(places, (circuit.trials, steps, group.size))
            if places is not None and len(places)
            else np.zeros((3, 0), np.int64)
            for group, places in zip(groups, inputs, strict=True)
        ]
        found, alarms = [], []
        with self._mode(), Pace(steps, circuit.dt, request.show_progress) as pace:
            for first in range(0, max(steps, 1), length):
                last = min(first + length, steps)
                given = [_excerpt(own, first, last) for own in events]
                fired, raised = self.engine.run_listed(_part_of(request, first, last), given, pace)
                for places in fired:
                    places[:, 1] += first
                found.append(fired)
                alarms += raised
                if any(alarm.variable and alarm.step < QUIET for alarm in raised):
                    break
        spikes = []
        for pieces in zip(*found, strict=True):
            places = torch.cat(pieces)
            trial, step, unit = with_float64(places[places[:, 0].argsort(stable=True)]).T
            spikes.append(Spikes(step.double() * circuit.dt, unit.contiguous(), trial.contiguous()))
        return spikes, alarms

    def report(self, net: SpikingNetwork, alarms: list[Alarm], wait: bool) -> None:
        """Warn once of each alarm, and raise for a state that is not finite. Without `wait`, a device's are put off."""
        for alarm in alarms:
            key = (alarm.group, alarm.variable, alarm.message)
            if key in self.unheard:
                earlier = self.unheard[key].step
                alarm = alarm._replace(
                    step=alarm.step.clamp(max=earlier) if isinstance(alarm.step, Tensor) else earlier
                )
            self.unheard[key] = alarm
        due = {k: a for k, a in self.unheard.items() if wait or isinstance(a.step, int) or check.readable(a.step)}
        for key in due:
            del self.unheard[key]
        for key, alarm in sorted(due.items(), key=lambda item: (bool(item[1].variable), int(item[1].step))):
            if alarm.step == QUIET:
                continue
            group = self.circuit.groups[alarm.group]
            where = f"population {group.name!r} ({type(group.neuron).__name__})"
            when = f"{int(alarm.step) * self.circuit.dt:.10g} ms"
            if alarm.variable:
                advice = "Check its equations and its input, or use a smaller dt. Then call reset()."
                raise check.fail(net, f"{alarm.variable} of {where} became NaN or infinite at {when}. {advice}")
            if key not in self.said:
                self.said.add(key)
                check.warn(net, f"in {where} at {when}, {alarm.message}.")


def _excerpt(events: Any, first: int, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    trial, step, unit = events
    now = (step >= first) & (step < last)
    return trial[now], step[now] - first, unit[now]


def _part_of(request: Request, first: int, last: int) -> Request:
    """The steps from `first`, which is a whole number of every probe's intervals, to `last`."""
    currents = [current._replace(values=current.values[:, first:last]) for current in request.currents]
    probes = [p._replace(out=p.out[:, first // p.interval : last // p.interval]) for p in request.probes]
    return request if last - first == request.steps else Request(last - first, currents, probes)
