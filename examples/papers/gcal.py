"""GCAL (Stevens, Law, Antolík and Bednar 2013) grows a map of orientations. `cortorch train maps` runs it too."""

import json
import math
import sys
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from cortorch import analysis, plot
from cortorch.circuits import Episode, Network, Projection
from cortorch.nn import Neuron, Synapse
from cortorch.wiring import Sheet, Window

RETINA, THALAMUS, V1 = Sheet(68, 68, spacing=1 / 24), Sheet(38, 38, 2, spacing=1 / 24), Sheet(48, 48, spacing=1 / 48)
PLACES = torch.view_as_complex(RETINA.positions)


class Cortex(Neuron):
    output = "rate"

    def __init__(self) -> None:
        super().__init__(V1, ports=("drive",), learned={"theta": 0.15, "average": 0.024})

    def step(self, s: Any, drive: Tensor, dt: float) -> Tensor:
        return (drive - s.theta).relu()

    def on_settled(self, s: Any) -> None:
        s.average = s.average + 0.009 * (s.output - s.average)
        s.theta = s.theta + 0.01 * (s.average - 0.024)


class Hebb(Synapse):
    def __init__(self, source: Sheet, radius: float, sigma: float, strength: float, rate: float) -> None:
        super().__init__(source, V1, wiring=Window(radius), plastic=rate > 0)
        self.strength, self.rate = strength, rate
        self.weight = gaussian(self.offsets(), sigma) * (torch.rand_like(self.weight) if rate else 1)
        self.normalize(1.0)

    def on_step(self, s: Any) -> Tensor:
        return s.weight * (self.strength * s.source.output)

    def on_settled(self, s: Any) -> None:
        grown = s.weight + self.rate * s.target.output * s.source.output
        s.weight = grown / s.sum_by_target(grown)


def gaussian(offsets: Tensor, sigma: float) -> Tensor:
    return torch.exp(-offsets.square().sum(1) / (2 * sigma**2))


def blurred(images: Tensor, side: int, sigma: float) -> Tensor:
    kernel = gaussian(Sheet(side, side, spacing=1 / 24).positions, sigma).view(1, 1, side, side)
    return conv2d(images.flatten(0, 1)[:, None], kernel / kernel.sum())[:, 0].unflatten(0, images.shape[:2])


def thalamus(images: Tensor) -> Tensor:
    """ON and OFF, each divided by its own activity around it."""
    images = images.view(-1, *RETINA.shape)
    contrast = 14 * (blurred(images, 19, 0.037) - blurred(images, 19, 0.148))
    both = torch.cat([contrast, -contrast], 1).relu()
    return (both[..., 6:-6, 6:-6] / (0.11 + 0.6 * blurred(both / 0.11, 13, 0.125))).flatten(1)


def blobs(count: int) -> Tensor:
    centres = torch.view_as_complex(1.5 * torch.rand(count, 2, 1, 2) - 0.75)
    place = (PLACES - centres) * torch.exp(-1j * math.pi * torch.rand(count, 2, 1))
    return torch.exp(-((place.real / 0.206) ** 2) / 2 - (place.imag / 0.0442) ** 2 / 2).amax(1)


def build() -> Network:
    links = [
        Projection("thalamus", "v1", Hebb(THALAMUS, 0.27, 0.27, 1.5, 0.1 / 132)),
        Projection("v1", "v1", Hebb(V1, 0.1, 0.025, 1.7, 0.0)),
        Projection("v1", "v1", Hebb(V1, 0.23, 0.075, -1.4, 0.3 / 377)),
    ]
    return Network({"thalamus": THALAMUS}, {"v1": Cortex()}, links, dt=1.0, episode=Episode(16, "in order"))


if __name__ == "__main__":
    torch.manual_seed(0)
    net, images = build(), int(sys.argv[1]) if sys.argv[1:] else 4000
    rates = torch.cat([net(thalamus(blobs(100))).mean(1) for _ in range(images // 100)])
    angles = 22.5 * torch.arange(8.0)
    across = (PLACES * torch.exp(-1j * angles.deg2rad())[:, None, None]).imag
    gratings = 0.5 + 0.5 * torch.sin(2 * math.pi * (2.4 * across + torch.arange(8)[:, None] / 8))
    drive = thalamus(gratings) @ net.projections[0].synapse.dense().nan_to_num().T
    preference, selectivity = analysis.orientation_map(drive.view(8, 8, 48, 48).amax(1), angles)
    pinwheels = analysis.pinwheels(preference)
    plot.orientation_map(preference, selectivity, pinwheels).savefig("gcal.png")
    measures = {
        "selectivity": selectivity.mean().item(),
        "neighbour_step": analysis.neighbour_step(preference),
        "pinwheels": len(pinwheels.signs),
        "mean_rate": rates[-1000:].mean().item(),
        "mean_theta": net.populations["v1"].theta.mean().item(),
    }
    print(json.dumps(measures))
