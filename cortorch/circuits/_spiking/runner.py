"""Choosing a back end for a network, and keeping it ready from call to call."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection
from typing import TypeVar

import torch
from torch import Tensor, nn

from cortorch._util import checks as check
from cortorch.circuits._spiking.description import Port, share_learned, take_learned
from cortorch.circuits._spiking.partition import NOT_ON_RANKS
from cortorch.circuits._spiking.parts import Parts
from cortorch.circuits._spiking.reports import Reporter
from cortorch.circuits._spiking.state import NetworkState
from cortorch.circuits._spiking.tracer import Tracer, within_reach
from cortorch.engine.backend import Alarm, Backend, Request
from cortorch.engine.choice import Probe, choose, load
from cortorch.engine.graph import Programs
from cortorch.engine.replay.gradients import GradientGraphs
from cortorch.engine.sources import keys_of
from cortorch.engine.spec import Spec
from cortorch.engine.torch.gradient import Flow, Gradient
from cortorch.engine.torch.spiking import Definition
from cortorch.engine.trace.attempt import NAMES
from cortorch.engine.trace.reach import Reach
from cortorch.engine.trace.tensors import UntraceableError
from cortorch.engine.trace.watch import Watch
from cortorch.functional.keys import WEIGHT
from cortorch.functional.synapse_state import HORIZON
from cortorch.nn._seal import Seal, seal_of

In = TypeVar("In")
Out = TypeVar("Out")
_SMALL = 2**12  # synapses, whose wiring is compared in every call
_LONG = 3e8  # steps of one neuron for each part, beside which a new trace costs little


class Runner:
    """What a network keeps between calls so that a short call is cheap. Nothing in it is state."""

    def __init__(self, probe: Probe) -> None:
        self.probe = probe  #: a tiny case that Triton must get right on a device
        self.tracer = Tracer()
        self.reporter = Reporter()
        self.graphs: GradientGraphs[Flow, Flow] = GradientGraphs()
        self.parts: Parts
        self.spec: Spec
        self.backend: Backend | None = None
        self.watch: Watch | None = None  #: None while the torch back end runs, which is started for each call
        self.captured: list[Backend | None] = []  #: those whose tables a user's CUDA graph may still read
        self.is_in_a_graph = False  #: whether a user's graph goes on from the state of this very back end
        self.seals: list[Seal] = []
        self.weights: list[Tensor] = []
        self.versions: list[int] = []
        self.fed: set[Port] = set()
        self.expires = 0  #: the step at which the synapses' stamps must move
        self.long = float("inf")  #: the steps from which a call trusts nothing of the last one
        self.has_parameters = False
        self.tensors: list[Tensor] | None = None  #: all that its equations may read and that may want a gradient
        self.sizes: dict[str, int] = {}  #: of the populations
        self.rates: list[str] = []  #: the populations that give rates
        self.read_inputs: set[int] = set()  #: the groups of the inputs whose values the back end reads
        self.name = "torch"  #: of the back end
        self.why_torch: str | None = None

    def holds(self, trials: int, steps: int, fed: Collection[Port]) -> bool:
        """Whether the back end of the last call can take this one."""
        if self.watch is None or self.backend is None or trials != self.spec.trials or self._is_long(steps):
            return False
        if self.spec.clock.steps > self.expires or self.watch.stale():
            return False
        for seal in self.seals:
            if seal.opened and seal.is_broken():
                return False
        return self.fed.issuperset(fed) and self.backend.holds()

    def _is_long(self, steps: int) -> bool:
        return steps >= self.long and not self.is_in_a_graph

    def forget(self) -> None:
        """The next call starts a back end anew."""
        self.watch = None
        if self.is_in_a_graph:
            self.is_in_a_graph = False
            why = "as after a reset, a load, a move, a new current, or a change of a setting or the mode"
            check.warn(
                self.parts.owner, f"the CUDA graph that was captured from it is out of date, {why}. Capture again."
            )

    def refresh(self, state: NetworkState) -> None:
        """Before a call on the back end that holds."""
        if self.spec.trials != 1 or [weight._version for weight in self.weights] != self.versions:
            with torch.no_grad():
                take_learned(self.parts, state, self.spec.like)
            self.versions = [weight._version for weight in self.weights]

    def rewind(self) -> bool:
        """Take the back end back to step 0, if it can then take an episode whose noise is another."""
        if self.watch is None or self.backend is None or not self.backend.holds():
            return False
        steps, rules, drives = self.spec.programs
        programs = filter(None, (*steps, *drives, *(program for rule in rules for program in rule)))
        in_step = all(link.synapses.state.clock == self.spec.clock.steps for link in self.spec.links)
        fresh = in_step and not any(link.synapses.state.origin for link in self.spec.links)
        return (
            fresh and not any(program.code.uses("uniform", "poisson") for program in programs) and self.backend.rewind()
        )

    def wanting_gradient(self, network: nn.Module, parts: Callable[[], Parts]) -> list[Tensor]:
        """The network's own tensors that want one, and those that its code finds elsewhere."""
        if self.tensors is None:
            tensors = (*network.parameters(), *network.buffers(), *within_reach(parts()).tensors)
            self.tensors = [tensor for tensor in tensors if tensor.is_floating_point()]
        return [tensor for tensor in self.tensors if tensor.requires_grad]

    def start(self, network: nn.Module, parts: Parts, spec: Spec, requested: str, steps: int) -> None:
        """Choose and start a back end. The `network` is only watched for changes."""
        self.parts, self.spec, self.watch = parts, spec, None
        self.sizes = {population.name: population.size for population in spec.populations}
        self.rates = [group.name for group in spec.populations if group.equations.is_rate]
        coupled = (span for link in spec.links for span in link.sources if link.synapses.equations.couple)
        self.read_inputs = {span.group for span in coupled if not spec.is_population(span)}
        self.name, self.why_torch = "torch", None
        if requested == "gradients":
            self.backend = Gradient(spec, self.graphs, self._watch_all)
            return
        self.long = max(5000, _LONG * len(parts.modules) / max(spec.trials * (200 + sum(self.sizes.values())), 1))

        def limit(name: str) -> str | None:
            self.why_torch = self._limit(name, anew=steps >= self.long)
            return self.why_torch

        if spec.partitioned:
            reason = limit("numba") if requested in ("auto", "numba") else f"its backend is {requested!r}"
            if reason:
                need = "a network that is dealt out to ranks needs the Numba kernel"
                raise check.fail(parts.owner, f"{need}, and {reason}.")
            requested = "numba"
        self.name = name = choose(parts.owner, requested, spec.like, limit, self.probe, self.reporter.said)
        if name == "torch":
            self.backend = Definition(spec)
            return
        for link, rule in zip(spec.links, self.spec.programs.rules, strict=True):
            if any(program and program.writes(WEIGHT) for program in rule):
                link.synapses.separate()
            if keys_of(rule):
                self.read_inputs |= {span.group for span in link.sources if not spec.is_population(span)}
        if spec.partitioned and any(map(keys_of, self.spec.programs.rules)):
            raise check.fail(parts.owner, NOT_ON_RANKS)
        self.backend = load(name, "spiking").start(self.spec)
        ages = (link.synapses.state.clock - link.synapses.state.origin for link in spec.links)
        self.expires = spec.clock.steps + HORIZON - max(ages, default=0)
        self.weights = [link.synapses.weight for link in spec.links if not link.synapses.weight.is_inference()]
        self.versions = [weight._version for weight in self.weights]
        self.fed = {(number, port) for number, group in enumerate(spec.populations) for port in group.ports}
        self.seals = [seal_of(link.synapse) for link in parts.projections]
        self.watch = self._watch(network).absorb(self.tracer.watches)

    def _watch(self, network: nn.Module) -> Watch:
        """The network's own attributes, and its wiring."""
        watch = Reach([network], ("inputs", "source"), apart=self.parts.modules).watch
        for link in self.spec.links:
            wiring = link.synapses.connectivity
            for tensor in (wiring.pre.values, wiring.post, wiring.delays):
                if tensor.is_cpu and tensor.numel() <= _SMALL and tensor.dtype != torch.bfloat16:
                    watch.reading(tensor.detach().numpy().tobytes)
                elif not tensor.is_inference():
                    watch.attribute(tensor, "_version")
        return watch

    def _watch_all(self) -> tuple[Programs, Watch] | None:
        """What the equations do, and all that they and their backward passes can read. None if that is not known."""
        if self._limit("torch"):
            return None
        reach = Reach(self.parts.modules, (*NAMES, "backward", "setup_context")).follow_all()
        reach.watch.reading(lambda: [(part, getattr(part, "learning", None)) for part in self.parts.modules])
        for tensor in reach.tensors if not self.spec.like.is_cpu else ():
            if tensor.is_cpu:  # a launch takes its value along
                reach.watch.reading(tensor.tolist)
        watch = reach.watch.absorb(self.tracer.watches)
        return None if watch.unknown else (self.spec.programs, watch)

    def _limit(self, name: str, anew: bool = False) -> str | None:
        """Give the spec its programs, or say why this kernel cannot run it."""
        spec = self.spec
        reasons = [group.equations.untraceable for group in spec.populations]
        reasons += [link.synapses.equations.untraceable for link in spec.links]
        if reason := next(filter(None, reasons), None):
            return reason
        wirings = [link.synapses.connectivity for link in spec.links]
        if name == "triton" and any(wiring.sources * (wiring.timing.longest + 1) >= 2**31 for wiring in wirings):
            return "a delay line has more than 2**31 entries"
        try:
            self.spec = spec._replace(programs=self.tracer.programs(self.parts, spec, anew))
        except UntraceableError as error:
            return str(error)
        return None

    def call(self, run: Callable[[Request, In], Out], request: Request, inputs: In) -> Out:
        """Call one of the back end's two ways to `run`."""
        for refresh in self.watch.refreshers if self.watch is not None else ():
            refresh()
        try:
            return run(request, inputs)
        finally:
            if self.spec.trials != 1:
                share_learned(self.parts, self.spec)

    def report(self, alarms: list[Alarm], steps: int, wait: bool) -> None:
        """After a call of so many steps. Without `wait`, what would wait for a device is put off."""
        assert self.backend is not None
        reporter, spec = self.reporter, self.spec
        alarms = alarms + self.backend.diverged()
        if alarms or reporter.unheard:
            reporter.alarms(self.parts, spec, alarms, wait)
        if spec.like.dtype == torch.float32 and reporter.is_due(steps) and (wait or check.readable(spec.like)):
            reporter.rounding(self.parts, spec._replace(programs=self._programs()))

    def _programs(self) -> Programs:
        """Without a kernel there are none yet. Code that might print or count is then not run with symbols."""
        if self.watch is None and not within_reach(self.parts).watch.unknown:
            with contextlib.suppress(check.InputError):
                self._limit("numba")
        return self.spec.programs
