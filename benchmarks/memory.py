"""A learning cycle of the paper's visual memory, beside eager PyTorch with the same integrator.

It also counts how often the two integrators pick the same identity, on the faces in --data or on generated ones.
"""

from __future__ import annotations

import copy

import torch
from _measure import arguments, peak_gb, race, show
from torch import Tensor

from cortorch.circuits import ColumnNetwork
from cortorch.experiments.memory.config import MemoryConfig
from cortorch.experiments.memory.reproduce import PAPER
from cortorch.experiments.memory.train import MemoryExperiment
from cortorch.functional import bidirectional_gate, column_step, gamma_rhythms
from cortorch.models import VisualMemory

options = arguments(__doc__, data="")
torch.set_num_threads(1)
faces = torch.nn.functional.normalize(torch.rand(40, 6, 40, device=options.device) ** 4, dim=2)
model = VisualMemory(device=options.device)
model(faces[torch.randint(40, (6000,))])  # part way through learning
weights = {kind: weight.clone() for kind, weight in model.weights().items()}
others = torch.tensor([[j for j in range(6) if j != i] for i in range(6)], device=options.device)
thetas = [torch.zeros(shape, device=options.device) for shape in ((6, 20), (1, 40))]


def batched_cycle(jets: Tensor) -> None:
    """The best that eager PyTorch does: all part columns in one tensor, and one weight update a cycle."""
    ps, course = [torch.zeros_like(theta) for theta in thetas], []

    def through(kind: str, pre: Tensor) -> Tensor:
        return (weights[kind] @ (pre - pre.mean(-1, keepdim=True))[..., None])[..., 0]

    bottom_up = through("bottom_up", jets)
    for step in range(125):
        modulation = through("lateral", ps[0][others].flatten(1)) + through("top_down", ps[1])
        inputs = ((bottom_up, modulation, 0.01), (through("identity", ps[0].view(1, -1)), 0.0, 0.003))
        ps = [
            column_step(
                p, drive, gain, theta, 1e-3 * torch.randn_like(p), *gamma_rhythms(step, 125), 10, 1, 1, 2, rest, False
            )
            for p, theta, (drive, gain, rest) in zip(ps, thetas, inputs, strict=True)
        ]
        course.append(ps)
    parts, identity = (torch.stack(record, 1) for record in zip(*course, strict=True))
    gates = [bidirectional_gate(p, 0.05, 1.0).mT for p in (parts, identity)]
    pre = {
        "bottom_up": jets[:, None].expand(-1, 125, -1),
        "lateral": parts[others].transpose(1, 2).flatten(2),
        "top_down": identity,
    }
    for kind, activity in (pre | {"identity": parts.transpose(0, 1).reshape(1, 125, -1)}).items():
        weights[kind].add_(gates[kind == "identity"] @ activity, alpha=1e-4).clamp_(min=0)


defined, literal, shown = copy.deepcopy(model), copy.deepcopy(model), faces[torch.randint(40, (500,))]
defined.backend, literal.integrator = "torch", "literal"
team = [copy.deepcopy(model) for _ in range(2 if options.device == "cpu" else 128)]
times = race(
    {
        "kernel": lambda: model(shown),
        "eager PyTorch (the torch back end)": lambda: defined(shown[:1]),
        "eager PyTorch, batched by hand": lambda: batched_cycle(shown[0]),
        "the kernel with the literal integrator": lambda: literal(shown[:50]),
    },
    7,
)
ours = times.pop("kernel") / len(shown)
show("one learning cycle, one thread", 1000 * ours, "ms")
for name, time in times.items():
    show(f"  {name}, over that", time / (50 if "literal" in name else 1) / ours, "x")
torch.set_num_threads(2)
together = race({"": lambda: ColumnNetwork.run_together(team, [shown] * len(team))}, 3)[""]
show(
    f"{len(team)} networks side by side, cycles a second over one alone", ours * len(shown) * len(team) / together, "x"
)
if options.device == "cpu":
    code = "m = cortorch.models.VisualMemory(); x = torch.rand(1000, 6, 40) / 4\nfor _ in range({}): m(x)"
    for thousands in (2, 40):
        show(f"peak memory after {thousands},000 cycles", peak_gb(code.format(thousands)), "GB")

for name, settings in (("the default", {}), ("the closest reading", {"cycles": 60_000, **PAPER})):
    experiment = MemoryExperiment(MemoryConfig(data=options.data, **settings), torch.device(options.device))
    experiment.run()
    agreement = float(experiment.measure()["integrator_agreement"])
    show(f"trained faces on which the integrators agree, {name}", 100 * agreement, "%")
