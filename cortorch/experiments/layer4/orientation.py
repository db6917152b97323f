"""Orientation tuning by the method of the thesis's text, and by that of the program in its appendix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from cortorch import analysis
from cortorch.experiments.layer4.train import Layer4Experiment
from cortorch.experiments.report import Picture, Table, spread
from cortorch.experiments.reproduction import Result, Results
from cortorch.plot.layer4 import tuning_by_method

ANGLES = torch.arange(180.0)


class Method(NamedTuple):
    own_centre: bool  #: whether a minicolumn's bars cross its own field's centre, or the last minicolumn's
    length: float  #: of a bar, in thalamic spacings
    touches: int


METHODS = {
    "text": Method(True, 12.0, 13),
    "text, with the program's bars": Method(True, 20.0, 22),
    "program": Method(False, 20.0, 22),
}


def tuning_curves(experiment: Layer4Experiment) -> dict[str, Tensor]:
    """Each method's responses (angles, minicolumns), under the names that a job keeps them by."""
    model, skin = experiment.model, experiment.skin
    centres = analysis.field_centres(model.afferent.weight, skin.positions).float()

    def respond(centre: Tensor, method: Method) -> Tensor:
        return model(skin.bars(centre[None], ANGLES, method.length, method.touches)[0].to(experiment.device)).cpu()

    def curves(method: Method) -> Tensor:
        if not method.own_centre:
            return respond(centres[-1], method)
        return torch.stack([respond(centre, method)[:, unit] for unit, centre in enumerate(centres)], 1)

    return {f"tuning by {name}": curves(method) for name, method in METHODS.items()}


class Sharpness(NamedTuple):
    """Means over the minicolumns that answer some bar."""

    selectivity: float
    width: float  #: how many degrees give more than half of the highest rate
    answering: float  #: their number


def sharpness(curves: Tensor) -> Sharpness:
    curves = curves[:, curves.amax(0) > 0]
    if not curves.numel():
        return Sharpness(torch.nan, torch.nan, 0)
    width = 180 * (curves > curves.amax(0) / 2).double().mean()
    return Sharpness(float(analysis.orientation_tuning(curves, ANGLES).selectivity.mean()), float(width), len(curves.T))


def side_by_side(results: Results, caption: str) -> tuple[Table, dict[str, Mapping[str, Mapping[str, float]]]]:
    """A row for each model and method, and their means."""
    rows, means = [], {}
    for model, runs in results.items():
        found = {name: torch.tensor([sharpness(run[f"tuning by {name}"]) for run in runs]) for name in METHODS}
        for name, (selectivity, width, answering) in ((name, seeds.T) for name, seeds in found.items()):
            rows.append([f"{model}: {name}", spread(selectivity, 2), spread(width, 0), spread(answering, 0)])
        means[model] = {name: Sharpness(*seeds.mean(0).tolist())._asdict() for name, seeds in found.items()}
    header = ["model and method", "selectivity", "width at half height (degrees)", "minicolumns that answer"]
    methods = (
        "The text passes each minicolumn's bars through the centre of its own field. The program in the appendix "
        "passes all bars through the last minicolumn's, so its curves mostly show which bars cross a field at all."
    )
    return Table("Figs. 3.19 and 3.20: orientation tuning", header, rows, f"{methods} {caption}"), dict(means)


def picture(result: Result) -> Picture:
    figure = tuning_by_method({name: result[f"tuning by {name}"] for name in METHODS}, ANGLES)
    return Picture("orientation_methods", figure, "One network at the optimum, measured in three ways (fig. 3.19).")
