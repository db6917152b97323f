"""A three-layer column memory: four strokes make two halves, and two halves make one of 12 patterns."""

import torch

import cortorch
from cortorch.circuits import ColumnNetwork, Projection

strokes = [f"stroke{i}" for i in range(4)]
network = ColumnNetwork(
    inputs={f"patch{i}": 16 for i in range(4)},
    columns={**dict.fromkeys(strokes, 6), "left": 12, "right": 12, "whole": 12},
    projections=[
        *(Projection(f"patch{i}", stroke) for i, stroke in enumerate(strokes)),
        Projection(strokes[:2], "left"),
        Projection(strokes[2:], "right"),
        Projection(["left", "right"], "whole"),
        *(Projection("whole", half, role="modulating") for half in ("left", "right")),
        *(Projection("left" if i < 2 else "right", stroke, role="modulating") for i, stroke in enumerate(strokes)),
    ],
    backend="numba",  # a named back end never falls back: this wiring runs in the fused kernel
    generator=0,
)

torch.manual_seed(0)
shapes = torch.nn.functional.normalize(torch.rand(4, 6, 16) ** 4, dim=2)  # six shapes for each patch
number = torch.arange(12)
recipes = [number % 6, number // 2, (number + number // 6) % 6, (number + 3 * (number // 6)) % 6]


def show(patterns: torch.Tensor) -> dict[str, torch.Tensor]:
    noise = 0.1 * torch.rand(4, len(patterns), 16)
    return {f"patch{i}": shapes[i, recipes[i][patterns]] + noise[i] for i in range(4)}


network(show(torch.randint(12, (30_000,))))  # one cycle and one update for each row

patterns = number.repeat(50)
winners = network.eval()(show(patterns))["whole"].argmax(1)
counts = torch.bincount(12 * winners + patterns, minlength=144).view(12, 12)
accuracy = float(counts.amax(1).sum() / counts.sum())
print(f"the top column tells the patterns apart in {accuracy:.1%} of noisy cycles")
cortorch.plot.matrices({"": counts}, "Winners of the top column", "pattern", "unit", "cycles").savefig(
    "column_memory.png"
)
