from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from cortorch._compat import spiking as released
from cortorch._util import checks as check
from cortorch._util import ranks
from cortorch._util.capture import capturing
from cortorch._util.devices import HALF, as_float64
from cortorch._util.random import Device, Seed, derive, draw_seed
from cortorch._util.transforms import (
    active_transform,
    guard_clock,
    guard_fast_state,
    is_second_run,
    note_reset,
    refuse_learning,
    refuse_repeating,
)
from cortorch.circuits._names import by_name, check_names
from cortorch.circuits._spiking import episodes, partition, requests
from cortorch.circuits._spiking.description import check_parts, describe
from cortorch.circuits._spiking.explanation import explain
from cortorch.circuits._spiking.parts import Parts, Shard, require_same_sheets, routes_of
from cortorch.circuits._spiking.runner import Runner
from cortorch.circuits._spiking.state import NetworkState
from cortorch.circuits.activity import Activity
from cortorch.circuits.episode import Episode
from cortorch.circuits.poisson_drive import PoissonDrive
from cortorch.circuits.projection import Projection, find_projection
from cortorch.circuits.record import Record
from cortorch.engine.backend import Backend, Current, Places, Request
from cortorch.engine.choice import BACKENDS, BackendName, fall_back
from cortorch.engine.spec import Span
from cortorch.functional.keys import OUTPUT
from cortorch.functional.noise import APART
from cortorch.functional.spikes import Spikes, as_binary
from cortorch.functional.time import to_steps
from cortorch.nn import ConductanceLIF, DelaySTDPSynapse, Neuron, PlasticModule, Synapse
from cortorch.nn._part import learns_when_settled, not_learning
from cortorch.nn._settings import STEP_LENGTH, Choice, Rules
from cortorch.nn.base import FixedSettingError
from cortorch.nn.neuron import is_rate
from cortorch.nn.synapse import is_continuous, keeping_what_was_set, normalize_together, rewind

Inputs = Mapping[str, Tensor | Spikes] | Tensor | Spikes
Currents = Mapping[str, Tensor | float] | Tensor | float
_AS_THEY_ARE = nullcontext()
_GOING_ON = ". To go on from replay to replay it needs its Triton kernel, and a call just before, even one of no steps"
_MAX_STEPS = 2**29


def _changes(part: Any) -> bool:
    """Whether this part of a network learns."""
    return getattr(part, "learning", False) and (hasattr(part, "learn") or bool(getattr(part, "learned", ())))


class Network(PlasticModule):
    """Populations of neurons that give spikes or rates, joined by projections with delays.

    A step begins with every ``on_step``, which reads the state as it stands. The neurons take in what those send and
    what arrived in the step before, advance and fire. Then spikes set out, those that are due arrive, and their rules
    learn. Calls follow on from each other: variables, traces and spikes in flight
    last until :meth:`reset`, or until the batch size changes. :func:`cortorch.save` keeps them; ``state_dict`` holds
    only settings and what is learned, and loading one resets the synapses.
    The trials of a batch are independent. Each learns on its own copy of the
    weights, and the synapses' `weight` is their mean.

    Gradients flow when a weight, a delay or a neuron's setting is an ``nn.Parameter``, or a current or an input
    requires them. They reach the spikes that a call returns, which are then floating point, and the variables that
    :meth:`run` records. They do not pass from one call to the next.

    Args:
        inputs: the size of each named input.
        populations: each named :class:`~cortorch.nn.Neuron`. A size stands for a ConductanceLIF.
        projections: from inputs or populations, to populations. Each needs a :class:`~cortorch.nn.Synapse`.
        dt: the step, in ms. It replaces the `dt` of every part.
        drives: Poisson input that needs no synapses.
        stateful: with False every call starts from a reset, as a classifier of independent samples needs.
        distributed: under ``torchrun``, deal the neurons out to the ranks. Each then builds and holds only the
            synapses onto its own. All ranks must make the same calls, and each gets all the spikes.
        generator: seeds all noise. The noise depends on the seed, the trial and the time since the reset alone.
        gradients: False keeps it on its kernel whatever wants a gradient, and gives none. The default is True, except
            that a network of only ConductanceLIF and DelaySTDPSynapse gives them to its currents alone.
        episode: makes it a layer, from (batch, size) to (batch, size). Each row settles from rest, and then
            ``on_settled`` learns. It gives the last rates, or the numbers of spikes.

    Shape:
        - input: by name, (batch, steps, size), 0 or 1 unless only ``on_step`` reads it. An input left out is 0, and
          a lone one needs no name.
        - output: by population, (batch, steps, size): rates, or boolean spikes. :meth:`run` gives event lists.

    >>> from cortorch.nn import LeakyRate, LinearSynapse
    >>> link = Projection("x", "cells", LinearSynapse(2, 1, weight=torch.tensor([[1.0, 3.0]])))
    >>> net = Network({"x": 2}, {"cells": LeakyRate(1, tau=2.0)}, [link], dt=1.0)
    >>> net(torch.ones(1, 3, 2))["cells"].flatten()
    tensor([2.0000, 3.0000, 3.5000])
    """

    anchor: Tensor  #: holds nothing, and has the dtype and the device of a network with no weights
    stateful = True
    distributed = False
    trials_apart = False  #: one that an earlier release saved goes on with its noise, which trials may share
    gradients: bool | None = None
    episode: Episode | None = None
    dealt: dict[str, Any] | None = None  #: on one of several ranks, which of them it is, and its neurons
    _cache: Runner | None = None
    _SETTINGS: Rules = {"gradients": Choice((None, True, False)), "dt": STEP_LENGTH, "backend": Choice(BACKENDS)}

    def __init__(
        self,
        inputs: Mapping[str, int],
        populations: Mapping[str, Neuron | int],
        projections: Sequence[Projection],
        *,
        dt: float = 0.1,
        backend: BackendName = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
        drives: Sequence[PoissonDrive] = (),
        stateful: bool = True,
        distributed: bool = False,
        generator: Seed = None,
        gradients: bool | None = None,
        episode: Episode | None = None,
    ) -> None:
        super().__init__()
        check_names(self, inputs, populations)
        if not populations:
            raise check.fail(self, "it needs at least one population.")
        self.inputs = {name: check.count(self, f"the size of {name!r}", size) for name, size in inputs.items()}
        self.populations: Any = nn.ModuleDict(
            {name: p if isinstance(p, nn.Module) else ConductanceLIF(p) for name, p in populations.items()}
        )
        if strays := [type(link).__name__ for link in projections if not isinstance(link, Projection)]:
            raise check.fail(
                self, f"projections must be Projections, got a {strays[0]}. Poisson input goes in drives=."
            )
        sheets = {name: getattr(population, "sheet", None) for name, population in self.populations.items()}
        require_same_sheets(self, {**inputs, **sheets}, projections)
        self.projections: Any = nn.ModuleList(projections)
        self.drives: Any = nn.ModuleList(drives)
        self.dt = dt
        self.backend = backend
        self.stateful = stateful
        self.gradients = gradients
        self.trials_apart = True
        self.seed = released.default_seed(parts_of(self).modules) if generator is None else draw_seed(generator)
        self._fast_state = NetworkState()
        for projection, route in zip(projections, routes_of(parts_of(self)).projections, strict=True):
            projection.role = route.port
        if episode is not None:
            self.episode = episode
            episodes.checked(parts_of(self), episode)
        self._share_dt()
        if distributed:
            self.distribute()
        partition.build(parts_of(self), dtype)
        self.register_buffer("anchor", torch.zeros(0), persistent=False)
        like = self._like()
        self.to(device=device or like.device, dtype=dtype or like.dtype)

    def distribute(self) -> Self:
        """Deal the network out to the ranks of ``torchrun``, as ``distributed=True`` does, and return it.

        Use it on a network that was built whole, or loaded from one. Every rank must call it.
        """
        self.distributed = True
        ranks.join()
        if isinstance(self.episode, Episode) and ranks.world_size() > 1:
            raise check.fail(self, partition.NOT_ON_RANKS)
        if self.dealt is None and (shard := partition.own_shard(parts := parts_of(self))):
            self.seed = partition.agree_on_seeds(parts, self.seed)
            partition.narrow(parts, shard)
            self.dealt = shard._asdict()
        return self

    def projection(self, source: str, target: str | None = None, port: str | None = None) -> Projection:
        """The projection of this name, or the one from `source` to `target`. Its `port` tells several apart."""
        return find_projection(self, self.projections, source, target, port)

    def normalize(self, *names: str, total: float = 1.0) -> None:
        """Scale the weights of the projections with these `names` together, so that each target's sum to `total`."""
        normalize_together(episodes.onto_one_target(parts_of(self), names), total)

    def _like(self) -> Tensor:
        """A tensor of the network's dtype and device."""
        for link in _children(self, "projections").values():
            synapse = link._modules["synapse"]
            weight = synapse._buffers.get("weight", synapse._parameters.get("weight"))
            if weight is not None:
                return weight
        return self.anchor

    def _share_dt(self) -> None:
        for part in (*self.populations.values(), *(link.synapse for link in self.projections)):
            if getattr(part, "dt", None) != self.dt:
                part.dt = self.dt

    @property
    def time(self) -> float:
        """The ms that have been simulated since the reset."""
        return self._fast_state.steps * (self._fast_state.dt or self.dt)

    def reset(self, generator: Seed = None) -> None:
        """Return every variable and trace to its start, and drop the spikes in flight. What was learned stays.

        The noise starts again too, and so repeats, unless a `generator` gives it a new seed.
        """
        if generator is not None:
            self.seed = draw_seed(generator) if self.dealt is None else ranks.from_first([draw_seed(generator)])[0]
        note_reset(self)
        if self._cache is not None and self._cache.is_in_a_graph:
            self._cache.forget()
        self._fast_state = NetworkState()
        for link in self.projections:
            if hasattr(link.synapse, "reset"):
                link.synapse.reset()

    def get_state(self, population: str) -> dict[str, Tensor]:
        """A copy of each state variable of a population, or of a slice of it: (trials, size)."""
        span, state = self._state_of(population, self._fast_state.trials or 1)
        return {name: span.of(array).clone() for name, array in state.items()}

    def set_state(self, population: str, /, **values: Tensor | float) -> None:
        """Set state variables of a population, or of a slice of it, each to a number, (size,) or (trials, size).

        It works before the first run too. :meth:`reset` undoes it; :meth:`Neuron.set_initial` sets what a reset
        returns to.
        """
        self._start_afresh()
        if any(isinstance(value, Tensor) and value.requires_grad for value in values.values()):
            check.warn(self, "no gradient passes through set_state. One does through a neuron's set_initial.")
        trials = self._fast_state.trials or 1
        given = {name: as_float64(value).detach() for name, value in values.items()}
        if self._fast_state.steps == 0:
            trials = max([trials, *(len(value) for value in given.values() if value.ndim == 2)])
        span, state = self._state_of(population, trials)
        for name, value in given.items():
            check.choice(self, f"state variable of {population!r}:", name, state)
            if not check.broadcasts(value.shape, (trials, span.size)):
                wanted = f"(trials, size) = {(trials, span.size)}, got {tuple(value.shape)}"
                raise check.fail(self, f"{name} of {population!r} must broadcast to {wanted}.")
            check.bounded(self, name, value)
        neurons = self.populations[name_of := parts_of(self).name(span)]
        follows = is_rate(neurons) and OUTPUT not in given  # its output then goes with the variables that it is made of
        with torch.no_grad():
            before = self._fast_state.output_of(name_of, neurons, state, self._like()) if follows else None
            for name, value in given.items():
                span.of(state[name]).copy_(value)
            if before is not None:
                after = self._fast_state.output_of(name_of, neurons, state, self._like())
                state[OUTPUT].copy_(torch.where(after != before, after, state[OUTPUT]))

    def _state_of(self, population: str, trials: int) -> tuple[Span, dict[str, Tensor]]:
        parts = parts_of(self)
        span = parts.population(population)
        with torch.inference_mode(False), torch.no_grad():
            return span, self._state_for(parts, trials).variables[parts.name(span)]

    def _state_for(self, parts: Parts, trials: int) -> NetworkState:
        """The fast state, with every population's variables for this many trials."""
        if (state := self._fast_state.carried_to(parts, trials, self._like())) is None:
            if not self._fast_state.steps and (given := self._fast_state.trials or 0) > 1 and given != trials:
                check.warn(self, f"its state was set for {given} trials and this call has {trials}, so it starts anew.")
            self.reset()
        self._fast_state = state or NetworkState(trials)
        self._fast_state.fill(parts, self._like())
        return self._fast_state

    def __getattr__(self, name: str) -> Any:
        if not self._is_variable(name):
            return super().__getattr__(name)
        self._state_of(next(iter(self.populations)), self._fast_state.trials or 1)
        self._forget_backend()
        return released.joined([self._fast_state.variables[population] for population in self.populations], name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_variable(name):
            self._start_afresh()
            getattr(self, name).copy_(torch.as_tensor(value))
        else:
            super().__setattr__(name, value)

    def _is_variable(self, name: str) -> bool:
        """Whether `name`, such as `v`, stands for that variable of all populations, end to end."""
        if "_fast_state" not in vars(self):
            return False
        populations = _children(self, "populations").values()
        found = released.is_network_variable(name, populations)
        if found and any(map(is_rate, populations)):  # their output would not follow an edit
            raise FixedSettingError(f"{type(self).__name__}: with rates, use get_state and set_state for {name}.")
        return found

    def _forget_backend(self) -> None:
        if self._cache is not None:
            self._cache.forget()

    def _seed_of(self, *labels: object) -> int:
        count = self._fast_state.episodes * self.learning
        return derive(self.seed, *labels, *([count] if count else [])) + APART * self.trials_apart

    def _start_afresh(self) -> None:
        """Without `stateful`, forget the last call, and keep what was set since."""
        if (
            not isinstance(self.episode, Episode)
            and not self.stateful
            and (self._fast_state.steps or (self._fast_state.trials is None and capturing()))
        ):
            with keeping_what_was_set(link.synapse for link in self.projections):
                self.reset()

    def _check_dt(self) -> None:
        if self._fast_state.steps and (before := self._fast_state.dt) not in (None, self.dt):
            why = "spikes in flight, traces and refractory times are counted in steps"
            raise check.fail(self, f"dt was changed from {before:g} to {self.dt:g} ms, and {why}. Call reset() first.")

    def _wants_gradients(self, runner: Runner, inputs: Iterable[Tensor], currents: list[Current]) -> bool:
        if not torch.is_grad_enabled() or self.gradients is False:
            return False
        if any(current.values.requires_grad for current in currents):
            return True
        own, fed = runner.wanting_gradient(self, partial(parts_of, self)), any(x.requires_grad for x in inputs)
        if not (own or fed):
            return False
        kind, parameters = type(self).__name__, set(self.parameters())
        if self.gradients is None and not released.default_gradients(parts_of(self).modules):
            if own:
                runner.reporter.warn_once(
                    kind, "it has the ring's parts alone, which get gradients only with gradients=True."
                )
            return False
        if fed or parameters.intersection(own) or (self.backend in ("auto", "torch") and self.dealt is None):
            return True
        problem = "a setting was computed from a Parameter, and only the torch back end gives it a gradient"
        runner.reporter.warn_once(kind, f"{problem}. If it needs none, detach it, or pass gradients=False.")
        return False

    def _begin(self, trials: int, request: Request, inputs: Iterable[Tensor]) -> tuple[Runner, Backend]:
        """Have a back end ready for this call. The dense `inputs` may want a gradient."""
        if (runner := self._cache) is None:
            runner = self._cache = Runner(_probe)
        self._start_afresh()
        if self.stateful or active_transform() or torch.compiler.is_exporting():
            guard_fast_state(self)
        if (dtype := self._like().dtype) in HALF:
            raise check.fail(self, f"{dtype} has too little precision for its small steps. Use float32.")
        if is_second_run() and self.learning and any(map(_changes, self.modules())):
            refuse_repeating(self)
        fed = [(current.target.group, current.port) for current in request.currents]
        if not (holds := runner.holds(trials, request.steps, fed)):
            runner.forget()
            runner.tensors = None
            asked = self.gradients is not None or released.default_gradients(parts_of(self).modules)
            runner.has_parameters = asked and next(self.parameters(), None) is not None
        differentiate = self._wants_gradients(runner, inputs, request.currents)
        if not (holds and not differentiate and runner.backend and runner.backend.keeps_time_on_device):
            guard_clock(self, _GOING_ON)
        if capturing():
            runner.captured.append(runner.backend)
            runner.is_in_a_graph = holds and not differentiate
        if holds and not differentiate:
            runner.refresh(self._fast_state)
        else:
            self._start(runner, trials, request.steps, fed, differentiate)
        assert runner.backend is not None
        return runner, runner.backend

    def _start(self, runner: Runner, trials: int, steps: int, fed: list[tuple[int, str]], differentiate: bool) -> None:
        """Describe the network as it is now, and start a back end on that."""
        if differentiate and self.dealt is not None:
            raise check.fail(self, "a network that is dealt out to ranks gives no gradients. Use torch.no_grad().")
        if differentiate and self.backend not in ("auto", "torch"):
            reason = "only the torch back end gives gradients. Without them, use torch.no_grad() or gradients=False"
            fall_back(type(self).__name__, self.backend, self.backend, reason, None)
        runner.forget()
        parts = parts_of(self)
        with torch.inference_mode(False), torch.no_grad():
            routes, state = routes_of(parts), self._state_for(parts, trials)
            self._check_dt()
            self._share_dt()
            check_parts(parts, differentiate)
            if not isinstance(self.episode, Episode) and any(map(learns_when_settled, parts.modules)):
                runner.reporter.warn_once(parts.owner, "nothing calls its parts' on_settled. Give it an episode=.")
            spec = describe(parts, routes, state, fed, like=self._like(), seed=self._seed_of, learning=self.learning)
            state.dt = self.dt
            for link in spec.links:
                link.synapses.state.spent = not self.stateful
            runner.graphs.trained = runner.wanting_gradient(self, lambda: parts) if differentiate else ()
            runner.start(self, parts, spec, "gradients" if differentiate else self.backend, steps)

    def _holding(self) -> AbstractContextManager[None]:
        """A network that does not learn keeps its parts from it too, whatever their own modes."""
        if self.learning:
            return _AS_THEY_ARE
        synapses = [link._modules["synapse"] for link in _children(self, "projections").values()]
        return not_learning([*_children(self, "populations").values(), *synapses])

    def _currents(self, given: dict[str, Tensor], trials: int, steps: int) -> list[Current]:
        return requests.currents_of(parts_of(self), given, trials, steps) if given else []

    def _events(self, name: str, given: Spikes | Tensor | None, trials: int, steps: int) -> Places | None:
        if given is None:
            return None
        shape, last = (trials, steps, self.inputs[name]), self._cache and self._cache.backend
        if last and isinstance(given, Spikes) and (places := last.read_events(given, shape, self.dt)) is not None:
            return places
        return requests.events_of(type(self).__name__, name, given, shape, self.dt)

    def _take_rates(self, given: dict[str, Any]) -> dict[str, Tensor]:
        links = _children(self, "projections").values()
        if given and any(is_continuous(link._modules["synapse"]) for link in links):
            return requests.take_rates(parts_of(self), given, self._like())
        return {}

    def _with_rates(self, runner: Runner, request: Request, trials: int, given: Mapping[str, Any]) -> Request:
        """`given` has each input's rates, spikes or events."""
        if not runner.read_inputs:
            return request
        parts, like = parts_of(self), self._like()
        names = {group: runner.spec.groups[group].name for group in runner.read_inputs}
        values = {k: requests.values_of(parts, n, given.get(n), trials, request.steps, like) for k, n in names.items()}
        return request._replace(rates=values)

    def forward(self, inputs: Mapping[str, Tensor] | Tensor | None = None, *, currents: Currents | None = None) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(Network.forward)(self, inputs, currents=currents)
        given = by_name(self, "input", inputs, self.inputs)
        injected = {} if currents is None else requests.as_tensors(parts_of(self), currents, self._like())
        if isinstance(self.episode, Episode):  # a program may keep a count of its own under that name
            return self._show(self.episode, given, injected)
        courses = [value.shape[:2] for value in injected.values() if value.ndim == 3]
        if not (given or courses) or any(isinstance(value, Spikes) for value in given.values()):
            forms = "dense spikes or rates, or currents (batch, steps, size)"
            raise check.fail(self, f"a call takes {forms}. For event lists, or no input, use run(inputs, duration).")
        shape: tuple[Any, ...] = ("batch", "steps") if given else tuple(map(max, zip(*courses, strict=True)))
        for name, value in given.items():
            check.shape(self, f"input {name!r}", value, (*shape, self.inputs[name]))
            shape = value.shape[:2]
        return self._dense(given, injected, *shape)[0]

    def _dense(
        self, given: dict[str, Tensor], injected: dict[str, Tensor], trials: int, steps: int, record: Sequence[str] = ()
    ) -> tuple[dict[str, Tensor], dict[str, dict[str, Tensor]]]:
        """Each population's output in every step, and all variables of those that it is to `record`."""
        populations, spiking, like = _children(self, "populations"), dict(given), self._like()
        rates, binary = self._take_rates(spiking), {}
        for name, value in spiking.items():
            binary[name] = as_binary(self, f"input {name!r}", value, (trials, steps, self.inputs[name]), like)
        units = sum(self.inputs.values()) + sum(population.size for population in populations.values())
        check.fits(self, "dense spikes (run gives event lists)", 3 * trials * steps * units)
        if steps > _MAX_STEPS:
            check.count(self, "the number of steps in one call", steps, 0, _MAX_STEPS)
        request, courses = Request(steps, self._currents(injected, trials, steps), []), dict[str, dict[str, Tensor]]()
        with self._holding():
            runner, backend = self._begin(trials, request, given.values())
            if runner.rates or record:
                wanted: dict[str, list[str]] = {name: [OUTPUT] for name in runner.rates}
                for name in record:
                    wanted[name] = [*wanted.get(name, ()), *populations[name].variables, *populations[name].learned]
                probes = requests.probes_of(parts_of(self), wanted, trials, steps, like)
                request = request._replace(probes=list(probes.values()))
                for (name, variable), probe in probes.items():
                    courses.setdefault(name, {})[variable] = probe.out
            request = self._with_rates(runner, request, trials, spiking | rates)
            spikes = list(map((spiking if backend.differentiates else binary).get, self.inputs))
            try:
                fired, alarms = runner.call(backend.run_dense, request, spikes)
            except BaseException:
                if backend.differentiates:  # its populations may have been left at different times
                    self.reset()
                raise
        runner.report(alarms, request.steps, wait=False)
        if runner.has_parameters:  # the layers that follow get the same dtype with gradients and without
            fired = [spikes.to(like.dtype) for spikes in fired]
        outputs = dict(zip(populations, fired, strict=True))
        return outputs | {name: courses[name][OUTPUT] for name in runner.rates}, courses

    def _show(self, episode: Episode, given: dict[str, Tensor], injected: dict[str, Tensor]) -> Tensor:
        """The layer's answer to a batch. An input or a current with no axis of steps is held through the episode."""
        parts = parts_of(self)
        steps, output = episodes.checked(parts, episode)
        if self.learning and any(map(learns_when_settled, parts.modules)):
            refuse_learning(self)
        given, injected, batch = episodes.by_rows(parts, given, injected, steps)
        if episode.batch == "separate" and self._fast_state.episodes and self._fast_state.trials != batch:
            if not self.learning:
                with self._state_set_aside(parts):
                    return self._show(episode, given, injected)
            check.warn(self, "the batch's size has changed, so its separate rows all go on from their mean weights.")
        size = 1 if episode.batch == "in order" and self.learning else max(batch, 1)
        record, answers = episodes.followed(parts) if self.learning else [], []
        for first in range(0, max(batch, 1), size):
            shown, currents = ({k: v[first : first + size] for k, v in own.items()} for own in (given, injected))
            self._rewind(parts, trials := min(size, batch))
            with episodes.pooling(parts) if episode.batch == "pooled" and self.learning else _AS_THEY_ARE:
                outputs, courses = self._dense(shown, currents, trials, steps, record)
            assert self._cache is not None
            if self.learning and trials:
                if episodes.learn(parts, self._cache.spec, episode, shown, outputs, courses, self._seed_of):
                    self._forget_backend()
                self._fast_state.episodes += 1
            is_rates = output in self._cache.rates
            answers.append(
                outputs[output][:, -1].clone() if is_rates else outputs[output].sum(1, dtype=self._like().dtype)
            )
        return torch.cat(answers)

    @contextmanager
    def _state_set_aside(self, parts: Parts) -> Iterator[None]:
        """So that a look at other rows costs the separate ones nothing that they have learned."""
        owners = [self, *(link.synapse for link in parts.projections if isinstance(link.synapse, Synapse))]
        states = [vars(owner)["_fast_state"] for owner in owners]
        self.reset()
        try:
            yield
        finally:
            for owner, state in zip(owners, states, strict=True):
                vars(owner)["_fast_state"] = state
            self._forget_backend()

    def _rewind(self, parts: Parts, trials: int) -> None:
        """Return to rest. Where it can, that is done in place, so that the back end need not start again."""
        state, synapses = self._fast_state, [link.synapse for link in parts.projections]
        if state.trials != trials or capturing() or not all(isinstance(each, Synapse) for each in synapses):
            self.reset()
            self._fast_state = NetworkState(trials)
            self._fast_state.episodes = state.episodes
            return
        note_reset(self)
        holds = self._cache is not None and self._cache.rewind()
        if not holds:
            self._forget_backend()
        with torch.inference_mode(False), torch.no_grad():
            state.rewind(parts, self._like())
            for synapse in synapses:
                rewind(synapse, keep_queue=holds)

    def explain(self) -> str:
        """Say how each projection runs, and on which back end, without gradients and for the last call's trials.

        >>> from cortorch.nn import LeakyRate, LinearSynapse
        >>> print(Network({}, {"a": LeakyRate(9)}, [Projection("a", "a", LinearSynapse(9, 9))]).explain())
        Network runs 1 trial on the numba back end.
        a -> a, drive: LinearSynapse, 81 synapses, dense; on_step is a product.
        """
        with torch.no_grad(), self._holding():
            runner, backend = self._begin(self._fast_state.trials or 1, Request(0, [], []), ())
            return explain(runner.parts, runner.spec, backend, runner.name, runner.why_torch)

    def run(
        self,
        inputs: Inputs | None = None,
        duration: float | None = None,
        *,
        trials: int | None = None,
        record: Mapping[str, str | Sequence[str] | Record] | None = None,
        currents: Currents | None = None,
        show_progress: bool | None = None,
    ) -> Activity:
        """Run for `duration` ms and return event lists, in memory that follows the number of spikes.

        Ctrl-C stops it at the end of a step. What was learned is kept, and the next call goes on from there.

        Args:
            inputs: by name, :class:`~cortorch.functional.Spikes` or dense tensors. Rates of shape (size,) or
                (batch, size) are held constant.
            duration: needed unless a dense input, or a current over time, gives it.
            trials: the default is that of a dense input, or one more than the last trial with an event.
            record: by population or slice, the variables to keep at every step, such as "output" for rates. Or,
                under any name, a :class:`Record`.
            currents: by population or slice, what is added at its port "current" in each step, or as
                ``"cells.port"`` at another. Each broadcasts to (trials, steps, size): a number or (size,) is constant,
                and (steps, 1) is one course for all.
            show_progress: by default a bar appears after two seconds, in a terminal or a notebook.
        """
        if capturing():
            raise check.fail(self, "run waits for its event lists, which no CUDA graph can. Call the network itself.")
        given = by_name(self, "input", inputs, self.inputs)
        injected = {} if currents is None else requests.as_tensors(parts_of(self), currents, self._like())
        steps = None if duration is None else to_steps(check.number(self, "duration", duration, 0), self.dt)
        dense = {name: value for name, value in given.items() if isinstance(value, Tensor) and value.requires_grad}
        inputs_ndim = {name: value.ndim for name, value in given.items() if isinstance(value, Tensor)}
        rates = self._take_rates(given)
        for name, value in given.items():
            if not isinstance(value, Spikes):
                wanted = (trials or "batch", "steps" if steps is None else steps, self.inputs[name])
                given[name] = as_binary(self, f"input {name!r}", value, wanted, value)
                trials, steps = value.shape[:2]
        for name, value in rates.items():
            steps = value.shape[1] if steps is None and inputs_ndim[name] == 3 else steps
            trials = len(value) if trials is None and len(value) > 1 else trials
        for value in injected.values():
            if steps is None and value.ndim > 1:
                steps = value.shape[-2]
            if trials is None and value.ndim == 3 and len(value) > 1:
                trials = len(value)
        if steps is None:
            raise check.fail(self, "give a duration in ms: event lists do not say when they end.")
        if steps > _MAX_STEPS:
            check.count(self, "the number of steps in one call", steps, 0, _MAX_STEPS)
        if trials is not None:
            trials = check.count(self, "trials", trials)
        elif self._fast_state.steps == 0 and self._fast_state.trials and not given:  # as many as set_state gave
            trials = self._fast_state.trials
        else:
            trials = requests.count_trials(given)
        events = [self._events(name, given.get(name), trials, steps) for name in self.inputs]
        fed = self._currents(injected, trials, steps)
        probes = {} if record is None else requests.probes_of(parts_of(self), record, trials, steps, self._like())
        request = Request(steps, fed, list(probes.values()), show_progress)

        with self._holding():
            runner, backend = self._begin(trials, request, dense.values())
            if backend.differentiates:
                wanting = [dense.get(name) if name in given else None for name in self.inputs]
                request = request._replace(dense=[None if x is None else x.to(self.anchor) for x in wanting])
            if runner.read_inputs:
                values = dict(zip(self.inputs, events, strict=True)) | dense | rates
                request = self._with_rates(runner, request, trials, values)
            spikes, alarms = runner.call(backend.run_events, request, events)
        runner.report(alarms, steps, wait=True)
        fired = {name: own for name, own in zip(runner.sizes, spikes, strict=True) if name not in runner.rates}
        activity = Activity(fired, {})
        activity.sizes, activity.duration, activity.trials = runner.sizes, steps * self.dt, trials
        activity.intervals = {}
        for (label, variable), probe in probes.items():
            activity.variables.setdefault(label, {})[variable] = probe.out
            activity.intervals[label] = probe.interval * self.dt
        return activity

    def _review(self) -> None:
        if self._cache is not None and self._cache.backend is not None:
            self._cache.report([], 0, wait=True)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._fast_state.apply(fn)
        self._forget_backend()
        return self

    def _load_from_state_dict(self, *args: Any) -> None:
        self._forget_backend()
        super()._load_from_state_dict(*args)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fast_state" not in state:  # a pickle of an earlier release
            fast = state["_fast_state"] = state.pop("_memory")
            fast.variables = vars(fast).pop("state")
        super().__setstate__(state)

    def _export(self) -> dict[str, Any]:
        """The fast state, by public names, for a checkpoint."""
        if self.stateful:
            self._check_dt()
        return self._fast_state.export(self.populations)

    def _restore(self, state: dict[str, Any]) -> None:
        """The inverse of `_export`, on a module that has its settings and parts."""
        check.number(self, "dt", self.dt, 1e-4)
        check.count(self, "seed", self.seed, 0)
        parts = parts_of(self)
        sizes = {name: check.count(self, f"the size of {name!r}", size) for name, size in parts.sizes.items()}
        routes_of(parts)
        if parts.shard is not None:
            for name in parts.populations:
                start, stop = parts.shard.neurons[name]
                check.count(self, "a rank's last neuron", stop, check.count(self, "its first", start, 0), sizes[name])
        self._fast_state = NetworkState.restore(self, state, sizes, self._like()) if state else NetworkState()
        self._fast_state.dt = self.dt

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, dt={self.dt:g}, backend={self.backend!r}"


def _children(net: Network, container: str) -> dict[str, Any]:
    """The modules in a container, without the cost of nn.Module's lookups, which a closed loop would feel."""
    return net._modules[container]._modules  # type: ignore[union-attr]


def parts_of(net: Network) -> Parts:
    projections, drives = (list(_children(net, container).values()) for container in ("projections", "drives"))
    shard = None if net.dealt is None else Shard(**net.dealt)
    return Parts(type(net).__name__, net.inputs, _children(net, "populations"), projections, drives, net.dt, shard)


def _probe(device: torch.device, backend: BackendName) -> Tensor:
    def link(source: str, size: int, pairing: Any, role: str) -> Projection:
        delays = torch.arange(37 * size).view(37, size) % 7 * 0.1
        return Projection(source, "cells", DelaySTDPSynapse(size, 37, delays, w_max=0.5, pairing=pairing), role)

    links = [link("x", 70, "reduced", "excitatory"), link("cells", 37, "all", "inhibitory")]
    cells = ConductanceLIF(37, refractory=0.3)
    net = Network({"x": 70}, {"cells": cells}, links, backend=backend, device=device, dtype=torch.float32)
    fired = net((torch.arange(2 * 20 * 70, device=device).view(2, 20, 70) ** 2 % 11) < 2)["cells"]
    return torch.cat([fired.flatten().float(), *(100 * link.synapse.weight for link in net.projections)])
