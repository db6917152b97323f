from __future__ import annotations

from typing import Any, Literal

import torch
from torch import Tensor

from cortorch import _checks as check
from cortorch._random import Device
from cortorch.functional.spikes import as_binary
from cortorch.functional.spiking import NEVER, PAIRINGS, STDPConstants, STDPState, stdp_step
from cortorch.functional.time import to_steps
from cortorch.nn.base import PlasticModule

Pairing = Literal["reduced", "symmetric", "all"]
_WIRING = ("pre", "post", "delays")
_MAX_DELAY = 1e5


class DelaySTDPSynapse(PlasticModule):
    r"""Synapses that each have their own delay, and change with the time from *arrival* to the neuron's spike.

    .. math:: \Delta w = w_\max \begin{cases}
        +A_+ e^{-\Delta t/\tau_+} & \Delta t = t_\text{spike} - t_\text{arrival} > 0 \\
        -A_- e^{\Delta t/\tau_-} & \text{otherwise} \end{cases}

    Akimitsu, Okabe and Hirose, eq. 4. One call is one step; :meth:`learn` follows it. Delays go to the
    nearest step, and a delay of 0 arrives in the same step.

    The module keeps spikes in flight and the rule's traces until :meth:`reset`, or until the batch size
    changes. Each trial of a batch learns on its own copy of the weights, and `weight` is their mean.

    Args:
        delays: in ms. One number; (out_features, in_features); or with `indices`, one for each synapse.
        weight: the starting weights, in the same forms. The default is half of `w_max`.
        mask: boolean (out_features, in_features), which synapses exist. The default is all.
        indices: (2, synapses), each synapse's neuron and then its source, instead of a mask.
        w_min: the lower bound.
        w_max: the upper bound, and the unit of `a_plus` and `a_minus`.
        pairing: "reduced" pairs a spike and an arrival only if no other of either lies between them;
            "symmetric" pairs each with the last of the other kind; "all" pairs each with all earlier ones.
        plastic: False gives fixed weights, which need not lie within the bounds.

    Attributes:
        pre, post, delays, weight: (synapses,), in the order given, or row by row. See :meth:`dense`.

    Shape:
        - input: (batch, in_features), 0 or 1
        - output: (batch, out_features), the summed weights that arrive in this step

    >>> synapse = DelaySTDPSynapse(1, 1, delays=0.2, weight=0.01)
    >>> [round(synapse(torch.tensor([[step == 0]])).item(), 2) for step in range(4)]
    [0.0, 0.0, 0.01, 0.0]
    """

    pre: Tensor
    post: Tensor
    delays: Tensor
    weight: Tensor
    sent: Tensor  #: (batch, longest delay + 1, in_features), the sources' last spikes, newest first
    lags: Tensor  #: the delays, in steps, that the spikes in flight set out under
    trial_weight: Tensor
    _cache: Any = None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Tensor | float = 0.0,
        weight: Tensor | float | None = None,
        *,
        mask: Tensor | None = None,
        indices: Tensor | None = None,
        w_min: float = 0.0,
        w_max: float = 0.05,
        a_plus: float = 0.02,
        a_minus: float = 0.025,
        tau_plus: float = 20.0,
        tau_minus: float = 20.0,
        pairing: Pairing = "reduced",
        plastic: bool = True,
        dt: float = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check.count(self, "in_features", in_features, 1, 2**31 - 1)
        self.out_features = check.count(self, "out_features", out_features, 1, 2**31 - 1)
        self.w_min = check.number(self, "w_min", w_min, 0)
        self.w_max = check.number(self, "w_max", w_max, w_min)
        self.a_plus = check.number(self, "a_plus", a_plus, 0)
        self.a_minus = check.number(self, "a_minus", a_minus, 0)
        self.tau_plus = check.number(self, "tau_plus", tau_plus, 1e-3, 1e4)
        self.tau_minus = check.number(self, "tau_minus", tau_minus, 1e-3, 1e4)
        self.pairing = check.choice(self, "pairing", pairing, PAIRINGS)
        self.plastic = plastic
        self.dt = check.number(self, "dt", dt, 1e-4)
        post, pre = self._connect(mask, indices)
        self.register_buffer("pre", pre.to(torch.int32, copy=True))
        self.register_buffer("post", post.to(torch.int32, copy=True))
        dtype = dtype or torch.get_default_dtype()
        for name, value in (("delays", delays), ("weight", (w_min + w_max) / 2 if weight is None else weight)):
            self.register_buffer(name, self._each(name, value, indices is None).to(pre.device, dtype, copy=True))
        self._check_weight(self.weight)
        for name in ("sent", "lags", *STDPState._fields):
            self.register_buffer(name, torch.zeros(0, dtype=torch.bool), persistent=False)
        self.longest = 0
        self._route()
        self.to(device)
        self._cache = self._stamp()

    def _connect(self, mask: Tensor | None, indices: Tensor | None) -> tuple[Tensor, Tensor]:
        size = (self.out_features, self.in_features)
        if indices is not None:
            if mask is not None:
                raise check.fail(self, "give mask or indices, not both.")
            check.shape(self, "indices", indices, (2, "synapses"))
            if indices.is_floating_point():
                raise check.fail(self, f"indices must be integers, got {indices.dtype}.")
            check.bounded(self, "the neurons in indices[0]", indices[0], 0, size[0] - 1)
            check.bounded(self, "the sources in indices[1]", indices[1], 0, size[1] - 1)
            return indices[0], indices[1]
        if mask is not None:
            check.shape(self, "mask", mask, size)
            return mask.nonzero(as_tuple=True)  # type: ignore[return-value]
        check.fits(self, f"{size[0]:,} x {size[1]:,} synapses (`indices` gives sparse wiring)", 80 * size[0] * size[1])
        every = torch.arange(size[0] * size[1])
        return every // size[1], every % size[1]

    def _each(self, name: str, value: Tensor | float, dense: bool) -> Tensor:
        """One value for each synapse."""
        value = value.detach() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        if value.ndim == 0:
            return value.expand(len(self.pre)).contiguous()
        check.shape(self, name, value, (self.out_features, self.in_features) if dense else self.pre.shape)
        return value[self.post.to(value.device), self.pre.to(value.device)] if dense else value

    def _check_weight(self, weight: Tensor) -> None:
        check.bounded(self, "weight", weight, *((self.w_min, self.w_max) if self.plastic else (0,)))

    def _stamp(self) -> tuple[Any, ...]:
        """Changes whenever the wiring does. Holding the tensors keeps their ids from being used again."""
        tensors = [getattr(self, name) for name in _WIRING]
        return (self.dt, *((id(t), None if t.is_inference() else t._version) for t in tensors)), tensors

    def _in_flight(self) -> bool:
        if not self.sent.numel() or not check.has_values(self.sent):
            return False
        ages = torch.arange(self.sent.shape[1], device=self.sent.device)[:, None]
        newest = torch.where(self.sent.any(0), ages, NEVER).amin(0)
        return bool((newest[self.pre] < self.lags).any())

    def _lags(self, delays: Tensor) -> Tensor:
        check.shape(self, "delays", delays, self.pre.shape)
        check.bounded(self, "delays", delays, 0, _MAX_DELAY)
        lags = torch.cat([to_steps(part, self.dt).int() for part in delays.split(2**20)])
        if self._in_flight() and not torch.equal(lags, self.lags):
            raise check.fail(self, "delays cannot change while spikes are in flight. Let them arrive, or reset().")
        return lags

    def _route(self) -> None:
        """Bring the delays in steps up to date."""
        check.shape(self, "post", self.post, self.pre.shape)
        check.bounded(self, "pre", self.pre, 0, self.in_features - 1)
        check.bounded(self, "post", self.post, 0, self.out_features - 1)
        lags = self._lags(self.delays)
        if not check.has_values(lags):
            self.lags = lags
        elif lags.shape != self.lags.shape or not torch.equal(lags, self.lags.to(lags)):
            self.lags, self.longest = lags, int(lags.max()) if len(lags) else 0
            self.sent = self.sent.new_zeros(len(self.sent), self.longest + 1, self.in_features)
        self._cache = self._stamp()

    def set_delays(self, delays: Tensor | float) -> None:
        """Change the delays. It is refused while a spike is in flight, which might arrive twice or never."""
        new = self._each("delays", delays, isinstance(delays, Tensor) and delays.ndim == 2).to(self.delays)
        self._lags(new)
        self.delays.copy_(new)
        self._route()

    def reset(self) -> None:
        """Drop the spikes in flight and the rule's traces. The weights stay."""
        for name in ("sent", *STDPState._fields):
            setattr(self, name, self.sent.new_zeros(0))

    def dense(self, values: Tensor | None = None) -> Tensor:
        """The weights, or other `values` (synapses,), as (out_features, in_features), with NaN for no synapse."""
        values = self.weight if values is None else values
        check.fits(self, "a dense matrix", 8 * self.in_features * self.out_features)
        matrix = self.weight.new_full((self.out_features, self.in_features), torch.nan)
        return matrix.index_put_((self.post, self.pre), values.to(matrix))

    @property
    def learning(self) -> bool:
        return self.plastic and super().learning

    def _prepare(self, batch: int) -> None:
        """Make the fast state ready for `batch` trials."""
        if self._cache is None or self._cache[0] != self._stamp()[0]:
            self._route()
        check.shape(self, "weight", self.weight, self.pre.shape)
        if check.readable(self.weight):
            self._check_weight(self.weight)
        if len(self.sent) != batch or self.sent.ndim != 3:
            size = (self.longest + 1) * self.in_features + 24 * len(self.pre) * self.learning
            check.fits(self, f"{batch:,} trials with delays of up to {self.longest:,} steps", 2 * batch * size)
            self.reset()
            self.sent = self.sent.new_zeros(batch, self.longest + 1, self.in_features)
        if not self.learning:
            return
        traces = (batch, len(self.pre) * (self.pairing == "all"))
        if self.trial_weight.ndim != 2 or self._state().pre_trace.shape != traces:
            ages = [self.pre.new_full((batch, size), NEVER) for size in (len(self.pre), self.out_features)]
            zeros = [self.weight.new_zeros(size) for size in (traces, (batch, self.out_features))]
            self._store(STDPState(self.weight.repeat(batch, 1), ages[0], zeros[0], ages[1], zeros[1]))
        elif batch == 1:
            self.trial_weight = self.weight[None].clone()
        else:  # a weight that was set from outside holds for every trial
            self.trial_weight = torch.where(
                self._mean(self.trial_weight) == self.weight, self.trial_weight, self.weight
            )

    def _mean(self, trial_weight: Tensor) -> Tensor:
        return trial_weight.mean(0).clamp(self.w_min, self.w_max)

    def _state(self) -> STDPState:
        return STDPState(*(getattr(self, name) for name in STDPState._fields))

    def _store(self, state: STDPState) -> None:
        for name, value in zip(state._fields, state, strict=True):
            setattr(self, name, value)

    def _average(self) -> None:
        if len(self.trial_weight):
            self.weight.copy_(self.trial_weight[0] if len(self.trial_weight) == 1 else self._mean(self.trial_weight))

    def _constants(self) -> STDPConstants:
        steps = (self.a_plus * self.w_max, self.a_minus * self.w_max, self.dt / self.tau_plus, self.dt / self.tau_minus)
        return STDPConstants(*steps, self.w_min, self.w_max, PAIRINGS.index(self.pairing))

    def _arrivals(self) -> Tensor:
        return self.sent[:, self.lags, self.pre]

    def forward(self, pre: Tensor) -> Tensor:
        pre = as_binary(self, "input", pre, ("batch", self.in_features), self.weight)
        self._prepare(len(pre))
        self.sent = torch.cat([pre[:, None], self.sent[:, :-1]], 1)
        arrived = self._arrivals() * (self.trial_weight if self.learning else self.weight)
        return self.weight.new_zeros(len(pre), self.out_features).scatter_add_(
            1, self.post.long().expand_as(arrived), arrived
        )

    def learn(self, post: Tensor) -> None:
        """Apply the rule to the step just taken, in which the neurons `post` (batch, out_features) fired."""
        if self.trial_weight.ndim != 2:
            raise check.fail(self, "call the module with this step's input before learn.")
        post = as_binary(self, "post", post, (len(self.sent), self.out_features), self.weight)
        self._store(stdp_step(self._arrivals(), post, self.post, self._state(), self._constants()))
        self._average()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Take on the saved wiring, which another seed will have made of another size."""
        saved = {name: state_dict.get(prefix + name) for name in (*_WIRING, "weight")}
        if all(value is not None and value.ndim == 1 for value in saved.values()):
            for name, value in saved.items():
                if value is not None and value.shape != getattr(self, name).shape:
                    setattr(self, name, getattr(self, name).new_empty(value.shape))
            self.reset()
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._cache = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None}

    def extra_repr(self) -> str:
        rule = f"pairing={self.pairing!r}, w_max={self.w_max:g}" if self.plastic else "plastic=False"
        return f"{self.in_features}, {self.out_features}, synapses={len(self.pre)}, {rule}"
