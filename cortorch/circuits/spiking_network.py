from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cortorch import _checks as check
from cortorch._random import Device
from cortorch.circuits._names import by_name, check_names, spans
from cortorch.circuits.projection import Projection
from cortorch.functional.spikes import Spikes, as_binary, event_indices, from_indices
from cortorch.functional.spiking import LIFState
from cortorch.functional.time import to_steps
from cortorch.kernels.choice import BACKENDS, Backend, choose, load, unknown_part
from cortorch.kernels.spiking import Circuit, Link
from cortorch.nn import ConductanceLIF, DelaySTDPSynapse, PlasticModule

Inputs = Mapping[str, Tensor | Spikes] | Tensor | Spikes
_VARIABLES = LIFState._fields[:3]
_MAX_STEPS = 2**29
_DENSE_VALUES = 2**26  # event lists go to a dense back end in pieces of this size
_LONGEST_WINDOW = 1e5  # steps in an STDP time constant, which the Numba kernel tabulates


class Activity(NamedTuple):
    """What a run gave, by population."""

    spikes: dict[str, Spikes]  #: ordered by trial, time and unit
    variables: dict[str, dict[str, Tensor]]  #: by population and then by name, (trials, steps, size)


class SpikingNetwork(PlasticModule):
    """Populations of spiking neurons, joined by projections with delays.

    In each step the neurons advance and fire, spikes set out, those that are due arrive, and the rules
    learn. Calls follow on from each other: potentials, traces and spikes in flight last until
    :meth:`reset`, or until the batch size changes. :func:`cortorch.save` keeps them; ``state_dict`` holds
    only what is learned. The trials of a batch are independent. Each learns on its own copy of the weights,
    and the synapses' `weight` is their mean. No gradient flows through the network.

    Args:
        inputs: the size of each named input.
        populations: each named population, or its size.
        projections: from inputs or populations, to populations. Each needs a synapse.
        dt: the step, in ms. It replaces the `dt` of every part.

    Shape:
        - input: by name, (batch, steps, size), 0 or 1. An input left out is silent, and a lone one needs no name.
        - output: by population, boolean (batch, steps, size). :meth:`run` works with event lists instead.

    >>> link = Projection("x", "cells", DelaySTDPSynapse(40, 3, delays=1.0))
    >>> net = SpikingNetwork({"x": 40}, {"cells": 3}, [link])
    >>> volley = Spikes(time=torch.zeros(40), unit=torch.arange(40))
    >>> net.run(volley, duration=10).spikes["cells"].time
    tensor([2.9000, 2.9000, 2.9000], dtype=torch.float64)
    """

    arrived: Tensor
    _cache: Any = None

    def __init__(
        self,
        inputs: Mapping[str, int],
        populations: Mapping[str, ConductanceLIF | int],
        projections: Sequence[Projection],
        *,
        dt: float = 0.1,
        backend: Backend = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_names(self, inputs, populations)
        if not populations:
            raise check.fail(self, "it needs at least one population.")
        self.inputs = {name: check.count(self, f"the size of {name!r}", size) for name, size in inputs.items()}
        self.populations: Any = nn.ModuleDict(
            {name: p if isinstance(p, nn.Module) else ConductanceLIF(p) for name, p in populations.items()}
        )
        self.projections: Any = nn.ModuleList(projections)
        self.dt = check.number(self, "dt", dt, 1e-4)
        self.backend = check.choice(self, "backend", backend, BACKENDS)
        for link in projections:
            link.role = link.role or "excitatory"
        self._links()
        weights = [link.synapse.weight for link in projections if hasattr(link.synapse, "weight")]
        like = weights[0] if weights else torch.zeros(0)
        for name in (*LIFState._fields, "arrived"):
            self.register_buffer(name, torch.zeros(0), persistent=False)
        self.to(device=device or like.device, dtype=dtype or like.dtype)
        self._share_dt()

    def _sizes(self) -> dict[str, int]:
        return {name: population.size for name, population in self.populations.items()}

    def _spans(self) -> dict[str, range]:
        return spans(self._sizes() | self.inputs)

    def _share_dt(self) -> None:
        for part in (*self.populations.values(), *(link.synapse for link in self.projections)):
            part.dt = self.dt

    def _links(self) -> list[tuple[list[range], int, bool]]:
        """Each projection's sources, first neuron, and whether it inhibits."""
        places, links = self._spans(), []
        if len({link.synapse for link in self.projections} - {None}) < len(self.projections):
            raise check.fail(self, "each projection needs a synapse of its own, such as a DelaySTDPSynapse.")
        for link in self.projections:
            sources = [places[check.choice(self, "source", name, places)] for name in link.source]
            target = places[check.choice(self, "target population", link.target, self.populations)]
            role = check.choice(self, "role", link.role, ("excitatory", "inhibitory"))
            expected = (sum(map(len, sources)), len(target))
            got = tuple(
                getattr(link.synapse, *pair) for pair in zip(("in_features", "out_features"), expected, strict=True)
            )
            if got != expected:
                raise check.fail(self, f"the synapse of {link.extra_repr()} must have sizes {expected}, got {got}.")
            links.append((sources, target.start, role == "inhibitory"))
        return links

    def reset(self) -> None:
        """Put every neuron at rest, and drop the spikes in flight and the rules' traces. The weights stay."""
        for name in (*LIFState._fields, "arrived"):
            setattr(self, name, self.arrived.new_zeros(0))
        for link in self.projections:
            if hasattr(link.synapse, "reset"):
                link.synapse.reset()

    def _begin(self, trials: int, steps: int, watched: int) -> str:
        """Make the fast state ready, and choose the back end."""
        self._links()
        self._share_dt()
        check.count(self, "the number of steps in one call", steps, 0, _MAX_STEPS)
        neurons = sum(self._sizes().values())
        check.fits(self, f"{trials:,} trials and their record", trials * (64 * neurons + 16 * steps * watched))
        backend = choose(type(self).__name__, self.backend, self.arrived, self._limit, _probe)
        if self.arrived.shape != (trials, 2, neurons):
            self.reset()
            states = [p.rest(self.arrived.new_zeros(trials, p.size)) for p in self.populations.values()]
            self._keep(states, self.arrived.new_zeros(trials, 2, neurons))
        return backend

    def _keep(self, states: Sequence[LIFState], arrived: Tensor) -> None:
        for name, fields in zip(LIFState._fields, zip(*states, strict=True), strict=True):
            setattr(self, name, torch.cat(fields, 1))
        self.arrived = arrived

    def _state(self) -> LIFState:
        return LIFState(*(getattr(self, name) for name in LIFState._fields))

    def _limit(self, backend: str) -> str | None:
        synapses = [link.synapse for link in self.projections]
        parts = [(p, ConductanceLIF) for p in self.populations.values()] + [(s, DelaySTDPSynapse) for s in synapses]
        if reason := unknown_part(parts):
            return reason
        if backend == "numba" and any(max(s.tau_plus, s.tau_minus) > _LONGEST_WINDOW * self.dt for s in synapses):
            return f"an STDP time constant is longer than {_LONGEST_WINDOW:,.0f} steps"
        if sum(len(s.pre) + s.in_features * (s.longest + 1) for s in synapses) >= 2**31:
            return "its synapses and delay lines have more than 2**31 entries"
        return None

    def _steps(self, x: Tensor, watched: Tensor) -> tuple[Tensor, Tensor]:
        """The definition, through the parts' own code, for dense inputs `x` end to end."""
        sizes, places = self._sizes(), self._spans()
        fields = (field.split(list(sizes.values()), 1) for field in self._state())
        states = dict(zip(sizes, (LIFState(*state) for state in zip(*fields, strict=True)), strict=True))
        arrived, watched = self.arrived, watched.to(x.device, non_blocking=True)
        fired = x.new_empty(*x.shape[:2], arrived.shape[2])
        course = arrived.new_empty(*x.shape[:2], len(watched))
        for step in range(x.shape[1]):
            spikes = dict(zip(self.inputs, x[:, step].split(list(self.inputs.values()) or [0], 1), strict=False))
            for name, population in self.populations.items():
                own = slice(places[name].start, places[name].stop)
                spikes[name], states[name] = population(arrived[:, 0, own], arrived[:, 1, own], states[name])
                fired[:, step, own] = spikes[name]
            if len(watched):
                course[:, step] = torch.cat([s[k] for k in range(3) for s in states.values()], 1)[:, watched]
            arrived = torch.zeros_like(arrived)
            for link in self.projections:
                own = slice(places[link.target].start, places[link.target].stop)
                delivered = link.synapse(torch.cat([spikes[name] for name in link.source], 1))
                arrived[:, int(link.role == "inhibitory"), own] += delivered
                if self.learning and hasattr(link.synapse, "learn"):
                    link.synapse.learn(spikes[link.target])
        self._keep(list(states.values()), arrived)
        return fired, course

    def _kernel(self, backend: str, given: Tensor, steps: int, watched: Tensor) -> tuple[Tensor, Tensor]:
        """Numba takes and gives places in (trials, steps, units); Triton, dense inputs and spikes."""
        routes, synapses = self._links(), [link.synapse for link in self.projections]
        for synapse in synapses:
            synapse._prepare(len(self.arrived))
        learns = self.learning
        links = [
            Link(
                s, torch.cat([torch.arange(r.start, r.stop) for r in sources]), target, inhibits, learns and s.learning
            )
            for s, (sources, target, inhibits) in zip(synapses, routes, strict=True)
        ]
        units = sum(map(len, self._spans().values()))
        circuit = Circuit(list(self.populations.values()), links, units, self._state(), self.arrived, watched)
        kernel, stamps = load(backend, "spiking"), [synapse._cache for synapse in synapses]
        key = (backend, routes, units, [id(stamp) for stamp in stamps])
        if self._cache is None or self._cache[0] != key:
            self._cache = key, kernel.plan(circuit), stamps
        result = kernel.run(circuit, self._cache[1], given, steps)
        for link in links:
            if link.learning:
                link.synapse._average()
        return result

    def _dense(self, backend: str, x: Tensor, watched: Tensor) -> tuple[Tensor, Tensor]:
        if backend == "torch":
            return self._steps(x, watched)
        if backend == "triton":
            return self._kernel(backend, x, x.shape[1], watched)
        every = nn.functional.pad(x, (self.arrived.shape[2], 0))
        places, course = self._kernel(backend, every.flatten().nonzero()[:, 0], x.shape[1], watched)
        return every.zero_().flatten().index_fill_(0, places, True).view_as(every)[..., : self.arrived.shape[2]], course

    def _events(
        self, backend: str, events: Tensor, shape: tuple[int, int, int], watched: Tensor
    ) -> tuple[Tensor, Tensor]:
        trials, steps, units = shape
        if backend == "numba":
            return self._kernel(backend, events, steps, watched)
        neurons, length = self.arrived.shape[2], max(_DENSE_VALUES // (trials * units), 1)
        trial, step, unit = torch.unravel_index(events, shape) if steps else (events,) * 3
        places, courses = [], []
        for first in range(0, max(steps, 1), length):
            x = torch.zeros(trials, min(length, steps - first), units - neurons, dtype=torch.bool)
            now = (step >= first) & (step < first + length)
            x[trial[now], step[now] - first, unit[now] - neurons] = True
            fired, course = self._dense(backend, x.to(self.arrived.device), watched)
            which, when, who = fired.nonzero().cpu().T
            places.append((which * steps + first + when) * units + who)
            courses.append(course)
        return torch.cat(places).sort().values, torch.cat(courses, 1)

    @torch.no_grad()
    def forward(self, inputs: Mapping[str, Tensor] | Tensor) -> dict[str, Tensor]:
        given = by_name(self, "input", inputs, self.inputs)
        if not given or any(isinstance(value, Spikes) for value in given.values()):
            raise check.fail(
                self, "a call takes dense spikes. For event lists, or no input, use run(inputs, duration)."
            )
        shape: tuple[Any, ...] = ("batch", "steps")
        for name, value in given.items():
            given[name] = as_binary(self, f"input {name!r}", value, (*shape, self.inputs[name]), self.arrived)
            shape = value.shape[:2]
        backend = self._begin(shape[0], shape[1], 0)
        check.fits(
            self,
            "dense spikes (run gives event lists)",
            3 * shape[0] * shape[1] * sum(map(len, self._spans().values())),
        )
        silent = self.arrived.new_zeros((), dtype=torch.bool)
        x = torch.cat([given.get(name, silent.expand(*shape, size)) for name, size in self.inputs.items()], 2)
        fired, _ = self._dense(backend, x, torch.zeros(0, dtype=torch.long))
        return dict(zip(self.populations, fired.split(list(self._sizes().values()), 2), strict=True))

    @torch.no_grad()
    def run(
        self,
        inputs: Inputs | None = None,
        duration: float | None = None,
        *,
        trials: int | None = None,
        record: Mapping[str, str | Sequence[str]] | None = None,
    ) -> Activity:
        """Run for `duration` ms and return event lists, in memory that follows the number of spikes.

        Args:
            inputs: by name, :class:`~cortorch.functional.Spikes` or dense tensors.
            duration: needed unless a dense input gives it.
            trials: the default is that of a dense input, or one more than the last trial with an event.
            record: by population, which of "v", "g_excitatory" and "g_inhibitory" to keep at every step.
        """
        given, places = by_name(self, "input", inputs, self.inputs), self._spans()
        steps = None if duration is None else to_steps(check.number(self, "duration", duration, 0), self.dt)
        for name, value in given.items():
            if not isinstance(value, Spikes):
                wanted = (trials or "batch", "steps" if steps is None else steps, self.inputs[name])
                given[name] = as_binary(self, f"input {name!r}", value, wanted, value)
                trials, steps = value.shape[:2]
        if steps is None:
            raise check.fail(self, "give a duration in ms: event lists do not say when they end.")
        if trials is None:
            numbered = [torch.as_tensor(v.trial) for v in given.values() if v.trial is not None and len(v.trial)]
            trials = 1 + max((int(trial.nan_to_num().clamp(min=0).max()) for trial in numbered), default=0)
        shape = (check.count(self, "trials", trials), steps, sum(map(len, places.values())))
        events = [torch.zeros(0, dtype=torch.long)]
        for name, value in given.items():
            size = self.inputs[name]
            if isinstance(value, Spikes):
                flat = event_indices(self, f"input {name!r}", value, (*shape[:2], size), self.dt)
            else:
                flat = value.flatten().nonzero()[:, 0].cpu()
            events.append(flat + flat // size * (shape[2] - size) + places[name].start)

        neurons, kept = sum(self._sizes().values()), []
        for name, variables in by_name(self, "population", record, self.populations).items():
            for variable in [variables] if isinstance(variables, str) else variables:
                first = _VARIABLES.index(check.choice(self, "variable", variable, _VARIABLES)) * neurons
                kept.append((name, variable, first + torch.arange(places[name].start, places[name].stop)))
        watched = torch.cat([events[0], *(indices for *_, indices in kept)])

        backend = self._begin(trials, steps, len(watched))
        merged = torch.cat(events)
        merged.numpy().sort()
        flat, course = self._events(backend, merged, shape, watched)
        activity = Activity({}, {})
        time, unit, trial = from_indices(flat.to(self.arrived.device), shape, self.dt)
        for name in self.populations:
            own = ((unit >= places[name].start) & (unit < places[name].stop)).nonzero()[:, 0]
            activity.spikes[name] = Spikes(time[own], unit[own] - places[name].start, trial[own])  # type: ignore[index]
        for (name, variable, _), values in zip(kept, course.split([len(k[2]) for k in kept] or [0], 2), strict=False):
            activity.variables.setdefault(name, {})[variable] = values
        return activity

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None}

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, dt={self.dt:g}, backend={self.backend!r}"


def _probe(device: torch.device, backend: Backend) -> Tensor:
    def link(source: str, size: int, pairing: Any, role: str) -> Projection:
        delays = torch.arange(37 * size).view(37, size) % 7 * 0.1
        return Projection(source, "cells", DelaySTDPSynapse(size, 37, delays, w_max=0.5, pairing=pairing), role)

    links = [link("x", 70, "reduced", "excitatory"), link("cells", 37, "all", "inhibitory")]
    cells = ConductanceLIF(37, refractory=0.3)
    net = SpikingNetwork({"x": 70}, {"cells": cells}, links, backend=backend, device=device, dtype=torch.float32)
    fired = net((torch.arange(2 * 20 * 70, device=device).view(2, 20, 70) ** 2 % 11) < 2)["cells"]
    return torch.cat([fired.flatten().float(), *(100 * link.synapse.weight for link in net.projections)])
