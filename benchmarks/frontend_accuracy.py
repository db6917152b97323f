"""The front end's accuracy tables in docs/frontend.md, as mean ± standard deviation over seeds.

--table main       the layer and its controls, with all, 1,000 and 100 labels, and under corruption
--table ablation   each mechanism taken away, a second layer, and a first layer trained by backpropagation
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator

import torch
from _measure import arguments
from torch import Tensor, nn

import cortorch
from cortorch.data.images import as_float
from cortorch.experiments.frontend.controls import Encoder
from cortorch.experiments.frontend.readout import fitted_share
from cortorch.experiments.frontend.train import FrontendConfig, FrontendExperiment
from cortorch.experiments.report import spread
from cortorch.nn import TwoCompartmentNeuron
from cortorch.vision import Layer4Conv2d

ABLATIONS: dict[str, Callable[[Layer4Conv2d], object]] = {
    "no whitening": lambda layer: cortorch.freeze(layer.whitening),
    "no afferent learning": lambda layer: cortorch.freeze(layer.column.afferent),
    "no anti-Hebbian inhibition": lambda layer: setattr(layer.column, "plastic_inhibition", None),
    "no fixed inhibition": lambda layer: setattr(layer.column, "fixed_inhibition", None),
    "no homeostatic gain": lambda layer: cortorch.freeze(layer.column.gain),
    "ON afferents only": lambda layer: layer.column.both_signs.zero_(),
    "the thesis's cubic output": lambda layer: setattr(layer.column, "neuron", TwoCompartmentNeuron(tau=2.0)),
    "50 settling steps": lambda layer: setattr(layer.column, "duration", 50.0),
}


def trained(base: FrontendExperiment, change: Callable[[Layer4Conv2d], object]) -> Layer4Conv2d:
    experiment = copy.copy(base)
    experiment.model = experiment.new_layer()
    change(experiment.model)
    experiment.run()
    return experiment.model


def stacked(base: FrontendExperiment) -> Encoder:
    """The first layer's channels, and beside them those of a second layer on its pooled output."""
    first, size = base.model, base.config.channels
    second = Layer4Conv2d(size, size, 3, padding=1, generator=base.seed("second"), device=base.device)

    def pool(code: Tensor) -> Tensor:
        return nn.functional.avg_pool2d(code, 3, 2)

    second.fit((pool(first(base.batch(index))) for index in range(1000)), show_progress=False).eval()

    def encode(images: Tensor) -> Tensor:
        code = first(images)
        return torch.cat(
            [nn.functional.adaptive_avg_pool2d(c, base.config.pool) for c in (code, second(pool(code)))], 1
        )

    return encode


def backpropagated(base: FrontendExperiment) -> Encoder:
    """Filters and a ReLU on the same whitened patches, trained with the labels that fit the read-out."""
    layer, data, config, rounds = base.model, base.images, base.config, 3000
    filters = nn.Linear(layer.whitening.size, config.channels, device=base.device)
    width = config.channels * config.pool**2
    head = nn.Sequential(
        nn.AdaptiveAvgPool2d(config.pool), nn.Flatten(), nn.BatchNorm1d(width), nn.Linear(width, len(data.classes))
    )
    optimiser = torch.optim.AdamW([*filters.parameters(), *head.to(base.device).parameters()], weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=rounds)

    def encode(images: Tensor) -> Tensor:
        return filters(layer.patches(images)).relu().permute(0, 3, 1, 2)

    with torch.enable_grad():
        for rows in base.order[torch.randint(fitted_share(len(base.order)), (rounds, 64))]:
            optimiser.zero_grad()
            scores = head(encode(as_float(data.train_images[rows]).to(base.device)))
            nn.functional.cross_entropy(scores, data.train_labels[rows].to(base.device)).backward()
            optimiser.step()
            schedule.step()
    return encode


def variants(base: FrontendExperiment) -> Iterator[tuple[str, Encoder]]:
    yield "the default", base.model
    yield from ((name, trained(base, change)) for name, change in ABLATIONS.items())
    yield "with a second layer", stacked(base)
    yield "backpropagation, with labels", backpropagated(base)


options = arguments(__doc__, table="main", data="/usr/share/datasets/fashion-mnist", channels=64, labels=0, seeds=3)
rows: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
for seed in range(options.seeds):
    robustness = options.table == "main" and options.channels <= 64
    config = FrontendConfig(
        seed, data=options.data, channels=options.channels, labels=options.labels, robustness=robustness
    )
    base = FrontendExperiment(config, torch.device(options.device))
    base.run()
    if options.table == "main":
        results = base.evaluate().metrics["results"]
    else:
        results = {name: base.judge(encode, name) for name, encode in variants(base)}
    for name, scores in results.items():
        for column, score in scores.items():
            rows[name][column].append(100 * score)
print("| | " + " | ".join(next(iter(rows.values()))) + " |")
for name, columns in rows.items():
    print(f"| {name} | " + " | ".join(spread(values, 1) for values in columns.values()) + " |")
