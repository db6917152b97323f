"""Settling 1,000 stimuli in the thesis's macrocolumn, beside torch.compile of one step and the bare products."""

from __future__ import annotations

from collections.abc import Callable

import torch
from _measure import arguments, race, show
from torch import Tensor

from cortorch.data import Skin
from cortorch.functional import Conductances, two_compartment_step
from cortorch.models import Layer4Network

options = arguments(__doc__)
skin, model = Skin(), Layer4Network(device=options.device)
for _ in range(200):  # trained, because the kernel skips weights that are 0
    model(skin.sample(1000).to(options.device))
model.eval()
x, many = (skin.sample(count).to(options.device) for count in (1000, 10_000))
plastic, fixed = (
    part.strength * part.weight.T.contiguous() for part in (model.plastic_inhibition, model.fixed_inhibition)
)
forces = (torch.arange(1, 51, device=options.device) / 10).clamp(max=1).unbind()


def step(drive: Tensor, force: Tensor, rate: Tensor, state: Conductances) -> tuple[Tensor, Conductances]:
    inputs = Conductances(force * drive, rate @ plastic, rate @ fixed)
    response, state = two_compartment_step(inputs, state, 0.25, 2.0, 0.01 ** (1 / 3), 3)
    return response.rate, state


def settle(one_step: Callable[..., tuple[Tensor, Conductances]]) -> Tensor:
    drive = 1.5 * model.gain.gain * (x @ model.afferent.weight.T)
    rate, state = torch.zeros_like(drive), Conductances(*(torch.zeros_like(drive) for _ in range(3)))
    for force in forces:
        rate, state = one_step(drive, force, rate, state)
    return rate


rates = model(x)
product, ours = torch.empty_like(rates), {}
for threads in (1, 2) if options.device == "cpu" else (1,):
    torch.set_num_threads(threads)
    torch.compiler.reset()  # so that it compiles for this many threads
    compiled = torch.compile(step, fullgraph=True)
    torch.testing.assert_close(settle(compiled), rates, atol=1e-3, rtol=0)
    jobs = {
        "cortorch": lambda: model(x),
        "eager PyTorch": lambda: settle(step),
        "torch.compile": lambda compiled=compiled: settle(compiled),
        "the 50 bare products": lambda: [torch.mm(rates, plastic, out=product) for _ in range(50)],
        "ten times the stimuli": lambda: model(many),
    }
    times = race(jobs, 40)
    ours[threads] = times.pop("cortorch")
    show(f"cortorch, {threads} thread(s)", 1000 * ours[threads], "ms")
    for name, time in times.items():
        show(f"  {name}, over cortorch", time / ours[threads], "x")
if 2 in ours:
    show("two threads over one", ours[1] / ours[2], "x as fast")
