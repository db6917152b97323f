from __future__ import annotations

from typing import Any, Literal

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed
from cortorch.functional.spiking import PAIRINGS
from cortorch.nn._generate import Values
from cortorch.nn._settings import Choice, Number, Rules, require_order
from cortorch.nn.synapse import Synapse
from cortorch.nn.traces import Since, Trace

Pairing = Literal["reduced", "symmetric", "all"]


class DelaySTDPSynapse(Synapse):
    r"""Synapses that each have their own delay, and change with the time from *arrival* to the neuron's spike.

    .. math:: \Delta w = w_\max \begin{cases}
        +A_+ e^{-\Delta t/\tau_+} & \Delta t = t_\text{spike} - t_\text{arrival} > 0 \\
        -A_- e^{\Delta t/\tau_-} & \text{otherwise} \end{cases}

    Akimitsu, Okabe and Hirose, eq. 4. Spikes that fall while it is not learning are not paired later. The other
    arguments, the attributes and the shapes are those of :class:`Synapse`.

    Args:
        weight: the starting weights. The default lies midway between the bounds.
        w_min: the lower bound.
        w_max: the upper bound, and the unit of `a_plus` and `a_minus`.
        pairing: "reduced" pairs a spike and an arrival only if no other of either lies between them;
            "symmetric" pairs each with the last of the other kind; "all" pairs each with all earlier ones.
        plastic: False gives fixed weights, which need not lie within the bounds.
        first: which is handled first when both fall in one step. With "spike" a tie depresses, as in the paper.

    >>> synapse = DelaySTDPSynapse(1, 1, delays=0.2, weight=0.01)
    >>> [round(synapse(torch.tensor([[step == 0]])).item(), 2) for step in range(4)]
    [0.0, 0.0, 0.01, 0.0]
    """

    first: Literal["arrival", "spike"] = "spike"
    _registers_tensors = False  # a released subclass keeps the keys of its state_dict
    _SETTINGS: Rules = {
        "w_min": Number(0),
        "a_plus": Number(0),
        "a_minus": Number(0),
        "tau_plus": Number(1e-3, 1e4),
        "tau_minus": Number(1e-3, 1e4),
        "pairing": Choice(PAIRINGS),
        "w_max": Number(),
    }

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | None = None,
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
        first: Literal["arrival", "spike"] = "spike",
        wiring: Any = None,
        generator: Seed = None,
    ) -> None:
        self.w_min = w_min
        self.w_max = w_max
        self._check_together()
        self.a_plus = a_plus
        self.a_minus = a_minus
        self.tau_plus = tau_plus
        self.tau_minus = tau_minus
        self.pairing = pairing
        if first != "spike":
            self.first = first
        super().__init__(
            in_features,
            out_features,
            delays,
            weight,
            wiring=wiring,
            mask=mask,
            indices=indices,
            plastic=plastic,
            dt=dt,
            generator=generator,
            device=device,
            dtype=dtype,
        )

    @property
    def traces(self) -> dict[str, Trace | Since]:  # type: ignore[override]
        if not self.learning:
            return {}
        nearest = self.pairing != "all"
        return {
            "arrivals": Trace(self.tau_plus, "arrival", nearest),
            "spikes": Trace(self.tau_minus, "spike", nearest),
            "since_arrival": Since("arrival"),
            "since_spike": Since("spike"),
        }

    def on_arrival(self, s: Any) -> Tensor:
        weight = s.weight
        if self.learning:
            loss = self.a_minus * self.w_max * s.spikes
            if self.pairing == "reduced":
                loss = torch.where(self._arrival_came_last(s), 0.0, loss)
            s.weight = (weight - loss).clamp(min=self.w_min)
        return weight

    def on_spike(self, s: Any) -> None:
        if self.learning:
            gain = self.a_plus * self.w_max * s.arrivals
            if self.pairing == "reduced":
                gain = torch.where(self._arrival_came_last(s), gain, 0.0)
            s.weight = (s.weight + gain).clamp(max=self.w_max)

    def _arrival_came_last(self, s: Any) -> Tensor:
        if self.first == "spike":
            return s.since_arrival <= s.since_spike
        return s.since_arrival < s.since_spike

    def _check_together(self) -> None:
        require_order(self, "w_min", "w_max")

    def _default_weight(self) -> float:
        return (self.w_min + self.w_max) / 2

    def _check_weight(self, weight: Tensor) -> None:
        check.bounded(self, "weight", weight, *((self.w_min, self.w_max) if self.plastic else (0,)))

    def _within_bounds(self, weight: Tensor) -> Tensor:
        return weight.clamp(self.w_min, self.w_max) if self.plastic else weight

    def extra_repr(self) -> str:
        rule = f"pairing={self.pairing!r}, w_max={self.w_max:g}" if self.plastic else "plastic=False"
        return f"{super().extra_repr()}, {rule}"
