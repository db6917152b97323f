"""The textbook's spiking synapses. Each is written as a user's would be."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.functional.keys import STAMPS, Key
from cortorch.nn._generate import Values
from cortorch.nn._settings import POSITIVE, Number, Rules, require_order
from cortorch.nn.synapse import Synapse, has_a_rule
from cortorch.nn.traces import Since, Trace
from cortorch.wiring import OtherNeurons


class StaticSynapse(Synapse):
    """Synapses that deliver a fixed weight, of either sign. The arguments are those of :class:`Synapse`.

    >>> StaticSynapse(2, 1, weight=torch.tensor([[0.5, -2.0]]))(torch.tensor([[1, 1]]))
    tensor([[-1.5000]])
    """

    def __init__(
        self, in_features: int, out_features: int, delays: Values = 0.0, weight: Values | None = None, **options: Any
    ) -> None:
        super().__init__(in_features, out_features, delays, weight, **{"plastic": has_a_rule(self), **options})


class TripletSynapse(Synapse):
    r"""The all-to-all triplet rule of Pfister and Gerstner (2006). The defaults are their full fit to visual cortex.

    .. math::
        \text{arrival: } \Delta w = -o_1 (A_2^- + A_3^- r_2) \qquad \text{spike: } \Delta w = r_1 (A_2^+ + A_3^+ o_2)

    :math:`r_1` and :math:`r_2` are traces of the arrivals, with `tau_plus` and `tau_x`. :math:`o_1` and :math:`o_2`
    are traces of the target's spikes, with `tau_minus` and `tau_y`. The other arguments are those of :class:`Synapse`.
    """

    _SETTINGS: Rules = {
        "a2_plus": Number(0),
        "a3_plus": Number(0),
        "a2_minus": Number(0),
        "a3_minus": Number(0),
        "tau_plus": POSITIVE,
        "tau_x": POSITIVE,
        "tau_minus": POSITIVE,
        "tau_y": POSITIVE,
        "w_min": Number(also=(-math.inf, None)),
        "w_max": Number(also=(math.inf, None)),
    }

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
        self.a2_plus = a2_plus
        self.a3_plus = a3_plus
        self.a2_minus = a2_minus
        self.a3_minus = a3_minus
        self.tau_plus = tau_plus
        self.tau_x = tau_x
        self.tau_minus = tau_minus
        self.tau_y = tau_y
        self.w_min = -math.inf if w_min is None else w_min
        self.w_max = math.inf if w_max is None else w_max
        self._check_together()

    def _check_together(self) -> None:
        require_order(self, "w_min", "w_max")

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

    _SETTINGS: Rules = {
        "rate": Number(),
        "baseline": Number(),
        "a_plus": Number(0),
        "a_minus": Number(0),
        "tau_plus": POSITIVE,
        "tau_minus": POSITIVE,
        "tau_eligibility": POSITIVE,
        "period": POSITIVE,
        "w_min": Number(),
        "w_max": Number(),
    }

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
        self.rate = rate
        self.baseline = baseline
        self.a_plus = a_plus
        self.a_minus = a_minus
        self.tau_plus = tau_plus
        self.tau_minus = tau_minus
        self.tau_eligibility = tau_eligibility
        self.period: float = period
        self.w_min = w_min
        self.w_max = w_max
        self._check_together()

    def _check_together(self) -> None:
        require_order(self, "w_min", "w_max")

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
    _SETTINGS: Rules = {
        "release": Number(0, 1),
        "tau_recovery": POSITIVE,
        "tau_facilitation": Number(0),
        "tau_active": Number(0),
    }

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
        super().__init__(in_features, out_features, delays, weight, **{"plastic": has_a_rule(self), **options})
        self.release = release
        self.tau_recovery = tau_recovery
        self.tau_facilitation = tau_facilitation
        self.tau_active = tau_active
        self._check_together()

    def _check_together(self) -> None:
        if not self.tau_active < self.tau_recovery:
            limit = f"tau_recovery = {self.tau_recovery:g}"
            raise check.fail(self, f"tau_active must be below {limit}, got {self.tau_active:g}.")

    def set_state(self, **values: Tensor | float) -> None:
        """The values hold now, and decay from here. `get_state` gives those just after each synapse's last arrival."""
        before = self.get_state()
        super().set_state(**values)
        after, fast = self.get_state(), self._fast_state
        moved = torch.stack([after[name] != before[name][: len(after[name])] for name in after]).any(0)
        stamps, now = fast.arrays[STAMPS["arrival"]], fast.clock - fast.origin
        decayed = self._decayed(SimpleNamespace(**before, elapsed=(now - stamps).to(self.weight) * self.dt))
        for name in decayed.keys() - values.keys():
            fast.arrays[Key("synapse", name)][:] = torch.where(moved, decayed[name], after[name])
        stamps.masked_fill_(moved, now)

    def _decayed(self, s: Any) -> dict[str, Tensor]:
        """The variables now, from those of the last arrival."""

        def kept(tau: float) -> Tensor:
            return torch.exp(s.elapsed * (-1 / max(tau, 1e-12)))

        still_active, still_inactive = kept(self.tau_active), kept(self.tau_recovery)
        passed_on = self.tau_recovery / (self.tau_recovery - self.tau_active) * (still_inactive - still_active)
        inactive = s.inactive * still_inactive + s.active * passed_on
        return {"inactive": inactive, "active": s.active * still_active, "use": s.use * kept(self.tau_facilitation)}

    def on_arrival(self, s: Any) -> Tensor:
        s.inactive, active, use = self._decayed(s).values()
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
    _SETTINGS: Rules = {"strength": Number(0), "rate": Number(0, 1), "period": POSITIVE, "memory": Number(2)}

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
            options |= {"wiring": OtherNeurons(1.0, self_connections=False), "generator": options.get("generator") or 0}
        super().__init__(in_features, out_features, delays, weight, **options)
        self.strength = strength
        self.rate = rate
        self.period: float = period
        self.memory = memory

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
