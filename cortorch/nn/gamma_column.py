from __future__ import annotations

from typing import Any, Literal, get_args

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.columns import column_step, gamma_rhythms
from cortorch.nn._part import Part, require_forward
from cortorch.nn._settings import POSITIVE, Number, Rules
from cortorch.nn.base import adopt
from cortorch.nn.homeostatic_threshold import HomeostaticThreshold
from cortorch.nn.neuron import Neuron

Integrator = Literal["fast", "literal", "coarse"]


class GammaColumn(Neuron):
    r"""Units that compete under a rising inhibitory rhythm until one is left.

    .. math::
        \tau \dot p = \alpha\omega(1 + I_\text{mod})\,p^2(1 - p) - \beta p^3 - \lambda\omega\nu(\max p - p)\,p
        + I_\text{drive}\,p^2 + \theta p + \omega\epsilon + \sigma\eta p

    Jitsev and von der Malsburg (2009), eq. 4. Several units can be active while :math:`\nu < \alpha/\lambda`;
    above that, only one. One call is one step. :class:`~cortorch.circuits.ColumnNetwork` runs whole cycles.

    It is a rate :class:`Neuron` with the variable `p`, and the ports "driving", "modulating" and "inhibitory", which is
    taken from the drive. To change its equation, override ``step``.

    Args:
        threshold: holds :math:`\theta`. The default aims each unit at a mean activity of ``1 / size``.
        tau: the time constant, in ms.
        alpha: self-excitation.
        beta: self-inhibition.
        competition: :math:`\lambda`, lateral inhibition.
        background: :math:`\epsilon`, the unspecific drive. The default is the paper's ``1 / (5 * size)`` up
            to 20 units, and falls as ``size ** -2`` beyond, without which large columns pick no winner.
        noise: :math:`\sigma`.
        period, integrator: of its cycles in a Network. A ColumnNetwork replaces them with its own.

    Shape:
        - p, drive, modulation, eta, output: (..., size)

    >>> column, p = GammaColumn(3, background=0), torch.tensor([0.3, 0.31, 0.3])
    >>> for _ in range(200):
    ...     p = column(p, omega=1.0, nu=0.9)
    >>> p.round(decimals=2)
    tensor([0.0000, 0.5000, 0.0000])
    """

    output = "rate"
    variables, ports, learned = ("p",), ("driving", "modulating", "inhibitory"), ("theta",)
    initial_p, dt, period = 0.0, 0.2, 25.0
    integrator: Integrator = "fast"
    _registers_tensors = False
    _SETTINGS: Rules = {
        "tau": POSITIVE,
        "alpha": Number(0),
        "beta": POSITIVE,
        "competition": Number(0),
        "background": Number(0),
        "noise": Number(0),
    }

    def __init__(
        self,
        size: int,
        *,
        threshold: HomeostaticThreshold | None = None,
        tau: float = 0.02,
        alpha: float = 1.0,
        beta: float = 1.0,
        competition: float = 2.0,
        background: float | None = None,
        noise: float = 0.001,
        device: Device = None,
        dtype: torch.dtype | None = None,
        period: float = 25.0,
        integrator: Integrator = "fast",
    ) -> None:
        Part.__init__(self)  # its variables and ports are the class's
        self.size = check.count(self, "size", size)
        self.threshold = threshold or HomeostaticThreshold(size, device=device, dtype=dtype)
        adopt(self.threshold)
        check.shape(self, "threshold.theta", self.threshold.theta, (size,))
        self.tau = tau
        self.alpha = alpha
        self.beta = beta
        self.competition = competition
        if background is None:
            background = min(1 / (5 * size), 0.01 * (20 / size) ** 2)
        self.background = background
        self.noise = noise
        self.period = check.positive(self, "period", period)
        self.integrator = integrator

    def step(self, s: Any, driving: Tensor, modulating: Tensor, inhibitory: Tensor, dt: float) -> Tensor:
        omega, nu = gamma_rhythms(s.time, self.period)
        inputs = (driving - inhibitory, modulating, s.theta, s.rough_normal())
        s.p = self._advanced(s.p, *inputs, omega, nu, dt, self.integrator)
        return s.p

    def on_settled(self, s: Any) -> None:
        mean = s.batch_mean(s.step_sum(lambda step: step.p)) * (s.dt / s.time)
        s.theta = self.threshold.adapted(s.theta, mean, s.time)

    def _advanced(
        self,
        p: Tensor,
        drive: Tensor,
        modulation: Tensor,
        theta: Tensor,
        eta: Tensor,
        omega: Any,
        nu: Any,
        dt: float,
        integrator: str,
    ) -> Tensor:
        constants = (dt / self.tau, self.alpha, self.beta, self.competition, self.background)
        literal = check.choice(self, "integrator", integrator, get_args(Integrator)) == "literal"
        return column_step(p, drive, modulation, theta, self.noise * eta, omega, nu, *constants, literal)

    def _held_variables(self) -> tuple[str, ...]:
        return super()._held_variables() + (() if self.threshold.learning else ("theta",))

    def _inner_with(self, name: str) -> torch.nn.Module | None:
        return vars(self).get("_modules", {}).get("threshold") if name == "theta" else None

    def forward(  # type: ignore[override]
        self,
        p: Tensor,
        drive: Tensor | None = None,
        modulation: Tensor | None = None,
        eta: Tensor | None = None,
        *,
        omega: float,
        nu: float,
        dt: float = 0.02,
        integrator: Integrator = "literal",
    ) -> Tensor:
        """The activities `dt` ms later. `eta` is noise of variance 1, and an input left out is 0.

        "literal" takes the paper's Euler step, which needs ``dt <= tau``; "fast" and "coarse" are
        one semi-implicit step, which allows 25 times that.
        """
        require_forward(self)
        theta = self.threshold()
        p = check.activity(self, "p", p, ("...", self.size), theta, 0)
        drive, modulation, eta = (
            torch.zeros_like(p) if value is None else check.activity(self, name, value, ("...", self.size), theta)
            for name, value in (("drive", drive), ("modulation", modulation), ("eta", eta))
        )
        return self._advanced(p, drive, modulation, theta, eta, omega, nu, check.positive(self, "dt", dt), integrator)

    def extra_repr(self) -> str:
        return f"{self.size}, background={self.background:.3g}, noise={self.noise:g}"
