from __future__ import annotations

from typing import Literal, get_args

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.functional.columns import column_step
from cortorch.nn._settings import POSITIVE, Number, Rules
from cortorch.nn.base import BaseModule, adopt
from cortorch.nn.homeostatic_threshold import HomeostaticThreshold

Integrator = Literal["fast", "literal", "coarse"]


class GammaColumn(BaseModule):
    r"""Units that compete under a rising inhibitory rhythm until one is left.

    .. math::
        \tau \dot p = \alpha\omega(1 + I_\text{mod})\,p^2(1 - p) - \beta p^3 - \lambda\omega\nu(\max p - p)\,p
        + I_\text{drive}\,p^2 + \theta p + \omega\epsilon + \sigma\eta p

    Jitsev and von der Malsburg (2009), eq. 4. Several units can be active while :math:`\nu < \alpha/\lambda`;
    above that, only one. One call is one step. :class:`~cortorch.circuits.ColumnNetwork` runs whole cycles.

    Args:
        threshold: holds :math:`\theta`. The default aims each unit at a mean activity of ``1 / size``.
        tau: the time constant, in ms.
        alpha: self-excitation.
        beta: self-inhibition.
        competition: :math:`\lambda`, lateral inhibition.
        background: :math:`\epsilon`, the unspecific drive. The default is the paper's ``1 / (5 * size)`` up
            to 20 units, and falls as ``size ** -2`` beyond, without which large columns pick no winner.
        noise: :math:`\sigma`.

    Shape:
        - p, drive, modulation, eta, output: (..., size)

    >>> column, p = GammaColumn(3, background=0), torch.tensor([0.3, 0.31, 0.3])
    >>> for _ in range(200):
    ...     p = column(p, omega=1.0, nu=0.9)
    >>> p.round(decimals=2)
    tensor([0.0000, 0.5000, 0.0000])
    """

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
    ) -> None:
        super().__init__()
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

    def forward(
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
        theta = self.threshold()
        p = check.activity(self, "p", p, ("...", self.size), theta, 0)
        drive, modulation, eta = (
            torch.zeros_like(p) if value is None else check.activity(self, name, value, ("...", self.size), theta)
            for name, value in (("drive", drive), ("modulation", modulation), ("eta", eta))
        )
        constants = (self.alpha, self.beta, self.competition, self.background)
        h = check.positive(self, "dt", dt) / self.tau
        literal = check.choice(self, "integrator", integrator, get_args(Integrator)) == "literal"
        return column_step(p, drive, modulation, theta, self.noise * eta, omega, nu, h, *constants, literal)

    def extra_repr(self) -> str:
        return f"{self.size}, background={self.background:.3g}, noise={self.noise:g}"
