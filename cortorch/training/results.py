"""The report of a job, from what its `evaluate` returned."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cortorch._util import checks as check
from cortorch.experiments.report import Picture, Report, against, show, training_curves
from cortorch.training.job import Measure


def as_number(name: str, value: Any) -> Any:
    """A float, or a tensor with one value, which is left where it is."""
    if isinstance(value, Tensor) and value.numel() == 1:
        return value.detach()
    if isinstance(value, numbers.Real | np.bool_) or (isinstance(value, np.ndarray) and value.size == 1):
        return float(np.asarray(value).item())
    kind = f"of shape {tuple(value.shape)}. Take its mean" if hasattr(value, "shape") else f"a {type(value).__name__}"
    raise check.fail("Job", f"the measure {name!r} must be one number, and is {kind}.")


def _add_measure(report: Report, name: str, measure: Measure) -> str:
    """It returns a sentence on it."""
    report.metrics[name] = value = float(as_number(name, measure.value))
    baselines = {other: float(as_number(other, each)) for other, each in measure.baselines.items()}
    report.definitions |= {name: measure.about} if measure.about else {}
    for other, each in baselines.items():
        report.metrics[f"{name}: {other}"] = each
        report.definitions[f"{name}: {other}"] = f"The {name.replace('_', ' ')} of this baseline."
    comparison = against(value, baselines, measure.higher_is_better, show) if baselines else ""
    return f", {name.replace('_', ' ')} is {show(value)}. {comparison}".rstrip()


def _add_figure(report: Report, name: str, figure: Any) -> None:
    """The name is its caption."""
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40] or "figure"
    is_taken = any(picture.name == stem for picture in report.pictures)
    report.pictures.append(Picture(f"{stem}_{len(report.pictures)}" if is_taken else stem, figure, name))


def report_of(title: str, steps: int, results: Any, logged: Mapping[str, np.ndarray], fields: Tensor | None) -> Report:
    from matplotlib.figure import Figure

    from cortorch import plot

    if not isinstance(results, Mapping) or "definitions" in results:
        wanted = 'a dict such as {"accuracy": 0.9}, with no name "definitions"'
        raise check.fail("Job", f"evaluate must return {wanted}. The model is saved, so mend that and resume.")
    report, sentences = Report(title, "", {}, pictures=training_curves(logged)), []
    for name, result in results.items():
        if isinstance(result, Figure):
            _add_figure(report, str(name), result)
        else:
            sentences.append(
                _add_measure(report, str(name), result if isinstance(result, Measure) else Measure(result))
            )
    if fields is not None:
        _add_figure(report, "Fields", plot.receptive_fields(fields[:256]))
        report.pictures[-1].caption = "What each unit has learned, on a scale of its own. Grey is 0."
    report.verdict = f"After {steps:,} updates{sentences[0]}" if sentences else f"It has made {steps:,} updates."
    if report.metrics:
        report.metrics["definitions"] = report.definitions
    return report
