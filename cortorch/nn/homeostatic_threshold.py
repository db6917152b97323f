from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.nn._finite import accept, count_skips
from cortorch.nn._settings import Number, Rules
from cortorch.nn.base import PlasticModule


class HomeostaticThreshold(PlasticModule):
    r"""Excitability that drifts until each unit is as active as its target.

    .. math:: \dot\theta = \eta\,(p_\text{aim} - \langle p \rangle)

    Jitsev and von der Malsburg (2009), eq. 8. A higher :math:`\theta` makes a unit *easier* to excite.

    Args:
        target: :math:`p_\text{aim}`. The default is ``1 / size``.
        rate: :math:`\eta`, per ms.

    Shape:
        - input, output: (..., size). The output is the input plus :math:`\theta`, or with no input
          :math:`\theta` itself.
    """

    theta: Tensor
    _SETTINGS: Rules = {"rate": Number(0), "target": Number(0)}

    def __init__(
        self,
        size: int,
        *,
        target: float | None = None,
        rate: float = 1e-4,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size)
        check.fits(self, f"{size:,} thresholds", 16 * size)
        self.target = 1 / size if target is None else target
        self.rate = rate
        self.register_buffer("theta", torch.zeros(size, device=device, dtype=dtype))
        count_skips(self, device)

    def reset_parameters(self) -> None:
        """Set every threshold to 0."""
        self.theta.zero_()

    def forward(self, drive: Tensor | None = None) -> Tensor:
        if drive is None:
            return self.theta.clone()
        return check.activity(self, "input", drive, ("...", self.size), self.theta) + self.theta

    def adapted(self, theta: Tensor, activity: Tensor, duration: Tensor | float) -> Tensor:
        """The thresholds after `duration` ms of this mean `activity`. A subclass may change this equation."""
        return theta + self.rate * duration * (self.target - activity)

    def learn(self, post: Tensor, duration: float = 1.0) -> None:
        """Move the thresholds by one window of `duration` ms with mean activity `post`, averaged over the batch."""
        post = check.activity(self, "post", post, ("batch", self.size), self.theta)
        check.number(self, "duration", duration, 0)
        if len(post):
            theta = self.adapted(self.theta, post.mean(0), duration)
            self.theta.copy_(torch.where(accept(self, theta), theta, self.theta))

    def extra_repr(self) -> str:
        return f"{self.size}, target={self.target:.3g}, rate={self.rate:g}"
