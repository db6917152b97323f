"""A sheet of spiking neurons whose delays grow with distance. A touch in the middle starts a wave."""

import torch

import cortorch
from cortorch.circuits import Projection, SpikingNetwork
from cortorch.functional import Spikes
from cortorch.nn import ConductanceLIF, DelaySTDPSynapse

SIDE, SPACING, SPEED = 41, 0.05, 0.1  # neurons, mm between them, and the axons' mm per ms
size = SIDE**2
places = SPACING * torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE)).float()
distance = torch.cdist(places, places)
radius = distance[size // 2]

lateral = DelaySTDPSynapse(size, size, distance / SPEED, 0.12, mask=(distance > 0.01) & (distance < 0.21), w_max=0.2)
touch = DelaySTDPSynapse(1, size, weight=3.0, mask=radius[:, None] < 0.16, plastic=False)
sheet = SpikingNetwork(
    inputs={"touch": 1},
    populations={"sheet": ConductanceLIF(size, refractory=10)},
    projections=[Projection("touch", "sheet", touch), Projection("sheet", "sheet", lateral)],
    backend="numba",  # a named back end never falls back: this wiring runs in the fused kernel
)

touches = Spikes(time=50.0 * torch.arange(40), unit=torch.zeros(40))
spikes = sheet.run(touches, duration=2000).spikes["sheet"]
first = torch.full((size,), torch.nan).scatter_reduce(0, spikes.unit, spikes.time.float(), "amin", include_self=False)

outward = radius[lateral.post] > radius[lateral.pre]
out, back = (float(lateral.weight[which].mean()) for which in (outward, ~outward))
reached = float(first.isfinite().float().mean())
print(
    f"the wave reaches {reached:.0%} of the sheet; STDP took outward weights from 0.12 to {out:.2f}, and the rest "
    f"to {back:.2f}"
)
figure = cortorch.plot.matrices(
    {"": first.view(SIDE, SIDE)}, "First spike", "x (mm)", "y (mm)", "ms", extent=(0, 2, 0, 2)
)
figure.savefig("spiking_sheet.png")
