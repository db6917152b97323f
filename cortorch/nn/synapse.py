from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self, cast, get_args

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import HALF
from cortorch._util.precision import full_precision
from cortorch._util.random import Device, Seed
from cortorch._util.transforms import guard_clock, guard_fast_state, note_reset
from cortorch.functional.connectivity import Connectivity, Timing
from cortorch.functional.equations import SynapseEquations, Synapses
from cortorch.functional.keys import STAMPS, WEIGHT, Event, Key, Side
from cortorch.functional.spikes import as_binary
from cortorch.functional.step_order import STEP, Phase
from cortorch.functional.synapse_state import SynapseState
from cortorch.functional.time import to_steps
from cortorch.functional.world import Outcome
from cortorch.nn import _rule
from cortorch.nn._connections import Connections
from cortorch.nn._generate import Values
from cortorch.nn._part import trial_copies, trial_mean
from cortorch.nn._seal import Seal
from cortorch.nn._settings import Choice, Number, Rules, checked_setting
from cortorch.nn.base import also_when_not_learning
from cortorch.nn.traces import Since, Trace
from cortorch.wiring import Twins


class Routes(NamedTuple):
    """What was worked out from the wiring, for as long as that stays the same."""

    stamp: tuple[Any, ...]
    tensors: list[Tensor]
    timing: Timing
    derived: dict[str, object]  #: each back end's own tables
    seal: Seal | None = None


class Synapse(Connections):
    """Spiking synapses with delays. Subclass it, and write the rule in :meth:`on_arrival` and :meth:`on_spike`.

    The torch back end runs that code, and the kernels are generated from it. Any attribute is a setting: a number,
    or a tensor with one value for each synapse. Delays go to the nearest step, and 0 arrives in the same step.

    Called alone, one call is one step, and :meth:`learn` follows it. The module keeps spikes in flight, traces and
    variables until :meth:`reset`, or until the batch size changes. Each trial of a batch learns on its own copy
    of the weights, and `weight` is their mean.

    Args:
        delays: in ms. One number; a tensor (out_features, in_features), or with `indices` or a sparse matrix
            (synapses,); a ``torch.distributions.Distribution``; or a function of the synapses' ``(pre, post)``.
        weight: the starting weights, in the same forms. Give either as an ``nn.Parameter`` for an optimiser to train
            it. The module then has a Parameter of its own, (synapses,).
        wiring: a rule from :mod:`cortorch.wiring`; or a SciPy sparse matrix (out_features, in_features), whose
            entries are the default weights. With none of this and the next two, every pair is joined.
        mask: boolean (out_features, in_features), which synapses exist.
        indices: (2, synapses), each synapse's target and then its source.
        plastic: with False, setting ``s.weight`` has no effect, as in ``eval()``. The rest of the rule goes on.
        generator: seeds the wiring, the delays and the weights.

    Attributes:
        pre, post, delays, weight: (synapses,), in the order given, or row by row. A wiring rule sorts them by source,
            and holds a shared delay, or a shared weight that is not plastic, as one number. See :meth:`dense`.
        traces: by name, each a :class:`Trace` or a :class:`Since`.
        variables: by name, the starting value of each variable that a synapse has beside its weight.
        first: "arrival" or "spike": which is handled first when both fall in one step. What is delivered never
            depends on a spike of the same step.
        period: the ms between calls of :meth:`on_period`. None is every step.

    Shape:
        - input: (batch, in_features), 0 or 1
        - output: (batch, out_features), the sum of what is delivered in this step

    >>> class Hebb(Synapse):
    ...     traces = {"x": Trace(20.0, of="arrival")}
    ...     def on_spike(self, s):
    ...         s.weight = s.weight + 0.1 * s.x
    >>> synapse = Hebb(2, 1, weight=0.5)
    >>> synapse(torch.tensor([[1, 0]]))
    tensor([[0.5000]])
    >>> synapse.learn(torch.tensor([[1]]))
    >>> synapse.weight
    tensor([0.6000, 0.5000])
    """

    traces: Mapping[str, Trace | Since] = {}
    variables: Mapping[str, float] = {}
    first: Side = "arrival"
    period: float | None = None
    _cache: Routes | None = None
    _CALLED = ("on_arrival", "on_spike", "on_period")
    _SETTINGS: Rules = {"first": Choice(get_args(Side)), "period": Number(0, above=True, also=(None,))}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | None = None,
        *,
        wiring: Any = None,
        mask: Tensor | None = None,
        indices: Tensor | None = None,
        plastic: bool = True,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, plastic, dt)
        self._fast_state = SynapseState()
        self._connect(
            delays,
            weight,
            wiring=wiring,
            mask=mask,
            indices=indices,
            generator=generator,
            device=device,
            dtype=dtype or torch.get_default_dtype(),
        )

    def on_arrival(self, s: Any) -> Tensor | float | None:
        """Handle a spike that arrives at a synapse, and return what it delivers. None stands for the weight.

        Args:
            s: reads and sets ``s.weight`` and the `variables`, and reads the `traces`. ``s.target.v`` is a variable
                of the synapse's neuron, and ``s.signal("dopamine")`` the level of the :class:`Modulator` of that
                name. It has the time and the noise of :meth:`Neuron.step` too.
        """
        return None

    def on_spike(self, s: Any) -> None:
        """Handle a spike of a synapse's target. `s` is as in :meth:`on_arrival`."""

    def on_period(self, s: Any) -> None:
        """Run for every synapse at the end of each `period`.

        Here `s` also has ``s.weight_sum`` and ``s.in_degree``, over this projection's synapses onto the same target.
        So ``s.weight = s.weight * total / s.weight_sum`` normalises the weights.
        """

    @property
    def learning(self) -> bool:
        return self.plastic and super().learning

    @property
    def lags(self) -> Tensor:
        """The delays in steps, (synapses,)."""
        return to_steps(self.delays.detach(), self.dt).int().expand(len(self.post))

    @property
    def longest(self) -> int:
        """The longest delay, in steps."""
        return self._routes().timing.longest

    @property
    def sent(self) -> Tensor:
        """The spikes in flight, as booleans (trials, longest + 1, in_features), by the steps since they set out."""
        return self._history()

    @property
    def trial_weight(self) -> Tensor:
        """Each trial's own weights, (trials, synapses)."""
        fast = self._fast_state
        if fast.trial_weight is not None and self.learning:
            return fast.trial_weight
        return self.weight.expand(1 if fast.trials is None else fast.trials, len(self.post))

    def get_state(self) -> dict[str, Tensor]:
        """A copy of each of the `variables`, (trials, synapses)."""
        fast = self._prepare(self._fast_state.trials or 1)
        return {name: fast.arrays[Key("synapse", name)].clone() for name in self.variables}

    def set_state(self, **values: Tensor | float) -> None:
        """Set `variables` until the next reset, each to a number, (synapses,) or (trials, synapses)."""
        for name in values:
            check.choice(self, "variable", name, self.variables)
        checked = {name: checked_setting(self, name, value, len(self.post)) for name, value in values.items()}
        if self._fast_state.spent:
            self.reset()
        if any(isinstance(value, Tensor) and value.requires_grad for value in checked.values()):
            check.warn(self, "no gradient passes through set_state.")
        rows = [len(value) for value in checked.values() if isinstance(value, Tensor) and value.ndim == 2]
        fast = self._prepare(max(rows, default=self._fast_state.trials or 1))
        for name, value in checked.items():
            fast.arrays[Key("synapse", name)][:] = value.detach() if isinstance(value, Tensor) else value

    def _has_handlers(self) -> bool:
        return any(_rule.defines(self, event) for event in get_args(Event))

    def normalize(self, total: float) -> None:
        """Scale the weights onto each target so that they sum to `total`. A target whose sum is 0 is left alone."""
        check.number(self, "total", total)
        with torch.no_grad():
            if self.weight.ndim == 0:
                self.weight = self.weight.expand(len(self.post)).clone()
            sums = self.weight.new_zeros(self.out_features).index_add_(0, self.post, self.weight)
            scaled = self.weight * torch.where(sums == 0, 1.0, total / sums)[self.post]
            self.weight.copy_(self._within_bounds(scaled))

    def _within_bounds(self, weight: Tensor) -> Tensor:
        return weight

    def set_delays(self, delays: Tensor | float) -> None:
        """Change the delays. It is refused while a spike is in flight, which might arrive twice or never."""
        new = self._each("delays", delays, isinstance(delays, Tensor) and delays.ndim == 2).to(self.delays)
        self._allow(self._measure(new))
        with torch.no_grad():
            if self.delays.ndim:
                self.delays.copy_(new)
            else:
                self.delays = new.clone()
        self._route()

    def reset(self) -> None:
        """Drop the spikes in flight, and return traces and variables to their start. The weights stay."""
        note_reset(self)
        self._fast_state = SynapseState()

    def _allow(self, timing: Timing) -> None:
        if self._cache is None or timing.checksum == self._cache.timing.checksum:
            return
        if not self._fast_state.spent and self._fast_state.in_flight(self._cache.timing.reach).numel():
            raise check.fail(self, "delays cannot change while spikes are in flight. Let them arrive, or reset().")

    def _route(self) -> None:
        self._check_wiring()
        if isinstance(self.delays, torch.nn.Parameter):
            self.delays.data.clamp_(min=0)  # an optimiser knows no bounds
        if self._cache is not None and not check.has_values(self.delays):
            timing = self._cache.timing
        else:
            timing = self._measure(self.delays)
            self._allow(timing)
        if self._cache is not None and timing.checksum != self._cache.timing.checksum:
            self._fast_state.sent = self._fast_state.queue = None
        stamp, tensors = self._stamp()
        self._cache = Routes(stamp, tensors, timing, {}, Seal(tensors))

    def _routes(self) -> Routes:
        stamp = self._stamp()[0]
        if self._cache is None or self._cache.stamp != stamp or (self._cache.seal and self._cache.seal.broken):
            self._route()
        assert self._cache is not None
        return self._cache

    def _prepare(self, trials: int) -> SynapseState:
        """Check the module, and make the fast state ready for this many trials."""
        self._routes()
        _rule.check_declarations(self)
        self._unshare_weight()
        if self.weight.ndim:
            check.shape(self, "weight", self.weight, self.post.shape)
        if check.readable(self.weight):
            self._check_weight(self.weight)
        if self._fast_state.trials != trials:
            before, self._fast_state = self._fast_state, SynapseState(trials)
            if before.clock == 0 and before.trials == 1:  # what was set before the first step holds for all trials
                self._fast_state.arrays = {key: array.repeat(trials, 1) for key, array in before.arrays.items()}
        fast = self._fast_state
        fast.rebase()
        needed = _rule.arrays(self)
        sizes = {"synapse": len(self.post), "target": self.out_features}
        values = sum(sizes[key.kind] for key in needed if key not in fast.arrays)
        values += (self.learning and trials > 1 and fast.trial_weight is None) * len(self.post)
        check.fits(self, f"{trials:,} trials", trials * values * self.weight.element_size())
        for key, start in needed.items():
            shape = (trials, sizes[key.kind])
            dtype = torch.int32 if key in STAMPS.values() else self.weight.dtype
            if key not in fast.arrays or fast.arrays[key].shape != shape:
                fast.arrays[key] = torch.full(shape, start, dtype=dtype, device=self.weight.device)
            fast.arrays[key] = fast.arrays[key].to(self.weight.device, dtype)
        if self.learning and trials != 1:
            fast.trial_weight = trial_copies(self.weight, fast.trial_weight, trials)
        return fast

    def _connectivity(self) -> Connectivity:
        _, _, timing, derived, _ = self._routes()
        wiring = (self._sources(), self.post, self.delays, self.dt)
        return Connectivity(self.in_features, self.out_features, *wiring, timing, derived)

    def _history(self) -> Tensor:
        """The sources' last spikes, (trials, longest delay + 1, in_features), newest first."""
        return self._fast_state.history(self, self._connectivity())

    def _arrivals(self) -> Tensor:
        """Where a spike arrives in this step, (trials, synapses)."""
        wiring = self._connectivity()
        places = wiring.table("places", lambda: wiring.lags().long() * wiring.sources + wiring.pre.each())
        return self._fast_state.history(self, wiring).flatten(1)[:, places]

    def forward(self, pre: Tensor) -> Tensor:
        pre = as_binary(self, "input", pre, ("batch", self.in_features), self.weight)
        guard_fast_state(self)
        guard_clock(self, ", or put it in a SpikingNetwork")
        if self.weight.dtype in HALF and (self.learning or _rule.arrays(self)):
            raise check.fail(self, f"{self.weight.dtype} has too little precision for its small steps. Use float32.")
        if self._fast_state.surroundings.seed is None and check.readable(pre):  # it is called alone
            look_at_wiring(self, thorough=True)
        fast = self._prepare(len(pre))
        fast.sent = torch.cat([pre[:, None], self._history()[:, :-1]], 1)
        fast.clock += 1
        arrived = self._arrivals()
        outcome = self._respond("arrival")
        if fast.surroundings.offers is not None:
            fast.surroundings.offers.append(outcome.result)  # type: ignore[arg-type]
        if self.first == "arrival":
            self._commit(outcome.changes, arrived, "arrival")
        delivered = torch.where(arrived, outcome.result, 0.0)  # type: ignore[arg-type]
        total = delivered.new_zeros(len(pre), self.out_features)
        return total.scatter_add_(1, self.post.long().expand_as(delivered), delivered)

    @also_when_not_learning
    def learn(self, post: Tensor) -> None:
        """Finish the step just begun, in which the neurons `post` (batch, out_features) fired.

        In ``eval()``, or frozen, the weights stay as they are, while traces and variables go on.
        """
        if self._fast_state.sent is None:
            if not self.learning:
                return
            raise check.fail(self, "call the module with this step's input before learn.")
        post = as_binary(self, "post", post, (len(self._fast_state.sent), self.out_features), self.weight)
        self._finish_step(STEP.each_projection[1:], post)

    def _finish_step(self, phases: Sequence[Phase], post: Tensor) -> None:
        with torch.no_grad(), full_precision():
            for phase in phases:
                if phase is Phase.SPIKES:
                    if _rule.defines(self, "spike"):
                        self._commit(self._respond("spike").changes, post[:, self.post])
                    each_target = _rule.RuleWorld(self, self._fast_state, each_target=True)
                    self._commit(_rule.count(self, "spike", each_target), post, "spike")
                elif phase is Phase.LATE_ARRIVALS and self.first == "spike":
                    self._commit(self._respond("arrival").changes, self._arrivals(), "arrival")
                elif phase is Phase.PERIOD and self._period_ends():
                    self._commit(self._respond("period").changes)

    def _period_ends(self) -> bool:
        return _rule.defines(self, "period") and self._fast_state.clock % _rule.period_steps(self) == 0

    def _respond(self, event: Event) -> Outcome:
        return _rule.respond(self, event, _rule.RuleWorld(self, self._fast_state))

    def _commit(self, changes: dict[Key, Tensor], where: Tensor | None = None, side: Side | None = None) -> None:
        """Store `changes` at the places `where` an event of this `side` happened."""
        fast = self._fast_state
        for key, value in changes.items():
            array = self.trial_weight.detach() if key == WEIGHT else fast.arrays[key]
            array.copy_(value.detach() if where is None else torch.where(where, value.detach(), array))
        if WEIGHT in changes:
            share_weight(self)
        if side is not None and where is not None and STAMPS[side] in _rule.arrays(self):
            fast.arrays[STAMPS[side]].masked_fill_(where, fast.clock - fast.origin)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        unchanged = self._cache is not None and self._cache.stamp == self._stamp()[0]
        before = self._buffers.get("delays")
        super()._apply(fn, recurse)
        self._fast_state.apply(fn)
        moved = before is not None and self.delays is not before and self.delays.dtype == before.dtype
        if unchanged and moved and self._cache is not None and check.has_values(self._cache.tensors[0]):
            # A mere move needs no look at the values.
            stamp, tensors = self._stamp()
            seal = self._cache.seal and Seal(tensors, self._cache.seal.digest)
            self._cache = Routes(stamp, tensors, self._cache.timing, {}, seal)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if self._adopt_shapes(state_dict, prefix):
            self.reset()
            self._cache = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        self._build()
        cache = None if self._cache is None else Routes((), [], self._cache.timing, {})
        return {**super().__getstate__(), "_cache": cache}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fast_state" not in state:  # a pickle of an earlier release
            state["_fast_state"] = state.pop("_memory")
            del state["_surroundings"]
        super().__setstate__(state)

    def _export(self) -> dict[str, Any]:
        """The fast state, by public names, for a checkpoint."""
        look_at_wiring(self, thorough=True)
        reach = self._routes().timing.reach
        return self._fast_state.export(reach)

    def _restore(self, state: dict[str, Any]) -> None:
        """The inverse of `_export`, on a module that has its settings and tensors."""
        self._fast_state = SynapseState()
        check.count(self, "in_features", self.in_features, 1, 2**31 - 1)
        check.count(self, "out_features", self.out_features, 1, 2**31 - 1)
        check.number(self, "dt", self.dt, 1e-4)
        self._route()
        if self.weight.ndim:
            check.shape(self, "weight", self.weight, self.post.shape)
        if state:
            self._fast_state = SynapseState.restore(
                self, state, len(self.post), self.out_features, self._routes().timing.reach
            )

    def extra_repr(self) -> str:
        count = len(self.post) if self._recipe is None else f"about {self._recipe.expected:.0f}"
        return f"{self.in_features}, {self.out_features}, synapses={count}"


def prepare(synapse: Synapse, trials: int) -> None:
    """Before a circuit's call: check the weights, and pass on to all trials what was set from outside."""
    synapse._prepare(trials)


def look_at_wiring(synapse: Synapse, thorough: bool = False, training: bool = False) -> None:
    """Notice an edit that torch has not counted, if a user has fetched the wiring. `thorough` looks on the CPU anyway.

    After a call that is `training` the delays, a user's own update is to be expected.
    """
    if synapse._cache is not None and (seal := synapse._cache.seal) is not None:
        if (seal.opened and check.has_values(synapse.post)) or (thorough and check.readable(synapse.post)):
            seal.is_broken()
        seal.opened = training and seal.tensors[-1].requires_grad


def excludes_itself(synapse: Synapse) -> bool:
    return synapse._left_out is not None


def leave_out(synapse: Synapse, twins: Twins | None) -> None:
    """Tell a rule with ``self_connections=False`` which sources are targets too. None says that none can be.

    If the wiring is drawn already and has left out other pairs, it warns.
    """
    if (planned := synapse._left_out) is None or (twins is None and planned.between_populations):
        return
    twins, sources = twins or Twins(0, 0), np.arange(synapse.in_features)
    right, used = (each.of_sources(sources) for each in (twins, planned.twins))
    for targets in (right, used):
        targets[(targets < 0) | (targets >= synapse.out_features)] = -1
    if np.array_equal(right, used):
        return
    if synapse._recipe is not None:
        synapse._recipe = synapse._recipe._replace(twins=twins)
        return
    problem = "its wiring was drawn before the network was known, so self_connections=False left out the pairs of one"
    check.warn(synapse, f"{problem} number, which here are different neurons. Give mask= or indices= instead.")


@contextmanager
def keeping_what_was_set(synapses: Iterable[object]) -> Iterator[None]:
    """Around a reset that should spare what `set_state` has set for the next call."""
    unused = [(each, each._fast_state) for each in synapses if isinstance(each, Synapse) and not each._fast_state.clock]
    yield
    for synapse, state in unused:
        synapse._fast_state = state


def describe(synapse: Synapse) -> Synapses:
    """All that a circuit may know of the insides of a synapse that is prepared."""
    equations = SynapseEquations(
        type(synapse).__name__,
        respond=partial(_rule.respond, synapse),
        traces_after=partial(_rule.count, synapse),
        period_steps=partial(_rule.period_steps, synapse),
        deliver=synapse.__call__,
        finish=synapse._finish_step,
        offer=lambda: cast(Tensor, synapse._respond("arrival").result),
        first=synapse.first,
        timed=tuple(trace.of for trace in synapse.traces.values()),
        has_handlers=synapse._has_handlers(),
    )
    weights = synapse.weight, lambda: synapse.trial_weight.detach()
    wants_gradient = any(tensor.requires_grad for tensor in (*synapse.parameters(), *synapse.buffers()))
    learns = synapse.learning and equations.has_handlers
    return Synapses(equations, synapse._connectivity(), synapse._fast_state, *weights, learns, wants_gradient)


def share_weight(synapse: Synapse) -> None:
    """After learning in several trials, make `weight` their mean."""
    fast = synapse._fast_state
    if synapse.learning and fast.trial_weight is not None and fast.trials:
        synapse.weight.detach().copy_(trial_mean(fast.trial_weight))
