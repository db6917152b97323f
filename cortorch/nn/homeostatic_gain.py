from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.random import Device
from cortorch.nn._settings import POSITIVE, Number, Rules
from cortorch.nn._statistics import BatchStatistics
from cortorch.nn.base import PlasticModule

_MAX_RATIO = 10.0
_MAX_GAIN = 1e4


class HomeostaticGain(PlasticModule):
    r"""A gain on each neuron's input that drifts until its mean output meets a target.

    .. math:: g \leftarrow (1 - \eta)\,g + \eta\,g\,F_\text{aim} / \langle F \rangle

    Gong (2008), chapter 2. So that a silent neuron stays finite, the ratio is at most 10 and the gain
    stays between 1/10,000 and 10,000.

    Args:
        target: :math:`F_\text{aim}`.
        rate: :math:`\eta`.
        min_samples: one update takes the mean over at least this many samples. Smaller batches are
            pooled until there are enough.

    Shape:
        - input, output: (..., size)
    """

    gain: Tensor
    _SETTINGS: Rules = {"target": POSITIVE, "rate": Number(0, 1)}

    def __init__(
        self,
        size: int,
        *,
        target: float = 0.075,
        rate: float = 0.1,
        min_samples: int = 32,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size)
        check.fits(self, f"{size:,} gains", 48 * size)
        self.target = target
        self.rate = rate
        self.register_buffer("gain", torch.ones(size, device=device, dtype=dtype))
        self.statistics = BatchStatistics(0, size, min_samples, device, dtype)

    def reset_parameters(self) -> None:
        """Set every gain to 1."""
        self.gain.fill_(1)
        self.statistics.reset()

    def forward(self, drive: Tensor) -> Tensor:
        drive = check.activity(self, "input", drive, ("...", self.size), self.gain)
        return drive * self.gain.clone()  # a copy, so learning may change the gain before a backward pass

    def learn(self, post: Tensor) -> None:
        """Update from the neurons' outputs `post` (batch, size), averaged over the batch."""
        post = check.activity(self, "post", post, ("batch", self.size), self.gain, 0)
        ready, seen = self.statistics(post[:, :0], post)
        ratio = self.target / seen.post_mean.clamp(min=self.target / _MAX_RATIO)
        new = (self.gain * (1 - self.rate + self.rate * ratio)).clamp(1 / _MAX_GAIN, _MAX_GAIN)
        self.gain.copy_(torch.where(ready, new, self.gain))

    def extra_repr(self) -> str:
        return f"{self.size}, target={self.target:g}, rate={self.rate:g}"
