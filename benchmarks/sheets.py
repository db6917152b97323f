"""Windows between sheets, beside torch's own products: the table on sheets in docs/benchmarks.md."""

from __future__ import annotations

from collections.abc import Callable

import torch
from _measure import arguments, peak_gb, race, show

from cortorch.circuits import Network, Projection
from cortorch.models import Layer4Sheet
from cortorch.nn import LeakyRate, LinearSynapse
from cortorch.wiring import Sheet, Window

options = arguments(__doc__, steps=100)
device = torch.device(options.device)
BUILD = """
from cortorch.wiring import Sheet, Window
sheet = Sheet({side}, {side})
link = cortorch.circuits.Projection("a", "a", cortorch.nn.LinearSynapse(sheet, sheet, wiring=Window(11)))
cortorch.circuits.Network({{}}, {{"a": cortorch.nn.LeakyRate(sheet)}}, [link]).run(duration=0.2)
"""


def recurrent(sheet: Sheet, window: Window) -> tuple[Callable[[], object], LinearSynapse]:
    """A run of a sheet that sees itself, and its synapse."""
    synapse = LinearSynapse(sheet, sheet, weight=torch.distributions.Normal(0, 0.02), wiring=window)
    cells = LeakyRate(sheet, torch.tanh, bias=0.5)
    net = Network({}, {"a": cells}, [Projection("a", "a", synapse)], dt=1.0, device=device)
    return lambda: net.run(duration=options.steps, show_progress=False), synapse


def repeated(work: Callable[[], object]) -> Callable[[], object]:
    return lambda: [work() for _ in range(options.steps)]


torch.set_num_threads(1)
for side, radius in ((48, 11), (98, 22.5), (150, 5)):
    ours, synapse = recurrent(Sheet(side, side), Window(radius))
    size = round(len(synapse.weight) ** 0.5)
    matrix, vector = torch.randn(size, size, device=device), torch.randn(size, device=device)
    times = race({"ours": ours, "mv": repeated(lambda m=matrix, v=vector: torch.mv(m, v))}, 5)
    show(f"{side} x {side}, radius {radius}: a step of {size**2:,} weights", 1e6 * times["ours"] / options.steps, "µs")
    show("  over torch.mv", times["ours"] / times["mv"], "x")

for side, maps, radius in ((32, 32, 2), (64, 8, 3), (128, 1, 5)):
    ours, synapse = recurrent(Sheet(side, side, maps), Window(radius, square=True, shared=True))
    image, kernel = torch.randn(1, maps, side, side, device=device), synapse.fields()
    times = race({"ours": ours, "conv": repeated(lambda x=image, k=kernel, r=radius: torch.conv2d(x, k, padding=r))}, 5)
    show(f"{maps} maps of {side} x {side}, shared, radius {radius}: a step", 1e6 * times["ours"] / options.steps, "µs")
    show("  over conv2d", times["ours"] / times["conv"], "x")

(small, few), (large, many) = (recurrent(Sheet(side, side), Window(11)) for side in (150, 474))
times = race({"small": small, "large": large}, 1)
show("ten times the area", times["large"] / times["small"], "x")
torch.set_num_threads(2)
show("two threads, over one", times["small"] / race({"small": small}, 5)["small"], "x")
torch.set_num_threads(1)
peaks = [peak_gb(BUILD.format(side=side)) for side in (150, 474)]
show(
    "the peak memory, for each further weight", 1e9 * (peaks[1] - peaks[0]) / (len(many.weight) - len(few.weight)), "B"
)

sheets = {count: Layer4Sheet(count, device=device) for count in (7, 70)}
times = race(
    {str(n): lambda s=sheet: s(torch.rand(1000, s.in_features, device=device)) for n, sheet in sheets.items()}, 2
)
show("an update of a Layer4Sheet of 7", 1000 * times["7"], "ms")
show("  of 70, over that", times["70"] / times["7"], "x")
