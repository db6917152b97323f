"""The torch back end, which is the definition: every part runs its own code, one step at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._devices import send
from cortorch._pace import Pace
from cortorch.functional.spiking import LIFState
from cortorch.kernels.spiking import QUIET, Alarm, Circuit, Group, Link, Request
from cortorch.nn import ConductanceLIF, Neuron, Synapse
from cortorch.nn._rule import Surroundings
from cortorch.nn._scope import Moment, TensorWorld
from cortorch.nn.neuron import NeuronState

_OWN_METHODS = {"forward": (Neuron.forward, ConductanceLIF.forward, Synapse.forward), "learn": (Synapse.learn,)}


def own_code(part: nn.Module) -> str | None:
    """Why a part must be called as a module, and so cannot be traced; or None."""
    name = type(part).__name__
    if not isinstance(part, Neuron | Synapse):
        return f"its {name} is not a cortorch.nn.Neuron or Synapse"
    if part._forward_hooks or part._forward_pre_hooks:
        return f"its {name} has a hook, which a kernel would not call"
    for method in ("forward",) if isinstance(part, Neuron) else ("forward", "learn"):
        if method in vars(part) or getattr(type(part), method) not in _OWN_METHODS[method]:
            instead = "step" if isinstance(part, Neuron) else "on_arrival and on_spike"
            return f"its {name} replaces {method}, which a kernel would not call. Write the equations in {instead}"
    return None


class Engine:
    takes_events = False
    piece_size = 2**26  #: units × steps × trials that event lists are made dense in

    def __init__(self, circuit: Circuit, learning: bool) -> None:
        self.circuit = circuit
        self.learning = learning

    def run(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """`inputs` and the spikes that are returned are dense, (trials, steps, size)."""
        circuit, populations = self.circuit, self.circuit.populations
        self.states = [self._state(group) for group in populations]
        self.arrived = [dict(group.arrived) for group in populations]
        self.alarms: dict[tuple[int, str | None, str], int | Tensor] = {}
        shape = (circuit.trials, request.steps)
        fired = [circuit.like.new_zeros(*shape, group.size, dtype=torch.bool) for group in populations]
        try:
            for step in range(request.steps):
                spikes = self._step(request, step, [x[:, step] for x in inputs])
                for raster, now in zip(fired, spikes, strict=False):
                    raster[:, step] = now != 0
                self._record(request, step)
                if any(variable and isinstance(when, int) for (_, variable, _), when in self.alarms.items()):
                    break
                pace.advance(1)
        finally:
            self._keep()
        return fired, self._raised()

    def run_listed(self, request: Request, inputs: list[Any], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """`inputs` are arrays of trials, steps and units. It returns them as a tensor (spikes, 3) a population."""
        circuit, dense = self.circuit, []
        for group, events in zip(circuit.groups[len(circuit.populations) :], inputs, strict=True):
            spikes = np.zeros((circuit.trials, request.steps, group.size), bool)
            spikes[events] = True
            dense.append(send(torch.from_numpy(spikes), circuit.like.device))
        fired, alarms = self.run(request, dense, pace)
        return [raster.nonzero() for raster in fired], alarms

    def _raised(self) -> list[Alarm]:
        return [Alarm(group, step, variable, message) for (group, variable, message), step in self.alarms.items()]

    def _state(self, group: Group) -> NeuronState:
        state = NeuronState(group.state)
        state.steps, state.seed = self.circuit.clock.steps, group.seed
        return state

    def _keep(self) -> None:
        """Store the state where the next call, on any back end, will find it."""
        for group, state, arrived in zip(self.circuit.populations, self.states, self.arrived, strict=True):
            for kept, new in ((group.state, state), (group.arrived, arrived)):
                for name, array in kept.items():
                    if name not in new:
                        array.zero_()
                    elif new[name] is not array and (array.stride(0) or len(array) == 1):  # not a view for all trials
                        array.copy_(new[name].detach())

    def _step(self, request: Request, step: int, inputs: list[Tensor]) -> list[Tensor]:
        circuit = self.circuit
        for target, port, values in request.currents:
            self._add(Link(None, (), target, port, 0), values[:, step])
        for drive in circuit.drives:
            self._drive(drive)
        spikes = [self._fire(number, group) for number, group in enumerate(circuit.populations)] + inputs
        self.arrived = [{} for _ in self.arrived]
        for link in circuit.links:
            self._add(link, self._transmit(link, spikes, self.states))
        circuit.clock.steps += 1
        return spikes

    def _drive(self, drive: Link) -> None:
        circuit = self.circuit
        moment = Moment(circuit.clock.steps, circuit.dt, drive.seed)
        world = TensorWorld(drive.part, circuit.like, (circuit.trials, drive.target.size), moment)
        self._add(drive, drive.part._draw(world, circuit.dt))

    def _add(self, link: Link, values: Tensor) -> None:
        group, start, stop = link.target
        ports, size = self.arrived[group], self.circuit.groups[group].size
        if stop - start < size:
            values = nn.functional.pad(values, (start, size - stop))
        ports[link.port] = ports[link.port] + values if link.port in ports else values.to(self.circuit.like.dtype)

    def _fire(self, number: int, group: Group, look: bool = True) -> Tensor:
        """One population's step. With `look`, its new state is checked."""
        neuron, state, arrived = group.neuron, self.states[number], self.arrived[number]
        silence = self.circuit.like.new_zeros(()).expand(self.circuit.trials, group.size)
        if own_code(neuron) is None:
            (spikes, _, alarms), following = neuron._advance(arrived, state, silence)
            for condition, message in alarms:
                self._raise(number, None, message, condition.any())
        elif isinstance(neuron, ConductanceLIF) or not isinstance(neuron, Neuron):
            v = state["v"] + neuron.dt / neuron.tau * arrived["current"] if "current" in arrived else state["v"]
            before = LIFState(v, state["g_excitatory"], state["g_inhibitory"], state["refractory"].int())
            spikes, after = neuron(*(arrived.get(port, silence) for port in ConductanceLIF.ports[:2]), before)
            following = NeuronState(
                state | {k: value.to(silence) for k, value in zip(LIFState._fields, after, strict=True)}
            )
        else:
            spikes, following = neuron(*(arrived.get(port, silence) for port in neuron.ports), state=state)
            following = NeuronState(following)
        following.steps, following.seed = state.steps + 1, state.seed
        self.states[number] = following
        for name, value in following.items():
            if look and value is not state[name]:
                self._raise(number, name, "", ~value.detach().isfinite().all())
        return spikes

    def _raise(
        self, group: int, variable: str | None, message: str, condition: Tensor, step: int | None = None
    ) -> None:
        """Note the first step in which `condition` holds, without waiting for a device."""
        key, step = (group, variable, message), self.circuit.clock.steps if step is None else step
        if not check.readable(condition):
            self.alarms[key] = torch.where(condition, step, QUIET).clamp(max=self.alarms.get(key, QUIET))
        elif key not in self.alarms and bool(condition):
            self.alarms[key] = step

    def _transmit(self, link: Link, spikes: Any, states: Sequence[Any]) -> Tensor:
        """One projection's step, given each group's `spikes` and `states`. Returns what it delivers."""
        synapse = link.part
        pre = torch.cat([span.of(spikes[span.group]) != 0 for span in link.sources], 1)
        post = link.target.of(spikes[link.target.group]) != 0
        if not isinstance(synapse, Synapse):
            delivered = synapse(pre)
            if self.learning and hasattr(synapse, "learn"):
                synapse.learn(post)
            return delivered
        target = {name: link.target.of(value) for name, value in states[link.target.group].items()}
        levels = zip(self.circuit.populations, states, strict=True)
        signals = {group.name: state["level"] for group, state in levels if group.name in self.circuit.signals}
        synapse._surroundings = Surroundings(target, signals, link.seed)
        try:
            delivered = synapse(pre)
            if synapse.learning or own_code(synapse) is None:
                synapse.learn(post)
            else:  # a learn of the user's is not called, but traces and variables go on
                Synapse.learn(synapse, post)
        finally:
            synapse._surroundings = Surroundings()
        return delivered

    def _record(self, request: Request, step: int) -> None:
        for probe in request.probes:
            sample, rest = divmod(step + 1, probe.interval)
            if rest:
                continue
            if probe.key.kind == "state":
                array = self.states[probe.owner][probe.key.name]
            else:
                array = self.circuit.probed(probe)
            probe.out[:, sample - 1] = array[:, send(probe.places, array.device)]
