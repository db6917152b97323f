"""Choosing a back end for a network, keeping it ready from call to call, and reporting its alarms."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch.circuits._spiking.description import Port, share_learned, take_learned
from cortorch.circuits._spiking.parts import Parts
from cortorch.circuits._spiking.state import NetworkState
from cortorch.circuits._spiking.tracer import Tracer
from cortorch.engine.backend import QUIET, Alarm, Backend, Request
from cortorch.engine.choice import Probe, choose, load
from cortorch.engine.spec import Spec
from cortorch.engine.torch.gradient import Gradient
from cortorch.engine.torch.spiking import Definition
from cortorch.engine.trace.symbols import UntraceableError
from cortorch.engine.trace.watch import Watch
from cortorch.functional.synapse_state import HORIZON

In = TypeVar("In")
Out = TypeVar("Out")


class Runner:
    """What a network keeps between calls so that a short call is cheap. Nothing in it is state."""

    def __init__(self, probe: Probe) -> None:
        self.probe = probe  #: a tiny case that Triton must get right on a device
        self.tracer = Tracer()
        self.parts: Parts
        self.spec: Spec
        self.backend: Backend | None = None
        self.watch: Watch | None = None  #: None while the torch back end runs, which is started for each call
        self.weights: list[Tensor] = []
        self.versions: list[int] = []
        self.fed: set[Port] = set()
        self.expires = 0  #: the step at which the synapses' stamps must move
        self.refusal: tuple[list[Any], str] | None = None
        self.parameters: list[nn.Parameter] = []  #: the network's that may get a gradient
        self.sizes: dict[str, int] = {}  #: of the populations
        self.said: set[object] = set()
        self.unheard: dict[tuple[int, str | None, str], Alarm] = {}  #: alarms that are still on a device

    def holds(self, trials: int, fed: Collection[Port]) -> bool:
        """Whether the back end of the last call can take this one."""
        if self.watch is None or self.backend is None or trials != self.spec.trials:
            return False
        if self.spec.clock.steps > self.expires:
            return False
        return not self.watch.stale() and self.fed.issuperset(fed) and self.backend.holds()

    def refresh(self, state: NetworkState) -> None:
        """Before a call on the back end that holds."""
        if self.spec.trials != 1 or [weight._version for weight in self.weights] != self.versions:
            with torch.no_grad():
                take_learned(self.parts, state, self.spec.like)
            self.versions = [weight._version for weight in self.weights]

    def start(self, network: nn.Module, parts: Parts, spec: Spec, requested: str, differentiate: bool) -> None:
        """Choose and start a back end. The `network` is only watched for changes."""
        self.parts, self.spec, self.watch = parts, spec, None
        self.sizes = {population.name: population.size for population in spec.populations}
        if differentiate:
            self.backend = Gradient(spec)
            return
        if spec.partitioned:
            reason = self._limit("numba") if requested in ("auto", "numba") else f"its backend is {requested!r}"
            if reason:
                need = "a network that is dealt out to ranks needs the Numba kernel"
                raise check.fail(parts.owner, f"{need}, and {reason}.")
            requested = "numba"
        name = choose(parts.owner, requested, spec.like, self._limit, self.probe, self.said)
        if name == "torch":
            self.backend = Definition(spec)
            return
        self.backend = load(name, "spiking").start(self.spec)
        ages = (link.synapses.state.clock - link.synapses.state.origin for link in spec.links)
        self.expires = spec.clock.steps + HORIZON - max(ages, default=0)
        self.weights = [link.synapses.weight for link in spec.links if not link.synapses.weight.is_inference()]
        self.versions = [weight._version for weight in self.weights]
        self.fed = {(number, port) for number, group in enumerate(spec.populations) for port in group.ports}
        self.watch = Watch(network, apart=parts.modules, code=False).absorb(self.tracer.watches)

    def _limit(self, name: str) -> str | None:
        """Give the spec its programs, or say why this kernel cannot run it. A refusal is not tried again."""
        spec = self.spec
        reasons = [group.equations.untraceable for group in spec.populations]
        reasons += [link.synapses.equations.untraceable for link in spec.links]
        if reason := next(filter(None, reasons), None):
            return reason
        wirings = [link.synapses.connectivity for link in spec.links]
        if name == "triton" and any(wiring.sources * (wiring.timing.longest + 1) >= 2**31 for wiring in wirings):
            return "a delay line has more than 2**31 entries"
        conditions = [(part, part.learning) for part in self.parts.modules]
        if self.refusal is not None and self.refusal[0] == conditions:
            return self.refusal[1]
        try:
            self.spec = spec._replace(programs=self.tracer.programs(self.parts, spec))
        except UntraceableError as error:
            self.refusal = conditions, str(error)
            return str(error)
        return None

    def call(self, run: Callable[[Request, In], Out], request: Request, inputs: In) -> Out:
        """Call one of the back end's two ways to `run`."""
        try:
            return run(request, inputs)
        finally:
            if self.spec.trials != 1:
                share_learned(self.parts, self.spec)

    def report(self, alarms: list[Alarm], wait: bool) -> None:
        """Warn once of each alarm, and raise for a state that is not finite. Without `wait`, a device's are put off."""
        if not (alarms or self.unheard):
            return
        for alarm in alarms:
            key = (alarm.population, alarm.variable, alarm.message)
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
            group = self.spec.populations[alarm.population]
            where = f"population {group.name!r} ({group.equations.kind})"
            when = f"{int(alarm.step) * self.spec.dt:.10g} ms"
            if alarm.variable:
                advice = "Check its equations and its input, or use a smaller dt. Then call reset()."
                raise check.fail(
                    self.parts.owner, f"{alarm.variable} of {where} became NaN or infinite at {when}. {advice}"
                )
            if key not in self.said:
                self.said.add(key)
                check.warn(self.parts.owner, f"in {where} at {when}, {alarm.message}.")
