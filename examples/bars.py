"""Földiák's bars: from pictures of overlapping bars, 16 units each learn one bar.

Hebbian afferents find what recurs, anti-Hebbian inhibition keeps two units off one bar, and
homeostatic thresholds keep every unit in play.
"""

import torch
from torch import Tensor

import cortorch
from cortorch.nn import AntiHebbianInhibition, HebbianSynapse, HomeostaticThreshold, PlasticModule


class Foldiak(PlasticModule):
    def __init__(self, inputs: int, units: int) -> None:
        super().__init__()
        self.afferent = HebbianSynapse(inputs, units, rate=0.05, strength=10)
        self.inhibition = AntiHebbianInhibition(units, strength=15, rate=0.1)
        self.threshold = HomeostaticThreshold(units, target=1 / 8, rate=2.0)

    def forward(self, x: Tensor) -> Tensor:
        drive = self.threshold(self.afferent(x))
        y = torch.zeros_like(drive)
        for _ in range(25):
            y = y.lerp(torch.sigmoid(2 * (drive - self.inhibition(y))), 0.2)
        self.afferent.learn(x, y)
        self.inhibition.learn(y, y)
        self.threshold.learn(y)
        return y


torch.manual_seed(0)
lines = torch.eye(8)
bars = torch.cat([lines.repeat_interleave(8, 1), lines.repeat(1, 8)])  # (16, 64)
model = Foldiak(64, 16)
for _ in range(600):
    present = (torch.rand(400, 16) < 1 / 8).float()
    model((present @ bars).clamp(max=1))

found = int((torch.cosine_similarity(bars[:, None], model.afferent.weight, dim=2).amax(1) > 0.9).sum())
print(f"{found} of 16 bars found")
cortorch.plot.receptive_fields(model.afferent.weight.view(16, 1, 8, 8), "Learned bars").savefig("bars.png")
