from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self, cast, get_args

import numpy as np
import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import HALF, as_float64
from cortorch._util.precision import full_precision
from cortorch._util.random import Device, Seed
from cortorch._util.transforms import guard_clock, guard_fast_state, note_reset
from cortorch.functional.connectivity import Connectivity, Timing
from cortorch.functional.equations import SynapseEquations, Synapses
from cortorch.functional.keys import STAMPS, WEIGHT, Event, Key, Side
from cortorch.functional.sheets import Sheet, Windows
from cortorch.functional.spikes import as_binary
from cortorch.functional.step_order import STEP, Phase
from cortorch.functional.synapse_state import Surroundings, SynapseState
from cortorch.functional.time import to_steps
from cortorch.functional.world import Outcome, require_source
from cortorch.nn import _rule
from cortorch.nn._connections import Connections
from cortorch.nn._generate import Values
from cortorch.nn._part import defines, trial_copies, trial_mean
from cortorch.nn._scope import check_names
from cortorch.nn._seal import Seal
from cortorch.nn._settings import Choice, Number, Rules, checked_setting
from cortorch.nn.base import also_when_not_learning, is_from_outside
from cortorch.nn.traces import Since, Trace
from cortorch.wiring import Twins

_IN_A_NETWORK = ", or put it in a Network"


class Routes(NamedTuple):
    """What was worked out from the wiring, for as long as that stays the same."""

    stamp: tuple[Any, ...]
    tensors: list[Tensor]
    timing: Timing
    derived: dict[str, object]  #: each back end's own tables
    seal: Seal | None = None


class Transposed(NamedTuple):
    """What ``synapse.T`` gives."""

    synapse: Synapse


class Synapse(Connections):
    """Synapses with delays. Subclass it with :meth:`on_arrival` and :meth:`on_spike`, or for rates :meth:`on_step`.

    The torch back end runs that code, and the kernels are generated from it. Any attribute is a setting: a number,
    or a tensor with one value for each synapse. Delays go to the nearest step, and 0 arrives in the same step.

    Called alone, one call is one step, and :meth:`learn` follows it. The module keeps spikes in flight, traces and
    variables until :meth:`reset`, or until the batch size changes. Each trial of a batch learns on its own copy
    of the weights, and `weight` is their mean.

    Args:
        delays: in ms. One number; a tensor (out_features, in_features), or with `indices` or a sparse matrix
            (synapses,); a ``torch.distributions.Distribution``; or a function of the synapses' ``(pre, post)``.
        weight: the starting weights, in the same forms. Give either as an ``nn.Parameter`` for an optimiser to train
            it. The module then has a Parameter of its own, (synapses,). Another synapse, or its ``.T``, makes
            this one use that one's weights and wiring. Only that one's rule may change them.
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
        combine: "sum", or "max" for a target to get the largest of what :meth:`on_step` sends. That needs a Window.
        fields, offsets: with a Window, ``fields()`` gives the weights as pictures (targets, maps, rows, columns), and
            ``offsets()`` the way (weights, 2) from each weight's target to its source, across and down.
        period: the ms between calls of :meth:`on_period`. None is every step.
        learned: the names that :meth:`declare` was given.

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
    learned: tuple[str, ...] = ()
    updates: Tensor
    _cache: Routes | None = None
    _CALLED = ("on_arrival", "on_spike", "on_period", "on_step", "on_settled")
    _SETTINGS: Rules = {"first": Choice(get_args(Side)), "period": Number(0, above=True, also=(None,))}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | Shared | None = None,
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
        if isinstance(weight, Synapse | Transposed):
            if not all(choice is None for choice in (wiring, mask, indices)):
                raise check.fail(self, "it shares another synapse's weights, and so has that one's wiring too.")
            is_transposed = isinstance(weight, Transposed)
            self._borrow(weight.synapse if isinstance(weight, Transposed) else weight, is_transposed, delays)
            return
        self._connect(
            delays,
            weight,
            sheets=(in_features, out_features),
            wiring=wiring,
            mask=mask,
            indices=indices,
            generator=generator,
            device=device,
            dtype=dtype or torch.get_default_dtype(),
        )

    def declare(self, **learned: Tensor | float) -> None:
        """Add what :meth:`on_settled` learns beside the weights: one number, or (out_features,), by name.

        Each becomes a buffer, and so does `updates`, which counts the episodes for ``s.every``.
        """
        like = self.weight
        check_names(self, "variable", [*self.learned, *self.variables, *learned], ("weight", "source", "target"))
        for name, value in learned.items():
            if hasattr(self, name):
                raise check.fail(self, f"{name!r} cannot name a learned variable, because it is an attribute already.")
            start = as_float64(checked_setting(self, name, value, self.out_features))
            self.register_buffer(name, start.detach().to(like, copy=True))
            self.learned += (name,)
        if "updates" not in self._buffers:
            self.register_buffer("updates", torch.zeros((), dtype=torch.long, device=like.device))

    def on_arrival(self, s: Any) -> Tensor | float | None:
        """Handle a spike that arrives at a synapse, and return what it delivers. None stands for the weight.

        Args:
            s: reads and sets ``s.weight`` and the `variables`, and reads the `traces`. ``s.target.v`` and
                ``s.source.v`` are variables of the synapse's neurons, and ``s.source.output`` is what the source's
                step last returned, or an input's value. ``s.signal("dopamine")`` is the level of the
                :class:`Modulator` of that name. It has the time and the noise of :meth:`Neuron.step` too.
        """
        return None

    def on_step(self, s: Any) -> Tensor | float | None:
        """Act at the start of every step, and return what each synapse sends to its target's port.

        It reads the state as it stands, and ``s.source`` as that was a delay ago. `s` is as in :meth:`on_arrival`,
        and has ``s.source_mean(x)``. With this handler, a spike delivers only what :meth:`on_arrival` returns.
        """
        return None

    def on_settled(self, s: Any) -> None:
        """Set ``s.weight`` at the end of an :class:`~cortorch.circuits.Episode`.

        Beside what :meth:`on_period` has, apart from the traces, `s` has these reductions: ``s.batch_mean(x)`` over
        pooled rows; ``s.step_sum(lambda s: x)`` over the episode's steps; ``s.source_mean(x)``, ``s.target_max(x)``
        and ``s.target_sum(x)`` over the neurons of one side; and ``s.sum_by_target(x)`` over each target's synapses.
        It can also set what :meth:`declare` has added, and ``s.every(n)`` holds in every n-th update.
        """

    def on_spike(self, s: Any) -> None:
        """Handle a spike of a synapse's target. `s` is as in :meth:`on_arrival`."""

    def on_period(self, s: Any) -> None:
        """Run for every synapse at the end of each `period`.

        Here `s` also has ``s.weight_sum`` and ``s.in_degree``, over this projection's synapses onto the same target.
        So ``s.weight = s.weight * total / s.weight_sum`` normalises the weights.
        """

    @property
    def learning(self) -> bool:
        return self.plastic and self._may_learn()

    @property
    def lags(self) -> Tensor:
        """The delays in steps, (synapses,)."""
        return to_steps(self.delays.detach(), self.dt).int().expand(self._count())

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
        if self._lender is not None and (lent := self._lender.trial_weight).stride(0) and len(lent) == fast.trials:
            return lent
        if fast.trial_weight is not None and self.learning:
            return fast.trial_weight
        return self._weights.expand(1 if fast.trials is None else fast.trials, self._weight_count())

    def get_state(self) -> dict[str, Tensor]:
        """A copy of each of the `variables`, (trials, synapses)."""
        fast = self._prepare(self._fast_state.trials or 1)
        return {name: fast.arrays[Key("synapse", name)].clone() for name in self.variables}

    def set_state(self, **values: Tensor | float) -> None:
        """Set `variables` until the next reset, each to a number, (synapses,) or (trials, synapses)."""
        for name in values:
            check.choice(self, "variable", name, self.variables)
        checked = {name: checked_setting(self, name, value, self._count()) for name, value in values.items()}
        if self._fast_state.spent:
            self.reset()
        if any(isinstance(value, Tensor) and value.requires_grad for value in checked.values()):
            check.warn(self, "no gradient passes through set_state.")
        rows = [len(value) for value in checked.values() if isinstance(value, Tensor) and value.ndim == 2]
        fast = self._prepare(max(rows, default=self._fast_state.trials or 1))
        for name, value in checked.items():
            fast.arrays[Key("synapse", name)][:] = value.detach() if isinstance(value, Tensor) else value

    def _has_handlers(self) -> bool:
        return any(_rule.defines(self, event) for event in get_args(Event)) or self._has_on_settled()

    def _may_be_a_matrix(self) -> bool:
        return not _rule.has_events(self)

    def __getattr__(self, name: str) -> Any:
        if name == "T" and name not in self._buffers and name not in self._parameters and is_from_outside():
            return Transposed(self)  # a setting may be so called too, and torch asks before it registers one
        return super().__getattr__(name)

    def normalize(self, total: float) -> None:
        """Scale the weights onto each target so that they sum to `total`. A target whose sum is 0 is left alone."""
        normalize_together([self], total)

    def _takes_largest(self) -> bool:
        combine = vars(self).get("combine", getattr(type(self), "combine", "sum"))
        if self._windows is not None:
            return check.choice(self, "combine", combine, ("sum", "max")) == "max"
        if isinstance(combine, str) and combine == "max":
            need = "wiring=Window(...), one delay, and no handler of spikes"
            check.warn(self, f'what it sends is summed. To take the largest, combine = "max" needs {need}.')
        return False

    def _at_targets(self, sent: Tensor) -> Tensor:
        """From what each synapse sends to what each target gets."""
        return self._own_windows().reduce("max", sent) if self._takes_largest() else self._sum_by_target(sent)

    def _within_bounds(self, weight: Tensor) -> Tensor:
        return weight

    def set_delays(self, delays: Tensor | float) -> None:
        """Change the delays. It is refused while a spike is in flight, which might arrive twice or never."""
        if self._layout != "listed" or self._lender is not None:
            new = as_float64(delays).to(self.delays)
        else:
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
        if self._layout != "listed" and _rule.has_events(self):
            raise check.fail(
                self, "it was made with on_step alone, and has since gained a use for spikes. Make it anew."
            )
        self._unshare_weight()
        if self.weight.ndim:
            check.shape(self, "weight", self._weights, (self._weight_count(),))
        if check.readable(self.weight):
            self._check_weight(self.weight)
        if self._fast_state.trials != trials:
            before, self._fast_state = self._fast_state, SynapseState(trials)
            if before.clock == 0 and before.trials == 1:  # what was set before the first step holds for all trials
                self._fast_state.arrays = {key: array.repeat(trials, 1) for key, array in before.arrays.items()}
        fast = self._fast_state
        fast.rebase()
        needed = _rule.arrays(self)
        sizes = {"synapse": self._count(), "target": self.out_features}
        values = sum(sizes[key.kind] for key in needed if key not in fast.arrays)
        # Trials whose rule may well change nothing share the weights until it does.
        waits = _rule.defines(self, "step") or defines(self, "on_settled") or self._lender is not None
        apart = self.learning and trials != 1 and not (waits and fast.trial_weight is None)
        values += (apart and fast.trial_weight is None) * self._weight_count()
        check.fits(self, f"{trials:,} trials", trials * values * self.weight.element_size())
        for key, start in needed.items():
            shape = (trials, sizes[key.kind])
            dtype = torch.int32 if key in STAMPS.values() else self.weight.dtype
            if key not in fast.arrays or fast.arrays[key].shape != shape:
                fast.arrays[key] = torch.full(shape, start, dtype=dtype, device=self.weight.device)
            fast.arrays[key] = fast.arrays[key].to(self.weight.device, dtype)
        if apart:
            fast.trial_weight = trial_copies(self._weights, fast.trial_weight, trials)
        return fast

    def _separate(self) -> None:
        """Before a rule changes the weights, give each trial its own."""
        fast = self._fast_state
        if self.learning and fast.trial_weight is None and (trials := fast.trials or 0) != 1:
            check.fits(self, f"weights for each of {trials:,} trials", trials * self.weight.nbytes)
            with torch.inference_mode(False):
                fast.trial_weight = trial_copies(self._weights, None, trials)

    def _connectivity(self) -> Connectivity:
        _, _, timing, derived, _ = self._routes()
        sources = self._sources()
        wiring = (sources, self.post if self._layout == "listed" else sources.values, self.delays, self.dt)
        storage = self._layout, self._windows, self._takes_largest()
        return Connectivity(self.in_features, self.out_features, *wiring, timing, derived, *storage)

    def _history(self) -> Tensor:
        """The sources' last spikes, (trials, longest delay + 1, in_features), newest first."""
        return self._fast_state.history(self, self._connectivity())

    def _arrivals(self) -> Tensor:
        """Where a spike arrives in this step, (trials, synapses)."""
        wiring = self._connectivity()
        places = wiring.table("places", lambda: wiring.lags().long() * wiring.sources + wiring.pre.each())
        return self._fast_state.history(self, wiring).flatten(1)[:, places]

    def _couple(self, scales_its_source: bool) -> Tensor | None:
        """The phase COUPLING. It gives what each target gets."""
        wiring = self._connectivity()
        outcome = _rule.respond(self, "step", _rule.StepWorld(self, self._fast_state, wiring, scales_its_source))
        sent = outcome.result
        if sent is not None and scales_its_source and (windows := wiring.windows):
            sent = windows.convolve(sent, windows.pictures(self.weight))
        elif sent is not None and scales_its_source and len(own := self.trial_weight) > 1 and own.stride(0):
            sent = (sent[:, None] @ torch.stack([wiring.matrix(each) for each in own.unbind()]))[:, 0]
        elif sent is not None and scales_its_source:  # a rule may change the weights before a backward pass
            sent = sent @ wiring.matrix(self.weight if self.weight.requires_grad else self.weight.clone())
        elif sent is not None:
            sent = self._at_targets(sent)
        with torch.no_grad():
            self._commit(outcome.changes)
        return sent

    def _step_alone(self, x: Tensor) -> Tensor:
        """Called alone, one with an on_step takes its input for its sources' output."""
        x = check.activity(self, "input", x.to(self.weight.dtype), ("batch", self.in_features), self.weight)

        def source(name: str, before: bool) -> Tensor:
            require_source(self, name, "its input", ())
            return torch.zeros_like(x) if before else x

        guard_fast_state(self)
        guard_clock(self, _IN_A_NETWORK)
        fast = self._prepare(len(x))
        fast.surroundings = Surroundings(source=source)
        try:
            sent = self._couple(False)
            total = x.new_zeros(len(x), self.out_features) if sent is None else sent
            if _rule.has_events(self):
                return total + self._deliver(x if _rule.listens(self) else torch.zeros_like(x))
            fast.clock += 1
            return total
        finally:
            fast.surroundings = Surroundings()
            fast.detach()

    def forward(self, pre: Tensor) -> Tensor:
        if _rule.defines(self, "step") and self._fast_state.surroundings.seed is None:
            check.shape(self, "input", pre, ("batch", self.in_features))
            return self._step_alone(pre)
        return self._deliver(pre)

    def _deliver(self, pre: Tensor) -> Tensor:
        pre = as_binary(self, "input", pre, ("batch", self.in_features), self.weight)
        guard_fast_state(self)
        guard_clock(self, _IN_A_NETWORK)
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
            if not self.learning or not _rule.has_events(self):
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
        if WEIGHT in changes:
            self._separate()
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
        if self._windows:
            self._windows.table_on(self.weight.device)  # so that no step waits for the upload
        moved = before is not None and self.delays is not before and self.delays.dtype == before.dtype
        if unchanged and moved and self._cache is not None and check.has_values(self._cache.tensors[0]):
            # A mere move needs no look at the values.
            stamp, tensors = self._stamp()
            seal = self._cache.seal and Seal(tensors, self._cache.seal.digest)
            self._cache = Routes(stamp, tensors, self._cache.timing, {}, seal)
        return self

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._windows:  # in place of the indices
            destination[prefix + "windows"] = self._windows.checksum(self.weight.device)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        saved = state_dict.pop(prefix + "windows", None) if self._windows else None
        if self._windows and saved is not None and saved != self._windows.checksum(saved.device):
            raise check.fail(self, "the saved weights are of other sheets, or of another window.")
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
        storage: dict[str, Any] = {"layout": self._layout, "transposed": self._transposed}
        storage |= {"windows": self._windows.fields()} if self._windows else {}
        return self._fast_state.export(reach) | (storage if self._layout != "listed" or self._transposed else {})

    def _restore(self, state: dict[str, Any]) -> None:
        """The inverse of `_export`, on a module that has its settings and tensors."""
        self._fast_state = SynapseState()
        if "windows" in state:
            self._windows = Windows.of_fields(self, state.pop("windows"))
        if "layout" in state:
            self._layout, self._transposed = state.pop("layout"), bool(state.pop("transposed"))
        check.count(self, "in_features", self.in_features, 1, 2**31 - 1)
        check.count(self, "out_features", self.out_features, 1, 2**31 - 1)
        check.number(self, "dt", self.dt, 1e-4)
        self._route()
        if self.weight.ndim:
            check.shape(self, "weight", self._weights, (self._weight_count(),))
        if state:
            sizes = {"synapse": self._count(), "target": self.out_features, "weights": self._weight_count()}
            self._fast_state = SynapseState.restore(self, state, sizes, self._routes().timing.reach)

    def extra_repr(self) -> str:
        count = self._count() if self._recipe is None else f"about {self._recipe.expected:.0f}"
        return f"{self.in_features}, {self.out_features}, synapses={count}"


Shared = Synapse | Transposed  #: weights that are another synapse's


@torch.no_grad()
def normalize_together(synapses: Sequence[Synapse], total: float) -> None:
    """So that each target's weights in all of them sum to `total`. Shared weights are taken kernel by kernel."""
    first, sums = synapses[0], []
    check.number(first, "total", total)
    maps, *others = {each._own_windows().target.maps if each._shares_weights() else 0 for each in synapses}
    if others:
        raise check.fail(first, "shared weights can be normalised only together with others that are shared.")
    for each in synapses:
        if each.weight.ndim == 0:
            each.weight = each.weight.expand(each._count()).clone()
        sums.append(each._weights.view(maps, -1).sum(1) if maps else each._sum_by_target(each._weights[None])[0])
    factors = torch.where((both := torch.stack(sums).sum(0)) == 0, 1.0, total / both)
    for each in synapses:
        own = (
            factors.repeat_interleave(len(each._weights) // maps) if maps else each._spread("target", factors[None])[0]
        )
        each._weights.copy_(each._within_bounds(each._weights * own))


def sheets_of(synapse: object) -> tuple[Sheet, ...]:
    """Its source and its target, if it was wired by windows."""
    if not isinstance(synapse, Synapse):
        return ()
    return (synapse._windows.source, synapse._windows.target) if synapse._windows else synapse._sheets


def weights_of(synapse: Any, synapses: Tensor) -> Tensor:
    """Where the weights of these `synapses` are stored."""
    return synapse._windows.indices("tap", synapses.device)[synapses].long() if synapse._shares_weights() else synapses


def prepare(synapse: Synapse, trials: int) -> None:
    """Before a circuit's call: check the weights, and pass on to all trials what was set from outside."""
    synapse._prepare(trials)


def look_at_wiring(synapse: Synapse, thorough: bool = False, training: bool = False) -> None:
    """Notice an edit that torch has not counted, if a user has fetched the wiring. `thorough` looks on the CPU anyway.

    After a call that is `training` the delays, a user's own update is to be expected.
    """
    if synapse._cache is not None and (seal := synapse._cache.seal) is not None:
        if (seal.opened and check.has_values(synapse.delays)) or (thorough and check.readable(synapse.delays)):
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
        has_handlers=any(_rule.defines(synapse, event) for event in get_args(Event)),
        listens=_rule.listens(synapse),
        has_events=_rule.has_events(synapse),
        couple=synapse._couple if _rule.defines(synapse, "step") else None,
        borrows=synapse._lender is not None,
    )
    weights = synapse.weight, lambda: synapse.trial_weight.detach()
    wants_gradient = any(tensor.requires_grad for tensor in (*synapse.parameters(), *synapse.buffers()))
    learns = synapse.learning and equations.has_handlers and not equations.borrows
    wiring, state = synapse._connectivity(), synapse._fast_state
    return Synapses(equations, wiring, state, *weights, learns, wants_gradient, synapse._separate)


def has_a_rule(synapse: Synapse) -> bool:
    """Whether a subclass of one of our synapses that do not learn has a handler that could be there to learn."""
    classes = [cls for cls in type(synapse).__mro__ if not cls.__module__.startswith("cortorch.")]
    return any(name in vars(cls) for cls in classes for name in ("on_spike", "on_period", "on_step", "on_settled"))


def rewind(synapse: Synapse, keep_queue: bool) -> None:
    """A reset in place, which spares each trial's own weights. `keep_queue` says that a kernel has emptied its own."""
    note_reset(synapse)
    fast = synapse._fast_state
    for key, start in _rule.arrays(synapse).items():
        if key in fast.arrays:
            fast.arrays[key].fill_(start)
    fast.clock, fast.origin, fast.sent = 0, 0, None
    fast.queue = fast.queue if keep_queue else None


def has_own_trials(synapse: Synapse) -> bool:
    """Whether each trial has weights of its own."""
    return synapse.learning and synapse._fast_state.trial_weight is not None


def is_continuous(synapse: object) -> bool:
    """Whether it has an on_step. This is quick enough for every call."""
    return isinstance(synapse, Synapse) and (type(synapse).on_step is not Synapse.on_step or "on_step" in vars(synapse))


def is_a_matrix(synapse: Synapse) -> bool:
    return synapse._layout == "rows"


def lender_of(synapse: object) -> Synapse | None:
    return synapse._lender if isinstance(synapse, Synapse) else None


def count_of(synapse: Synapse) -> int:
    return synapse._count()


def share_weight(synapse: Synapse) -> None:
    """After learning in several trials, make `weight` their mean."""
    fast = synapse._fast_state
    if synapse.learning and fast.trial_weight is not None and fast.trials:
        synapse._weights.detach().copy_(trial_mean(fast.trial_weight))
