"""The rate circuits' homeostasis and gamma rhythm, around any neuron. Wrappers can be nested."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.time import to_steps
from cortorch.nn._settings import POSITIVE, Rules, Setting
from cortorch.nn.homeostatic_threshold import HomeostaticThreshold
from cortorch.nn.neuron import Neuron, is_rate


class _Wrapper(Neuron):
    """It has the variables and the ports of the `neuron` inside, and takes that one's step within its own."""

    neuron: Neuron

    def __init__(self, neuron: Neuron) -> None:
        if not isinstance(neuron, Neuron):
            raise check.fail(self, f"it goes around a Neuron, such as LIF(100), got {type(neuron).__name__}.")
        super().__init__(neuron.size, dt=neuron.dt)
        self.neuron = neuron
        self.seed = neuron.seed
        self.variables, self.ports, self.learned = neuron.variables, neuron.ports, neuron.learned

    def __getattr__(self, name: str) -> Any:
        if name in self.learned and name in self.neuron.learned:
            return getattr(self.neuron, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.learned:
            getattr(self, name).copy_(torch.as_tensor(value))
            return
        super().__setattr__(name, value)
        if name == "dt" and "neuron" in self._modules:
            self.neuron.dt = value

    def set_initial(self, **values: Setting) -> Self:
        inner = self.neuron.variables if "neuron" in self._modules else ()
        if theirs := {name: value for name, value in values.items() if name in inner}:
            self.neuron.set_initial(**theirs)
        return super().set_initial(**{name: value for name, value in values.items() if name not in inner})

    def _start(self, like: Tensor) -> dict[str, Tensor]:
        inner = self.neuron._start(like)
        own = (name for name in self.variables if name not in inner)
        return inner | {name: torch.zeros_like(like) + getattr(self, f"initial_{name}") for name in own}

    def _held_variables(self) -> tuple[str, ...]:
        return self.neuron._held_variables() if self.learning else self.learned

    def on_settled(self, s: Any) -> None:
        self.neuron.on_settled(s)

    def _gives_rates(self) -> bool:
        return self.neuron._gives_rates()

    def _has_on_settled(self) -> bool:
        return self.neuron._has_on_settled() or type(self).on_settled is not _Wrapper.on_settled

    def _inner_step(self, s: Any, inputs: dict[str, Tensor]) -> Tensor:
        fired = self.neuron._call_step(s, inputs)
        return s._number("the result", 0.0 if fired is None else fired)


class Homeostatic(_Wrapper):
    r"""Neurons under a :class:`HomeostaticThreshold`: each one's excitability drifts until it meets a rate.

    .. math:: \dot\theta = \eta\,(r_\text{aim} - r)

    :math:`\theta` is added at the neuron's port "current". For a :class:`LIF` that is in mV, and acts as a threshold
    that is lower by so much. The threshold's `target` is :math:`r_\text{aim}` in Hz, and its `rate` is :math:`\eta`
    per Hz and ms. So each spike takes 1000 :math:`\eta` from :math:`\theta`. For a rate neuron, :math:`r` is
    its output, and :math:`\theta` goes to its first port if it has no "current".

    >>> from cortorch.nn import LIF
    >>> cells = Homeostatic(LIF(3), HomeostaticThreshold(3, target=10.0, rate=1e-3))
    >>> _ = cells(torch.zeros(3))
    >>> cells.threshold.theta
    tensor([0.0010, 0.0010, 0.0010])
    """

    threshold: HomeostaticThreshold

    def __init__(
        self,
        neuron: Neuron,
        threshold: HomeostaticThreshold,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(neuron)
        if not isinstance(threshold, HomeostaticThreshold) or threshold.size != self.size:
            raise check.fail(self, f"threshold must be a HomeostaticThreshold of size {self.size}, got {threshold}.")
        if not ("current" in self.ports or (is_rate(neuron) and self.ports)) or "theta" in (
            *self.variables,
            *self.learned,
        ):
            raise check.fail(self, f"{type(neuron).__name__} needs a port 'current' for it, and no variable 'theta'.")
        self.threshold = threshold
        self.learned += ("theta",)
        self.to(device=device, dtype=dtype)

    @property
    def theta(self) -> Tensor:
        return self.threshold.theta

    def _held_variables(self) -> tuple[str, ...]:
        return super()._held_variables() + (() if self.threshold.learning else ("theta",))

    def step(self, s: Any, *arguments: Any) -> Tensor:
        *arrived, dt = arguments
        inputs = dict(zip(self.ports, arrived, strict=True))
        port = "current" if "current" in inputs else self.ports[0]
        output = self._inner_step(s, inputs | {port: inputs[port] + s.theta})
        s.theta = self.threshold.adapted(s.theta, output.detach() * (1 if is_rate(self) else 1000 / dt), dt)
        return output


class GammaWinner(_Wrapper):
    """Spiking neurons under a gamma rhythm that leaves exactly one winner in each cycle.

    The first neuron to fire wins. Its inhibition then holds all of them at their starting values until the next cycle
    begins. If several reach threshold in one step, the one whose variable `by` was highest wins. If none has by a
    cycle's last step, the highest fires then. An exact tie goes to the lowest number.

    Around it, :class:`Homeostatic` with a target of ``1000 / (period * size)`` Hz gives each neuron its turn.

    Args:
        period: the length of a cycle, in ms.
        by: the default is the neuron's first variable, such as `v`.

    >>> from cortorch.nn import LIF
    >>> GammaWinner(LIF(3, input="delta").set_initial(v=torch.tensor([-65.0, -60, -62])))(torch.full((3,), 30.0))[0]
    tensor([0., 1., 0.])
    """

    _SETTINGS: Rules = {"period": POSITIVE}

    def __init__(
        self,
        neuron: Neuron,
        period: float = 25.0,
        *,
        by: str | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(neuron)
        if is_rate(neuron):
            raise check.fail(self, "it goes around a spiking neuron. With rates, GammaColumn has one winner a cycle.")
        if not neuron.variables:
            raise check.fail(self, f"{type(neuron).__name__} has no variable by which to choose among its neurons.")
        self.by = check.choice(self, "variable", by or neuron.variables[0], neuron.variables)
        self.period = period
        self.declare({"phase": 0.0, "decided": 0.0})
        self.to(device=device, dtype=dtype)

    def step(self, s: Any, *arguments: Any) -> Tensor:
        *arrived, dt = arguments
        lead = getattr(s, self.by).detach().clone()
        fired = self._inner_step(s, dict(zip(self.ports, arrived, strict=True)))

        last = s.phase >= to_steps(self.period, dt) - 1
        able = ((fired > 0) | last) & (s.decided == 0)
        able = able & (lead == torch.where(able, lead, -math.inf).amax(-1, keepdim=True))
        number = torch.arange(self.size, dtype=lead.dtype, device=lead.device)
        first = torch.where(able, number, math.inf).amin(-1, keepdim=True)
        winner = able & (number == first)

        decided = (s.decided != 0) | (first < math.inf)
        for name, start in self.neuron._start(torch.zeros_like(number)).items():
            setattr(s, name, torch.where(decided, start, getattr(s, name)))
        s.decided = decided & ~last
        s.phase = torch.where(last, 0.0, s.phase + 1)
        return torch.where(fired > 0, fired, 1.0) * winner
