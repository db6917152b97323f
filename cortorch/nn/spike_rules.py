"""The textbook's spiking synapses. Each is written as a user's would be."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.nn._generate import Values
from cortorch.nn.synapse import Synapse
from cortorch.nn.traces import Since, Trace
from cortorch.wiring import Probability


class StaticSynapse(Synapse):
    """Synapses that deliver a fixed weight, of either sign. The arguments are those of :class:`Synapse`.

    >>> StaticSynapse(2, 1, weight=torch.tensor([[0.5, -2.0]]))(torch.tensor([[1, 1]]))
    tensor([[-1.5000]])
    """

    def __init__(
        self, in_features: int, out_features: int, delays: Values = 0.0, weight: Values | None = None, **options: Any
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, plastic=False, **options)


class TripletSynapse(Synapse):
    r"""The all-to-all triplet rule of Pfister and Gerstner (2006). The defaults are their full fit to visual cortex.

    .. math::
        \text{arrival: } \Delta w = -o_1 (A_2^- + A_3^- r_2) \qquad \text{spike: } \Delta w = r_1 (A_2^+ + A_3^+ o_2)

    :math:`r_1` and :math:`r_2` are traces of the arrivals, with `tau_plus` and `tau_x`. :math:`o_1` and :math:`o_2`
    are traces of the target's spikes, with `tau_minus` and `tau_y`. The other arguments are those of :class:`Synapse`.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | None = None,
        *,
        a2_plus: float = 5e-10,
        a3_plus: float = 6.2e-3,
        a2_minus: float = 7e-3,
        a3_minus: float = 2.3e-4,
        tau_plus: float = 16.8,
        tau_x: float = 101.0,
        tau_minus: float = 33.7,
        tau_y: float = 125.0,
        w_min: float | None = 0.0,
        w_max: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, **options)
        self.a2_plus = check.number(self, "a2_plus", a2_plus, 0)
        self.a3_plus = check.number(self, "a3_plus", a3_plus, 0)
        self.a2_minus = check.number(self, "a2_minus", a2_minus, 0)
        self.a3_minus = check.number(self, "a3_minus", a3_minus, 0)
        self.tau_plus = check.positive(self, "tau_plus", tau_plus)
        self.tau_x = check.positive(self, "tau_x", tau_x)
        self.tau_minus = check.positive(self, "tau_minus", tau_minus)
        self.tau_y = check.positive(self, "tau_y", tau_y)
        self.w_min = -math.inf if w_min is None else check.number(self, "w_min", w_min)
        self.w_max = math.inf if w_max is None else check.number(self, "w_max", w_max, self.w_min)

    @property
    def traces(self) -> dict[str, Trace]:  # type: ignore[override]
        return {
            "r1": Trace(self.tau_plus, of="arrival"),
            "r2": Trace(self.tau_x, of="arrival"),
            "o1": Trace(self.tau_minus, of="spike"),
            "o2": Trace(self.tau_y, of="spike"),
        }

    def on_arrival(self, s: Any) -> Tensor:
        weight = s.weight
        s.weight = (weight - s.o1 * (self.a2_minus + self.a3_minus * s.r2)).clamp(self.w_min, self.w_max)
        return weight

    def on_spike(self, s: Any) -> None:
        s.weight = (s.weight + s.r1 * (self.a2_plus + self.a3_plus * s.o2)).clamp(self.w_min, self.w_max)


class RewardSynapse(Synapse):
    r"""STDP that a global signal turns into learning (Izhikevich 2007).

    Pairs of spikes change only each synapse's variable `eligibility`, :math:`c`, which decays with
    `tau_eligibility`. At the end of each period the weight moves:

    .. math:: \dot w = \eta\,(\text{baseline} + \text{signal})\,c

    Each spike pairs with the last of the other kind, and a tie depresses. The other arguments are those of
    :class:`Synapse`.

    Args:
        signal: the name of a :class:`Modulator` in the network.
        rate: :math:`\eta`, per ms.
        period: the ms between changes of the weights.
    """

    variables = {"eligibility": 0.0}
    first = "spike"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | None = None,
        *,
        signal: str = "dopamine",
        rate: float = 0.1,
        baseline: float = 0.002,
        a_plus: float = 0.1,
        a_minus: float = 0.15,
        tau_plus: float = 20.0,
        tau_minus: float = 20.0,
        tau_eligibility: float = 1000.0,
        period: float = 10.0,
        w_min: float = 0.0,
        w_max: float = 4.0,
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, **options)
        self.signal = signal
        self.rate = check.number(self, "rate", rate)
        self.baseline = check.number(self, "baseline", baseline)
        self.a_plus = check.number(self, "a_plus", a_plus, 0)
        self.a_minus = check.number(self, "a_minus", a_minus, 0)
        self.tau_plus = check.positive(self, "tau_plus", tau_plus)
        self.tau_minus = check.positive(self, "tau_minus", tau_minus)
        self.tau_eligibility = check.positive(self, "tau_eligibility", tau_eligibility)
        self.period: float = check.positive(self, "period", period)
        self.w_min = check.number(self, "w_min", w_min)
        self.w_max = check.number(self, "w_max", w_max, w_min)

    @property
    def traces(self) -> dict[str, Trace]:  # type: ignore[override]
        return {"x": Trace(self.tau_plus, "arrival", nearest=True), "y": Trace(self.tau_minus, "spike", nearest=True)}

    def on_arrival(self, s: Any) -> None:
        s.eligibility = s.eligibility - self.a_minus * s.y

    def on_spike(self, s: Any) -> None:
        s.eligibility = s.eligibility + self.a_plus * s.x

    def on_period(self, s: Any) -> None:
        gate = self.rate * self.period * (self.baseline + s.signal(self.signal))
        s.weight = (s.weight + gate * s.eligibility).clamp(self.w_min, self.w_max)
        s.eligibility = s.eligibility * math.exp(-self.period / self.tau_eligibility)


class ShortTermSynapse(Synapse):
    r"""Depression and facilitation (Tsodyks, Pawelzik and Markram 1998), solved exactly from arrival to arrival.

    A synapse's resources are ready, `active` or `inactive`. An arrival raises the `use` by :math:`U (1 - u)`, and
    makes that share of the ready resources active. It delivers the weight times what it released. Active resources
    become inactive with `tau_active`, and those become ready with `tau_recovery`. The use decays with
    `tau_facilitation`. This goes on in ``eval()``. The other arguments are those of :class:`Synapse`.

    Args:
        release: :math:`U`.
        tau_facilitation: 0 gives pure depression.
        tau_active: 0 gives the common form with two variables.

    >>> synapse = ShortTermSynapse(1, 1, release=0.5)
    >>> [round(synapse(torch.ones(1, 1)).item(), 2) for _ in range(3)]
    [0.5, 0.25, 0.13]
    """

    variables = {"use": 0.0, "active": 0.0, "inactive": 0.0}
    traces = {"elapsed": Since("arrival")}

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | None = None,
        *,
        release: float = 0.5,
        tau_recovery: float = 800.0,
        tau_facilitation: float = 0.0,
        tau_active: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, plastic=False, **options)
        self.release = check.number(self, "release", release, 0, 1)
        self.tau_recovery = check.positive(self, "tau_recovery", tau_recovery)
        self.tau_facilitation = check.number(self, "tau_facilitation", tau_facilitation, 0)
        self.tau_active = check.number(self, "tau_active", tau_active, 0)
        if not tau_active < tau_recovery:
            raise check.fail(self, f"tau_active must be below tau_recovery = {tau_recovery:g}, got {tau_active:g}.")

    def on_arrival(self, s: Any) -> Tensor:
        def kept(tau: float) -> Tensor:
            return torch.exp(s.elapsed * (-1 / max(tau, 1e-12)))

        still_active, still_inactive = kept(self.tau_active), kept(self.tau_recovery)
        passed_on = self.tau_recovery / (self.tau_recovery - self.tau_active) * (still_inactive - still_active)
        s.inactive = s.inactive * still_inactive + s.active * passed_on
        active = s.active * still_active
        use = s.use * kept(self.tau_facilitation)
        s.use = use + self.release * (1 - use)
        released = s.use * (1 - active - s.inactive)
        s.active = active + released
        return s.weight * released


class AntiHebbianSynapse(Synapse):
    r"""The rule of :class:`AntiHebbianInhibition` between spiking neurons: alike ones come to inhibit each other.

    .. math:: w \leftarrow [(1 - \eta)\,w + \eta\,C \operatorname{corr}(n_\text{pre}, n_\text{post})]^+

    :math:`n` counts the spikes in each `period`, and the correlation is a running one over some `memory` periods.
    Project a population onto itself. The default wiring joins all pairs of different neurons, and
    the weights start at 0. The other arguments are those of :class:`Synapse`.

    Args:
        strength: :math:`C`, the weight between two neurons that always fire together.
        rate: :math:`\eta`, the fraction replaced in one period.
    """

    inhibits = True  #: so its projection feeds the port "inhibitory", unless it names another
    variables = dict.fromkeys(("pre_count", "post_count", "pre_mean", "post_mean", "pre_var", "post_var", "cross"), 0.0)

    def __init__(
        self,
        in_features: int,
        out_features: int,
        delays: Values = 0.0,
        weight: Values | None = 0.0,
        *,
        strength: float = 1.0,
        rate: float = 0.02,
        period: float = 25.0,
        memory: float = 32.0,
        **options: Any,
    ) -> None:
        if all(options.get(name) is None for name in ("wiring", "mask", "indices")) and in_features == out_features:
            options |= {"wiring": Probability(1.0, self_connections=False), "generator": options.get("generator") or 0}
        super().__init__(in_features, out_features, delays, weight, **options)
        self.strength = check.number(self, "strength", strength, 0)
        self.rate = check.number(self, "rate", rate, 0, 1)
        self.period: float = check.positive(self, "period", period)
        self.memory = check.number(self, "memory", memory, 2)

    def on_arrival(self, s: Any) -> None:
        s.pre_count = s.pre_count + 1

    def on_spike(self, s: Any) -> None:
        s.post_count = s.post_count + 1

    def on_period(self, s: Any) -> None:
        pre, post, share = s.pre_count - s.pre_mean, s.post_count - s.post_mean, 1 / self.memory
        s.pre_mean, s.post_mean = s.pre_mean + share * pre, s.post_mean + share * post
        s.pre_var = s.pre_var.lerp(pre * pre, share)
        s.post_var = s.post_var.lerp(post * post, share)
        s.cross = s.cross.lerp(pre * post, share)
        correlation = s.cross / (s.pre_var * s.post_var).clamp(min=1e-12).sqrt()
        s.weight = s.weight.lerp(self.strength * correlation, self.rate).clamp(min=0)
        s.pre_count = s.post_count = 0.0
